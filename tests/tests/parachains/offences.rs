//! Each misbehaviour costs exactly those who commit it, and the chain goes on.

use crate::support::*;
use baton::{
    Changes, Misbehaviour, Verdict,
    messages::{
        BackingMessage, NetworkMessage, PoolMessage,
        wire::{Gossip, SignedStatement, Statement},
    },
    primitives::{Hash, SessionIndex, parachain::SigningContext},
    runtime::OffenceKind,
    sim::{self, Scenario},
};

#[test]
fn back_invalid_is_included_caught_disputed_reverted_and_slashed() {
    let scenario = Scenario::new(7, 3).misbehave(&[5, 6], Misbehaviour::BackInvalid);
    play(sim::simulation(scenario).unwrap(), async |network| {
        within!(network, 20, !summary(network).slashed.is_empty());
        assert!(total(network, 0..5, CHECKS, &[("status", "invalid")]) > 0.0);
        assert_eq!(total(network, 0..5, "baton_backing_invalid_candidates_total", &[]), 0.0);
        assert!((0..5).all(|node| network.metric(node, REVERTED, &[]) > 0.0));
        network.expect_progress(25).await;
        assert_punished(network, &[5, 6], OffenceKind::ForInvalid);
        let chain = summary(network);
        assert!(chain.disputes.invalid > 0 && chain.disputes.valid == 0 && chain.frozen.is_none());
    });
}

fn assert_slashed_alone(kind: Misbehaviour, offence: OffenceKind) {
    play(steady(Scenario::new(4, 1).misbehave(&[3], kind), |_| {}), async |network| {
        within!(network, 30, !summary(network).slashed.is_empty());
        network.expect_progress(10).await;
        assert_punished(network, &[3], offence);
        assert_eq!(summary(network).slashed.len(), 1);
    });
}

#[test]
fn dispute_valid_is_slashed() {
    assert_slashed_alone(Misbehaviour::DisputeValid, OffenceKind::AgainstValid);
}

#[test]
fn equivocate_blocks_is_slashed() {
    assert_slashed_alone(Misbehaviour::EquivocateBlocks, OffenceKind::BabeEquivocation);
}

#[test]
fn equivocate_votes_is_slashed() {
    assert_slashed_alone(Misbehaviour::EquivocateVotes, OffenceKind::GrandpaEquivocation);
}

#[test]
fn bad_erasure_is_disputed_by_an_honest_member_of_the_group() {
    play(steady(Scenario::new(4, 1).misbehave(&[1], Misbehaviour::BadErasure), |_| {}), async |network| {
        within!(network, 15, !summary(network).slashed.is_empty());
        assert_punished(network, &[1], OffenceKind::ForInvalid);
        assert!(network.metric(0, "baton_backing_invalid_candidates_total", &[]) > 0.0);
    });
}

#[test]
fn no_show_delays_finality_and_is_not_slashed() {
    play(steady(Scenario::new(4, 1).misbehave(&[3], Misbehaviour::NoShow), |_| {}), async |network| {
        within!(network, 20, network.metric(0, NO_SHOWS, &[]) > 0.0);
        network.expect_progress(15).await;
        assert_eq!((network.slashed(), total(network, 0..4, DISPUTES, &[])), (vec![], 0.0));
    });
}

#[test]
fn withhold_chunks_times_out_and_the_next_group_takes_over() {
    let scenario = Scenario::new(7, 1).misbehave(&[5, 6], Misbehaviour::WithholdChunks);
    play(steady(scenario, |genesis| genesis.configuration.group_rotation_blocks = 6), async |network| {
        within!(network, 8, summary(network).paras[0].backed > 0);
        network.run_slots(2).await;
        assert_eq!(summary(network).paras[0].included, 0);
        network.expect_progress(15).await;
        assert_eq!((network.slashed(), total(network, 0..7, DISPUTES, &[])), (vec![], 0.0));
    });
}

/// Validator 1 adds a second candidate to the first that it seconds.
fn second_twice() -> Changes {
    Changes::new().intercept_from::<BackingMessage, NetworkMessage, _>(|_| {
        let mut done = false;
        move |mut message| {
            if let NetworkMessage::Publish(gossip) = &mut message
                && let [Gossip::Statement(own)] = gossip.as_slice()
                && let Statement::Seconded(receipt) = &own.statement
                && own.validator.get() == 1
                && !std::mem::replace(&mut done, true)
            {
                let mut twin = receipt.clone();
                twin.descriptor.pov_hash = Hash::of(b"another PoV");
                let statement = Statement::Seconded(twin);
                let context = SigningContext { session: SessionIndex(0), relay_parent: own.relay_parent };
                let signature = key(1).sign(&statement.compact().payload(&context));
                gossip.push(Gossip::Statement(SignedStatement { statement, signature, ..own.clone() }));
            }
            Verdict::Pass(message)
        }
    })
}

#[test]
fn double_seconding_is_slashed() {
    play(steady(Scenario::new(4, 1), |_| {}).change(1, second_twice()), async |network| {
        network.mark_faulty(1);
        within!(network, 12, !summary(network).slashed.is_empty());
        assert_punished(network, &[1], OffenceKind::DoubleSeconding);
    });
}

#[test]
fn an_offence_of_a_past_session_is_slashed_and_the_offender_leaves_the_set() {
    let censored = Switch::new(true);
    let censor = |_| {
        let censored = censored.clone();
        Changes::new().intercept(move |_| {
            let censored = censored.clone();
            move |message| match message {
                PoolMessage::Ready { reply, .. } if censored.is_on() => {
                    reply.send(Vec::new());
                    Verdict::Drop
                }
                other => Verdict::Pass(other),
            }
        })
    };
    let simulation = steady(Scenario::new(4, 1), |genesis| genesis.epoch_length_slots = 5);
    play(change_each(simulation.change(1, second_twice()), 0..4, censor), async |network| {
        network.mark_faulty(1);
        within!(network, 18, summary(network).session.0 >= 2);
        assert_eq!(summary(network).slashed, []);
        censored.set(false);
        within!(network, 8, !summary(network).slashed.is_empty());
        assert_punished(network, &[1], OffenceKind::DoubleSeconding);
        assert_eq!(summary(network).slashed[0].session, SessionIndex(0));
        within!(network, 18, summary(network).validators == accounts([0, 2, 3]));
    });
}
