//! Disputes about candidates that were seconded and never backed. There are 16 validators in groups of 4, so a whole
//! group is too few to confirm a dispute.

use super::*;
use crate::support::{play, within};
use baton::{
    Changes, Misbehaviour, Verdict,
    messages::{AvailabilityStoreMessage, Purpose, ValidationMessage, Validity},
    primitives::{
        CoreIndex, Hash,
        parachain::{AvailableData, CandidateDescriptor, Pov, ValidKind},
    },
};

const SPAM_SLOTS: &str = "baton_dispute_spam_slots_used";
const SECONDER: usize = 3;

fn with_invalid_seconder() -> Simulation {
    let mut seating = Scenario::new(16, 1);
    seating.group_size = Some(4);
    steady_as(&seating, seating.clone().misbehave(&[SECONDER], Misbehaviour::BackInvalid), |_| {})
}

fn assert_seconder_alone_is_slashed(network: &Network) {
    assert_eq!(slashes(network), [(AccountId::development(SECONDER), OffenceKind::ForInvalid)]);
}

#[test]
fn a_lone_seconder_of_invalid_candidates_is_slashed_and_its_accusers_keep_their_spam_slots() {
    play(&with_invalid_seconder(), async |network| {
        within!(network, 10, !network.slashed().is_empty());
        assert_seconder_alone_is_slashed(network);
        assert!((4..16).all(|node| network.metric(node, PARTICIPATIONS, &[]) >= 1.0));

        let (before, work) = (included(network)[0], total(network, 0..16, PARTICIPATIONS));
        network.run_slots(10).await;
        assert!(included(network)[0] >= before + 5);
        assert_eq!((total(network, 0..16, PARTICIPATIONS), total(network, 0..16, SPAM_SLOTS)), (work, 0.0));
    });
}

/// Two more faulty validators accuse each other of seconding candidates whose data they never serve.
#[test]
fn invented_secondings_cause_little_work_and_do_not_shield_a_real_one() {
    play(&with_invalid_seconder().change(14, never_answers()).change(15, never_answers()), async |network| {
        [14, 15].into_iter().for_each(|node| network.mark_faulty(node));
        network.stop(16).await;
        network.run_slots(3).await;
        let seconded = DisputeStatement::Valid(ValidKind::BackingSeconded(network.best(0).hash));
        let mut taken = 0;
        for nth in 0..120usize {
            let receipt =
                CandidateReceipt { commitments_hash: Hash::of(&nth.to_le_bytes()), ..Default::default() };
            let (seconder, accuser) = (14 + nth % 2, 15 - nth % 2);
            let invented = dispute(receipt, (seconder, seconded.clone()), accuser);
            for answer in (0..14).map(|to| send(network, accuser, to, &invented)).collect::<Vec<_>>() {
                taken += usize::from(answer.await.unwrap());
            }
        }
        assert_eq!(taken, 14 * 100);

        network.start(16);
        within!(network, 14, !network.slashed().is_empty());
        assert_seconder_alone_is_slashed(network);
        network.run_slots(10).await;
        let work = (4..14).map(|node| network.metric(node, PARTICIPATIONS, &[]));
        assert!(work.clone().all(|checks| (3.0..=20.0).contains(&checks)), "{:?}", work.collect::<Vec<_>>());
    });
}

/// The invented candidate takes about as long as a checker allows, so only the fastest machine, node 0, finishes it.
#[test]
fn an_invented_candidate_near_the_time_limit_gets_no_honest_validator_slashed() {
    let machine = |is_fast: bool| {
        Changes::new().intercept(move |_| {
            move |message| match message {
                ValidationMessage::Validate { receipt, purpose, reply, .. }
                    if receipt.descriptor.para_id != PARA =>
                {
                    reply.send(match purpose {
                        Purpose::Backing => Validity::CouldNotCheck("it ran out of CPU time".into()),
                        _ if is_fast => Validity::Valid,
                        _ => Validity::Invalid("it ran out of CPU time".into()),
                    });
                    Verdict::Drop
                }
                other => Verdict::Pass(other),
            }
        })
    };
    let simulation = steady(Scenario::new(7, 1), |_| {});
    play(&(0..7).fold(simulation, |it, node| it.change(node, machine(node == 0))), async |network| {
        network.mark_faulty(6);
        network.run_slots(3).await;
        let data = AvailableData { pov: Pov(vec![1].into()), validation_data: Default::default() };
        let descriptor = CandidateDescriptor {
            pov_hash: data.pov.hash(),
            persisted_validation_data_hash: data.validation_data.hash(),
            erasure_root: network.chain().coder.root(7, &data).unwrap(),
            ..Default::default()
        };
        let receipt = Box::new(CandidateReceipt { descriptor, ..Default::default() });
        let seconded = DisputeStatement::Valid(ValidKind::BackingSeconded(network.best(0).hash));
        let accusation = dispute((*receipt).clone(), (6, seconded), 6);
        let (session, core) = (context(network).await.session, CoreIndex(0));
        let keep = |reply| AvailabilityStoreMessage::StoreData { receipt, session, core, data, reply };
        network.wiring(6).unwrap().sender().ask(SLOT, keep).await.unwrap().unwrap();
        (0..6).for_each(|to| drop(send(network, 6, to, &accusation)));
        network.run_slots(6).await;
        assert!((0..6).all(|node| network.metric(node, PARTICIPATIONS, &[]) > 0.0));
        assert_eq!(slashes(network), []);
    });
}
