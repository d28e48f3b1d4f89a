//! The duplicates above finality, and which of their versions are confirmed.

use baton_messages::{
    Voted,
    wire::{DuplicateNotice, GrandpaVote},
};
use baton_primitives::{
    BlockId, BlockNumber, Hash, Header, Slot,
    authoring::{self, SlotClaim},
    babe::EquivocationProof,
    crypto::{ed25519, sr25519},
    grandpa::{VoteKind, VoterSet},
};
use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// So one author cannot use up the room for others' duplicates.
const MAX_CASES_PER_AUTHOR: usize = 16;
const MAX_CASES: usize = 64;
/// A voter's votes for this many blocks that we lack are kept, besides those for blocks that we have.
const MAX_UNKNOWN_TARGETS_PER_VOTER: usize = 8;
/// The most blocks in a row that an exclusion takes out of fork choice, the version itself included.
const EXCLUSION_DEPTH: BlockNumber = 8;
/// The same for an author that has an open case already. Otherwise it could undo blocks at each of its slots, and with
/// them the report against it.
const REPEATED_EXCLUSION_DEPTH: BlockNumber = 1;

type Votes = BTreeMap<ed25519::Public, GrandpaVote>;

struct Known {
    id: BlockId,
    header: Header,
    slot: Option<Slot>,
}

struct Case {
    proof: EquivocationProof,
    depth: BlockNumber,
    versions: BTreeSet<BlockId>,
    /// With the votes that confirm each; none if an estimate or its depth did.
    confirmed: BTreeMap<BlockId, Vec<GrandpaVote>>,
}

impl Case {
    /// The seal decides, since a proof's headers can claim the authority index of anyone.
    fn covers(&self, block: &Known) -> bool {
        block.slot == Some(self.proof.slot)
            && SlotClaim::of(&block.header).is_some_and(|claim| {
                authoring::is_sealed_by(&block.header, claim.engine, &self.proof.offender)
            })
    }
}

pub(crate) struct Cases {
    threshold_percent: u8,
    finalized: BlockId,
    /// The last finalized block's slot, once it is known.
    finalized_slot: Slot,
    blocks: BTreeMap<Hash, Known>,
    votes: BTreeMap<BlockId, Votes>,
    /// By the parent's hash.
    children: BTreeMap<Hash, Vec<BlockId>>,
    /// For each voter, the blocks that its votes name and that we lacked, oldest first.
    unknown_targets: BTreeMap<ed25519::Public, VecDeque<BlockId>>,
    estimate: Option<BlockId>,
    cases: BTreeMap<(Slot, sr25519::Public), Case>,
}

