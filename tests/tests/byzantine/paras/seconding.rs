//! Disputes about candidates that were seconded and never backed. There are 16 validators in groups of 4, so a whole
//! group is too few to confirm a dispute.

use super::*;
use crate::support::{play, within};
use baton::{
    Changes, Misbehaviour, Verdict,
    messages::AvailabilityStoreMessage,
    primitives::{Hash, parachain::ValidKind},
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
    let silent = || {
        Changes::new().intercept(|_| {
            let mut open = Vec::new();
            move |message| match message {
                AvailabilityStoreMessage::DataRequest(request) => {
                    open.push(request);
                    Verdict::Drop
                }
                other => Verdict::Pass(other),
            }
        })
    };
    play(&with_invalid_seconder().change(14, silent()).change(15, silent()), async |network| {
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
