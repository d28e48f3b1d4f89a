//! The votes of one round, and what follows from them. Signatures are checked before votes get here.

use crate::graph::{Ancestry, Graph, Unlinked, Vertex};
use baton_primitives::{
    BlockId, BlockNumber,
    crypto::ed25519::Public,
    grandpa::{SignedVote, VoteKind, VoterSet},
};
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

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
    /// It is kept, and supports no block: its own does not descend from the base.
    OffBase,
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

/// How a round has ended. Each of the two estimates contains whatever the round may have finalized.
///
/// Polkadot's estimate counts a precommit on a side fork against the GHOST's chain. But a faulty voter can show such a
/// block to one node, and finality then discards it, so that the others can never count that vote. The heights of the
/// precommits give a second estimate, which needs no block and so is the same for all who have the same votes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Outcome {
    pub(crate) ghost: BlockId,
    /// What our next prevote contains, so that it satisfies a voter that goes by either.
    pub(crate) higher_estimate: BlockId,
    /// What the next GHOST must contain for us to precommit.
    pub(crate) lower_estimate: BlockId,
    pub(crate) finalized: BlockId,
    /// The heights alone show that nothing above the GHOST can be finalized.
    pub(crate) is_proven: bool,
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
    /// The weight of the precommits at each height, whatever their blocks, without equivocators.
    precommit_heights: BTreeMap<BlockNumber, u64>,
}

impl Round {
    /// Only votes for `base` and its descendants count.
    pub fn new(voters: Arc<VoterSet>, base: BlockId) -> Self {
        let phase = || Phase { ballots: vec![None; voters.voters().len()], equivocated_weight: 0 };
        let (graph, phases) = (Graph::new(base), [phase(), phase()]);
        Self { graph, phases, unlinked: Vec::new(), precommit_heights: BTreeMap::new(), voters }
    }

