//! A voter that has joined a round by its justification restarts in an earlier one, and must not lose what it knew.

use super::{
    catch_ups::{Heard, hard_of_hearing, listener},
    simulation,
};
use crate::{
    support::{SLOT, play, within},
    voting::{current_round, scripted_voter, send_votes, voter_key},
};
use baton::{
    messages::{ChainMessage, GrandpaMessage, Received, wire::GrandpaVote},
    primitives::grandpa::{Justification, SetId, SignedVote, Vote, VoteKind},
};
use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

const SLOW: usize = 1;
const LATE: usize = 2;
const FAULTY: usize = 3;

/// The late voter precommits above the others, on a second prevote that only it has seen, and crashes. No round with
/// that precommit can end without that prevote.
fn finality_resumes_after_the_crash(replays_old_rounds: bool) {
    let (heard, [slow_is_deaf, late_is_deaf]) = (Heard::default(), <[Arc<AtomicBool>; 2]>::default());
    let simulation = simulation(4, |_| {})
        .change(0, listener(&heard))
        .change(SLOW, listener(&heard).and(hard_of_hearing(&slow_is_deaf)))
        .change(LATE, hard_of_hearing(&late_is_deaf))
        .change(FAULTY, scripted_voter(&heard));
    play(&simulation, async |network| {
        network.mark_faulty(FAULTY);
        within!(network, 20, network.finalized(0).number >= 3);
        late_is_deaf.store(true, Relaxed);
        network.run_slots(3).await;
        let vote_of = async |node, round, kind| -> SignedVote {
            let is_it = |it: &&GrandpaVote| {
                (it.round, it.kind, it.vote.voter) == (round, kind, voter_key(node).public())
            };
            let vote = || heard.lock().unwrap().iter().find(is_it).map(|it| it.vote);
            within!(network, 12, vote().is_some());
            vote().unwrap()
        };
        let tell_late = |votes: Vec<GrandpaVote>| {
            let votes = votes.into_iter().map(|message| Received { peer: network.peer(FAULTY), message });
            network.wiring(LATE).unwrap().sender().send(GrandpaMessage::Votes(votes.collect()));
        };

        // One voter hears late of the end of a round, and so prevotes a higher block in the next.
        for is_last in [false; 6].into_iter().chain([true]) {
            let round = current_round(network, 0);
            let target = vote_of(0, round, VoteKind::Prevote).await.target;
            send_votes(network, 0, round, &[(VoteKind::Prevote, target)]);
            vote_of(SLOW, round, VoteKind::Precommit).await;
            let target = vote_of(0, round, VoteKind::Precommit).await.target;
            slow_is_deaf.store(is_last, Relaxed);
            send_votes(network, 0, round, &[(VoteKind::Precommit, target)]);
            within!(network, 5, current_round(network, 0) > round);
        }
        let round = current_round(network, 0);
        let low = vote_of(0, round, VoteKind::Prevote).await;
        within!(network, 10, network.best(SLOW).number > low.target.number + 1);
        slow_is_deaf.store(false, Relaxed);
        let high = vote_of(SLOW, round, VoteKind::Prevote).await;
        assert!(high.target.number > low.target.number);

        // The faulty voter's precommit is in the justification alone.
        send_votes(network, 0, round, &[(VoteKind::Prevote, low.target)]);
        let sign = |kind, target| Vote { kind, target }.sign(round, SetId(0), &voter_key(FAULTY));
        let first = vote_of(0, round, VoteKind::Precommit).await;
        let second = vote_of(SLOW, round, VoteKind::Precommit).await;
        let precommits = vec![first, second, sign(VoteKind::Precommit, first.target)];
        let justification =
            Box::new(Justification { round, target: first.target, precommits, ancestry: Vec::new() });
        let chain = network.wiring(LATE).unwrap().sender();
        let answer = chain.ask(SLOT, |reply| ChainMessage::ImportJustification { justification, reply });
        assert_eq!(answer.await.unwrap(), Ok(()));
        vote_of(LATE, round, VoteKind::Prevote).await;

        network.partition(&[LATE], false);
        late_is_deaf.store(false, Relaxed);
        let own_precommits = || network.metric(LATE, "substrate_finality_grandpa_precommits_total", &[]);
        let (before, kind) = (own_precommits(), VoteKind::Prevote);
        let prevotes = [low, high, sign(kind, low.target), sign(kind, high.target)];
        tell_late(prevotes.map(|vote| GrandpaVote { set: SetId(0), round, kind, vote }).into());
        within!(network, 1, own_precommits() > before);
        network.crash(LATE);
        network.crash(FAULTY);

        network.start(LATE);
        if replays_old_rounds {
            // A round each slot keeps it from being stuck, until it has stopped listening and tries to sign.
            tokio::time::sleep(SLOT / 6).await;
            for old in current_round(network, LATE).0..round.0 {
                tell_late(heard.lock().unwrap().iter().filter(|it| it.round.0 == old).copied().collect());
                network.run_slots(1).await;
            }
        }
        network.heal();
        network.expect_progress(60).await;
    });
}

#[test]
fn a_prevote_that_only_we_had_outlives_a_crash_in_a_round_joined_by_its_justification() {
    finality_resumes_after_the_crash(false);
}

#[test]
fn old_rounds_replayed_after_a_crash_do_not_erase_the_grounds_of_our_last_precommit() {
    finality_resumes_after_the_crash(true);
}
