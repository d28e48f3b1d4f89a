//! Strangers that advertise collations ahead of the real collator, and have none.

use super::*;
use crate::support::{play, within};
use baton::{
    Changes, Verdict,
    messages::{CollatorMessage, Incoming, wire::GetCollation},
    orchestrator::Sender,
    primitives::parachain::{CandidateDescriptor, CommittedReceipt, Pov},
    sim::Role,
};
use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

const VALIDATORS: usize = 4;
const COLLATOR: usize = VALIDATORS;

#[derive(Clone, Copy)]
enum Answer {
    Nothing,
    /// It looks right until it is executed.
    Rubbish {
        after: Duration,
    },
}

async fn rubbish(
    runtime: Sender<RuntimeApiMessage>,
    incoming: Incoming<GetCollation>,
    salt: usize,
) -> Option<()> {
    let (relay_parent, core) = (incoming.request.0.relay_parent, incoming.request.0.core);
    let inputs =
        runtime.ask(SLOT, |reply| RuntimeApiMessage::ValidationInputs { relay_parent, para: PARA, reply });
    let ((data, validation_code_hash), pov) =
        (inputs.await.ok()?.ok()??, Pov(salt.to_le_bytes().to_vec().into()));
    let descriptor = CandidateDescriptor {
        para_id: PARA,
        relay_parent,
        persisted_validation_data_hash: data.hash(),
        pov_hash: pov.hash(),
        validation_code_hash,
        ..Default::default()
    };
    let receipt =
        CommittedReceipt { descriptor: descriptor.into_v2(core, SessionIndex(0)), ..Default::default() };
    incoming.respond(&Some((receipt, pov)));
    Some(())
}

fn stranger(answer: Answer, asked: &Arc<AtomicUsize>) -> Changes {
    let asked = asked.clone();
    Changes::new().intercept(move |wiring| {
        let (asked, runtime) = (asked.clone(), wiring.sender());
        move |message| {
            let CollatorMessage::CollationRequest(incoming) = message else { return Verdict::Pass(message) };
            let (salt, runtime) = (asked.fetch_add(1, Relaxed), runtime.clone());
            tokio::task::spawn_local(async move {
                let Answer::Rubbish { after } = answer else { return tokio::time::sleep(SLOT * 2).await };
                tokio::time::sleep(after).await;
                rubbish(runtime, incoming, salt).await;
            });
            Verdict::Drop
        }
    })
}

fn behind_the_strangers() -> Changes {
    Changes::new().intercept_from::<CollatorMessage, NetworkMessage, _>(|_| {
        |message| Verdict::Delay(message, SLOT / 12)
    })
}

/// Every other slot, a quarter of the strangers come back under new keys.
fn gets_through(strangers: usize, answer: Answer) {
    play(&steady(Scenario::new(VALIDATORS, 1), |_| {}), async |network| {
        let asked = Arc::new(AtomicUsize::new(0));
        let recruit = || {
            let node = network.add(Role::Collator(PARA), stranger(answer, &asked));
            network.mark_faulty(node);
            network.start(node);
            node
        };
        let mut crowd: Vec<_> = (0..strangers).map(|_| recruit()).collect();
        let mut gain_in = async |slots: u64| {
            let before = included(network)[0];
            for _ in 0..slots / 2 {
                crowd.drain(..strangers / 4).for_each(|node| network.crash(node));
                crowd.extend((0..strangers / 4).map(|_| recruit()));
                network.run_slots(2).await;
            }
            included(network)[0] - before
        };
        network.crash(COLLATOR);
        (0..VALIDATORS).for_each(|node| network.set_validation_delay(node, SLOT / 12));
        assert_eq!(gain_in(4).await, 0);
        assert!(asked.load(Relaxed) >= strangers);

        network.set_changes(COLLATOR, behind_the_strangers());
        network.start(COLLATOR);
        assert!(gain_in(8).await > 0);
        assert!(gain_in(4).await >= 3);

        for node in 0..=COLLATOR {
            network.crash(node);
            network.start(node);
        }
        let before = network.finalized(0).number;
        within!(network, 10, network.finalized(0).number > before + 3);
        assert!(gain_in(4).await >= 3);
    });
}

#[test]
fn the_real_collator_gets_past_strangers_that_never_answer() {
    gets_through(20, Answer::Nothing);
}

#[test]
fn the_real_collator_gets_past_strangers_that_answer_rubbish() {
    gets_through(16, Answer::Rubbish { after: Duration::ZERO });
}

#[test]
fn the_real_collator_gets_past_strangers_that_answer_slowly() {
    gets_through(8, Answer::Rubbish { after: SLOT * 3 / 4 });
}
