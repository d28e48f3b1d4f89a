//! Keys, live specs, and moving the signing record.

use crate::support::{Site, files_under, succeed};
use baton::{
    primitives::{Hash, Slot, crypto::DEVELOPMENT_PHRASE},
    store::{Directory, Duty, Refusal, SigningRecord},
};
use serde_json::Value;
use std::{fs, os::unix::fs::PermissionsExt, sync::Arc};

/// The seed that `//Alice` has as an ed25519 key, without the phrase that gives it away.
const ALICE_SEED: &str = "0xabf8e5bdbe30c65656c0a3cbd181ff8a56294a69dfedd27982aace4a76909115";

/// Generates keys for each validator apart, and writes a live spec from their public halves.
pub(crate) fn live_chain(site: &Site, validators: u16) -> Vec<Value> {
    let account = |name: &str| {
        site.ok(&format!("key generate --out {name}.secret"))["ss58"].as_str().unwrap().to_owned()
    };
    let generate = |node| {
        site.configure(node, "validator = true");
        let keys = site.ok(&format!(
            "key generate --config {node}.toml --chain-id live --account {}",
            account(&format!("{node}"))
        ));
        site.write(&format!("{node}.json"), keys.to_string());
        keys
    };
    let keys = (0..validators).map(generate).collect();
    let files: String = (0..validators).map(|node| format!(" {node}.json")).collect();
    site.ok(&format!(
        "spec new --id live --launch-time now --slot-ms 500 --out spec.json --governance {} --validator-keys {files}",
        account("governance")
    ));
    keys
}

#[test]
fn generated_keys_are_private_distinct_and_never_shown() {
    let site = Site::new();
    let generated = live_chain(&site, 1).remove(0);
    let listed = site.ok("key list --config 0.toml");
    let files = files_under(&site.path("0/chains/live"));
    assert_eq!((files.len(), &listed["node_key"]), (6, &generated["node_key"]));
    assert_eq!(files.values().collect::<std::collections::BTreeSet<_>>().len(), 6);
    for (path, secret) in files {
        assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o777, 0o600);
        assert!(
            !format!("{generated}{listed}").contains(String::from_utf8(secret).unwrap().trim_matches('"'))
        );
    }
    site.assert_fails("key generate --config 0.toml", 2, &["already has session keys"]);
    site.assert_fails("key generate --out 0.secret", 2, &["exists"]);
    site.ok("key generate --config 0.toml --rotate");
    assert_eq!(site.ok("key list --config 0.toml")["keys"].as_array().unwrap().len(), 10);
}

#[test]
fn a_secret_is_inserted_from_standard_input_or_a_file() {
    let site = Site::new();
    let public = site.ok("key generate --out secret")["public"].as_str().unwrap().to_owned();
    let mut piped = site.baton("key insert -d base --chain-id live --key-type babe");
    assert!(succeed(piped.stdin(fs::File::open(site.path("secret")).unwrap())).contains(&public));
    assert_eq!(site.ok("key insert -d base --chain-id live --key-type para --suri secret")["public"], public);
    let stored = site.read(&format!("base/chains/live/keystore/62616265{}", &public[2..]));
    assert_eq!(stored, format!("\"{}\"", site.read("secret")));
}

#[test]
fn development_keys_are_refused_on_a_live_chain_from_every_source() {
    let site = Site::new();
    live_chain(&site, 1);
    for secret in ["//Alice", "//anything", &format!("{DEVELOPMENT_PHRASE}//x///password"), ALICE_SEED] {
        site.write("secret", secret);
        site.assert_fails(
            "key insert --config 0.toml --key-type gran --suri @secret",
            2,
            &["development key"],
        );
    }
    site.assert_fails("run --config 0.toml --dev-validator 0", 2, &["development keys are refused"]);
    let alice = site.ok("key inspect //Alice")["ss58"].as_str().unwrap().to_owned();
    site.assert_fails(
        &format!("spec new --id x --governance {alice} --validator-keys 0.json"),
        2,
        &["development key"],
    );

    site.ok("spec new --id live --out development.json");
    site.ok("key insert -d 0 --chain development.json --key-type babe --suri //Bob");
    site.assert_fails("run --config 0.toml", 2, &["keystore/62616265", "development key"]);
}

#[test]
fn an_imported_record_refuses_what_the_old_machine_signed() {
    let site = Site::development(2, 0);
    let genesis: Hash = site.ok("inspect genesis spec.json")["hash"].as_str().unwrap().parse().unwrap();
    let sign = |node: u16, slot, content: &[u8]| {
        let files = Directory::open(&site.path(&format!("{node}/chains/dev/keystore"))).unwrap();
        SigningRecord::open(Arc::new(files), genesis).unwrap().authorize(
            [1; 32],
            Duty::Block { slot: Slot(slot) },
            content,
        )
    };
    sign(0, 1, b"old").and(sign(1, 2, b"new")).unwrap();
    assert_eq!(site.ok("record export moved --config 0.toml")["entries"], 1);
    site.assert_fails("record export moved --config 0.toml", 2, &["exists"]);
    site.write("cut", &fs::read(site.path("moved")).unwrap()[..128]);
    site.assert_fails("record import cut --config 1.toml", 2, &["cut", "damaged"]);
    assert_eq!(site.ok("record import moved --config 1.toml")["entries"], 2);
    assert_eq!(
        [sign(1, 1, b"other"), sign(1, 2, b"other")],
        [Err(Refusal::Conflict), Err(Refusal::Conflict)]
    );
}
