//! Disputes about candidates whose backers keep the data to themselves. Of 10 validators, 8 and 9 back alone, and 7
//! helps them.

use super::*;
use crate::support::{play, within};
use baton::{
    Changes, Misbehaviour, Verdict,
    messages::{
        AvailabilityStoreMessage, BackingMessage, DisputeMessage,
        wire::{Gossip, SignedStatement, Statement},
    },
    primitives::{
        CoreIndex, Hash,
        parachain::{AvailableData, Pov, SigningContext, ValidKind},
    },
};
use std::{
    collections::BTreeSet,
    sync::{Arc, OnceLock},
};

const FAULTY: Range<usize> = 7..10;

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

        let data = other_data();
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

fn other_data() -> AvailableData {
    AvailableData { pov: Pov(vec![1].into()), validation_data: Default::default() }
}

/// Gives validator 8's secondings this erasure root, and adds the vote of 9.
fn backs_with_root(root: &Arc<OnceLock<Hash>>) -> Changes {
    let root = root.clone();
    Changes::new().intercept_from::<BackingMessage, NetworkMessage, _>(move |_| {
        let root = root.clone();
        move |message| {
            let NetworkMessage::Publish(all) = message else { return Verdict::Pass(message) };
            let mut forged = Vec::new();
            for gossip in all {
                if let Gossip::Statement(SignedStatement { relay_parent, statement, validator, .. }) = gossip
                    && let (Statement::Seconded(mut committed), 8, Some(root)) =
                        (statement, validator.get(), root.get())
                {
                    committed.descriptor.erasure_root = *root;
                    let context = SigningContext { session: SessionIndex(0), relay_parent };
                    let attested = Statement::Valid(committed.to_receipt().hash());
                    for (signer, statement) in [(8, Statement::Seconded(committed)), (9, attested)] {
                        let signature = key(signer).sign(&statement.compact().payload(&context));
                        let validator = ValidatorIndex::at(signer);
                        let signed = SignedStatement { relay_parent, statement, validator, signature };
                        forged.push(Gossip::Statement(signed));
                    }
                }
            }
            Verdict::Pass(NetworkMessage::Publish(forged))
        }
    })
}

/// A hearing asks first, and would blame us for this data. A recovery asks next, and takes it for its root.
fn serves_recoveries(changes: Changes) -> Changes {
    changes.intercept(|_| {
        let mut asked = BTreeSet::new();
        move |message| match message {
            AvailabilityStoreMessage::DataRequest(incoming) => {
                let is_again = !asked.insert((incoming.peer, incoming.request.candidate));
                incoming.respond(&is_again.then(other_data));
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    })
}

/// The erasure root commits to other data than the descriptor's hashes do, and node 0 is the first to recover that.
#[test]
fn data_that_fits_only_its_erasure_root_gets_no_honest_validator_banned() {
    let seating = Scenario::new(10, 1).misbehave(&[8, 9], Misbehaviour::BackInvalid);
    let simulation = steady_as(&seating, Scenario::new(10, 1), |genesis| {
        genesis.configuration.availability_period_blocks = 1;
    });
    let root = Arc::new(OnceLock::new());
    let backer = || serves_recoveries(backs_with_root(&root));
    play(&simulation.change(8, backer()).change(9, backer()), async |network| {
        FAULTY.for_each(|node| network.mark_faulty(node));
        root.set(network.chain().coder.root(10, &other_data()).unwrap()).unwrap();
        let mut backed = Vec::new();
        for _ in 0..12 {
            network.run_slots(1).await;
            backed.extend(context(network).await.backed);
        }
        assert!(backed.len() >= 4);
        for placed in backed.into_iter().take(4) {
            let staged = dispute(placed.receipt, (8, DisputeStatement::explicit(true)), 7);
            drop(send(network, 7, 0, &staged));
            network.run_slots(1).await;
        }
        within!(network, 6, slashes(network).len() == 2);
        assert_eq!(network.slashed(), [8, 9]);

        // Finality now needs every honest vote, and the collator relays none.
        (FAULTY.start..network.nodes()).for_each(|node| network.crash(node));
        network.run_slots(2).await;
        let before = network.finalized(1).number;
        network.run_slots(8).await;
        let (bans, finalized) = (
            total(network, 0..FAULTY.start, "baton_network_bans_total"),
            network.finalized(1).number - before,
        );
        assert!(bans == 0.0 && finalized >= 3, "{bans} bans, and {finalized} blocks finalized");
    });
}
