//! Faulty validators that show a statement or a vote to a few nodes only.

use super::*;
use crate::support::{play, within};
use baton::{
    Changes, Verdict,
    messages::{
        ApprovalMessage, BackingMessage, DisputeMessage,
        wire::{Gossip, GossipBatch, GossipItem, Hop, Stance, Statement},
    },
};
use parity_scale_codec::Encode;
use std::sync::{Arc, Mutex};

/// Member 0 seconds first, to its group alone and marked as the last hop, while the others still check that collation.
#[test]
fn a_seconding_shown_only_to_its_group_costs_the_para_no_block() {
    const VALIDATORS: usize = 24;
    let held = Arc::new(Mutex::new(Vec::new()));
    let outbox = held.clone();
    let secretive = Changes::new().intercept_from::<BackingMessage, NetworkMessage, _>(move |_| {
        let outbox = outbox.clone();
        move |message| {
            let NetworkMessage::Publish(all) = message else { return Verdict::Pass(message) };
            let is_own_seconding = |gossip: &Gossip| {
                matches!(gossip, Gossip::Statement(it)
                    if it.validator.get() == 0 && matches!(it.statement, Statement::Seconded(_)))
            };
            outbox.lock().unwrap().extend(all.into_iter().filter(is_own_seconding));
            Verdict::Drop
        }
    });
    let mut scenario = Scenario::new(VALIDATORS, 1);
    scenario.group_size = Some(3);
    play(&steady(scenario, |_| {}).change(0, secretive), async |network| {
        network.mark_faulty(0);
        (1..VALIDATORS).for_each(|node| network.set_validation_delay(node, SLOT / 3));
        network.run_slots(3).await;
        let (context, before) = (context(network).await, summary(network));
        let group = context.session.group(context.cores[0].group);
        assert!(group.contains(&ValidatorIndex(0)));
        let mut shown = 0;
        for _ in 0..12 * 4 {
            tokio::time::sleep(SLOT / 4).await;
            for seconding in std::mem::take(&mut *held.lock().unwrap()) {
                let items = vec![GossipItem::Message(Hop::Relay, seconding.encode().into())];
                let batch = GossipBatch { stance: Stance { neighbour: true, wants_feed: false }, items };
                for member in group.iter().filter(|member| member.get() != 0) {
                    assert!(network.inject(0, member.get(), seconding.topic().protocol(), batch.encode()));
                }
                shown += 1;
            }
        }
        let after = summary(network);
        let (blocks, included) =
            (after.block - before.block, after.paras[0].included - before.paras[0].included);
        assert!(shown >= 10 && blocks >= 10, "{shown} secondings in {blocks} blocks");
        assert!(included + 2 >= blocks.into(), "{included} candidates in {blocks} blocks");
    });
}

/// Node 0 passes on the vote of validator 11, whom the others have just disabled. Then 12 accuses to node 0 alone.
/// Approvals are left out, as in a set where they are too few to confirm a dispute.
#[test]
fn an_accuser_cannot_hide_behind_one_that_is_disabled() {
    let unconfirmed = Changes::new().intercept(|_| {
        |message| match message {
            ApprovalMessage::Votes { reply, .. } => {
                reply.send(Vec::new());
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    });
    let hears_late = unconfirmed.clone().intercept(|_| {
        |message| match &message {
            DisputeMessage::DisputeRequest(it) if it.request.valid.validator.get() != 11 => {
                Verdict::Delay(message, SLOT / 6)
            }
            _ => Verdict::Pass(message),
        }
    });
    let mut scenario = Scenario::new(13, 1);
    scenario.finality_delay_blocks = 6;
    let simulation = (1..13).fold(steady(scenario, |_| {}), |it, node| it.change(node, unconfirmed.clone()));
    play(&simulation.change(0, hears_late), async |network| {
        [11, 12].into_iter().for_each(|node| network.mark_faulty(node));
        let accusation = |receipt, by| dispute(receipt, (by, DisputeStatement::explicit(true)), by);
        network.run_slots(5).await;
        let mut receipts = Vec::new();
        for _ in 0..2 {
            let before = network.best(0);
            within!(network, 3, network.best(0) != before);
            receipts.push(context(network).await.included.remove(0).receipt);
        }
        (1..11).for_each(|to| drop(send(network, 11, to, &accusation(receipts[0].clone(), 11))));
        tokio::time::sleep(SLOT / 12).await;
        assert!(send(network, 11, 0, &accusation(receipts[1].clone(), 11)).await.unwrap());
        network.run_slots(1).await;
        assert_eq!(total(network, 1..11, "polkadot_parachain_candidate_dispute_concluded"), 10.0);

        assert!(send(network, 12, 0, &accusation(receipts[1].clone(), 12)).await.unwrap());
        within!(network, 14, network.slashed() == [11, 12]);
    });
}
