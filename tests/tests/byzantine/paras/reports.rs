//! False reports in blocks that never become final, and so cost nothing.

use super::*;
use crate::{
    relay::{current_slot, forge, plant, push},
    support::{epochs, keystore, play, within},
};
use baton::{
    Changes, Misbehaviour, Verdict,
    messages::{ApprovalMessage, ChainMessage, GrandpaMessage},
    primitives::{
        Extrinsic, Header, Slot,
        babe::PreDigest,
        parachain::{CandidateHash, CandidateReport, Complaint},
    },
};
use std::collections::VecDeque;

const STAKE: u64 = 1_000_000;
const REPORTER: usize = 20;

/// Node 0's lowest unfinalized block that includes a candidate with at most so many approvals.
async fn lowest_inclusion(network: &Network, most_approvals: usize) -> Option<(Header, CandidateHash)> {
    let parent = |child: &Header| network.header(0, child.parent_hash);
    let chain = std::iter::successors(network.header(0, network.best(0).hash), parent);
    let chain: Vec<_> = chain.take_while(|it| it.number > network.finalized(0).number).collect();
    for header in chain.into_iter().rev() {
        let (runtime, at) = (network.wiring(0).unwrap().sender(), header.hash());
        let context = runtime.ask(SLOT, |reply| RuntimeApiMessage::Context { at, reply }).await;
        let Some(placed) = context.unwrap().unwrap().included.pop() else { continue };
        let (approvals, candidate) = (network.wiring(0).unwrap().sender(), placed.receipt.hash());
        let votes = approvals.ask(SLOT, |reply| ApprovalMessage::Votes { candidate, reply }).await.unwrap();
        if votes.len() <= most_approvals {
            return Some((header, candidate));
        }
    }
    None
}

/// The calls by which `sponsor` has a new account demand so many further approvals.
fn false_report(network: &Network, sponsor: usize, candidate: CandidateHash, demand: u64) -> Vec<Extrinsic> {
    let (amount, genesis) = (demand * STAKE, network.chain().genesis);
    let report = CandidateReport { session: SessionIndex(0), candidate, complaint: Complaint::Unavailable };
    let funding = Call::Transfer { to: AccountId::development(REPORTER), amount: amount + STAKE };
    vec![
        funding.sign(&key(sponsor), 0, genesis),
        Call::Bond { amount }.sign(&key(REPORTER), 0, genesis),
        Call::Report { report }.sign(&key(REPORTER), 1, genesis),
    ]
}

/// Validators 5 and 6 save their slots. Before the tranches have passed again, they spend one on a side fork whose
/// report demands one approval more than the last. The long no-show time stands for the many tranches of a large set;
/// with it, a candidate is overdue after 15 slots.
#[test]
fn ever_higher_demands_on_side_forks_hold_a_block_for_a_bounded_time() {
    let scenario = Scenario::new(7, 1).misbehave(&[5], Misbehaviour::NoShow);
    let simulation = steady_as(&Scenario::new(7, 1), scenario, |genesis| {
        (genesis.configuration.no_show_slots, genesis.configuration.stake_per_extra_approval) = (5, STAKE);
    });
    let saves_slots = Changes::new().intercept(|_| {
        |message| match message {
            ChainMessage::AuthoringBase { .. } => Verdict::Drop,
            other => Verdict::Pass(other),
        }
    });
    play(&simulation.change(5, saves_slots), async |network| {
        [5, 6].into_iter().for_each(|node| network.mark_faulty(node));
        network.wiring(6).unwrap().edges().record.halt("the script signs for this node");
        network.run_slots(4).await;
        let (chain, slot) = (network.wiring(0).unwrap().sender(), current_slot(network).next());
        let epoch = chain.ask(SLOT, |reply| ChainMessage::AuthoringBase { slot, reply }).await.unwrap().epoch;
        let keys = [5, 6].map(keystore);
        let (mut saved, mut last_report, mut longest_wait) = (VecDeque::<PreDigest>::new(), 0, 0);
        let (mut target, mut demand) = (None, 0);
        for _ in 0..60 {
            network.run_slots(1).await;
            let now = current_slot(network);
            saved.extend(keys.iter().filter_map(|keys| Some(epoch.claim(now, keys)?.0)));
            let Some((parent, candidate)) = lowest_inclusion(network, usize::MAX).await else { continue };
            let included_in = PreDigest::of(&parent).unwrap().slot();
            longest_wait = longest_wait.max(now.0 - included_in.0);
            saved.retain(|claim| claim.slot() > included_in);
            let Some(claim) = saved.pop_front_if(|_| now.0 >= last_report + 5) else { continue };
            demand = if target.replace(candidate) == Some(candidate) { demand + 1 } else { 1 };
            last_report = now.0;

            let calls = false_report(network, 6, candidate, demand);
            let author = claim.authority_index() as usize;
            let block = forge(network, (6, author), parent, (&claim, 0), calls).await;
            plant(network, 6, &block).await;
            assert!((0..6).all(|node| push(network, 6, node, block.clone())));
        }
        let reports = network.metric(0, "baton_approval_escalations_total", &[("cause", "report")]);
        assert!(reports >= 3.0 && longest_wait <= 18, "{reports} reports, a wait of {longest_wait} slots");
        assert!(network.last_included(PARA) + 5 >= network.best(0).number);
        assert_eq!(slashes(network), []);
    });
}

