use super::*;
use baton_primitives::{
    Hash,
    runtime::{Core, Result},
    trie::{self, Layout},
};
use baton_store::{Batch, Disk, StateStore};

enum Argument<'a> {
    Span(&'a [u8]),
    Number(u32),
}
use Argument::{Number, Span};

/// Calls one host function. `result` is its type: a span's bytes or a number's are returned.
fn host(state: &mut Overlay, name: &str, arguments: &[Argument<'_>], result: &str) -> Result<Vec<u8>> {
    let (mut guest, mut types, mut values) = (Guest::new(), String::new(), String::new());
    for argument in arguments {
        let (kind, value) = match argument {
            Span(bytes) => (" i64", guest.span(bytes)),
            Number(number) => (" i32", format!("(i32.const {number})")),
        };
        (types, values) = (types + kind, values + &value);
    }
    let call = format!("(call ${name} {values})");
    let body = match result {
        "i64" => call,
        "i32" => format!("(i32.store (i32.const 0) {call}) (i64.const 0x1_0000_0000)"),
        _ => format!("{call} (i64.const 0)"),
    };
    run(state, guest.import(name, &format!("(param {types}) (result {result})")), &body)
}

/// Leaves no `:code` behind.
fn run(state: &mut Overlay, guest: &mut Guest, body: &str) -> Result<Vec<u8>> {
    state.set(Trie::Main, CODE_KEY, Some(guest.entry("run", body).code()));
    let answer = runtime().call(state, "run", &[]);
    state.set(Trie::Main, CODE_KEY, None);
    answer
}

/// A block's state that has each of `keys` as its own value.
fn stored(trie: Trie<'_>, keys: &[&str]) -> Overlay {
    let store = StateStore::new(&Disk::in_memory());
    let mut state = store.at(trie::empty_root());
    keys.iter().for_each(|key| state.set(trie, key.as_bytes(), Some(key.to_string().into())));
    let (changes, mut writer) = (state.into_changes().unwrap(), store.writer());
    let root = changes.root;
    writer.add(&Hash::default(), changes);
    writer.write(Batch::default()).unwrap();
    store.at(root)
}

fn keys(state: &Overlay, trie: Trie<'_>) -> Vec<String> {
    let next = |key: &Vec<u8>| state.next_key(trie, key).unwrap();
    std::iter::successors(next(&Vec::new()), next).map(|key| String::from_utf8(key).unwrap()).collect()
}

fn on(
    trie: Trie<'_>,
    state: &mut Overlay,
    name: &str,
    arguments: Vec<Argument<'_>>,
    result: &str,
) -> Vec<u8> {
    let (prefix, child) = match trie {
        Trie::Main => ("storage", None),
        Trie::Child(child) => ("default_child_storage", Some(Span(child))),
    };
    let arguments: Vec<_> = child.into_iter().chain(arguments).collect();
    host(state, &format!("{prefix}_{name}"), &arguments, result).unwrap()
}

#[test]
fn values_are_read_written_and_listed_in_both_kinds_of_trie() {
    for trie in [Trie::Main, Trie::Child(b"kid")] {
        let state = &mut stored(trie, &["a", "c"]);
        on(trie, state, "set_version_1", vec![Span(b"b"), Span(&[7; 70])], "");
        on(trie, state, "clear_version_1", vec![Span(b"c")], "");
        assert_eq!(on(trie, state, "get_version_1", vec![Span(b"b")], "i64"), Some(vec![7u8; 70]).encode());
        assert_eq!(on(trie, state, "get_version_1", vec![Span(b"c")], "i64"), [0]);
        assert_eq!(
            [b"a", b"c"].map(|key| on(trie, state, "exists_version_1", vec![Span(key)], "i32")),
            [[1], [0]]
        );
        assert_eq!(on(trie, state, "next_key_version_1", vec![Span(b"a")], "i64"), Some("b").encode());
        assert_eq!(on(trie, state, "next_key_version_1", vec![Span(b"b")], "i64"), [0]);
        for (offset, rest) in [(10, 60u32), (99, 0)] {
            let answer =
                on(trie, state, "read_version_1", vec![Span(b"b"), Span(&[0; 4]), Number(offset)], "i64");
            assert_eq!(answer, Some(rest).encode());
        }
    }
}

#[test]
fn a_partial_read_fills_no_more_than_its_buffer() {
    let mut guest = Guest::new();
    let (buffer, _after, key) = (guest.span("--"), guest.span("-"), guest.span("value"));
    let body = format!(
        "(drop (call $storage_read_version_1 {key} {buffer} (i32.const 1))) (i64.const 0x3_0000_0000)"
    );
    guest.import("storage_read_version_1", "(param i64 i64 i32) (result i64)");
    assert_eq!(run(&mut stored(Trie::Main, &["value"]), &mut guest, &body).unwrap(), b"al-");
}

#[test]
fn a_limit_on_removals_counts_stored_keys_only() {
    for trie in [Trie::Main, Trie::Child(b"kid")] {
        let state = &mut stored(trie, &["o", "p", "p1", "p2", "p3", "q"]);
        ["p3", "p9"].iter().for_each(|key| state.set(trie, key.as_bytes(), Some("new".into())));
        let mut clear = |limit: Option<u32>| {
            let answer =
                on(trie, state, "clear_prefix_version_2", vec![Span(b"p"), Span(&limit.encode())], "i64");
            (answer, keys(state, trie).join(" "))
        };
        assert_eq!(clear(Some(2)), ((1u8, 2u32).encode(), "o p2 q".into()));
        assert_eq!(clear(Some(2)), ((1u8, 2u32).encode(), "o p2 q".into()));
        assert_eq!(clear(Some(4)), ((0u8, 4u32).encode(), "o q".into()));
        on(trie, state, "clear_prefix_version_1", vec![Span(b"o")], "");
        assert_eq!(keys(state, trie), ["q"]);
    }
}

#[test]
fn a_child_trie_is_reached_only_through_its_own_functions() {
    let (child, root_key) = (Trie::Child(b"kid"), b":child_storage:default:kid");
    let state = &mut stored(child, &["a", "b"]);
    on(Trie::Main, state, "clear_version_1", vec![Span(root_key)], "");
    on(Trie::Main, state, "clear_prefix_version_1", vec![Span(b":child")], "");
    assert_eq!(keys(state, Trie::Main).len(), 1);
    assert_eq!(on(child, state, "storage_kill_version_2", vec![Span(&Some(1u32).encode())], "i32"), [0]);
    let root = trie::root([("b", "b")], Layout::V0);
    assert_eq!(on(child, state, "root_version_1", vec![], "i64"), root.0);
    assert_eq!(state.get(Trie::Main, root_key).unwrap().unwrap(), root.0[..]);
    assert_eq!(on(child, state, "storage_kill_version_3", vec![Span(&[0])], "i64"), (0u8, 2u32).encode());
    assert_eq!(state.root(Trie::Main, Layout::V0), Ok(trie::empty_root()));
}

#[test]
fn the_root_follows_the_layout_that_is_asked_for() {
    let child = Trie::Child(b"kid");
    for (version, layout) in [(0, Layout::V0), (1, Layout::V1)] {
        let state = &mut stored(child, &[]);
        state.set(child, b"a", Some(vec![1; 40].into()));
        assert_eq!(
            on(child, state, "root_version_2", vec![Number(version)], "i64"),
            trie::root([("a", [1; 40])], layout).0
        );
    }
    let refused = host(&mut stored(child, &[]), "storage_root_version_2", &[Number(2)], "i64").unwrap_err();
    assert!(refused.to_string().contains("no trie layout 2"));
}

#[test]
fn transactions_nest_and_stay_within_the_call() {
    let (mut guest, state) = (Guest::new(), &mut stored(Trie::Main, &[]));
    let key = guest.span("list");
    let [a, b, c, d] = ["a", "b", "c", "d"]
        .map(|item| format!("(call $storage_append_version_1 {key} {})", guest.span(item)));
    let [start, commit, rollback] = ["start", "commit", "rollback"].map(|step| {
        guest.import(&format!("storage_{step}_transaction_version_1"), "");
        format!("(call $storage_{step}_transaction_version_1)")
    });
    guest.import("storage_append_version_1", "(param i64 i64)");
    let body = format!("{start} {a} {start} {b} {rollback} {c} {commit} {start} {d} (i64.const 0)");
    run(state, &mut guest.clone(), &body).unwrap();
    assert_eq!(state.get(Trie::Main, b"list").unwrap().unwrap(), b"ac"[..].encode());

    state.begin();
    let refused = run(state, &mut guest, &format!("{commit} (i64.const 0)")).unwrap_err();
    assert!(refused.to_string().contains("no storage transaction is open"));
    assert_eq!([state.rollback(), state.rollback()], [true, false]);
}
