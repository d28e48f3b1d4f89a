//! A faulty voter shows a round's justification to one voter, which joins the round and votes below the others' lock.

use super::{
    ancestry,
    catch_ups::{Heard, listener},
    justifications::stored,
    simulation,
};
use crate::{
    support::{SLOT, play, within},
    voting::{current_round, scripted_voter, send_votes, voter_key},
};
use baton::{
    Changes, Verdict,
    messages::{
        ApprovalMessage, ChainMessage, GrandpaMessage, Received, SyncMessage,
        wire::{GrandpaVote, VoterStatus},
    },
    primitives::{
        BlockId,
        grandpa::{Justification, RoundNumber, SetId, SignedVote, Vote, VoteKind},
    },
    sim::Network,
};
use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, Ordering::Relaxed},
};

const LATE: usize = 2;
const FAULTY: usize = 3;

/// How the late voter comes to be without the justification that it joined by.
#[derive(Clone, Copy, PartialEq)]
enum Loss {
    /// Its block was final already, so the chain never stored it.
    NeverStored,
    /// One of an earlier round and a higher block takes its place.
    Replaced,
    /// As the first, and the crash comes right after the prevote.
    BeforePrecommit,
}

/// It takes no part in GRANDPA, and serves only this justification.
fn serves_only(served: &Arc<Mutex<Option<Justification>>>) -> Changes {
    let served = served.clone();
    scripted_voter(&Arc::default()).intercept(|_| |_: GrandpaMessage| Verdict::Drop).intercept(move |_| {
        let served = served.clone();
        move |message| {
            let ChainMessage::JustificationRequest(incoming) = message else { return Verdict::Pass(message) };
            incoming.respond(&served.lock().unwrap().clone());
            Verdict::Drop
        }
    })
}

