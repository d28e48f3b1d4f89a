//! The votes of one round, and what follows from them. Signatures are checked before votes get here.

use crate::graph::{Ancestry, Graph, Unlinked, Vertex};
use baton_primitives::{
    BlockId,
    grandpa::{SignedVote, VoteKind, VoterSet},
};
use std::sync::Arc;

const PREVOTES: usize = 0;
const PRECOMMITS: usize = 1;

fn phase(kind: VoteKind) -> Option<usize> {
    match kind {
        VoteKind::Prevote => Some(PREVOTES),
        VoteKind::Precommit => Some(PRECOMMITS),
        VoteKind::PrimaryProposal => None,
    }
}

/// What a vote added to a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Imported {
    Counted,
    /// It is kept, and counts once its block is known.
    BlockUnknown,
    /// The voter had cast this other vote. From now on it counts for every block.
    Equivocation(SignedVote),
    /// A repeat, a third vote, or no vote of this set.
    Ignored,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RoundState {
    /// The highest block with a supermajority of prevotes.
    pub ghost: Option<BlockId>,
    /// The highest ancestor of the GHOST that may have been, or may yet be, finalized in this round.
    pub estimate: Option<BlockId>,
    pub finalized: Option<BlockId>,
    /// The estimate can no longer rise.
    pub completable: bool,
}

/// One voter's part in one phase.
#[derive(Clone)]
struct Ballot {
    first: SignedVote,
    second: Option<Box<SignedVote>>,
    /// Where the first vote is counted, unless the voter equivocated.
    counted_at: Option<Vertex>,
}

impl Ballot {
    fn votes(&self) -> impl Iterator<Item = &SignedVote> {
        std::iter::once(&self.first).chain(self.second.as_deref())
    }
}

struct Phase {
    ballots: Vec<Option<Box<Ballot>>>,
    equivocated_weight: u64,
}

pub struct Round {
    voters: Arc<VoterSet>,
    graph: Graph,
    phases: [Phase; 2],
    /// The phase and voter of each vote whose block is unknown.
    unlinked: Vec<(usize, usize)>,
}

impl Round {
    /// Only votes for `base` and its descendants count.
    pub fn new(voters: Arc<VoterSet>, base: BlockId) -> Self {
        let phase = || Phase { ballots: vec![None; voters.voters().len()], equivocated_weight: 0 };
        Self { graph: Graph::new(base), phases: [phase(), phase()], unlinked: Vec::new(), voters }
    }

    pub fn import(&mut self, kind: VoteKind, vote: SignedVote, chain: &impl Ancestry) -> Imported {
        let Some((phase, voter)) = phase(kind).zip(self.voters.position(&vote.voter)) else {
            return Imported::Ignored;
        };
        let place = &mut self.phases[phase].ballots[voter];
        let Some(ballot) = place else {
            *place = Some(Box::new(Ballot { first: vote, second: None, counted_at: None }));
            return self.count(phase, voter, chain);
        };
        let first = ballot.first;
        if first.target == vote.target || ballot.second.is_some() {
            return Imported::Ignored;
        }
        ballot.second = Some(Box::new(vote));
        let weight = self.voters.voters()[voter].1;
        if let Some(vertex) = ballot.counted_at.take() {
            self.graph.reweigh(vertex, phase, |sum| sum - weight);
        }
        self.phases[phase].equivocated_weight += weight;
        Imported::Equivocation(first)
    }

    fn count(&mut self, phase: usize, voter: usize, chain: &impl Ancestry) -> Imported {
        let ballot = self.phases[phase].ballots[voter].as_mut().filter(|ballot| ballot.second.is_none());
        let Some(ballot) = ballot else { return Imported::Ignored };
        match self.graph.link(ballot.first.target, chain) {
            Ok(vertex) => {
                ballot.counted_at = Some(vertex);
                let weight = self.voters.voters()[voter].1;
                self.graph.reweigh(vertex, phase, |sum| sum + weight);
                Imported::Counted
            }
            Err(Unlinked::Unknown) => {
                self.unlinked.push((phase, voter));
                Imported::BlockUnknown
            }
            Err(Unlinked::NotAboveBase) => Imported::Ignored,
        }
    }

    /// Counts the votes whose blocks have arrived.
    pub(crate) fn link_waiting(&mut self, chain: &impl Ancestry) {
        for (phase, voter) in std::mem::take(&mut self.unlinked) {
            self.count(phase, voter, chain);
        }
    }

    /// Whether importing this vote would change nothing, so that its signature need not be checked.
    pub(crate) fn knows(&self, kind: VoteKind, vote: &SignedVote) -> bool {
        let ballot = phase(kind)
            .zip(self.voters.position(&vote.voter))
            .and_then(|(phase, voter)| self.phases[phase].ballots[voter].as_ref());
        ballot.is_some_and(|it| it.second.is_some() || it.first.target == vote.target)
    }

