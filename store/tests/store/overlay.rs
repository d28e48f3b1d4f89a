//! The overlay against the trie vectors, and against plain maps.

use baton_primitives::{
    Hash,
    state::{CHILD_ROOT_PREFIX, State, Trie},
    trie::{self, Layout},
};
use baton_store::{Batch, Disk, Overlay, StateStore};
use parity_scale_codec::{Compact, Decode, Encode};
use proptest::{collection::vec, prelude::*};
use std::{collections::BTreeMap, ops::Bound};

pub(crate) type Entries = BTreeMap<Vec<u8>, Vec<u8>>;

const TRIES: [Trie<'static>; 3] = [Trie::Main, Trie::Child(b"a"), Trie::Child(b"ab")];

/// Stores an overlay's changes as those of `block`, and returns the new root.
pub(crate) fn store(states: &StateStore, block: &Hash, mut state: Overlay, layout: Layout) -> Hash {
    let root = state.root(Trie::Main, layout).unwrap();
    let mut writer = states.writer();
    writer.add(block, state.into_changes().unwrap());
    writer.write(Batch::default()).unwrap();
    root
}

pub(crate) fn read_all(state: &Overlay, trie: Trie<'_>) -> Entries {
    let later = std::iter::successors(Some(Vec::new()), |key| state.next_key(trie, key).unwrap());
    later.filter_map(|key| Some((key.clone(), state.get(trie, &key).unwrap()?.to_vec()))).collect()
}

#[test]
fn the_trie_vectors_hold_whether_written_at_once_or_block_by_block() {
    let vectors: Vec<serde_json::Value> =
        serde_json::from_str(include_str!("../../../tests/vectors/trie.json")).unwrap();
    assert!(vectors.len() >= 5);
    let bytes = |text: &serde_json::Value| hex::decode(&text.as_str().unwrap()[2..]).unwrap();
    for vector in &vectors {
        let pairs = vector["entries"].as_array().unwrap();
        let entries: Entries = pairs.iter().map(|pair| (bytes(&pair[0]), bytes(&pair[1]))).collect();
        for (layout, name) in [(Layout::V0, "root_v0"), (Layout::V1, "root_v1")] {
            let expected = Hash(bytes(&vector[name]).try_into().unwrap());
            assert_eq!(Overlay::in_memory(entries.clone()).root(Trie::Main, layout), Ok(expected));

            let disk = Disk::in_memory();
            let states = StateStore::new(&disk);
            let root = entries.iter().fold(trie::empty_root(), |root, (key, value)| {
                let mut state = states.at(root);
                state.set(Trie::Main, key, Some(value.clone().into()));
                store(&states, &Hash::of(key), state, layout)
            });
            assert_eq!(root, expected);
            assert_eq!(read_all(&StateStore::new(&disk).at(root), Trie::Main), entries);
        }
    }
}

/// Few and similar, so that keys share prefixes and are prefixes of each other.
pub(crate) fn key() -> impl Strategy<Value = Vec<u8>> {
    vec(prop::sample::select(&[0x00, 0x01, 0x10, 0xff][..]), 0..4)
}

/// Around the sizes at which nodes and values stop being inline, and often repeated.
pub(crate) fn value() -> impl Strategy<Value = Vec<u8>> {
    (0..3u8, prop::sample::select(&[0, 1, 27, 31, 32, 33, 70][..]))
        .prop_map(|(byte, len)| vec![byte * 4; len])
}

#[derive(Clone, Debug)]
enum Step {
    Set(usize, Vec<u8>, Option<Vec<u8>>),
    Append(Vec<u8>, Vec<u8>),
    Read(usize, Vec<u8>),
    Begin,
    Commit,
    Rollback,
    Root,
    EndBlock,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        10 => (0..TRIES.len(), key(), prop::option::of(value())).prop_map(|(trie, key, value)| Step::Set(trie, key, value)),
        4 => (key(), value()).prop_map(|(key, item)| Step::Append(key, item)),
        4 => (0..TRIES.len(), key()).prop_map(|(trie, key)| Step::Read(trie, key)),
        6 => prop::sample::select(vec![Step::Begin, Step::Begin, Step::Commit, Step::Rollback, Step::Root, Step::EndBlock]),
    ]
}

/// The main trie's entries, with the roots of the children that are not empty.
fn with_child_roots(model: &[Entries; 3], layout: Layout) -> Entries {
    let mut main = model[0].clone();
    for (trie, entries) in TRIES.iter().zip(model).filter(|(_, entries)| !entries.is_empty()) {
        if let Trie::Child(name) = trie {
            main.insert([CHILD_ROOT_PREFIX, name].concat(), trie::root(entries, layout).encode());
        }
    }
    main
}

fn append(list: &mut Vec<u8>, item: &[u8]) {
    let mut items = list.as_slice();
    let (count, items) = Compact::<u32>::decode(&mut items).map_or((0, &[][..]), |count| (count.0, items));
    *list = [&Compact(count + 1).encode(), items, item].concat();
}

proptest! {
    #[test]
    fn an_overlay_behaves_as_plain_maps(steps in vec(step(), 0..120), v1: bool) {
        let (layout, disk) = (if v1 { Layout::V1 } else { Layout::V0 }, Disk::in_memory());
        let mut state = StateStore::new(&disk).at(trie::empty_root());
        let (mut model, mut saved) = (<[Entries; 3]>::default(), Vec::new());
        for (position, step) in (0u32..).zip(steps.into_iter().chain([Step::EndBlock])) {
            match step {
                Step::Set(trie, key, value) => {
                    state.set(TRIES[trie], &key, value.clone().map(Into::into));
                    model[trie].remove(&key);
                    model[trie].extend(value.map(|value| (key, value)));
                }
                Step::Append(key, item) => {
                    state.append(&key, &item).unwrap();
                    append(model[0].entry(key).or_default(), &item);
                }
                Step::Read(trie, key) => {
                    let value = state.get(TRIES[trie], &key).unwrap();
                    prop_assert_eq!(value.as_deref(), model[trie].get(&key).map(Vec::as_slice));
                    let mut later = std::iter::successors(Some(key.clone()), |key| state.next_key(TRIES[trie], key).unwrap());
                    let next = later.find(|next| *next != key && !next.starts_with(CHILD_ROOT_PREFIX));
                    let expected = model[trie].range((Bound::Excluded(key), Bound::Unbounded)).next();
                    prop_assert_eq!(next.as_ref(), expected.map(|(key, _)| key));
                }
                Step::Begin => {
                    state.begin();
                    saved.push(model.clone());
                }
                Step::Commit => prop_assert_eq!(state.commit(), saved.pop().is_some()),
                Step::Rollback => prop_assert_eq!(state.rollback(), saved.pop().map(|before| model = before).is_some()),
                Step::Root => {
                    prop_assert_eq!(state.root(TRIES[1], layout), Ok(trie::root(&model[1], layout)));
                    prop_assert_eq!(state.root(Trie::Main, layout), Ok(trie::root(with_child_roots(&model, layout), layout)));
                }
                Step::EndBlock => {
                    saved.clear();
                    let root = store(&StateStore::new(&disk), &Hash::of_encoded(&position), state, layout);
                    let main = with_child_roots(&model, layout);
                    prop_assert_eq!(root, trie::root(&main, layout));
                    state = StateStore::new(&disk).at(root);
                    prop_assert_eq!(TRIES.map(|trie| read_all(&state, trie)), [main, model[1].clone(), model[2].clone()]);
                }
            }
        }
    }
}