/// Three of ten voters abstain and a fourth is gone. Governance seats a newcomer and forces a change, so that finality
/// needs the newcomer's vote on blocks of a session in which it had no seat. It alone is shown a report on one of them.
#[test]
fn a_report_shown_only_to_a_new_voter_does_not_stop_finality() {
    const GONE: usize = 6;
    const FAULTY: [usize; 3] = [7, 8, 9];
    const NEWCOMER: usize = 10;
    let simulation = steady(Scenario::new(11, 1), |genesis| {
        genesis.epoch_length_slots = 50;
        genesis.validators[NEWCOMER].stake -= 1;
        let config = &mut genesis.configuration;
        (config.max_validators, config.stake_per_extra_approval) = (10, STAKE);
        (config.needed_approvals, config.group_size, config.min_modulo_samples) = (1, 1, 1);
    });
    let abstains = || {
        Changes::new()
            .intercept::<GrandpaMessage, _>(|_| |_| Verdict::Drop)
            .intercept_from::<GrandpaMessage, NetworkMessage, _>(|_| |_| Verdict::Drop)
    };
    let simulation = FAULTY.into_iter().fold(simulation, |it, node| it.change(node, abstains()));
    play(&simulation, async |network| {
        FAULTY.into_iter().for_each(|node| network.mark_faulty(node));
        let author = FAULTY[0];
        network.wiring(author).unwrap().edges().record.halt("the script signs for this node");
        network.run_slots(4).await;
        network.crash(GONE);
        govern(network, [Call::ForceChill { account: AccountId::development(GONE) }]).await;
        network.run_slots(40).await;

        let stalled = network.finalized(0).number;
        // With a third approval, the last resort would do.
        let (parent, candidate) = lowest_inclusion(network, 2).await.unwrap();
        let ([epoch, _], keys) = (epochs(network, author, parent.hash()), keystore(author));
        let mut slots = PreDigest::of(&parent).unwrap().slot().0 + 1..current_slot(network).0;
        let (claim, _) = slots.find_map(|slot| epoch.claim(Slot(slot), &keys)).unwrap();
        let (included_at, calls) = (parent.number, false_report(network, author, candidate, 1));
        let block = forge(network, (author, author), parent, (&claim, 0), calls).await;
        plant(network, author, &block).await;

        network.run_slots(65).await;
        assert!(context(network).await.session.index.0 >= 2);
        assert!(push(network, author, NEWCOMER, block));
        let force = Call::ForceGrandpaChange { delay: 2, last_finalized: stalled };
        govern(network, [force]).await;
        network.run_slots(1).await;
        let reports = |node| network.metric(node, "baton_approval_escalations_total", &[("cause", "report")]);
        assert_eq!([0, NEWCOMER].map(reports), [0.0, 1.0]);
        within!(network, 120, network.finalized(0).number > included_at);
    });
}
