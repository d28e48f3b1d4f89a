use crate::{Scratch, assert_fails, baton, ok};
use baton::primitives::{Hash, text};
use serde_json::Value;

fn committed(name: &str) -> String {
    format!("{}/../tests/vectors/{name}", env!("CARGO_MANIFEST_DIR"))
}

fn public(name: &str) -> String {
    format!("{}/{name}", std::env::var("BATON_PUBLIC_VECTORS").expect("BATON_PUBLIC_VECTORS is set"))
}

fn cases(path: &str) -> Vec<Value> {
    let cases: Vec<Value> = serde_json::from_slice(&std::fs::read(path).expect(path)).unwrap();
    assert!(!cases.is_empty());
    cases
}

fn field<'a>(case: &'a Value, name: &str) -> &'a str {
    case[name].as_str().unwrap()
}

#[test]
fn keys_have_substrates_public_keys_and_addresses() {
    for case in cases(&committed("keys.json")) {
        let uri = field(&case, "uri");
        let key = ok(&["key", "inspect", uri, "--scheme", "sr25519"]);
        assert_eq!((&key["public"], &key["ss58"]), (&case["sr25519"], &case["sr25519_ss58_42"]), "{uri}");
        assert_eq!(ok(&["key", "inspect", uri, "--ss58-prefix", "0"])["ss58"], case["sr25519_ss58_0"]);
        match &case["ed25519"] {
            Value::Null => {
                assert_fails(&["key", "inspect", uri, "--scheme", "ed25519"], 2, "no soft derivation")
            }
            public => assert_eq!(&ok(&["key", "inspect", uri, "--scheme", "ed25519"])["public"], public),
        }
    }
}

fn check_justifications(path: &str) {
    for case in cases(path) {
        let keys: Vec<_> =
            case["authorities"].as_array().unwrap().iter().map(|key| key.as_str().unwrap()).collect();
        let (set, keys) = (case["set_id"].to_string(), keys.join(","));
        let (code, json) = baton(&[
            "inspect",
            "justification",
            field(&case, "justification"),
            "--set-id",
            &set,
            "--authorities",
            &keys,
        ]);
        assert_eq!(code, i32::from(case["valid"] == false), "{}: {json}", case["what"]);
    }
}

#[test]
fn justifications_are_accepted_and_refused_as_in_polkadot() {
    check_justifications(&committed("justifications.json"));
}

#[test]
#[ignore = "needs BATON_PUBLIC_VECTORS: a folder with data of public chains"]
fn westends_justification_holds() {
    check_justifications(&public("live-justifications.json"));
}

#[test]
#[ignore = "needs BATON_PUBLIC_VECTORS: a folder with data of public chains"]
fn headers_of_public_chains_verify_until_a_byte_changes() {
    let scratch = Scratch::new();
    for case in cases(&public("live-headers.json")) {
        let epoch = format!("@{}", scratch.file("epoch", field(&case, "epoch")));
        let header = ok(&["inspect", "header", field(&case, "header"), "--epoch", &epoch]);
        for name in ["hash", "number", "slot", "primary", "authority_index", "relay_vrf_story"] {
            assert_eq!(header[name], case[name], "{name} on {}", case["chain"]);
        }
        let mut bytes = text::from_hex(field(&case, "header")).unwrap();
        bytes[0] ^= 1;
        assert_fails(&["inspect", "header", &text::to_hex(&bytes), "--epoch", &epoch], 1, "seal");
        assert_fails(&["inspect", "header", &text::to_hex(&bytes[..100]), "--epoch", &epoch], 2, "malformed");
    }
}

#[test]
fn files_have_polkadots_erasure_roots() {
    let scratch = Scratch::new();
    for case in cases(&committed("erasure.json")) {
        let seed = (case["seed"].as_u64().unwrap() as u32).to_le_bytes();
        let stream = (0u32..).flat_map(|counter| Hash::of(&[seed, counter.to_le_bytes()].concat()).0);
        let file =
            scratch.file("data", stream.take(case["len"].as_u64().unwrap() as usize).collect::<Vec<_>>());
        let encoded = ok(&[
            "erasure",
            "encode",
            &file,
            "--validators",
            &case["validators"].to_string(),
            "--code",
            "polkadot",
        ]);
        assert_eq!((&encoded["root"], &encoded["chunk_len"]), (&case["root"], &case["chunk_len"]));
    }
}
