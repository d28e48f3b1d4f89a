use super::*;
use baton_primitives::{
    Hash,
    crypto::{ed25519, sr25519},
    text::to_hex,
    trie::{self, Layout},
};
use parity_scale_codec::Encode;

enum Argument<'a> {
    Address(&'a [u8]),
    Span(&'a [u8]),
    Number(u32),
}
use Argument::{Address, Number, Span};

enum Returns {
    Flag,
    Array(usize),
    Bytes,
}

/// Calls one host function from Wasm and gives back what it returned.
fn call(name: &str, arguments: &[Argument<'_>], returns: Returns) -> Vec<u8> {
    let (mut types, mut values, mut data) = (String::new(), String::new(), String::new());
    for (address, argument) in (0..).step_by(1024).zip(arguments) {
        let (ty, value, bytes) = match *argument {
            Address(bytes) => ("i32", address, bytes),
            Span(bytes) => ("i64", address | bytes.len() << 32, bytes),
            Number(value) => ("i32", value as usize, &[][..]),
        };
        let escaped: String = bytes.iter().map(|byte| format!("\\{byte:02x}")).collect();
        types += &format!(" {ty}");
        values += &format!("({ty}.const {value})");
        data += &format!(r#"(data (i32.const {address}) "{escaped}")"#);
    }
    let (result, finish) = match returns {
        Returns::Flag => ("i32", "call $number".to_owned()),
        Returns::Array(len) => ("i32", format!("i32.const {len} call $head")),
        Returns::Bytes => (
            "i64",
            "local.tee $x i32.wrap_i64 (i32.wrap_i64 (i64.shr_u (local.get $x) (i64.const 32))) call $head"
                .into(),
        ),
    };
    let import =
        format!(r#"(import "env" "ext_{name}" (func $host (param{types}) (result {result}))) {data}"#);
    head(run(&import, &format!("(call $host {values}) {finish}")))
}

#[test]
fn hashes_of_nothing_have_their_published_values() {
    for (name, len, start) in [
        ("blake2_128", 16, "0xcae66941d9efbd40"),
        ("blake2_256", 32, "0x0e5751c026e543b2"),
        ("sha2_256", 32, "0xe3b0c44298fc1c14"),
        ("keccak_256", 32, "0xc5d2460186f7233c"),
        ("keccak_512", 64, "0x0eab42de4c3ceb92"),
        ("twox_64", 8, "0x99e9d85137db46ef"),
        ("twox_128", 16, "0x99e9d85137db46ef4bbea33613baafd5"),
        ("twox_256", 32, "0x99e9d85137db46ef4bbea33613baafd5"),
    ] {
        let hash = to_hex(call(&format!("hashing_{name}_version_1"), &[Span(b"")], Returns::Array(len)));
        assert!(hash.starts_with(start), "{name}: {hash}");
    }
}

#[test]
fn trie_roots_follow_the_layout_asked_for() {
    let entries = vec![(vec![1u8], vec![7u8; 40]), (vec![2], vec![8])];
    let root =
        call("trie_blake2_256_root_version_2", &[Span(&entries.encode()), Number(1)], Returns::Array(32));
    assert_eq!(root, trie::root(entries, Layout::V1).0);
    let values = vec![vec![7u8; 40]];
    let root = call("trie_blake2_256_ordered_root_version_1", &[Span(&values.encode())], Returns::Array(32));
    assert_eq!(root, trie::ordered_root(values, Layout::V0).0);
}

fn ecdsa_sign(message: &[u8]) -> ([u8; 65], k256::ecdsa::VerifyingKey, [u8; 65]) {
    let key = k256::ecdsa::SigningKey::from_slice(&[5; 32]).unwrap();
    let (low, id) = key.sign_prehash_recoverable(&Hash::of(message).0).unwrap();
    let high = k256::ecdsa::Signature::from_scalars(low.r(), -low.s()).unwrap();
    let bytes = |signature: k256::ecdsa::Signature, id: u8| {
        [signature.to_vec(), vec![id]].concat().try_into().unwrap()
    };
    (bytes(low, id.to_byte()), *key.verifying_key(), bytes(high, id.to_byte() ^ 1))
}

#[test]
fn signatures_hold_for_their_message_alone() {
    let (ed, sr) = (ed25519::Pair::from_seed(&[1; 32]), sr25519::Pair::from_seed(&[2; 32]));
    let (low, ecdsa_key, high) = ecdsa_sign(b"yes");
    let ecdsa_key = ecdsa_key.to_encoded_point(true);
    let cases: [(&str, &[u8], &[u8]); 5] = [
        ("ed25519_verify_version_1", &ed.sign(b"yes").0, &ed.public().0),
        ("sr25519_verify_version_2", &sr.sign(b"yes").0, &sr.public().0),
        ("sr25519_batch_verify_version_1", &sr.sign(b"yes").0, &sr.public().0),
        ("ecdsa_verify_version_1", &low, ecdsa_key.as_bytes()),
        ("ecdsa_verify_version_2", &high, ecdsa_key.as_bytes()),
    ];
    for (name, signature, key) in cases {
        let holds = |message| {
            call(&format!("crypto_{name}"), &[Address(signature), Span(message), Address(key)], Returns::Flag)
                [0]
        };
        assert_eq!((holds(b"yes"), holds(b"no")), (1, 0), "{name}");
    }
}

#[test]
fn recovery_gives_the_key_or_the_kind_of_error() {
    let (mut signature, key, _) = ecdsa_sign(b"yes");
    let recover = |name: &str, signature: &[u8]| {
        let arguments = [Address(signature), Address(&Hash::of(b"yes").0)];
        call(&format!("crypto_secp256k1_ecdsa_{name}_version_2"), &arguments, Returns::Bytes)
    };
    assert_eq!(recover("recover", &signature), [&[0], &key.to_encoded_point(false).as_bytes()[1..]].concat());
    signature[64] += 27;
    assert_eq!(
        recover("recover_compressed", &signature),
        [&[0], key.to_encoded_point(true).as_bytes()].concat()
    );
    assert_eq!(recover("recover", &[&[0xff; 64][..], &[0]].concat()), [1, 0]);
    assert_eq!(recover("recover", &[9; 65]), [1, 1]);
    assert_eq!(recover("recover", &[0; 65]), [1, 2]);
}

#[test]
fn the_version_of_other_code_includes_its_apis() {
    let version = |apis: Vec<[u8; 12]>| ("spec", "impl", [1u32, 2, 3], apis, 4u32, 1u8).encode();
    let mut module = wasm_encoder::Module::new();
    for (name, data) in [("runtime_apis", vec![6; 12]), ("runtime_version", version(vec![]))] {
        module.section(&wasm_encoder::CustomSection { name: name.into(), data: data.into() });
    }
    let read = |code: &[u8]| call("misc_runtime_version_version_1", &[Span(code)], Returns::Bytes);
    assert_eq!(read(&module.finish()), Some(version(vec![[6; 12]])).encode());
    assert_eq!(read(b"junk"), [0]);
}

#[test]
fn host_work_costs_fuel() {
    // 300 hashes of 1 MiB take a few thousand instructions.
    let import = r#"(import "env" "ext_hashing_blake2_256_version_1" (func $hash (param i64) (result i32))) (memory 16)"#;
    let body = "(loop (drop (call $hash (i64.const 0x100000_00000000)))
        (br_if 0 (i64.ne (local.tee $x (i64.add (local.get $x) (i64.const 1))) (i64.const 300))))
        (call $number (i32.const 0))";
    assert_eq!(run(import, body), Verdict::Invalid(Invalid::OutOfFuel));
}

#[test]
fn misusing_the_heap_is_invalid() {
    let imports = r#"(import "env" "ext_allocator_malloc_version_1" (func $malloc (param i32) (result i32)))
        (import "env" "ext_allocator_free_version_1" (func $free (param i32)))"#;
    assert_invalid(
        run(imports, "(loop (drop (call $malloc (i32.const 0x2000000))) (br 0)) unreachable"),
        "over the limit",
    );
    assert_invalid(run(imports, "(call $number (call $malloc (i32.const 0x2000001)))"), "too large");
    let twice = "(call $free (local.get $input)) (call $free (local.get $input)) unreachable";
    assert_invalid(run(imports, twice), "not that of an allocation");
}

#[test]
fn a_panic_message_reaches_the_reason_as_one_line() {
    let declarations = r#"(import "env" "ext_logging_log_version_1" (func $log (param i32 i64 i64)))
        (data (i32.const 0) "bad\0a\1b[2J")"#;
    let body = "(call $log (i32.const 1) (i64.const 0) (i64.const 0x8_00000000)) unreachable";
    assert_invalid(run(declarations, body), "bad  [2J");
}