    /// Whether the block of a vote is still awaited.
    pub(crate) fn awaits(&self, block: BlockId) -> bool {
        let target = |&(phase, voter): &(usize, usize)| {
            self.phases[phase].ballots[voter].as_ref().map(|ballot| ballot.first.target)
        };
        self.unlinked.iter().any(|waiting| target(waiting) == Some(block))
    }

    pub(crate) fn base(&self) -> BlockId {
        self.graph.block(Graph::BASE)
    }

    /// The votes that count.
    pub(crate) fn votes(&self, kind: VoteKind) -> Vec<SignedVote> {
        let ballots = phase(kind).into_iter().flat_map(|phase| &self.phases[phase].ballots).flatten();
        let counted = ballots.filter(|ballot| ballot.counted_at.is_some() || ballot.second.is_some());
        counted.flat_map(|ballot| ballot.votes()).copied().collect()
    }

    /// The weight of the voters whose vote of this kind counts.
    pub(crate) fn participation(&self, kind: VoteKind) -> u64 {
        phase(kind).map_or(0, |phase| self.support(Graph::BASE, phase))
    }

    fn support(&self, vertex: Vertex, phase: usize) -> u64 {
        self.graph.weight(vertex, phase) + self.phases[phase].equivocated_weight
    }

    /// Whether a vertex could still get a supermajority: from those yet to vote, and from as many of those who voted
    /// otherwise as can equivocate without exceeding f.
    fn could_win(&self, vertex: Vertex, phase: usize) -> bool {
        let (total, threshold) = (self.voters.total_weight(), self.voters.threshold());
        let (cast, support) = (self.support(Graph::BASE, phase), self.support(vertex, phase));
        let may_equivocate = (total - threshold).saturating_sub(self.phases[phase].equivocated_weight);
        support + (total - cast) + may_equivocate.min(cast - support) >= threshold
    }

    fn ghost(&self) -> Option<Vertex> {
        let wins = |vertex: &Vertex| self.support(*vertex, PREVOTES) >= self.voters.threshold();
        std::iter::successors(Some(Graph::BASE).filter(wins), |&vertex| {
            self.graph.children(vertex).find(wins)
        })
        .last()
    }

    pub fn state(&self) -> RoundState {
        let Some(ghost) = self.ghost() else { return RoundState::default() };
        let block = |vertex| self.graph.block(vertex);
        let mut state =
            RoundState { ghost: Some(block(ghost)), estimate: Some(block(ghost)), ..RoundState::default() };
        let is_final = |vertex: &Vertex| self.support(*vertex, PRECOMMITS) >= self.voters.threshold();
        if is_final(&Graph::BASE) {
            let could_win = |vertex: &Vertex| self.could_win(*vertex, PRECOMMITS);
            let estimate = self.graph.ancestry(ghost).find(could_win);
            state.estimate = estimate.map(block);
            state.finalized = self.graph.ancestry(ghost).find(is_final).map(block);
            state.completable =
                estimate != Some(ghost) || !self.graph.children(ghost).any(|child| could_win(&child));
        }
        state
    }

    /// Whether further prevotes cannot raise the GHOST, so that there is no reason to wait for them.
    pub(crate) fn ghost_is_settled(&self) -> bool {
        let all_voted = self.support(Graph::BASE, PREVOTES) == self.voters.total_weight();
        self.ghost().is_some_and(|ghost| {
            all_voted || !self.graph.children(ghost).any(|child| self.could_win(child, PREVOTES))
        })
    }

    /// Whether `block` is `ancestor` or descends from it, as far as this round's votes show.
    pub(crate) fn descends(&self, block: BlockId, ancestor: BlockId) -> bool {
        self.graph
            .vertex(block)
            .is_some_and(|vertex| self.graph.ancestry(vertex).any(|it| self.graph.block(it) == ancestor))
    }

    /// A supermajority of precommits for `target` or its descendants, and the blocks between them and it. `None` if
    /// the supermajority rests on equivocators who voted elsewhere; a later round then justifies the block.
    pub(crate) fn commit(&self, target: BlockId) -> Option<(Vec<SignedVote>, Vec<BlockId>)> {
        let (mut precommits, mut weight) = (Vec::new(), 0);
        for (ballot, (_, voter_weight)) in self.phases[PRECOMMITS].ballots.iter().zip(self.voters.voters()) {
            let mut votes = ballot.iter().flat_map(|ballot| ballot.votes());
            if let Some(vote) = votes.find(|vote| self.descends(vote.target, target)) {
                precommits.push(*vote);
                weight += voter_weight;
            }
        }
        let paths = precommits.iter().filter_map(|vote| self.graph.vertex(vote.target)).flat_map(|vertex| {
            self.graph
                .ancestry(vertex)
                .map(|vertex| self.graph.block(vertex))
                .take_while(|block| *block != target)
        });
        let between = paths.collect::<std::collections::BTreeSet<_>>().into_iter().collect();
        (weight >= self.voters.threshold()).then_some((precommits, between))
    }
}
