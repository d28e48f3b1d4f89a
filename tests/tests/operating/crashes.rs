//! `kill -9` at random moments.

use crate::support::{Owned, Site, wait_for};
use rand::{Rng, SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha20Rng;
use serde_json::{Value, json};
use std::{collections::BTreeMap, thread::sleep, time::Duration};

const DOUBLE_SIGNING: [&str; 4] = [
    "baton_babe_equivocations_total",
    "baton_grandpa_equivocations_total",
    "baton_backing_double_secondings_total",
    "baton_signing_halted",
];

struct Network {
    nodes: Vec<Option<Owned>>,
    /// Every block that any node has called final.
    finalized: BTreeMap<u64, Value>,
    site: Site,
}

impl Network {
    fn hash(&self, node: u16, number: u64) -> Value {
        self.site.rpc(node, "chain_getBlockHash", json!([number])).unwrap()["result"].clone()
    }

    /// Returns the node's finalized height. Counters start anew with each process, so they are read before each kill.
    fn examine(&mut self, node: u16) -> u64 {
        for counter in DOUBLE_SIGNING {
            assert_eq!(self.site.metric(node, counter).unwrap_or(0.0), 0.0, "{counter} on node {node}");
        }
        let number = wait_for("the node answers", || self.site.finalized(node));
        let hash = self.hash(node, number);
        assert!(hash.is_string());
        assert_eq!(*self.finalized.entry(number).or_insert(hash.clone()), hash, "#{number} on node {node}");
        number
    }

    /// Returns the finalized height that the node found on its own disk.
    fn restart(&mut self, node: u16) -> u64 {
        let starts = self.site.logged(node, "Started as").len();
        let process = self.nodes[usize::from(node)].insert(self.site.start(node));
        wait_for("the node has restarted", || {
            assert_eq!(process.0.try_wait().unwrap(), None, "node {node} does not start");
            self.site.logged(node, "Started as").get(starts)?["finalized"].as_u64()
        })
    }
}

fn kill_and_restart(validators: u16, paras: u16, rounds: u32, seed: u64) {
    let (site, mut rng) = (Site::development(validators, paras), ChaCha20Rng::seed_from_u64(seed));
    site.configure(validators, "collate = 2000");
    let nodes = (0..validators + paras).map(|node| Some(site.start(node))).collect();
    let mut network = Network { nodes, finalized: BTreeMap::new(), site };
    let mut all: Vec<_> = (0..validators).collect();
    for node in &all {
        network.site.wait_until_finalized(*node, 1);
    }
    for round in 0..rounds {
        // Long enough, mostly, for the last victim to be signing again.
        sleep(Duration::from_millis(rng.gen_range(0..3000)));
        all.shuffle(&mut rng);
        let victims = &all[..if rng.gen_ratio(1, 5) { all.len() } else { 1 }];
        let mut heights = Vec::new();
        for &node in victims {
            network.examine(node);
            heights.push(network.site.finalized(node).unwrap());
            network.nodes[usize::from(node)] = None;
        }
        for (&node, before) in victims.iter().zip(heights) {
            if rng.gen_ratio(1, 3) {
                let _killed_while_starting = network.site.start(node);
                sleep(Duration::from_millis(rng.gen_range(0..200)));
            }
            let after = network.restart(node);
            assert!(
                after >= before,
                "round {round}: node {node} had finalized #{before}, and came back with #{after}"
            );
        }
    }
    let highest = all.iter().map(|node| network.examine(*node)).max().unwrap();
    for node in all {
        network.site.wait_until_finalized(node, highest + 6);
        network.examine(node);
        network
            .finalized
            .iter()
            .filter(|(number, _)| **number <= highest)
            .for_each(|(number, hash)| assert_eq!(network.hash(node, *number), *hash));
        assert_eq!(
            network.site.rpc(node, "baton_summary", json!([])).unwrap()["result"]["slashed"],
            json!([])
        );
    }
    network.nodes.clear();
    (0..validators).for_each(|node| drop(network.site.ok(&format!("db check --config {node}.toml"))));
    println!("{rounds} rounds, {highest} blocks finalized meanwhile");
}

#[test]
fn a_few_kills_lose_no_finalized_block_and_sign_nothing_twice() {
    kill_and_restart(2, 0, 3, 1);
}

#[test]
#[ignore = "takes minutes"]
fn a_hundred_kills_lose_no_finalized_block_and_sign_nothing_twice() {
    kill_and_restart(4, 1, 100, 2);
}

#[test]
fn a_node_that_is_killed_during_its_first_start_starts_the_next_time() {
    let site = Site::development(1, 0);
    for step in ["", "keystore", "db", "db/sled", "db/sled/conf", "db/sled/db", "db/blobs", "network"] {
        let _ = std::fs::remove_dir_all(site.path("0"));
        let (mut first, reached) = (site.start(0), site.path(&format!("0/chains/dev/{step}")));
        while !reached.exists() {
            assert_eq!(first.0.try_wait().unwrap(), None);
            sleep(Duration::from_micros(100));
        }
        drop(first);
        let mut second = site.start(0);
        wait_for("the node runs", || {
            assert_eq!(second.0.try_wait().unwrap(), None, "killed at {step}");
            site.finalized(0)
        });
    }
}
