//! Starting and stopping, a full disk, a damaged database, and the data of other releases.

use crate::support::{BATON, Owned, Site, everything, files_under, repository, succeed, wait_for};
use serde_json::Value;
use std::{fs, os::unix::net::UnixDatagram, process::Command, time::Duration};

const DATA: &str = "0/chains/dev/db";

/// A stopped validator that has finalized some blocks alone.
fn stopped_validator() -> Site {
    let site = Site::development(1, 0);
    let node = site.start(0);
    site.wait_until_finalized(0, 2);
    assert!(node.terminate().success());
    site
}

#[test]
fn the_service_manager_hears_of_readiness_health_and_stopping() {
    let site = Site::development(1, 0);
    let manager = UnixDatagram::bind(site.path("notify")).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    let next = || {
        let mut message = [0; 64];
        let length = manager.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).into_owned()
    };
    let node = Owned(
        site.node(0)
            .env("NOTIFY_SOCKET", site.path("notify"))
            .env("WATCHDOG_USEC", "3000000")
            .spawn()
            .unwrap(),
    );
    assert_eq!(next(), "READY=1");
    assert_eq!(site.get(0, "/health").unwrap().0, 200);
    assert_eq!([next(), next()], ["WATCHDOG=1"; 2]);
    for command in ["run", "db check", "purge-chain -y", "record export copy"] {
        site.assert_fails(&format!("{command} --config 0.toml"), 2, &["another Baton process"]);
    }
    // A node that misses its deadline exits with 1.
    assert!(node.terminate().success());
    assert_eq!(std::iter::repeat_with(next).find(|it| it != "WATCHDOG=1").unwrap(), "STOPPING=1");
}

#[test]
fn sigterm_ends_a_node_that_is_stuck_while_starting() {
    let site = Site::new();
    site.configure(0, "");
    succeed(Command::new("mkfifo").arg(site.path("spec.json")));
    let node = site.start(0);
    // This returns once the node reads its spec, which never comes.
    let _spec = fs::File::options().write(true).open(site.path("spec.json")).unwrap();
    assert!(node.terminate().success());
    assert_eq!(site.logged(0, "Stopped while starting").len(), 1);
}

#[test]
fn a_damaged_database_is_named_and_purged_without_the_signing_record() {
    let site = stopped_validator();
    let sound = site.ok("db check --config 0.toml");
    assert!(sound["finalized"].as_u64() >= Some(2) && sound["record_entries"].as_u64() >= Some(6), "{sound}");
    assert_eq!(sound["final_headers"], sound["finalized"].as_u64().unwrap() + 1);

    site.write(&format!("{DATA}/blobs/state-of-nothing"), "no checksum fits this");
    site.assert_fails("db check --config 0.toml", 1, &["state-of-nothing", "purge-chain"]);
    fs::remove_file(site.path(&format!("{DATA}/blobs/state-of-nothing"))).unwrap();
    // The first loss is one that sled passes over in silence.
    site.write(&format!("{DATA}/sled/db"), "");
    let snapshots =
        files_under(&site.path(DATA)).into_keys().filter(|path| path.to_string_lossy().contains("/snap."));
    snapshots.for_each(|path| fs::remove_file(path).unwrap());
    site.assert_fails("db check --config 0.toml", 1, &["was finalized", "ends at #0"]);
    site.assert_fails("run --config 0.toml", 2, &["was finalized", "ends at #0"]);
    site.write(&format!("{DATA}/sled/conf"), [0x5a; 100]);
    site.assert_fails("db check --config 0.toml", 1, &["damaged", "purge-chain"]);
    site.assert_fails("run --config 0.toml", 2, &["damaged", "baton db check", "baton purge-chain"]);

    let kept =
        || ["keystore", "network"].map(|folder| files_under(&site.path(&format!("0/chains/dev/{folder}"))));
    let before = kept();
    site.assert_fails("purge-chain --config 0.toml", 2, &["nothing was removed"]);
    assert_eq!(site.ok("purge-chain -y --config 0.toml")["removed"], true);
    assert!(kept() == before && files_under(&site.path(DATA)).is_empty());
    let _node = site.start(0);
    wait_for("the node starts anew", || {
        site.logged(0, "Started as").get(1).map(|it| assert_eq!(it["finalized"], 0))
    });
}

#[test]
fn data_of_a_newer_release_is_refused_untouched() {
    let site = stopped_validator();
    let refused = |commands: &[&str]| {
        let before = files_under(&site.path("0"));
        for command in commands {
            site.assert_fails(&format!("{command} --config 0.toml"), 2, &["format version 200", "newer"]);
        }
        assert!(files_under(&site.path("0")) == before);
    };
    let (version, spec) = (site.read(&format!("{DATA}/version")), site.read("spec.json"));
    site.write(&format!("{DATA}/version"), "200\n");
    refused(&["run", "db check"]);
    site.write(&format!("{DATA}/version"), version);

    site.write("spec.json", spec.replace("\"formatVersion\": 1", "\"formatVersion\": 200"));
    refused(&["run", "db check", "purge-chain -y"]);
    site.write("spec.json", spec);

    let mut record = fs::read(site.path("0/chains/dev/keystore/signing-record")).unwrap();
    record[8] = 200;
    let checksum = crc32fast::hash(&record[..124]);
    record[124..128].copy_from_slice(&checksum.to_le_bytes());
    site.write("0/chains/dev/keystore/signing-record", record);
    refused(&["run", "record export copy"]);
}

#[test]
fn the_data_directory_of_every_release_opens_and_goes_on() {
    let fixtures = files_under(&repository("tests/fixtures"));
    let archives: Vec<_> =
        fixtures.keys().filter(|path| path.extension().is_some_and(|it| it == "gz")).collect();
    assert!(!archives.is_empty());
    for archive in archives {
        let site = Site::new();
        succeed(Command::new("tar").arg("-xzf").arg(archive).arg("-C").arg(site.path("")));
        fs::rename(site.path("data"), site.path("0")).unwrap();
        site.configure(0, "validator = true");
        let (expected, found) =
            (site.read("expected.json").parse::<Value>().unwrap(), site.ok("db check --config 0.toml"));
        for field in ["finalized", "finalized_hash", "state_keys", "record_entries"] {
            assert_eq!(found[field], expected[field], "{field}");
        }
        let _node = site.start(0);
        site.wait_until_finalized(0, expected["best"].as_u64().unwrap() + 2);
    }
}

#[test]
#[ignore = "mounts a small file system in a namespace of its own"]
fn a_full_disk_stops_the_node_and_room_lets_it_go_on() {
    let site = Site::development(1, 0);
    fs::create_dir(site.path("0")).unwrap();
    let script = r#"
        mount -t tmpfs -o size=96m none 0
        "$0" run --config 0.toml 2>0.log & node=$!
        until grep -q Authored 0.log; do sleep 0.1; done
        cat /dev/zero >0/ballast
        wait $node; echo "running: $?"
        "$0" run --config 0.toml; echo "starting: $?"
        rm 0/ballast
        "$0" db check --config 0.toml"#;
    let mut command = Command::new("unshare");
    command.args(["-rm", "timeout", "120", "sh", "-c", script, BATON]).current_dir(site.path(""));
    let said = everything(&command.output().unwrap());
    assert!(
        ["running: 1", "starting: 2", "disk is full", "sound: true"].iter().all(|it| said.contains(it)),
        "{said}"
    );
    assert!(site.read("0.log").contains("disk is full"));
}
