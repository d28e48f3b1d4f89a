//! Ten validators, of which four run a second node on the other side of a partition, so that both sides finalize.

use crate::support::{count, seed, simulation, within};
use baton::{
    Changes,
    messages::{AccountabilityMessage, Testimony},
    primitives::{
        crypto::{development_uri, ed25519},
        grandpa::{Justification, RoundNumber},
    },
    sim::{Invariant, Network, Role},
    store::Blocks,
    subsystems::accountability::{AuditError, Evidence, audit},
};
use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

const HONEST: std::ops::Range<usize> = 0..6;
const FAULTY: std::ops::Range<usize> = 6..10;
const PATIENCE: Duration = Duration::from_secs(60);

fn keys(validators: impl IntoIterator<Item = usize>) -> BTreeSet<ed25519::Public> {
    let key = |index| ed25519::Pair::from_uri(&development_uri(index).parse().unwrap()).unwrap().public();
    validators.into_iter().map(key).collect()
}

fn last_justification(network: &Network, node: usize) -> Justification {
    Blocks::new(&network.disk(node).open()).justification(&network.finalized(node).hash).unwrap().unwrap()
}

/// Returns a justification of each side from one round, and a later one of the second side.
async fn finalize_two_chains(network: &Network) -> [Justification; 3] {
    // Each side needs a bootnode, and those are the first three nodes.
    let twins: Vec<_> =
        FAULTY.map(|validator| network.add(Role::Validator(validator), Changes::new())).collect();
    FAULTY.chain(twins.iter().copied()).for_each(|node| network.mark_faulty(node));
    network.partition(&[&[1, 3, 5], &twins[..]].concat(), false);
    twins.iter().for_each(|twin| network.start(*twin));
    // For each side, by round, its justifications of blocks that the other side does not have.
    let mut own = [BTreeMap::new(), BTreeMap::new()];
    let shared_round = |own: &[BTreeMap<RoundNumber, Justification>; 2]| {
        own[0].keys().copied().find(|round| own[1].contains_key(round))
    };
    within!(network, 40, {
        for side in (0..2).filter(|side| network.header(1 - side, network.finalized(*side).hash).is_none()) {
            let justification = last_justification(network, side);
            own[side].insert(justification.round, justification);
        }
        shared_round(&own).is_some()
    });
    let from = network.finalized(1).number;
    within!(network, 30, network.finalized(1).number >= from + 4);
    let round = shared_round(&own).unwrap();
    let [first, second] = own.map(|side| side[&round].clone());
    [first, second, last_justification(network, 1)]
}

async fn question(network: &Network, justifications: [Justification; 2], witnesses: &[usize]) -> Evidence {
    let ask = |node: usize| network.wiring(node).unwrap().sender::<AccountabilityMessage>();
    let (conflict, voters) =
        ask(0).ask(PATIENCE, AccountabilityMessage::KnownConflict).await.unwrap().unwrap();
    let set = conflict.set;
    let answers = async |round| {
        let mut answers: Vec<Testimony> = Vec::new();
        for &node in witnesses {
            answers.push(
                ask(node)
                    .ask(PATIENCE, |reply| AccountabilityMessage::Testify { set, round, reply })
                    .await
                    .unwrap(),
            );
        }
        answers
    };
    audit(set, voters.set.clone(), justifications, answers).await.unwrap()
}

#[test]
fn conflicting_finality_stops_signing_and_the_audit_names_only_the_faulty() {
    let outcome = simulation(10, 0).script(seed(), async |network| {
        let [first, second, later] = finalize_two_chains(network).await;
        assert!(later.round.0 > first.round.0 + 1);
        network.heal();
        within!(
            network,
            30,
            HONEST.into_iter().all(|node| count(network, node, "baton_conflicting_finality") == 1)
        );

        network.crash(2);
        network.start(2);
        network.run_slots(1).await;
        let signed = || {
            HONEST
                .map(|node| {
                    (network.best(node), count(network, node, "substrate_finality_grandpa_prevotes_total"))
                })
                .collect::<Vec<_>>()
        };
        (FAULTY.start..network.nodes()).for_each(|node| network.crash(node));
        network.run_slots(2).await;
        let before = signed();
        network.run_slots(12).await;
        assert_eq!(signed(), before);

        let honest: Vec<_> = HONEST.collect();
        for pair in [[first.clone(), second], [first.clone(), later.clone()]] {
            let mut evidence = question(network, pair, &honest).await;
            assert_eq!(
                evidence.guilty.iter().map(|proof| proof.offender).collect::<BTreeSet<_>>(),
                keys(FAULTY)
            );
            assert_eq!((evidence.verify(), &evidence.unanswered), (Ok(()), &vec![]));
            let framed = *keys([0]).first().unwrap();
            evidence.guilty[0].offender = framed;
            assert_eq!(evidence.verify(), Err(AuditError::Proof(framed)));
        }

        // Without the second side's answers nothing is proved, and its voters are listed as silent, not as guilty.
        let evidence = question(network, [first, later], &[0, 2, 4]).await;
        assert!(evidence.guilty.iter().all(|proof| keys(FAULTY).contains(&proof.offender)));
        let silent: BTreeSet<_> = evidence.unanswered.iter().map(|(voter, _)| *voter).collect();
        assert!(silent.is_superset(&keys([1, 3, 5])), "{silent:?}");
    });
    let broken: BTreeSet<_> = outcome.violations.iter().map(|violation| violation.invariant).collect();
    assert_eq!(broken, [Invariant::ConflictingFinality].into());
}
