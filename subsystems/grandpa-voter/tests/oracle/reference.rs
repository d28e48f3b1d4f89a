//! What `finality-grandpa` makes of some votes. Its round type takes no votes from outside, so they are handed to
//! its voter as a catch-up, which it accepts exactly when they complete the round.

use crate::Tree;
use baton_primitives::{
    Hash,
    crypto::ed25519::Public,
    grandpa::{SignedVote, VoteKind},
};
use finality_grandpa::{
    CatchUp, Chain, Commit, Equivocation, Error, HistoricalVotes, Message, Precommit, Prevote,
    PrimaryPropose, SignedMessage, SignedPrecommit, SignedPrevote,
    round::State,
    vote_graph::VoteGraph,
    voter::{Callback, CommunicationIn, Environment, RoundData, Voter},
    voter_set::VoterSet,
};
use futures::{FutureExt, Sink, SinkExt, StreamExt, future, sink, stream};
use std::{
    pin::Pin,
    sync::{Arc, Mutex},
};

type Votes = [(VoteKind, SignedVote)];
type History = HistoricalVotes<Hash, u32, (), Public>;
const ROUND: u64 = 5;

impl Chain<Hash, u32> for Tree {
    fn ancestry(&self, base: Hash, block: Hash) -> Result<Vec<Hash>, Error> {
        let path: Vec<_> = std::iter::successors(self.parents.get(&block), |hash| self.parents.get(*hash))
            .copied()
            .collect();
        Ok(path[..path.iter().position(|hash| *hash == base).ok_or(Error::NotDescendent)?].to_vec())
    }
}

fn of_kind(votes: &Votes, wanted: VoteKind) -> impl Iterator<Item = &SignedVote> {
    votes.iter().filter(move |(kind, _)| *kind == wanted).map(|(_, vote)| vote)
}

/// The prevote GHOST by its vote graph, with equivocators counted for every block.
pub(crate) fn ghost(tree: &Tree, weights: &[(Public, u64)], votes: &Votes) -> Option<(Hash, u32)> {
    let threshold = VoterSet::new(weights.to_vec()).unwrap().threshold().get();
    let (mut graph, mut everywhere) =
        (VoteGraph::new(tree.blocks[0].hash, tree.blocks[0].number, Weight(0)), 0);
    for (voter, weight) in weights {
        let mut targets =
            of_kind(votes, VoteKind::Prevote).filter(|vote| vote.voter == *voter).map(|vote| vote.target);
        match targets.next() {
            Some(first) if targets.all(|other| other == first) => {
                graph.insert(first.hash, first.number, Weight(*weight), tree).unwrap()
            }
            Some(_) => everywhere += weight,
            None => {}
        }
    }
    graph.find_ghost(None, |weight| weight.0 + everywhere >= threshold)
}

#[derive(Clone, Debug, Default)]
struct Weight(u64);

impl std::ops::AddAssign<&Weight> for Weight {
    fn add_assign(&mut self, other: &Weight) {
        self.0 += other.0;
    }
}

/// The state of the round, if the votes complete it.
pub(crate) fn completed_state(
    tree: &Tree,
    weights: &[(Public, u64)],
    votes: &Votes,
) -> Option<State<Hash, u32>> {
    let base = (tree.blocks[0].hash, tree.blocks[0].number);
    let prevote = |vote: &SignedVote| SignedPrevote {
        prevote: Prevote::new(vote.target.hash, vote.target.number),
        signature: (),
        id: vote.voter,
    };
    let precommit = |vote: &SignedVote| SignedPrecommit {
        precommit: Precommit::new(vote.target.hash, vote.target.number),
        signature: (),
        id: vote.voter,
    };
    let catch_up = CatchUp {
        round_number: ROUND,
        prevotes: of_kind(votes, VoteKind::Prevote).map(prevote).collect(),
        precommits: of_kind(votes, VoteKind::Precommit).map(precommit).collect(),
        base_hash: base.0,
        base_number: base.1,
    };
    let incoming =
        stream::iter([Ok(CommunicationIn::CatchUp(catch_up, Callback::Blank))]).chain(stream::pending());
    let outgoing = sink::drain().sink_map_err(|never| match never {});
    let observer = Arc::new(Observer { tree: tree.clone(), completed: Mutex::default() });
    let voters = VoterSet::new(weights.to_vec()).unwrap();
    assert!(
        Voter::new(observer.clone(), voters, (incoming, outgoing), 0, vec![], base, base)
            .now_or_never()
            .is_none()
    );
    observer.completed.lock().unwrap().take()
}

struct Observer {
    tree: Tree,
    completed: Mutex<Option<State<Hash, u32>>>,
}

impl Chain<Hash, u32> for Observer {
    fn ancestry(&self, base: Hash, block: Hash) -> Result<Vec<Hash>, Error> {
        self.tree.ancestry(base, block)
    }
}

impl Environment<Hash, u32> for Observer {
    type Timer = future::Pending<Result<(), Error>>;
    type BestChain = future::Pending<Result<Option<(Hash, u32)>, Error>>;
    type Id = Public;
    type Signature = ();
    type In = stream::Pending<Result<SignedMessage<Hash, u32, (), Public>, Error>>;
    type Out = Pin<Box<dyn Sink<Message<Hash, u32>, Error = Error>>>;
    type Error = Error;

    fn completed(
        &self,
        round: u64,
        state: State<Hash, u32>,
        _: (Hash, u32),
        _: &History,
    ) -> Result<(), Error> {
        assert_eq!(round, ROUND);
        *self.completed.lock().unwrap() = Some(state);
        Ok(())
    }

    fn round_data(&self, _: u64) -> RoundData<Public, Self::Timer, Self::In, Self::Out> {
        let outgoing = Box::pin(sink::drain().sink_map_err(|never| match never {}));
        let (prevote_timer, precommit_timer) = (future::pending(), future::pending());
        RoundData { voter_id: None, prevote_timer, precommit_timer, incoming: stream::pending(), outgoing }
    }

    fn best_chain_containing(&self, _: Hash) -> Self::BestChain {
        future::pending()
    }

    fn round_commit_timer(&self) -> Self::Timer {
        future::pending()
    }

    fn proposed(&self, _: u64, _: PrimaryPropose<Hash, u32>) -> Result<(), Error> {
        Ok(())
    }

    fn prevoted(&self, _: u64, _: Prevote<Hash, u32>) -> Result<(), Error> {
        Ok(())
    }

    fn precommitted(&self, _: u64, _: Precommit<Hash, u32>) -> Result<(), Error> {
        Ok(())
    }

    fn concluded(&self, _: u64, _: State<Hash, u32>, _: (Hash, u32), _: &History) -> Result<(), Error> {
        Ok(())
    }

    fn finalize_block(&self, _: Hash, _: u32, _: u64, _: Commit<Hash, u32, (), Public>) -> Result<(), Error> {
        Ok(())
    }

    fn prevote_equivocation(&self, _: u64, _: Equivocation<Public, Prevote<Hash, u32>, ()>) {}

    fn precommit_equivocation(&self, _: u64, _: Equivocation<Public, Precommit<Hash, u32>, ()>) {}
}
