//! Disputes about candidates whose backers keep the data to themselves. Of 10 validators, 8 and 9 back alone, and 7
//! helps them.

use super::*;
use crate::support::play;
use baton::{
    Changes, Misbehaviour, Verdict,
    messages::{AvailabilityStoreMessage, DisputeMessage},
    primitives::{
        CoreIndex,
        parachain::{AvailableData, Pov, ValidKind},
    },
};

const FAULTY: Range<usize> = 7..10;

fn never_answers() -> Changes {
    Changes::new().intercept(|_| {
        let mut open = Vec::new();
        move |message| match message {
            AvailabilityStoreMessage::DataRequest(_) | AvailabilityStoreMessage::ChunkRequest(_) => {
                open.push(message);
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    })
}

fn send_to_honest(network: &Network, from: usize, dispute: &SendDispute) {
    (0..FAULTY.start).for_each(|to| drop(send(network, from, to, dispute)));
}

/// Returns the last of them. Nobody can judge these, so they cost their accuser nothing.
async fn dispute_each_backed_candidate(network: &Network, slots: usize) -> CandidateReceipt {
    let mut last = None;
    for _ in 0..slots {
        network.run_slots(1).await;
        for placed in context(network).await.backed {
            let staged = dispute(placed.receipt.clone(), (8, DisputeStatement::explicit(true)), 7);
            send_to_honest(network, 7, &staged);
            last = Some(placed.receipt);
        }
    }
    last.unwrap()
}

/// The accomplices confirm the honest accusation at once, so that it must queue with their own disputes.
#[test]
fn disputes_of_withheld_candidates_do_not_shield_an_invalid_seconder() {
    let seating = Scenario::new(10, 1).misbehave(&[8, 9], Misbehaviour::BackInvalid);
    let simulation = steady_as(&seating, Scenario::new(10, 1), |genesis| {
        genesis.configuration.availability_period_blocks = 1;
    });
    play(&FAULTY.fold(simulation, |it, node| it.change(node, never_answers())), async |network| {
        FAULTY.for_each(|node| network.mark_faulty(node));
        let mut receipt = dispute_each_backed_candidate(network, 20).await;
        assert_eq!((included(network)[0], slashes(network)), (0, Vec::new()));

        let data = AvailableData { pov: Pov(vec![1].into()), validation_data: Default::default() };
        receipt.descriptor.pov_hash = data.pov.hash();
        receipt.descriptor.persisted_validation_data_hash = data.validation_data.hash();
        receipt.descriptor.erasure_root = network.chain().coder.root(10, &data).unwrap();
        let seconded = DisputeStatement::Valid(ValidKind::BackingSeconded(receipt.descriptor.relay_parent));
        let accusations = [8, 9].map(|accuser| dispute(receipt.clone(), (7, seconded.clone()), accuser));
        accusations.iter().for_each(|accusation| send_to_honest(network, 8, accusation));

        // What backing does on node 0 when it is shown this seconding.
        let (session, core, wiring) =
            (context(network).await.session, CoreIndex(0), network.wiring(0).unwrap());
        let (receipt, opposing) = (Box::new(receipt), vec![*accusations[0].valid.clone()]);
        let found =
            DisputeMessage::FoundInvalid { receipt: receipt.clone(), session: session.index, core, opposing };
        let keep = |reply| AvailabilityStoreMessage::StoreData { receipt, session, core, data, reply };
        tokio::time::sleep(SLOT / 4).await;
        wiring.sender().ask(SLOT, keep).await.unwrap().unwrap();
        wiring.sender().send(found);

        dispute_each_backed_candidate(network, 40).await;
        assert_eq!(slashes(network), [(AccountId::development(7), OffenceKind::ForInvalid)]);
    });
}
