//! Substrate's compact proof that a trie has one value under one key.
//!
//! The proof lists the nodes from the root down. Each leaves out its link to the next, and the last leaves out the
//! value, so the verifier fills those in and hashes its way back up.

use baton_primitives::{
    Hash,
    trie::{self, Child, Layout, Node, Value},
};

pub(super) fn verify(root: Hash, proof: &[Vec<u8>], key: &[u8], value: &[u8], layout: Layout) -> bool {
    root_of(proof, key, value, layout) == Some(root)
}

fn root_of(proof: &[Vec<u8>], key: &[u8], value: &[u8], layout: Layout) -> Option<Hash> {
    let (key, mut listed) = (trie::nibbles(key), proof.iter());
    let (mut rest, mut node) = (key.as_slice(), Node::decode(listed.next()?).ok()?);
    // Each branch passed, with the nibble taken and whether that child sits inside it.
    let mut path = Vec::new();
    while let Some((&nibble, below)) = rest.strip_prefix(node.partial.as_slice())?.split_first() {
        let (child, inline) = match node.children[usize::from(nibble)]? {
            Child::Inline([]) => (listed.next()?.as_slice(), false),
            Child::Inline(child) => (child, true),
            Child::Hashed(_) => return None,
        };
        path.push((node, usize::from(nibble), inline));
        (rest, node) = (below, Node::decode(child).ok()?);
    }
    let left_out = node.children.iter().all(Option::is_none).then_some(Value::Inline(&[]));
    if node.value != left_out || listed.next().is_some() {
        return None;
    }
    let mut encoded = Node { value: Some(Value::new(value, layout)), ..node }.encode();
    for (mut branch, nibble, inline) in path.into_iter().rev() {
        if inline && encoded.len() > size_of::<Hash>() {
            return None;
        }
        branch.children[nibble] =
            Some(if inline { Child::Inline(&encoded) } else { Child::Hashed(Hash::of(&encoded)) });
        encoded = branch.encode();
    }
    Some(Hash::of(&encoded))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proof_holds_for_its_value_alone() {
        let (long, short) = ([7; 40], [8]);
        for layout in [Layout::V0, Layout::V1] {
            let root = trie::root([([0x10], &long[..]), ([0x20], &short)], layout);
            let leaf = |value| Node { partial: vec![0], value: Some(value), ..Node::default() }.encode();
            let (bare, long_leaf, short_leaf) =
                (leaf(Value::Inline(&[])), leaf(Value::new(&long, layout)), leaf(Value::Inline(&short)));
            let branch = |first, second| {
                let mut branch = Node::default();
                (branch.children[1], branch.children[2]) = (Some(first), Some(second));
                branch.encode()
            };
            let of_long = [branch(Child::Inline(&[]), Child::Inline(&short_leaf)), bare.clone()];
            let of_short = [branch(Child::new(&long_leaf), Child::Inline(&bare))];
            assert!(verify(root, &of_long, &[0x10], &long, layout));
            assert!(verify(root, &of_short, &[0x20], &short, layout));
            assert!(!verify(root, &of_long, &[0x10], &[9; 40], layout));
            assert!(!verify(root, &of_long, &[0x11], &long, layout));
            assert!(!verify(root, &of_long[..1], &[0x10], &long, layout));
            assert!(!verify(root, &[of_short[0].clone(), bare.clone()], &[0x20], &short, layout));
        }
    }
}