impl Cases {
    pub(crate) fn new(threshold_percent: u8) -> Self {
        let (finalized, finalized_slot, blocks, votes, children, unknown_targets, cases) = Default::default();
        Self {
            threshold_percent,
            finalized,
            finalized_slot,
            blocks,
            votes,
            children,
            unknown_targets,
            estimate: None,
            cases,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.cases.len()
    }

    pub(crate) fn add_block(&mut self, header: &Header) {
        let slot = SlotClaim::of(header).map(|claim| claim.slot);
        let known = Known { id: header.id(), header: header.clone(), slot };
        if self.has(known.id) {
            return;
        }
        for case in self.cases.values_mut().filter(|case| case.covers(&known)) {
            case.versions.insert(known.id);
        }
        self.children.entry(header.parent_hash).or_default().push(known.id);
        self.blocks.insert(known.id.hash, known);
    }

    pub(crate) fn finalize(&mut self, block: BlockId, discarded: &[Hash]) {
        let slot = self.blocks.get(&block.hash).and_then(|known| known.slot);
        (self.finalized, self.finalized_slot) = (block, slot.unwrap_or(self.finalized_slot));
        for block in discarded {
            self.blocks.remove(block);
        }
        self.blocks.retain(|_, known| known.id.number > block.number);
        self.votes.retain(|target, _| target.number > block.number);
        self.children
            .retain(|_, children| children.iter().any(|child| self.blocks.contains_key(&child.hash)));
        self.unknown_targets.retain(|_, targets| targets.iter().any(|target| target.number > block.number));
        self.cases.retain(|(slot, _), case| {
            *slot > self.finalized_slot && case.versions.iter().any(|it| it.number > block.number)
        });
    }

    /// Takes a verified vote.
    pub(crate) fn add_vote(&mut self, vote: GrandpaVote) {
        let target = vote.vote.target;
        if vote.kind == VoteKind::PrimaryProposal || target.number <= self.finalized.number {
            return;
        }
        let (voter, votes) = (vote.vote.voter, self.votes.entry(target).or_default());
        if votes.contains_key(&voter) {
            return;
        }
        votes.insert(voter, vote);
        if self.has(target) {
            return;
        }
        let targets = self.unknown_targets.entry(voter).or_default();
        targets.push_back(target);
        let oldest = (targets.len() > MAX_UNKNOWN_TARGETS_PER_VOTER).then(|| targets.pop_front()).flatten();
        if let Some(oldest) = oldest.filter(|oldest| !self.has(*oldest))
            && let Some(votes) = self.votes.get_mut(&oldest)
        {
            votes.remove(&voter);
            if votes.is_empty() {
                self.votes.remove(&oldest);
            }
        }
    }

    pub(crate) fn set_estimate(&mut self, estimate: BlockId) {
        self.estimate = Some(estimate);
    }

    fn has(&self, block: BlockId) -> bool {
        self.blocks.get(&block.hash).is_some_and(|known| known.id == block)
    }

    /// Whether a peer's proof is about a block that we have imported, which shows that its offender is an authority.
    fn concerns_us(&self, proof: &EquivocationProof) -> bool {
        self.has(proof.first.id()) || self.has(proof.second.id())
    }

    /// Whether a peer's notice could tell us anything.
    pub(crate) fn could_learn(&self, notice: &DuplicateNotice) -> bool {
        match self.cases.get(&(notice.proof.slot, notice.proof.offender)) {
            Some(case) => case.confirmed.is_empty() && !notice.confirming.is_empty(),
            None => self.concerns_us(&notice.proof) && self.has_room_for(&notice.proof),
        }
    }

    pub(crate) fn is_open(&self, proof: &EquivocationProof) -> bool {
        self.cases.contains_key(&(proof.slot, proof.offender))
    }

    fn has_room_for(&self, proof: &EquivocationProof) -> bool {
        let by_author = self.cases.keys().filter(|(_, author)| *author == proof.offender).count();
        proof.slot > self.finalized_slot && self.cases.len() < MAX_CASES && by_author < MAX_CASES_PER_AUTHOR
    }

    /// Takes a proof that holds, and returns whether it is new.
    pub(crate) fn open(&mut self, proof: EquivocationProof) -> bool {
        let key = (proof.slot, proof.offender);
        if self.cases.contains_key(&key) || !self.has_room_for(&proof) {
            return false;
        }
        let is_repeated = self.cases.keys().any(|(_, author)| *author == proof.offender);
        let mut case = Case {
            depth: if is_repeated { REPEATED_EXCLUSION_DEPTH } else { EXCLUSION_DEPTH },
            versions: [proof.first.id(), proof.second.id()].into(),
            proof,
            confirmed: BTreeMap::new(),
        };
        let further: Vec<_> =
            self.blocks.values().filter(|known| case.covers(known)).map(|known| known.id).collect();
        case.versions.extend(further);
        self.cases.insert(key, case);
        true
    }

    /// A version and its descendants, as far as `depth` blocks above it.
    fn fork(&self, version: BlockId, depth: BlockNumber) -> Vec<BlockId> {
        let (mut fork, mut next) = (vec![version], 0);
        while let Some(block) = fork.get(next).copied() {
            let children = self.children.get(&block.hash).into_iter().flatten();
            let above =
                |child: &&BlockId| child.number.checked_sub(version.number).is_some_and(|it| it <= depth);
            fork.extend(children.filter(above));
            next += 1;
        }
        fork
    }

    /// The votes that confirm a version, if it is confirmed.
    fn confirmation(
        &self,
        version: BlockId,
        depth: BlockNumber,
        voters: &VoterSet,
    ) -> Option<Vec<GrandpaVote>> {
        let fork = self.fork(version, depth);
        let on_version = fork.iter().filter_map(|block| self.votes.get(block));
        let support: Votes =
            on_version.flat_map(|votes| votes.iter().map(|(voter, vote)| (*voter, *vote))).collect();
        if u128::from(voters.weight_of(support.keys())) * 100
            >= u128::from(voters.total_weight()) * u128::from(self.threshold_percent)
        {
            return Some(
                support.into_values().filter(|vote| voters.position(&vote.vote.voter).is_some()).collect(),
            );
        }
        fork.iter()
            .any(|block| Some(*block) == self.estimate || block.number - version.number == depth)
            .then(Vec::new)
    }

    /// Confirms what can be confirmed, and returns the versions that stay out of fork choice.
    pub(crate) fn review(&mut self, voters: &VoterSet) -> Vec<Hash> {
        let open = self.cases.iter().flat_map(|(key, case)| {
            case.versions
                .iter()
                .filter(|version| !case.confirmed.contains_key(version))
                .map(|version| (*key, *version, case.depth))
        });
        let verdicts: Vec<_> = open
            .map(|(key, version, depth)| (key, version, self.confirmation(version, depth, voters)))
            .collect();
        let mut excluded = Vec::new();
        for (key, version, confirmation) in verdicts {
            match confirmation.zip(self.cases.get_mut(&key)) {
                Some((votes, case)) => drop(case.confirmed.insert(version, votes)),
                None => excluded.push(version.hash),
            }
        }
        excluded
    }

    /// Confirmed versions that we lack, and blocks that could confirm one once we have them.
    pub(crate) fn wanted(&self) -> Vec<Voted> {
        let confirmed =
            self.cases.values().flat_map(|case| &case.confirmed).filter(|(it, _)| !self.has(**it));
        let confirmed = confirmed
            .map(|(&block, votes)| Voted { block, voters: votes.iter().map(|it| it.vote.voter).collect() });
        let undecided = self.cases.values().any(|case| case.confirmed.is_empty());
        let mut unknown: Vec<_> =
            self.votes.iter().filter(|(target, _)| undecided && !self.has(**target)).collect();
        unknown.sort_by_key(|(_, votes)| std::cmp::Reverse(votes.len()));
        let most_voted = unknown
            .into_iter()
            .take(2)
            .map(|(&block, votes)| Voted { block, voters: votes.keys().copied().collect() });
        confirmed.chain(most_voted).collect()
    }

    pub(crate) fn notices(&self) -> impl Iterator<Item = DuplicateNotice> {
        self.cases.values().map(|case| DuplicateNotice {
            proof: case.proof.clone(),
            confirming: case.confirmed.values().max_by_key(|votes| votes.len()).cloned().unwrap_or_default(),
        })
    }
}

#[cfg(test)]
mod tests;
