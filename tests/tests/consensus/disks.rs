//! A disk that fills up, and a database that is cut short.

use crate::{
    signing::WRITES_PER_SLOT,
    support::{play, simulation, slot_of, within},
};
use baton::{
    ChainSpec, Changes, Node, NodeConfig, NodeError, Validation, Verdict,
    messages::{
        NetworkMessage,
        wire::{Gossip, Notice},
    },
    primitives::crypto::{KeyType, Keystore, development_uri},
    sim::DiskFault,
    store::{Blocks, Duty},
};
use std::{
    collections::BTreeSet,
    fs,
    path::Path,
    sync::{Arc, Mutex},
    time::Duration,
};

type Signatures = Arc<Mutex<Vec<([u8; 32], Duty)>>>;

/// Notes each block and vote of its own that a node sends.
fn noting(signatures: &Signatures) -> Changes {
    let signatures = signatures.clone();
    Changes::new().intercept(move |wiring| {
        let (signatures, keys) = (signatures.clone(), wiring.edges().keystore.clone());
        move |message| {
            let mut signatures = signatures.lock().unwrap();
            match &message {
                NetworkMessage::Notify(_, Notice::Block(block)) => {
                    signatures.push((
                        keys.public_keys(KeyType::BABE)[0],
                        Duty::Block { slot: slot_of(&block.header) },
                    ));
                }
                NetworkMessage::Publish(gossip) => {
                    signatures.extend(gossip.iter().filter_map(|item| match item {
                        Gossip::Vote(it) if keys.grandpa(&it.vote.voter).is_some() => Some((
                            it.vote.voter.0,
                            Duty::Vote { set: it.set, round: it.round, kind: it.kind },
                        )),
                        _ => None,
                    }))
                }
                _ => {}
            }
            Verdict::Pass(message)
        }
    })
}

#[test]
fn full_disk_at_each_write() {
    let signatures = Signatures::default();
    play(&simulation(4, 1).change(0, noting(&signatures)), async |network| {
        let mut reasons = BTreeSet::new();
        for write in 1..=2 * WRITES_PER_SLOT {
            let sent = signatures.lock().unwrap().len();
            within!(network, 15, signatures.lock().unwrap().len() > sent);
            network.disk(0).plan(write, DiskFault::Full);
            within!(network, 10, !network.is_running(0));
            reasons.extend(network.exit_reason(0));
            network.start(0);
            assert!(!network.is_running(0), "it does not start on a disk that is still full");
            reasons.extend(network.exit_reason(0));

            network.disk(0).clear_faults();
            network.start(0);
            let record = network.wiring(0).expect("it starts once there is room").edges().record.clone();
            for &(key, duty) in signatures.lock().unwrap().iter() {
                assert!(record.signed(key, duty).is_some(), "{duty} was sent and not recorded");
            }
        }
        assert!(
            reasons.iter().all(|reason| reason.contains("the disk is full; free some space")),
            "{reasons:?}"
        );
        network.expect_progress(20).await;
    });
}

fn start_alone(base_path: &Path) -> Result<Node, NodeError> {
    let mut config = NodeConfig::new(ChainSpec::development(1, &[], Duration::from_millis(100)), base_path);
    config.keystore = Keystore::with_session_keys(&development_uri(0).parse().unwrap()).unwrap();
    (config.listen, config.prometheus, config.rpc) = (([127, 0, 0, 1], 0).into(), None, None);
    config.validation = Validation::InProcess;
    Node::start(config)
}

fn finalized(node: &Node) -> u32 {
    Blocks::new(&node.wiring().edges().disk).finalized().unwrap().unwrap().number
}

fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        match entry.path() {
            folder if folder.is_dir() => copy_folder(&folder, &to.join(entry.file_name())),
            file => drop(fs::copy(file, to.join(entry.file_name())).unwrap()),
        }
    }
}

#[test]
fn full_disk_leaves_a_truncated_database() {
    let original = tempfile::tempdir().unwrap();
    let signatures =
        |base_path: &Path| fs::read(base_path.join("chains/dev/keystore/signing-record")).unwrap();
    let node = start_alone(original.path()).unwrap();
    let polls = (0..6000).take_while(|_| finalized(&node) < 5);
    polls.for_each(|_| std::thread::sleep(Duration::from_millis(10)));
    assert!(finalized(&node) >= 5);
    node.run_until(async {}).unwrap();
    let signed = signatures(original.path());

    let mut refused = 0;
    for (file, kept_percent) in [("db", 0), ("db", 1), ("db", 5), ("db", 30), ("db", 90), ("conf", 50)] {
        let base_path = tempfile::tempdir().unwrap();
        copy_folder(original.path(), base_path.path());
        let database = base_path.path().join("chains/dev/db");
        let cut = fs::File::options().write(true).open(database.join("sled").join(file)).unwrap();
        cut.set_len(cut.metadata().unwrap().len() * kept_percent / 100).unwrap();
        let opened = start_alone(base_path.path());
        assert!(opened.iter().all(|node| finalized(node) >= 5), "finalized blocks were lost in silence");
        let node = opened.unwrap_or_else(|error| {
            assert!(error.to_string().contains(database.to_str().unwrap()), "{error}");
            assert!(error.to_string().contains("baton purge-chain"), "{error}");
            assert!(error.to_string().contains("signing record"), "{error}");
            refused += 1;
            fs::remove_dir_all(&database).unwrap();
            start_alone(base_path.path()).unwrap()
        });
        node.run_until(async {}).unwrap();
        let kept = signatures(base_path.path());
        assert!(signed.chunks(128).all(|entry| kept.chunks(128).any(|it| it == entry)));
    }
    assert!(refused > 0, "no damage was bad enough to need the advice");
}
