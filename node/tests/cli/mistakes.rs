use crate::{Scratch, assert_fails, ok};

#[test]
fn bad_flags_name_their_cause() {
    assert_fails(&["dev", "--validators", "0"], 2, "--validators");
    assert_fails(&["dev", "--misbehave", "9=no-show"], 2, "there is no validator 9");
    assert_fails(&["dev", "--misbehave", "1=lazy"], 2, "choose from no-show");
    assert_fails(&["dev", "--base-port", "65530"], 2, "would need port");
    assert_fails(&["dev", "--pov-size", "11MiB"], 2, "at most 10MiB");
    assert_fails(&["spec", "new", "--launch-time", "1800000000"], 2, "in milliseconds");
    assert_fails(&["sim", "--random", "--seeds", "5..5"], 2, "A below B");
    assert_fails(&["inspect", "header", "0xzz", "--epoch", "0x"], 2, "not a hex digit");
    assert_fails(&["inspect", "header", "@/no/such/file", "--epoch", "0x"], 2, "/no/such/file");
    assert_fails(&["key", "inspect", "not a mnemonic"], 2, "BIP-39");
}

#[test]
fn a_bad_spec_is_refused_before_anything_is_written() {
    let scratch = Scratch::new();
    let (spec, base) = (format!("{:#}", ok(&["spec", "new"])), scratch.path("base"));
    for (from, to, reason) in [
        ("\"formatVersion\": 1", "\"formatVersion\": 2", "format version 2"),
        ("\"bootNodes\"", "\"bootnodes\"", "unknown field `bootnodes`"),
        ("\"id\": \"dev\"", "\"id\": \"../up\"", "is not allowed"),
        ("\"slot_duration_ms\": 6000", "\"slot_duration_ms\": 0", "slot_duration_ms"),
        ("\"name\"", "name", "line"),
    ] {
        assert!(spec.contains(from));
        assert_fails(
            &["run", "--chain", &scratch.file("spec.json", spec.replace(from, to)), "--base-path", &base],
            2,
            reason,
        );
    }
    assert!(!std::path::Path::new(&base).exists());
}

#[test]
fn a_node_does_not_start_before_the_launch_time() {
    let scratch = Scratch::new();
    let (spec, base) = (scratch.path("spec.json"), scratch.path("base"));
    ok(&["spec", "new", "--launch-time", "9000000000000", "--out", &spec]);
    assert_fails(&["run", "--chain", &spec, "--base-path", &base], 2, "has not launched");
}
