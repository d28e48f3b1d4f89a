//! Pruning and discarding leave the nodes of the live states, and no others.

use crate::overlay::{Entries, key, read_all, store, value};
use baton_primitives::{
    Bytes, Hash,
    state::{State, Trie},
    trie::{self, Layout},
};
use baton_store::{Batch, Disk, StateStore};
use parity_scale_codec::Encode;
use proptest::{collection::vec, prelude::*};

const CHILD: Trie<'static> = Trie::Child(b"child");

/// Whether it is to the child trie, the key, and the new value.
type Write = (bool, Vec<u8>, Option<Vec<u8>>);

fn writes() -> impl Strategy<Value = Vec<Write>> {
    let in_a_blob = (0..2u8).prop_map(|byte| vec![byte; 40_000]);
    vec((any::<bool>(), key(), prop::option::of(prop_oneof![20 => value(), 1 => in_a_blob])), 0..8)
}

fn apply(states: &StateStore, parent: Hash, block: &Hash, writes: &[Write]) -> Hash {
    let mut state = states.at(parent);
    for (in_child, key, value) in writes {
        state.set(if *in_child { CHILD } else { Trie::Main }, key, value.clone().map(Into::into));
    }
    store(states, block, state, Layout::V1)
}

/// Read with an empty cache.
fn contents(disk: &Disk, root: Hash) -> [Entries; 2] {
    [Trie::Main, CHILD].map(|trie| read_all(&StateStore::new(disk).at(root), trie))
}

/// The stored nodes with their counts, and the blobs.
fn nodes(disk: &Disk) -> (Vec<(Bytes, Bytes)>, Vec<String>) {
    (disk.db.scan(&"state/node".encode()).unwrap(), disk.blobs.list("").unwrap())
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(96))]

    #[test]
    fn exactly_the_live_nodes_remain(chain in vec((writes(), vec(writes(), 0..3)), 1..8)) {
        let disk = Disk::in_memory();
        let states = StateStore::new(&disk);
        let (mut root, mut heights) = (trie::empty_root(), Vec::new());
        for (height, (writes, fork)) in (0u32..).zip(&chain) {
            let fork_blocks: Vec<_> = (0..fork.len() as u32).map(|depth| Hash::of_encoded(&(height, depth))).collect();
            fork_blocks.iter().zip(fork).fold(root, |parent, (block, writes)| apply(&states, parent, block, writes));
            root = apply(&states, root, &Hash::of_encoded(&height), writes);
            heights.push((Hash::of_encoded(&height), fork_blocks, root, contents(&disk, root)));
        }
        for (position, (block, fork_blocks, ..)) in heights.iter().enumerate() {
            let mut writer = states.writer();
            fork_blocks.iter().for_each(|block| writer.discard(block).unwrap());
            writer.prune_before(block).unwrap();
            writer.write(Batch::default()).unwrap();
            for (_, _, root, expected) in &heights[position..] {
                prop_assert_eq!(&contents(&disk, *root), expected);
            }
        }

        let fresh = Disk::in_memory();
        let all: Vec<_> = chain.into_iter().flat_map(|(writes, _)| writes).collect();
        prop_assert_eq!(apply(&StateStore::new(&fresh), trie::empty_root(), &Hash::default(), &all), root);
        prop_assert_eq!(nodes(&disk), nodes(&fresh));
        prop_assert_eq!(disk.db.scan(b"").unwrap().len(), nodes(&disk).0.len(), "no journal is left");
    }
}

#[test]
fn reading_a_pruned_state_is_an_error_and_never_an_empty_answer() {
    let disk = Disk::in_memory();
    let (states, second) = (StateStore::new(&disk), Hash::of(b"second"));
    let old = apply(&states, trie::empty_root(), &Hash::of(b"first"), &[(false, vec![1], Some(vec![1]))]);
    apply(&states, old, &second, &[(false, vec![1], Some(vec![2]))]);
    assert_eq!(nodes(&disk).0.len(), 2);
    let mut writer = states.writer();
    writer.prune_before(&second).unwrap();
    writer.write(Batch::default()).unwrap();
    let error = StateStore::new(&disk).at(old).get(Trie::Main, &[1]).unwrap_err();
    assert!(error.to_string().contains("pruned or missing"), "{error}");
}
