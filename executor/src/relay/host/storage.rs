//! Storage. A function on a child trie is its twin on the main trie with the child's name as first argument.

use super::{Call, Caller, state};
use crate::host::{ENV, GuestAccess, Span, fault, layout, span_in};
use baton_primitives::{
    Bytes, codec,
    state::{CHILD_ROOT_PREFIX, State, StateError, Trie},
    trie,
};
use parity_scale_codec::{Compact, Encode};
use wasmtime::{Linker, Result};

/// The main trie's keys under this prefix are the host's. A runtime's writes to them are ignored.
const RESERVED_PREFIX: &[u8] = b":child_storage:";
const EMPTY: Span = 0;

/// The name of a child trie; `None` for the main trie.
type Child = Option<Span>;

/// What a limited removal did, with the number of stored keys that it went through.
#[derive(Encode)]
enum Removal {
    Complete(u32),
    Partial(u32),
}

/// Links `$function` for both kinds of trie. Arguments after `;` are fixed in this version.
macro_rules! twins {
    ($linker:ident, $name:literal, $function:ident($($argument:ident: $type:ty),* $(; $fixed:expr)?)) => {
        let on_main = |caller: Caller<'_>, $($argument: $type),*| $function(caller, None $(, $argument)* $(, $fixed)?);
        let on_child = |caller: Caller<'_>, child: Span, $($argument: $type),*| {
            $function(caller, Some(child) $(, $argument)* $(, $fixed)?)
        };
        $linker.func_wrap(ENV, concat!("ext_storage_", $name), on_main)?;
        $linker.func_wrap(ENV, concat!("ext_default_child_storage_", $name), on_child)?;
    };
}

pub(super) fn link(linker: &mut Linker<Call>) -> Result<()> {
    twins!(linker, "get_version_1", get(key: Span));
    twins!(linker, "read_version_1", read(key: Span, buffer: Span, offset: u32));
    twins!(linker, "exists_version_1", exists(key: Span));
    twins!(linker, "next_key_version_1", next_key(key: Span));
    twins!(linker, "set_version_1", set(key: Span, value: Span));
    twins!(linker, "clear_version_1", write(key: Span; None));
    twins!(linker, "clear_prefix_version_1", clear_whole_prefix(prefix: Span));
    twins!(linker, "clear_prefix_version_2", clear_prefix(prefix: Span, limit: Span));
    twins!(linker, "root_version_1", root(; 0));
    twins!(linker, "root_version_2", root(layout: u32));

    let kill = |version| format!("ext_default_child_storage_storage_kill_version_{version}");
    linker.func_wrap(ENV, &kill(1), |caller: Caller<'_>, child| {
        clear_whole_prefix(caller, Some(child), EMPTY)
    })?;
    linker.func_wrap(ENV, &kill(2), |mut caller: Caller<'_>, child, limit| -> Result<u32> {
        let removal = remove(&mut caller, Some(child), EMPTY, Some(limit))?;
        Ok(matches!(removal, Removal::Complete(_)).into())
    })?;
    linker.func_wrap(ENV, &kill(3), |caller: Caller<'_>, child, limit| {
        clear_prefix(caller, Some(child), EMPTY, limit)
    })?;

    linker.func_wrap(
        ENV,
        "ext_storage_append_version_1",
        |mut caller: Caller<'_>, key, item| -> Result<()> {
            let memory = &*caller.memory_and_guest()?.0;
            let (key, item) = (span_in(memory, key)?, span_in(memory, item)?);
            state(|state| state.append(key, item))
        },
    )?;
    // No chain has a changes trie.
    linker.func_wrap(
        ENV,
        "ext_storage_changes_root_version_1",
        |mut caller: Caller<'_>, _parent: Span| caller.write_span(&None::<()>.encode()),
    )?;
    linker.func_wrap(ENV, "ext_storage_start_transaction_version_1", |mut caller: Caller<'_>| {
        state(|state| {
            state.begin();
            caller.data_mut().open_transactions += 1;
            Ok(())
        })
    })?;
    for (name, keep) in [("commit", true), ("rollback", false)] {
        let close = move |mut caller: Caller<'_>| -> Result<()> {
            let open = &mut caller.data_mut().open_transactions;
            *open = open.checked_sub(1).ok_or_else(|| fault("no storage transaction is open"))?;
            state(|state| Ok(if keep { state.commit() } else { state.rollback() })).map(drop)
        };
        linker.func_wrap(ENV, &format!("ext_storage_{name}_transaction_version_1"), close)?;
    }
    Ok(())
}

