//! Config files, and mistakes in the files that people write.

use crate::support::{Site, encodings, succeed};
use std::fs;

#[test]
fn flags_override_the_environment_which_overrides_the_file() {
    let site = Site::new();
    site.ok("spec new --paras 0 --out spec.json");
    let keys = ["file", "variable", "flag"]
        .map(|base| site.ok(&format!("key generate --chain spec.json -d {base}")));
    fs::create_dir(site.path("etc")).unwrap();
    site.write("etc/baton.toml", "chain = '../spec.json'\nbase_path = '../file'\nvalidator = true\n");
    let listed = |flags: &str, variables: &[(&str, &str)], expected: usize| {
        let list = succeed(
            site.baton(&format!("key list --config etc/baton.toml {flags}")).envs(variables.to_vec()),
        );
        assert!(list.contains(keys[expected]["node_key"].as_str().unwrap()), "{flags} {variables:?}");
    };
    listed("", &[], 0);
    listed("", &[("BATON_BASE_PATH", "variable")], 1);
    site.write("etc/baton.toml", site.read("etc/baton.toml").replace(' ', "\u{a0}"));
    listed("", &[], 0);
    listed("-d flag", &[("BATON_BASE_PATH", "variable")], 2);
}

#[test]
fn configs_specs_and_key_files_read_the_same_however_they_were_saved() {
    let site = Site::development(1, 0);
    site.ok("key generate --config 0.toml");
    let read = || (site.ok("key list --config 0.toml"), site.ok("inspect genesis spec.json"));
    let expected = read();
    let key =
        format!("0/chains/dev/keystore/62616265{}", &expected.0["keys"][1]["public"].as_str().unwrap()[2..]);
    for file in ["0.toml", "spec.json", &key, "0/chains/dev/network/secret_ed25519"] {
        let text = site.read(file);
        let shout = |word: &str| {
            if word.starts_with("0x") || file.ends_with("25519") { word.to_uppercase() } else { word.into() }
        };
        let upper_hex = text.split('"').map(shout).collect::<Vec<_>>().join("\"");
        for variant in encodings(&text).into_iter().chain([upper_hex.into()]) {
            site.write(file, variant);
            assert_eq!(read(), expected, "{file}");
        }
    }
}

#[test]
fn a_mistake_in_a_config_gets_the_file_the_line_and_a_suggestion() {
    let site = Site::new();
    for (line, advice) in [
        ("bootnode = []", "did you mean `bootnodes`?"),
        ("[network]", "outside any [section]"),
        ("port = 70000", "0..=65535"),
        ("port = 1.5", "write a whole number"),
        ("validator = 'yes'", "write true or false"),
        ("log-format = 'jsno'", "a similar value exists: 'json'"),
        ("bootnodes = ['nowhere']", "IP:PORT"),
        ("base_path = 'b'", "set twice"),
        ("name = baton", "quoted"),
    ] {
        site.write("bad.toml", format!("# A comment\nbase-path = 'a'\n{line}\n"));
        site.assert_fails("run --config bad.toml", 2, &["bad.toml, line 3", advice]);
    }
    site.assert_fails("run --config absent.toml", 2, &["absent.toml"]);
}

#[test]
fn a_mistake_in_a_spec_or_scenario_gets_the_file_the_line_and_a_suggestion() {
    let site = Site::development(1, 0);
    let spec = site.read("spec.json");
    for (from, to, advice) in [
        ("\"bootNodes\"", "\"bootnodes\"", "did you mean `bootNodes`?"),
        ("\"chainType\": \"Development\"", "\"chainType\": \"live\"", "did you mean `Live`?"),
        ("\"stake\": 1000000000", "\"stake\": 1", "under configuration.min_validator_bond"),
        ("\"slot_duration_ms\": 500", "\"slot_duration_ms\": 0", "12"),
        ("\"id\": \"dev\"", "\"id\": \"../up\"", "use up to 64 letters"),
    ] {
        let line = 1 + spec.lines().position(|line| line.contains(from)).unwrap();
        site.write("bad.json", spec.replace(from, to));
        site.assert_fails("inspect genesis bad.json", 2, &["bad.json", &format!("line {line}"), advice]);
    }
    site.write("bad.toml", "\nvalidaters\u{a0}= 4\n");
    site.assert_fails("sim bad.toml", 2, &["bad.toml", "line 2", "did you mean `validators`?"]);
}
