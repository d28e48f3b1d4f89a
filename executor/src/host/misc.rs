//! Logging, panics, and reading the version of other code.

use super::{ENV, GuestAccess, HostState, Span, fault};
use crate::compression::{self, DecompressError, MAX_EXPANDED_CODE_BYTES};
use bytes::Bytes;
use parity_scale_codec::{Compact, Decode, Encode};
use wasmparser::{Parser, Payload};
use wasmtime::{Caller, Linker, Result};

const MAX_MESSAGE_BYTES: usize = 512;
const MESSAGE_FUEL: u64 = 10_000;
/// The code may expand to the limit, however short it is.
const VERSION_FUEL: u64 = 10 * MAX_EXPANDED_CODE_BYTES as u64;
/// Older guests count log levels from 1, newer ones from 0.
const LAST_ERROR_LEVEL: u32 = 1;
/// An 8-byte name and a u32 version.
const API_ENTRY_BYTES: usize = 12;

pub(super) fn link<T: HostState>(linker: &mut Linker<T>) -> Result<()> {
    // Always "off": what a guest computes, and so its fuel, must not depend on an operator's log settings.
    linker.func_wrap(ENV, "ext_logging_max_level_version_1", |mut caller: Caller<'_, T>| {
        caller.charge(0).map(|()| 0u32)
    })?;
    let log = |mut caller: Caller<'_, T>, level: u32, _target: Span, text: Span| -> Result<()> {
        let text = message(&mut caller, text)?;
        if level <= LAST_ERROR_LEVEL {
            caller.memory_and_guest()?.1.last_error = Some(text);
        }
        Ok(())
    };
    linker.func_wrap(ENV, "ext_logging_log_version_1", log)?;
    for name in ["num", "utf8", "hex"] {
        let discard = |mut caller: Caller<'_, T>, _value: u64| caller.charge(0);
        linker.func_wrap(ENV, &format!("ext_misc_print_{name}_version_1"), discard)?;
    }
    let abort =
        |mut caller: Caller<'_, T>, text: Span| -> Result<()> { Err(fault(message(&mut caller, text)?)) };
    linker.func_wrap(ENV, "ext_panic_handler_abort_on_panic_version_1", abort)?;
    linker.func_wrap(
        ENV,
        "ext_misc_runtime_version_version_1",
        |mut caller: Caller<'_, T>, code: Span| {
            caller.charge(VERSION_FUEL)?;
            let code = Bytes::copy_from_slice(caller.read(code, 1)?);
            let version = match compression::decompress(code, MAX_EXPANDED_CODE_BYTES) {
                Ok(wasm) => embedded_version(&wasm),
                Err(error @ DecompressError::OutOfMemory) => return Err(error.into()),
                Err(_) => None,
            };
            caller.write_span(&version.encode())
        },
    )?;
    Ok(())
}

fn message<T: HostState>(caller: &mut Caller<'_, T>, text: Span) -> Result<String> {
    caller.charge(MESSAGE_FUEL)?;
    let bytes = caller.read(text, 0)?;
    Ok(String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_MESSAGE_BYTES)]).into_owned())
}

/// The SCALE `RuntimeVersion` that `wasm` declares. Its list of APIs is kept in a custom section of its own.
pub(crate) fn embedded_version(wasm: &[u8]) -> Option<Vec<u8>> {
    let section = |name: &str| {
        Parser::new(0).parse_all(wasm).map_while(|payload| payload.ok()).find_map(|payload| match payload {
            Payload::CustomSection(section) if section.name() == name => Some(section.data()),
            _ => None,
        })
    };
    let version = section("runtime_version")?;
    let mut rest = version;
    <(String, String, [u32; 3])>::decode(&mut rest).ok()?;
    let before_apis = &version[..version.len() - rest.len()];
    let own_apis = Vec::<[u8; API_ENTRY_BYTES]>::decode(&mut rest).ok()?;
    let apis = section("runtime_apis").unwrap_or(own_apis.as_flattened());
    let count = Compact(u32::try_from(apis.len() / API_ENTRY_BYTES).ok()?);
    apis.len().is_multiple_of(API_ENTRY_BYTES).then(|| [before_apis, &count.encode(), apis, rest].concat())
}
