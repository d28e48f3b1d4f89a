//! A hundred voters of one percent each. The cases are those of Solana's design for duplicate slots.

use super::*;
use baton_primitives::{
    aura,
    grandpa::{RoundNumber, SetId, SignedVote},
};
use std::ops::Range;

struct World {
    cases: Cases,
    voters: VoterSet,
}

fn author(name: &str) -> sr25519::Pair {
    sr25519::Pair::from_uri(&format!("//{name}").parse().unwrap())
}

/// Each slot has its own author, but for the one that has all from slot 1000 on.
fn author_of(slot: u64) -> sr25519::Pair {
    author(&format!("author-{}", slot.min(1000)))
}

fn header(parent: &Header, slot: u64, version: u8) -> Header {
    header_by(&author_of(slot), parent, slot, version)
}

fn header_by(author: &sr25519::Pair, parent: &Header, slot: u64, version: u8) -> Header {
    let digest = vec![aura::pre_digest(Slot(slot))];
    let mut header = Header {
        parent_hash: parent.hash(),
        number: parent.number + 1,
        state_root: Hash([version; 32]),
        digest,
        ..Header::default()
    };
    authoring::seal(&mut header, aura::ENGINE, author);
    header
}

impl World {
    fn new() -> Self {
        let voters: Vec<_> = (0..100).map(|id| (ed25519::Public([id; 32]), 1)).collect();
        Self { cases: Cases::new(52), voters: VoterSet::new(&voters).unwrap() }
    }

    fn import(&mut self, parent: &Header, slot: u64, version: u8) -> Header {
        let header = header(parent, slot, version);
        self.cases.add_block(&header);
        header
    }

    fn vote(&mut self, voters: Range<u8>, block: &Header) {
        for id in voters {
            let vote = SignedVote {
                target: block.id(),
                signature: Default::default(),
                voter: ed25519::Public([id; 32]),
            };
            self.cases.add_vote(GrandpaVote {
                set: SetId(0),
                round: RoundNumber(1),
                kind: VoteKind::Prevote,
                vote,
            });
        }
    }

    fn reveal(&mut self, first: &Header, second: &Header) -> bool {
        let slot = SlotClaim::of(first).unwrap().slot;
        self.cases.open(EquivocationProof {
            offender: author_of(slot.0).public(),
            slot,
            first: first.clone(),
            second: second.clone(),
        })
    }

    fn wanted(&self) -> Vec<BlockId> {
        self.cases.wanted().iter().map(|voted| voted.block).collect()
    }

    /// Returns the last of so many blocks on top of `parent`.
    fn grow(&mut self, parent: &Header, blocks: u64) -> Header {
        (0..blocks).fold(parent.clone(), |parent, _| self.import(&parent, 100 + u64::from(parent.number), 0))
    }

    #[track_caller]
    fn assert_excluded(&mut self, expected: &[&Header]) {
        let excluded: BTreeSet<_> = self.cases.review(&self.voters).into_iter().collect();
        assert_eq!(excluded, expected.iter().map(|header| header.hash()).collect());
    }
}

#[test]
fn fifty_one_percent_do_not_confirm_and_fifty_two_do() {
    let (mut world, root) = (World::new(), Header::default());
    let (two, twin, six) = (world.import(&root, 2, 0), header(&root, 2, 1), world.import(&root, 6, 0));
    world.vote(0..51, &two);
    world.vote(51..90, &six);
    world.reveal(&two, &twin);
    world.assert_excluded(&[&two, &twin]);
    world.vote(99..100, &two);
    world.assert_excluded(&[&twin]);
}

#[test]
fn votes_split_between_two_versions_confirm_neither() {
    let (mut world, root) = (World::new(), Header::default());
    let (two, twin) = (world.import(&root, 2, 0), world.import(&root, 2, 1));
    world.reveal(&two, &twin);
    world.vote(0..26, &two);
    world.vote(26..52, &twin);
    world.assert_excluded(&[&two, &twin]);
}

