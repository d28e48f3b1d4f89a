//! The simulator reports what a broken subsystem does, and a seed fixes a run.

use crate::support::{PREVOTES, Switch, change_each, count, seed, simulation, with_epochs, within};
use baton::{
    Changes, Misbehaviour, Verdict, Wiring,
    actix::{Actor, Context, Handler},
    messages::{
        ApprovalMessage, ChainMessage, GrandpaMessage, NetworkMessage, Signal,
        wire::{Gossip, GrandpaVote, Topic},
    },
    primitives::{
        BlockId,
        crypto::{KeyType, ed25519},
        grandpa::{Justification, RoundNumber, SetId, SignedVote, Vote, VoteKind},
    },
    sim::{self, DiskSnapshot, Fault, FaultKind, Invariant, Network, Outcome, Scenario},
};
use std::collections::BTreeMap;

fn broken(network: &Network, invariant: Invariant) -> bool {
    network.violations().iter().any(|violation| violation.invariant == invariant)
}

#[test]
fn a_voter_that_ignores_approvals_is_reported() {
    let hasty = Changes::new().intercept_from::<GrandpaMessage, ApprovalMessage, _>(|_| {
        |message| match message {
            ApprovalMessage::ApprovedPrefix { chain, reply } => {
                reply.send(chain.len());
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    });
    let simulation =
        sim::simulation(Scenario::new(7, 3).misbehave(&[5, 6], Misbehaviour::BackInvalid)).unwrap();
    change_each(simulation, 0..7, &hasty).script(seed(), async |network| {
        within!(network, 30, broken(network, Invariant::InvalidCandidateFinalized));
    });
}

/// A validator prevotes in round 1, loses its database, and prevotes again, a few times over. The others hear no
/// votes, so they stay in that round, and cannot hand its first vote back to it.
fn restart_from_nothing(keep_record: bool) -> Outcome {
    let deaf = Switch::new(true).withholds_votes(|_| true);
    change_each(with_epochs(4, 0, 1000), 1..4, &deaf).script(seed(), async |network| {
        for _ in 0..4 {
            network.run_until(15, || count(network, 0, PREVOTES) > 0).await;
            assert_eq!(count(network, 0, PREVOTES), 1);
            network.crash(0);
            network.disk(0).restore(DiskSnapshot::default());
            if !keep_record {
                network.disk(0).delete_signing_record();
            }
            network.start(0);
        }
    })
}

#[test]
fn a_node_that_forgets_its_signing_record_is_reported() {
    assert_eq!(restart_from_nothing(true).violations, []);
    let violations = restart_from_nothing(false).violations;
    assert_eq!(violations.first().map(|it| it.invariant), Some(Invariant::DoubleSignature));
}

/// Precommits each block, and finalizes it as soon as one other voter of the four has.
struct HalfQuorum {
    wiring: Wiring,
    own_votes: BTreeMap<BlockId, SignedVote>,
}

impl Actor for HalfQuorum {
    type Context = Context<Self>;
}

impl Handler<Signal> for HalfQuorum {
    type Result = ();

    fn handle(&mut self, signal: Signal, _: &mut Context<Self>) {
        let Signal::ActiveLeaves(update) = signal else { return };
        let (keystore, target) = (&self.wiring.edges().keystore, update.block.id);
        let pair = keystore.grandpa(&ed25519::Public(keystore.public_keys(KeyType::GRANDPA)[0])).unwrap();
        let (set, round, kind) = (SetId(0), RoundNumber(target.number.into()), VoteKind::Precommit);
        let vote = Vote { kind, target }.sign(round, set, &pair);
        self.own_votes.insert(target, vote);
        let network = self.wiring.sender();
        network.send(NetworkMessage::Join(Topic::Grandpa(set, round)));
        network.send(NetworkMessage::Publish(vec![Gossip::Vote(GrandpaVote { set, round, kind, vote })]));
    }
}

impl Handler<GrandpaMessage> for HalfQuorum {
    type Result = ();

    fn handle(&mut self, message: GrandpaMessage, _: &mut Context<Self>) {
        let GrandpaMessage::Votes(votes) = message else { return };
        for GrandpaVote { set, round, vote, .. } in votes.into_iter().map(|received| received.message) {
            let Some(&own) = self.own_votes.get(&vote.target) else { continue };
            let justification = Justification {
                round,
                target: vote.target,
                precommits: vec![own, vote],
                ancestry: Vec::new(),
            };
            self.wiring.sender().send(ChainMessage::Finalize { set, justification: Box::new(justification) });
        }
    }
}

#[test]
fn a_quorum_of_one_half_is_reported() {
    let voter = |wiring: &Wiring| HalfQuorum { wiring: wiring.clone(), own_votes: BTreeMap::new() };
    let changes = Changes::new().replace::<GrandpaMessage, _>(voter);
    change_each(simulation(4, 0), 0..4, &changes).script(seed(), async |network| {
        network.partition(&[0, 1], false);
        within!(network, 30, broken(network, Invariant::ConflictingFinality));
    });
}

#[test]
fn finality_that_does_not_resume_is_reported() {
    let outcome = simulation(4, 0).script(seed(), async |network| {
        network.partition(&[0, 1], false);
        network.expect_progress(10).await;
    });
    assert_eq!(
        Vec::from_iter(outcome.violations.iter().map(|it| it.invariant)),
        [Invariant::FinalityStalled]
    );
}

#[test]
fn one_seed_gives_one_digest_and_another_seed_another() {
    let mut scenario = Scenario::new(4, 1);
    (scenario.slots, scenario.links.loss, scenario.links.reordering) = (8, 0.02, 0.1);
    scenario.faults.push(Fault::new(FaultKind::Crash, &[1], 5..7));
    let digest = |seed| sim::simulation(scenario.clone()).unwrap().run(seed).digest;
    // Another thread has other hash keys and other addresses.
    let elsewhere = std::thread::scope(|scope| scope.spawn(|| digest(seed())).join().unwrap());
    assert_eq!(digest(seed()), elsewhere);
    assert_ne!(digest(seed() + 1), elsewhere);
}