/// While it is cut off it hears of no approval, and so has nothing to vote for. Nor does it sync finality by itself.
fn left_behind(is_cut_off: &Arc<AtomicBool>) -> Changes {
    let (approvals, sync) = (is_cut_off.clone(), is_cut_off.clone());
    let unapproving = Changes::new().intercept(move |_| {
        let is_cut_off = approvals.clone();
        move |message| match message {
            ApprovalMessage::ApprovedPrefix { reply, .. } if is_cut_off.load(Relaxed) => {
                reply.send(0);
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    });
    unapproving.intercept_from::<SyncMessage, ChainMessage, _>(move |_| {
        let is_cut_off = sync.clone();
        move |message| match message {
            ChainMessage::ImportJustification { .. } if is_cut_off.load(Relaxed) => Verdict::Drop,
            other => Verdict::Pass(other),
        }
    })
}

async fn give_late(network: &Network, justification: Justification) {
    let (chain, justification) = (network.wiring(LATE).unwrap().sender(), Box::new(justification));
    let answer = chain.ask(SLOT, |reply| ChainMessage::ImportJustification { justification, reply });
    assert_eq!(answer.await.unwrap(), Ok(()));
}

fn finality_resumes_after(loss: Loss) {
    let (heard, served, is_cut_off) = (Heard::default(), Arc::default(), Arc::<AtomicBool>::default());
    let simulation = simulation(4, |_| {})
        .change(0, listener(&heard))
        .change(1, listener(&heard))
        .change(LATE, left_behind(&is_cut_off))
        .change(FAULTY, serves_only(&served));
    play(&simulation, async |network| {
        network.mark_faulty(FAULTY);
        within!(network, 20, network.finalized(0).number >= 3);
        is_cut_off.store(true, Relaxed);
        (0..2).for_each(|node| network.cut(LATE, node));
        network.run_slots(3).await;
        let vote_of = async |node, round, kind| -> SignedVote {
            let is_it = |it: &&GrandpaVote| {
                (it.round, it.kind, it.vote.voter) == (round, kind, voter_key(node).public())
            };
            let vote = || heard.lock().unwrap().iter().find(is_it).map(|it| it.vote);
            within!(network, 12, vote().is_some());
            vote().unwrap()
        };
        let draw_precommits = async || {
            let round = current_round(network, 0);
            let target = vote_of(0, round, VoteKind::Prevote).await.target;
            send_votes(network, 0, round, &[(VoteKind::Prevote, target)]);
            (
                round,
                [vote_of(0, round, VoteKind::Precommit).await, vote_of(1, round, VoteKind::Precommit).await],
            )
        };
        let end = async |round, target| {
            send_votes(network, 0, round, &[(VoteKind::Precommit, target)]);
            within!(network, 5, (0..2).all(|node| current_round(network, node) > round));
        };
        let justify = |round, [first, second]: [SignedVote; 2], target: BlockId| {
            let own = Vote { kind: VoteKind::Precommit, target }.sign(round, SetId(0), &voter_key(FAULTY));
            let mut ancestry = ancestry(network, 0, first.target);
            ancestry.retain(|header| header.number > target.number);
            Justification { round, target, precommits: vec![first, second, own], ancestry }
        };

        // The round before locks two voters on a block that it does not finalize.
        for _ in 0..3 {
            let (round, precommits) = draw_precommits().await;
            end(round, precommits[0].target).await;
        }
        let (low, (before, locking)) = (network.finalized(0), draw_precommits().await);
        let lock = locking[0].target;
        assert!(lock.number > low.number);
        end(before, low).await;
        let (round, precommits) = draw_precommits().await;
        let justification = justify(round, precommits, low);
        let secret = justification.precommits[2];

        within!(network, 20, network.header(LATE, precommits[0].target.hash).is_some());
        if loss == Loss::Replaced {
            give_late(network, justification).await;
        } else {
            give_late(network, stored(network, 0, low).unwrap()).await;
            *served.lock().unwrap() = Some(justification);
        }
        let late = || network.wiring(LATE).unwrap().sender();
        for _ in 0..30 {
            let message = VoterStatus { set: SetId(0), round: RoundNumber(u64::MAX) };
            late().send(GrandpaMessage::Status(Received { peer: network.peer(FAULTY), message }));
            network.run_slots(1).await;
            if current_round(network, LATE) == round {
                break;
            }
        }
        assert_eq!(current_round(network, LATE), round);
        let cast = |kind| network.metric(LATE, &format!("substrate_finality_grandpa_{kind}_total"), &[]);
        let (prevotes, precommits) = (cast("prevotes"), cast("precommits"));
        within!(network, 12, cast("prevotes") > prevotes);
        if loss != Loss::BeforePrecommit {
            let kind = VoteKind::Prevote;
            let votes = [vote_of(0, round, kind).await, vote_of(1, round, kind).await].map(|vote| Received {
                peer: network.peer(FAULTY),
                message: GrandpaVote { set: SetId(0), round, kind, vote },
            });
            late().send(GrandpaMessage::Votes(votes.into()));
            within!(network, 2, cast("precommits") > precommits);
        }
        if loss == Loss::Replaced {
            give_late(network, justify(before, locking, lock)).await;
        }
        network.crash(LATE);
        network.crash(FAULTY);
        is_cut_off.store(false, Relaxed);
        network.heal();
        network.start(LATE);
        network.expect_progress(60).await;
        assert_eq!(network.violations(), []);
        // Among seven, a voter that its lock holds would need this precommit.
        assert!(heard.lock().unwrap().iter().any(|it| it.vote == secret), "the precommit is lost");
    });
}

#[test]
fn a_justification_shown_to_one_voter_does_not_leave_the_others_locked() {
    finality_resumes_after(Loss::NeverStored);
}

#[test]
fn a_higher_justification_of_an_earlier_round_does_not_leave_the_voters_locked() {
    finality_resumes_after(Loss::Replaced);
}

#[test]
fn the_precommits_that_we_joined_a_round_by_outlive_our_crash() {
    finality_resumes_after(Loss::BeforePrecommit);
}
