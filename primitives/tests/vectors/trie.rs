use crate::{array, bytes, load};
use baton_primitives::trie::{Layout, ordered_root, root};

#[test]
fn roots_match_in_both_layouts() {
    for case in load("trie.json").as_array().unwrap() {
        let entries: Vec<_> = case["entries"]
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| (bytes(&entry[0]), bytes(&entry[1])))
            .collect();
        assert_eq!(root(entries.clone(), Layout::V0).0, array(&case["root_v0"]));
        assert_eq!(root(entries.clone(), Layout::V1).0, array(&case["root_v1"]));
        assert_eq!(
            ordered_root(entries.iter().map(|(_, value)| value), Layout::V0).0,
            array(&case["ordered_root_of_values_v0"])
        );
    }
}