    pub fn import(&mut self, kind: VoteKind, vote: SignedVote, chain: &impl Ancestry) -> Imported {
        let Some((phase, voter)) = phase(kind).zip(self.voters.position(&vote.voter)) else {
            return Imported::Ignored;
        };
        let (place, weight) = (&mut self.phases[phase].ballots[voter], self.voters.voters()[voter].1);
        let Some(ballot) = place else {
            *place = Some(Box::new(Ballot { first: vote, second: None, counted_at: None }));
            if phase == PRECOMMITS {
                *self.precommit_heights.entry(vote.target.number).or_default() += weight;
            }
            return self.count(phase, voter, chain);
        };
        let first = ballot.first;
        if first.target == vote.target || ballot.second.is_some() {
            return Imported::Ignored;
        }
        ballot.second = Some(Box::new(vote));
        if phase == PRECOMMITS {
            self.precommit_heights.entry(first.target.number).and_modify(|sum| *sum -= weight);
        }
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
            Err(Unlinked::NotAboveBase) => Imported::OffBase,
        }
    }

    /// Counts the votes whose blocks have arrived.
    pub(crate) fn link_waiting(&mut self, chain: &impl Ancestry) {
        self.graph.forget_gaps();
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

    /// The first vote of a kind that we have from `voter`.
    pub(crate) fn vote_of(&self, kind: VoteKind, voter: &Public) -> Option<SignedVote> {
        Some(self.phases[phase(kind)?].ballots[self.voters.position(voter)?].as_ref()?.first)
    }

    /// The votes that would count if we had their blocks.
    pub(crate) fn unlinked(&self) -> impl Iterator<Item = SignedVote> {
        let ballots =
            self.unlinked.iter().filter_map(|&(phase, voter)| self.phases[phase].ballots[voter].as_ref());
        ballots.filter(|ballot| ballot.second.is_none()).map(|ballot| ballot.first)
    }

    pub(crate) fn base(&self) -> BlockId {
        self.graph.block(Graph::BASE)
    }

    fn ballots(&self, kind: VoteKind) -> impl Iterator<Item = &Ballot> {
        phase(kind).into_iter().flat_map(|phase| &self.phases[phase].ballots).filter_map(Option::as_deref)
    }

    /// All the votes that are kept.
    pub(crate) fn votes(&self, kind: VoteKind) -> Vec<SignedVote> {
        self.ballots(kind).flat_map(Ballot::votes).copied().collect()
    }

    /// The voters whose vote supports some block.
    pub(crate) fn participants(&self, kind: VoteKind) -> impl Iterator<Item = Public> {
        let counted =
            self.ballots(kind).filter(|ballot| ballot.counted_at.is_some() || ballot.second.is_some());
        counted.map(|ballot| ballot.first.voter)
    }

    /// The weight of the voters whose vote of this kind counts.
    pub(crate) fn participation(&self, kind: VoteKind) -> u64 {
        phase(kind).map_or(0, |phase| self.support(Graph::BASE, phase))
    }

    /// Whatever their blocks, and whether or not we have those.
    pub(crate) fn has_supermajority_of_precommits(&self) -> bool {
        let voters = self.ballots(VoteKind::Precommit).map(|ballot| &ballot.first.voter);
        self.voters.weight_of(voters) >= self.voters.threshold()
    }

    fn support(&self, vertex: Vertex, phase: usize) -> u64 {
        self.graph.weight(vertex, phase) + self.phases[phase].equivocated_weight
    }

    /// Whether a block that this weight has voted against could still get a supermajority: from all the others, and
    /// from as many of those as can equivocate without exceeding f.
    fn could_overcome(&self, against: u64, phase: usize) -> bool {
        let (total, threshold) = (self.voters.total_weight(), self.voters.threshold());
        let may_equivocate = (total - threshold).saturating_sub(self.phases[phase].equivocated_weight);
        total - against + may_equivocate.min(against) >= threshold
    }

    fn could_win(&self, vertex: Vertex, phase: usize) -> bool {
        self.could_overcome(self.support(Graph::BASE, phase) - self.support(vertex, phase), phase)
    }

    /// The height above which no block can be finalized in this round, since too many precommits are lower.
    fn ceiling(&self) -> Option<BlockNumber> {
        let mut at_or_below = 0;
        let mut heights = self.precommit_heights.iter();
        let last = heights.find(|(_, weight)| {
            at_or_below += **weight;
            !self.could_overcome(at_or_below, PRECOMMITS)
        });
        last.map(|(height, _)| *height)
    }

    fn highest_where(&self, wins: impl Fn(&Vertex) -> bool) -> Option<Vertex> {
        let next = |&vertex: &Vertex| self.graph.children(vertex).find(&wins);
        std::iter::successors(Some(Graph::BASE).filter(&wins), next).last()
    }

    fn ghost(&self) -> Option<Vertex> {
        self.highest_where(|vertex| self.support(*vertex, PREVOTES) >= self.voters.threshold())
    }

    /// `None` until a supermajority has prevoted and precommitted. The heights can end a round whose precommits we cannot
    /// all place. The base then stands as what is finalized, so it must not be a peer's word.
    pub(crate) fn outcome(&self) -> Option<Outcome> {
        let state = self.state();
        let (ghost, ceiling) = (state.ghost?, self.ceiling());
        let is_proven = ceiling.is_some_and(|ceiling| ceiling <= ghost.number);
        let finalized = state.finalized.or(is_proven.then(|| self.base()))?;
        let down = self.graph.ancestry(self.graph.vertex(ghost)?).map(|vertex| self.graph.block(vertex));
        let under_ceiling = |block: &BlockId| ceiling.is_none_or(|ceiling| block.number <= ceiling);
        let mut estimates = [state.estimate, { down }.find(under_ceiling)].map(|it| it.unwrap_or(finalized));
        estimates.sort_by_key(|block| block.number);
        let [lower_estimate, higher_estimate] = estimates;
        Some(Outcome { ghost, higher_estimate, lower_estimate, finalized, is_proven })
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

    /// The highest block that the precommits prove final, if it is above `height`. An equivocator counts only where one of
    /// its votes lies, since its others may be for blocks that nobody can link.
    pub(crate) fn commit(&self, height: BlockNumber) -> Option<Commit> {
        let (ballots, voters) = (&self.phases[PRECOMMITS].ballots, self.voters.voters());
        let path = |vote: &SignedVote| {
            self.graph.vertex(vote.target).into_iter().flat_map(|it| self.graph.ancestry(it))
        };
        let equivocators = ballots.iter().zip(voters).filter_map(|(ballot, (_, weight))| {
            let ballot = ballot.as_ref().filter(|it| it.second.is_some())?;
            Some((ballot.votes().map(|vote| vote.target), *weight))
        });
        let doubled = self.graph.weigh(equivocators);
        let is_proved = |vertex: &Vertex| {
            self.graph.weight(*vertex, PRECOMMITS) + doubled(*vertex) >= self.voters.threshold()
        };
        let target =
            Some(self.graph.block(self.highest_where(is_proved)?)).filter(|it| it.number > height)?;
        let supporting =
            |ballot: &Ballot| ballot.votes().find(|vote| self.descends(vote.target, target)).copied();
        let mut precommits: Vec<_> = self.ballots(VoteKind::Precommit).filter_map(supporting).collect();
        // A faulty voter can precommit far above the others, and every header on the way would have to go in.
        let mut by_height = precommits.clone();
        by_height.sort_by_key(|vote| vote.target.number);
        let mut weight = 0;
        let last_needed = by_height.iter().find(|vote| {
            weight += self.voters.position(&vote.voter).map_or(0, |voter| voters[voter].1);
            weight >= self.voters.threshold()
        })?;
        precommits.retain(|vote| vote.target.number <= last_needed.target.number);
        let above_target =
            |vote| path(vote).map(|vertex| self.graph.block(vertex)).take_while(|it| *it != target);
        let between = precommits.iter().flat_map(above_target).collect();
        Some(Commit { target, precommits, between })
    }
}

/// A justification, but for the headers.
pub(crate) struct Commit {
    pub(crate) target: BlockId,
    pub(crate) precommits: Vec<SignedVote>,
    /// The blocks that link the precommits to the target.
    pub(crate) between: BTreeSet<BlockId>,
}