/// Calls `access` with the trie and the key, both still in the guest's memory.
fn at<T>(
    caller: &mut Caller<'_>,
    child: Child,
    key: Span,
    access: impl FnOnce(&mut dyn State, Trie<'_>, &[u8]) -> Result<T, StateError>,
) -> Result<T> {
    let memory = &*caller.memory_and_guest()?.0;
    let trie = child.map(|name| span_in(memory, name)).transpose()?.map_or(Trie::Main, Trie::Child);
    let key = span_in(memory, key)?;
    state(|state| access(state, trie, key))
}

fn value(caller: &mut Caller<'_>, child: Child, key: Span) -> Result<Option<Bytes>> {
    at(caller, child, key, |state, trie, key| state.get(trie, key))
}

fn get(mut caller: Caller<'_>, child: Child, key: Span) -> Result<Span> {
    let Some(value) = value(&mut caller, child, key)? else { return caller.write_span(&None::<()>.encode()) };
    // Straight into the guest, to spare a copy. The allocation has exactly the room.
    let prefix = Some(Compact(value.len() as u32));
    let len = prefix.encoded_size() + value.len();
    let address = caller.allocate(len)?;
    let mut room = &mut caller.memory_and_guest()?.0[address as usize..][..len];
    prefix.encode_to(&mut room);
    room.copy_from_slice(&value);
    Ok(u64::from(address) | (len as u64) << 32)
}

fn read(mut caller: Caller<'_>, child: Child, key: Span, buffer: Span, offset: u32) -> Result<Span> {
    let room = caller.read(buffer, 0)?.len();
    let value = value(&mut caller, child, key)?;
    let rest = value.as_ref().map(|value| value.get(offset as usize..).unwrap_or_default());
    if let Some(rest) = rest {
        let len = rest.len().min(room);
        caller.memory_and_guest()?.0[buffer as u32 as usize..][..len].copy_from_slice(&rest[..len]);
    }
    caller.write_span(&rest.map(|rest| rest.len() as u32).encode())
}

fn exists(mut caller: Caller<'_>, child: Child, key: Span) -> Result<u32> {
    Ok(value(&mut caller, child, key)?.is_some().into())
}

fn next_key(mut caller: Caller<'_>, child: Child, key: Span) -> Result<Span> {
    let next = at(&mut caller, child, key, |state, trie, key| state.next_key(trie, key))?;
    caller.write_span(&next.encode())
}

fn set(mut caller: Caller<'_>, child: Child, key: Span, value: Span) -> Result<()> {
    let value = Bytes::copy_from_slice(caller.read(value, 0)?);
    if let Some(name) = child {
        let name = caller.read(name, 0)?.to_vec();
        caller.data_mut().written_children.insert(name);
    }
    write(caller, child, key, Some(value))
}

fn write(mut caller: Caller<'_>, child: Child, key: Span, value: Option<Bytes>) -> Result<()> {
    at(&mut caller, child, key, |state, trie, key| {
        if trie != Trie::Main || !key.starts_with(RESERVED_PREFIX) {
            state.set(trie, key, value);
        }
        Ok(())
    })
}

fn clear_whole_prefix(mut caller: Caller<'_>, child: Child, prefix: Span) -> Result<()> {
    remove(&mut caller, child, prefix, None).map(drop)
}

fn clear_prefix(mut caller: Caller<'_>, child: Child, prefix: Span, limit: Span) -> Result<Span> {
    let removal = remove(&mut caller, child, prefix, Some(limit))?;
    caller.write_span(&removal.encode())
}

/// Keys written in this block all go, and are not counted. Stored keys count even if they were removed earlier in
/// the block, so a second limited call gets no further than the first. Runtimes rely on both.
fn remove(caller: &mut Caller<'_>, child: Child, prefix: Span, limit: Option<Span>) -> Result<Removal> {
    let limit: Option<u32> = match limit {
        Some(limit) => codec::decode(caller.read(limit, 0)?).map_err(fault)?,
        None => None,
    };
    at(caller, child, prefix, |state, trie, prefix| {
        if trie == Trie::Main && (prefix.starts_with(RESERVED_PREFIX) || RESERVED_PREFIX.starts_with(prefix))
        {
            return Ok(Removal::Complete(0));
        }
        state.remove_written(trie, prefix);
        let (mut from, mut count) = (prefix.to_vec(), 0u32);
        while let Some(key) = state.stored_key_from(trie, &from)?.filter(|key| key.starts_with(prefix)) {
            if limit == Some(count) {
                return Ok(Removal::Partial(count));
            }
            state.set(trie, &key, None);
            count = count.saturating_add(1);
            from = key;
            from.push(0);
        }
        Ok(Removal::Complete(count))
    })
}

fn root(mut caller: Caller<'_>, child: Child, version: u32) -> Result<Span> {
    let layout = layout(version)?;
    let root = at(&mut caller, child, EMPTY, |state, trie, _| {
        let root = state.root(trie, layout)?;
        // From here on the runtime can read the child's new root in the main trie.
        if let Trie::Child(name) = trie {
            let value = (root != trie::empty_root()).then(|| root.encode().into());
            state.set(Trie::Main, &[CHILD_ROOT_PREFIX, name].concat(), value);
        }
        Ok(root)
    })?;
    caller.write_span(&root.0)
}
