//! Fishermen, equivocations and approvals on chain.

use crate::support::*;
use baton::{
    Changes, Misbehaviour, Verdict,
    messages::{
        ApprovalMessage, NetworkMessage, PoolMessage, ValidationMessage, Validity,
        wire::{ApprovalGossip, AssignmentKind, Gossip},
    },
    primitives::parachain::{CandidateReport, Complaint},
    runtime::{AccountId, Call, Genesis, OffenceKind, query},
    sim::{self, Invariant, Network, Scenario, Simulation},
};

const BOND: u64 = 2_000_000;
const PERIOD_BLOCKS: u32 = 8;
const ESCALATIONS: &str = "baton_approval_escalations_total";
const REPORTS: &str = "baton_fisherman_reports_total";

fn fisherman() -> AccountId {
    sim::fisherman_key().public().into()
}

fn bond(network: &Network) -> u64 {
    query::account(&network.state(0, network.finalized(0).hash).unwrap(), &fisherman()).unwrap().bonded
}

fn short_period(genesis: &mut Genesis) {
    without_forks(genesis);
    genesis.configuration.report_period_blocks = PERIOD_BLOCKS;
}

/// The validator is bribed if it is drawn as a checker before any report, and then approves without checking.
fn open_to_bribes(validator: usize, bribed: &Log<usize>) -> Changes {
    let bribed = bribed.clone();
    Changes::new().intercept_from::<ApprovalMessage, ValidationMessage, _>(move |wiring| {
        let (bribed, metrics) = (bribed.clone(), wiring.edges().metrics.clone());
        move |message| match message {
            ValidationMessage::Validate { reply, .. }
                if metrics.value(ESCALATIONS, &[("cause", "report")]) == 0.0 =>
            {
                bribed.push(validator);
                reply.send(Validity::Valid);
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    })
}

/// Records the kinds of assignment that pass through a node.
fn note_assignments(kinds: &Log<AssignmentKind>) -> Changes {
    let kinds = kinds.clone();
    Changes::new().intercept_from::<ApprovalMessage, NetworkMessage, _>(move |_| {
        let kinds = kinds.clone();
        move |message| {
            if let NetworkMessage::Publish(gossip) = &message {
                for item in gossip {
                    if let Gossip::Approval(ApprovalGossip::Assignment(it)) = item {
                        kinds.push(it.kind);
                    }
                }
            }
            Verdict::Pass(message)
        }
    })
}

/// Validators 11 and 12 back forgeries, and all the first checkers approve them.
fn conspiracy(fisherman_bond: Option<u64>, bribed: &Log<usize>) -> Simulation {
    let mut scenario = Scenario::new(13, 1).misbehave(&[11, 12], Misbehaviour::BackInvalid);
    (scenario.needed_approvals, scenario.finality_delay_blocks) = (Some(1), 4);
    scenario.fisherman_bond = fisherman_bond;
    change_each(steady(scenario, short_period), 0..11, |validator| open_to_bribes(validator, bribed))
}

#[test]
fn without_a_fisherman_colluders_get_an_invalid_candidate_finalized() {
    let outcome = conspiracy(None, &Log::new()).script(1, async |network| {
        let forged = next_inclusion(network).await.block;
        within!(network, 8, network.finalized(0).number >= forged.number);
        assert_eq!(total(network, 0..13, DISPUTES, &[]), 0.0);
    });
    let broken: Vec<_> = outcome.violations.iter().map(|violation| violation.invariant).collect();
    assert_eq!(broken.first(), Some(&Invariant::InvalidCandidateFinalized));
}

#[test]
fn fisherman_gets_an_approved_candidate_reverted_and_keeps_its_bond() {
    let bribed = Log::new();
    play(conspiracy(Some(BOND), &bribed), async |network| {
        let Inclusion { block: forged, session, candidate } = next_inclusion(network).await;
        within!(network, 2, network.metric(0, APPROVED, &[]) > 0.0);
        assert_eq!(total(network, 0..13, DISPUTES, &[]), 0.0);

        within!(network, 6, network.metric(0, REVERTED, &[]) > 0.0);
        assert!(network.metric(14, REPORTS, &[("result", "submitted")]) > 0.0);
        let mut colluders = bribed.take();
        colluders.iter().for_each(|validator| network.mark_faulty(*validator));
        colluders.extend([11, 12]);
        colluders.sort();

        // Longer than a report's period, on the fork that survived.
        within!(network, 30, network.finalized(0).number > forged.number + PERIOD_BLOCKS + 1);
        let mut state = network.state(0, network.finalized(0).hash).unwrap();
        let disputes = network.chain().runtime.disputes(&mut state).unwrap();
        let (.., dispute) = disputes.iter().find(|(_, hash, _)| *hash == candidate.receipt.hash()).unwrap();
        assert_eq!(dispute.validators_for.ones().collect::<Vec<_>>(), colluders);
        assert_eq!(dispute.validators_against.count_ones(), 13 - colluders.len());
        // Where the colluders are over a third, the dispute is split and spares the first checkers.
        assert!(network.slashed().ends_with(&[11, 12]));
        assert_eq!(query::open_reports(&state, session, candidate.receipt.hash()).unwrap(), []);
        assert_eq!((bond(network), summary(network).frozen), (BOND, None));
    });
}

#[test]
fn false_report_brings_further_checks_and_costs_the_bond() {
    let mut scenario = Scenario::new(7, 1);
    (scenario.needed_approvals, scenario.finality_delay_blocks) = (Some(1), 3);
    scenario.fisherman_bond = Some(BOND);
    play(steady(scenario, short_period), async |network| {
        let approvals = async |candidate| {
            let question = |reply| ApprovalMessage::Votes { candidate, reply };
            network.wiring(0).unwrap().sender().ask(SLOT, question).await.unwrap().len()
        };
        // Four validators are outside the backing group, and two of them must be left to call.
        let (session, candidate, first_checkers) = loop {
            assert!(network.slot() < 30, "every candidate had over two first checkers");
            let Inclusion { session, candidate, .. } = next_inclusion(network).await;
            network.run_slots(1).await;
            if let first_checkers @ 1..=2 = approvals(candidate.receipt.hash()).await {
                break (session, candidate.receipt.hash(), first_checkers);
            }
        };
        let report = CandidateReport { session, candidate, complaint: Complaint::Unavailable };
        let transaction = Call::Report { report }.sign(&sim::fisherman_key(), 0, network.chain().genesis);
        let pool = network.wiring(0).unwrap().sender();
        pool.ask(SLOT, |reply| PoolMessage::Submit { transaction, reply }).await.unwrap().unwrap();
        within!(network, 3, total(network, 0..7, ESCALATIONS, &[("cause", "report")]) == 7.0);
        network.run_slots(2).await;
        assert!(approvals(candidate).await >= first_checkers + 2);
        assert_eq!(bond(network), BOND);
        within!(network, 16, bond(network) == 0);
        let slashed: Vec<_> =
            summary(network).slashed.iter().map(|it| (it.account, it.offence, it.amount)).collect();
        assert_eq!(slashed, [(fisherman(), OffenceKind::FalseReport, BOND)]);
        assert_eq!(total(network, 0..7, DISPUTES, &[]), 0.0);
    });
}

#[test]
fn equivocation_draws_checkers_by_the_block_hash() {
    let mut scenario = Scenario::new(7, 1).misbehave(&[6], Misbehaviour::EquivocateBlocks);
    (scenario.needed_approvals, scenario.duplicate_threshold_percent) = (Some(1), 0);
    let kinds = Log::new();
    play(steady(scenario, |_| {}).change(0, note_assignments(&kinds)), async |network| {
        within!(network, 30, kinds.any(|kind| matches!(kind, AssignmentKind::Equivocation(_))));
        assert!(network.metric(0, ESCALATIONS, &[("cause", "equivocation")]) >= 2.0);
        let equivocated = network.best(0).number;
        within!(network, 8, network.finalized(0).number >= equivocated);
    });
}

#[test]
fn approvals_are_recorded_on_chain_with_their_vrfs() {
    let mut scenario = Scenario::new(4, 2);
    scenario.record_approvals = true;
    play(steady(scenario, without_forks), async |network| {
        let Inclusion { block, candidate, .. } = next_inclusion(network).await;
        within!(network, 8, network.finalized(0).number >= block.number + 2);
        let state = network.state(0, network.finalized(0).hash).unwrap();
        let record = query::attestations(&state, candidate.receipt.hash()).unwrap().unwrap();
        assert_eq!((record.included_in, record.backers.len()), (Some(block.number), 2));
        assert!(!record.approvals.is_empty());
        assert!(record.approvals.iter().all(|approval| !record.backers.contains(&approval.validator)));
    });
}
