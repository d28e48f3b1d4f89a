//! A faulty voter that takes one honest voter past a round in which the others still need it.

use super::{ancestry, import, justifications::side_block, mute_voter, simulation};
use crate::{
    support::{play, within},
    voting::{current_round, scripted_voter, send_votes, voter_key},
};
use baton::{
    Changes, Verdict,
    messages::{
        BlockOrigin, ChainMessage, GrandpaMessage, Received,
        wire::{CompletedRound, GrandpaVote, VoterStatus},
    },
    primitives::{
        BlockId,
        grandpa::{Justification, RoundNumber, SetId, SignedVote, Vote, VoteKind},
    },
    sim::Simulation,
};
use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, Ordering::Relaxed},
};

const LATE: usize = 2;
const FAULTY: usize = 3;

pub(super) type Heard = Arc<Mutex<Vec<GrandpaVote>>>;

pub(super) fn listener(heard: &Heard) -> Changes {
    let heard = heard.clone();
    Changes::new().intercept(move |_| {
        let heard = heard.clone();
        move |message| {
            if let GrandpaMessage::Votes(votes) = &message {
                heard.lock().unwrap().extend(votes.iter().map(|it| it.message));
            }
            Verdict::Pass(message)
        }
    })
}

/// For a while it hears no votes, and of peers' rounds only the faulty voter's claim of a far one.
pub(super) fn hard_of_hearing(is_deaf: &Arc<AtomicBool>) -> Changes {
    let is_deaf = is_deaf.clone();
    Changes::new().intercept(move |_| {
        let is_deaf = is_deaf.clone();
        move |message| match message {
            GrandpaMessage::Status(ref status) if status.message.round.0 == u64::MAX => {
                Verdict::Pass(message)
            }
            GrandpaMessage::Votes(_) | GrandpaMessage::Status(_) if is_deaf.load(Relaxed) => Verdict::Drop,
            other => Verdict::Pass(other),
        }
    })
}

fn answers_with(answer: &Arc<Mutex<Option<CompletedRound>>>) -> Changes {
    let answer = answer.clone();
    Changes::new().intercept(move |_| {
        let answer = answer.clone();
        move |message| {
            let GrandpaMessage::CatchUpRequest(incoming) = message else { return Verdict::Pass(message) };
            incoming.respond(&answer.lock().unwrap().clone());
            Verdict::Drop
        }
    })
}

#[test]
fn a_catch_up_with_a_precommit_that_only_one_node_can_place_does_not_stop_finality() {
    let (heard, is_deaf, answer) = (Heard::default(), Arc::default(), Arc::default());
    let simulation = simulation(4, |_| {})
        .change(0, listener(&heard))
        .change(1, listener(&heard))
        .change(LATE, hard_of_hearing(&is_deaf))
        .change(FAULTY, scripted_voter(&Arc::default()).and(answers_with(&answer)));
    play(&simulation, async |network| {
        network.mark_faulty(FAULTY);
        within!(network, 20, network.finalized(0).number >= 3);
        is_deaf.store(true, Relaxed);
        network.run_slots(3).await;

        // The side block comes while that node is cut off, and the others finalize its rival meanwhile.
        let (base, side) = (network.finalized(0), side_block(network).await);
        [0, 1, FAULTY].into_iter().for_each(|node| network.cut(LATE, node));
        import(network, LATE, &side, BlockOrigin::Announced).await.unwrap();
        let vote_of = async |node, round, kind| -> SignedVote {
            let is_it = |it: &&GrandpaVote| {
                (it.round, it.kind, it.vote.voter) == (round, kind, voter_key(node).public())
            };
            let vote = || heard.lock().unwrap().iter().find(is_it).map(|it| it.vote);
            within!(network, 12, vote().is_some());
            vote().unwrap()
        };
        while network.finalized(0).number < base.number + 2 {
            let round = current_round(network, 0);
            for kind in [VoteKind::Prevote, VoteKind::Precommit] {
                send_votes(network, 0, round, &[(kind, vote_of(0, round, kind).await.target)]);
            }
            within!(network, 5, (0..2).all(|node| current_round(network, node) > round));
        }

        // It lets two voters precommit, and shows the third a round that its own precommit for the side block ends.
        let round = current_round(network, 0);
        let mut completed = CompletedRound { round, base, prevotes: Vec::new(), precommits: Vec::new() };
        let sign = |kind, target| Vote { kind, target }.sign(round, SetId(0), &voter_key(FAULTY));
        let target = vote_of(0, round, VoteKind::Prevote).await.target;
        send_votes(network, 0, round, &[(VoteKind::Prevote, target)]);
        completed.prevotes.push(sign(VoteKind::Prevote, target));
        completed.precommits.push(sign(VoteKind::Precommit, side.header.id()));
        for node in 0..2 {
            completed.prevotes.push(vote_of(node, round, VoteKind::Prevote).await);
            completed.precommits.push(vote_of(node, round, VoteKind::Precommit).await);
        }
        *answer.lock().unwrap() = Some(completed);
        network.heal();
        for _ in 0..30 {
            let message = VoterStatus { set: SetId(0), round: RoundNumber(u64::MAX) };
            let claim = GrandpaMessage::Status(Received { peer: network.peer(FAULTY), message });
            network.wiring(LATE).unwrap().sender().send(claim);
            network.run_slots(1).await;
            if current_round(network, LATE) > round {
                break;
            }
        }
        assert_eq!(current_round(network, LATE), RoundNumber(round.0 + 1));

        network.crash(FAULTY);
        is_deaf.store(false, Relaxed);
        network.run_slots(2).await;
        network.expect_progress(100).await;
    });
}