#[test]
fn votes_on_a_later_duplicate_confirm_the_earlier_one_which_is_then_fetched() {
    let (mut world, root) = (World::new(), Header::default());
    let (wrong, two) = (world.import(&root, 2, 1), header(&root, 2, 0));
    let three = header(&two, 3, 0);
    let (four, other_four) = (header(&three, 4, 0), header(&three, 4, 1));
    world.reveal(&wrong, &two);
    world.vote(0..52, &four);
    world.assert_excluded(&[&wrong, &two]);
    assert_eq!(world.wanted(), [four.id()]);
    [&two, &three, &four].into_iter().for_each(|header| world.cases.add_block(header));
    world.reveal(&four, &other_four);
    world.assert_excluded(&[&wrong, &other_four]);
    assert_eq!(world.wanted(), []);
}

#[test]
fn a_confirmed_version_that_we_lack_is_wanted() {
    let (mut world, root) = (World::new(), Header::default());
    let (wrong, right) = (world.import(&root, 2, 1), header(&root, 2, 0));
    world.reveal(&wrong, &right);
    world.vote(0..60, &right);
    world.assert_excluded(&[&wrong]);
    assert_eq!(world.wanted(), [right.id()]);
    assert_eq!(world.cases.notices().next().unwrap().confirming.len(), 60);
}

#[test]
fn a_duplicate_revealed_late_leaves_a_confirmed_chain_alone() {
    let (mut world, root) = (World::new(), Header::default());
    let two = world.import(&root, 2, 0);
    let three = world.import(&two, 3, 0);
    world.vote(0..30, &two);
    world.vote(20..52, &three);
    let twin = header(&root, 2, 1);
    world.reveal(&two, &twin);
    world.assert_excluded(&[&twin]);
}

#[test]
fn the_estimate_overrides_the_exclusion_and_a_third_version_is_excluded_too() {
    let (mut world, root) = (World::new(), Header::default());
    let (two, twin) = (world.import(&root, 2, 0), world.import(&root, 2, 1));
    world.reveal(&two, &twin);
    let (third, child) = (world.import(&root, 2, 2), world.import(&two, 3, 0));
    world.cases.set_estimate(child.id());
    world.assert_excluded(&[&twin, &third]);
}

#[test]
fn proofs_are_bounded_and_purged_by_finality() {
    let (mut world, root) = (World::new(), Header::default());
    let opened =
        (1000..1100).filter(|&slot| world.reveal(&header(&root, slot, 0), &header(&root, slot, 1))).count();
    assert_eq!(opened, MAX_CASES_PER_AUTHOR);
    let later = world.import(&root, 1050, 7);
    world.cases.finalize(later.id(), &[]);
    assert_eq!(world.cases.len(), 0);
    assert!(!world.reveal(&header(&root, 3, 0), &header(&root, 3, 1)));
}

#[test]
fn an_exclusion_takes_at_most_eight_blocks_out() {
    let (mut world, root) = (World::new(), Header::default());
    let (two, twin) = (world.import(&root, 2, 0), header(&root, 2, 1));
    let tip = world.grow(&two, 7);
    world.reveal(&two, &twin);
    world.assert_excluded(&[&two, &twin]);
    world.grow(&tip, 1);
    world.assert_excluded(&[&twin]);
}

#[test]
fn an_authors_further_duplicates_take_no_other_block_out() {
    let (mut world, root) = (World::new(), Header::default());
    let first = [0, 1].map(|version| world.import(&root, 1000, version));
    world.reveal(&first[0], &first[1]);
    let second = [0, 1].map(|version| world.import(&root, 1001, version));
    world.grow(&second[0], 1);
    world.reveal(&second[0], &second[1]);
    world.assert_excluded(&[&first[0], &first[1], &second[1]]);
}

#[test]
fn a_proof_does_not_exclude_another_authors_block_of_the_slot() {
    let (mut world, root) = (World::new(), Header::default());
    let (two, twin) = (world.import(&root, 2, 0), header(&root, 2, 1));
    world.cases.add_block(&header_by(&author("honest"), &root, 2, 2));
    world.reveal(&two, &twin);
    world.assert_excluded(&[&two, &twin]);
}

#[test]
fn one_voters_invented_blocks_push_out_only_its_own_votes() {
    let (mut world, root) = (World::new(), Header::default());
    let (wrong, right) = (world.import(&root, 2, 1), header(&root, 2, 0));
    world.vote(0..52, &right);
    (2..1000).for_each(|number| world.vote(99..100, &Header { number, ..Header::default() }));
    world.reveal(&wrong, &right);
    world.assert_excluded(&[&wrong]);
    assert_eq!(world.cases.votes.len(), 1 + MAX_UNKNOWN_TARGETS_PER_VOTER);
}