/// The script plays all other voters, since the case needs seven: honest ones that precommit under a lower lock, one that
/// joins by their justification, and faulty ones whose precommits are in that alone.
#[test]
fn a_stuck_voter_asks_for_a_later_justification_of_its_finalized_block() {
    let served = Arc::new(Mutex::new(None::<Justification>));
    let serves = || {
        let served = served.clone();
        Changes::new().intercept(move |_| {
            let served = served.clone();
            move |message| {
                let ChainMessage::JustificationRequest(incoming) = message else {
                    return Verdict::Pass(message);
                };
                incoming.respond(&served.lock().unwrap().clone());
                Verdict::Drop
            }
        })
    };
    let played = |it: Simulation, node| it.change(node, mute_voter().and(serves()));
    play(&(1..4).fold(simulation(4, |_| {}), played), async |network| {
        (1..4).for_each(|node| network.mark_faulty(node));
        let has_prevoted = || network.metric(0, "substrate_finality_grandpa_prevotes_total", &[]) == 1.0;
        within!(network, 20, has_prevoted() && network.best(0).number >= 6);
        let chain = ancestry(network, 0, network.best(0));
        let [low, high] = [2, 3].map(|number| chain[chain.len() - 1 - number].id());
        let signed = |round, kind, targets: [BlockId; 3]| {
            let sign =
                |(node, target)| Vote { kind, target }.sign(RoundNumber(round), SetId(0), &voter_key(node));
            Vec::from_iter((1..).zip(targets).map(sign))
        };
        let tell = async |round, kind, targets, count| {
            let vote = |vote| GrandpaVote { set: SetId(0), round: RoundNumber(round), kind, vote };
            let votes = signed(round, kind, targets).into_iter().take(count);
            let votes = votes.map(|it| Received { peer: network.peer(1), message: vote(it) }).collect();
            network.wiring(0).unwrap().sender().send(GrandpaMessage::Votes(votes));
            network.run_slots(1).await;
        };
        tell(1, VoteKind::Prevote, [high; 3], 3).await;
        tell(1, VoteKind::Precommit, [high, low, low], 2).await;
        assert_eq!((network.finalized(0), current_round(network, 0)), (low, RoundNumber(2)));
        tell(2, VoteKind::Prevote, [low; 3], 3).await;

        let mut precommits = signed(2, VoteKind::Precommit, [low; 3]);
        for own_precommits in [1.0, 2.0] {
            // The second flip makes the signature whole again.
            precommits[0].signature.0[0] ^= 1;
            let (round, precommits) = (RoundNumber(2), precommits.clone());
            *served.lock().unwrap() =
                Some(Justification { round, target: low, precommits, ancestry: Vec::new() });
            network.run_slots(6).await;
            assert_eq!(network.metric(0, "substrate_finality_grandpa_precommits_total", &[]), own_precommits);
        }

        // A peer that has joined a later round so has no round to show.
        let (round, precommits) = (RoundNumber(5), signed(5, VoteKind::Precommit, [low; 3]));
        *served.lock().unwrap() =
            Some(Justification { round, target: low, precommits, ancestry: Vec::new() });
        let claim = Received { peer: network.peer(1), message: VoterStatus { set: SetId(0), round } };
        network.wiring(0).unwrap().sender().send(GrandpaMessage::Status(claim));
        within!(network, 3, current_round(network, 0) == round);
    });
}
