//! False reports in blocks that never become final, and so cost nothing.

use super::*;
use crate::{
    relay::{current_slot, forge, plant, push},
    support::{keystore, play},
};
use baton::{
    Changes, Misbehaviour, Verdict,
    messages::ChainMessage,
    primitives::{
        Header,
        babe::PreDigest,
        parachain::{CandidateHash, CandidateReport, Complaint},
    },
};
use std::collections::VecDeque;

const STAKE: u64 = 1_000_000;
const REPORTER: usize = 20;

/// Node 0's lowest unfinalized block that includes a candidate.
async fn lowest_inclusion(network: &Network) -> Option<(Header, CandidateHash)> {
    let parent = |child: &Header| network.header(0, child.parent_hash);
    let chain = std::iter::successors(network.header(0, network.best(0).hash), parent);
    let chain: Vec<_> = chain.take_while(|it| it.number > network.finalized(0).number).collect();
    for header in chain.into_iter().rev() {
        let (runtime, at) = (network.wiring(0).unwrap().sender(), header.hash());
        let context = runtime.ask(SLOT, |reply| RuntimeApiMessage::Context { at, reply }).await;
        if let Some(placed) = context.unwrap().unwrap().included.pop() {
            return Some((header, placed.receipt.hash()));
        }
    }
    None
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
            let Some((parent, candidate)) = lowest_inclusion(network).await else { continue };
            let included_in = PreDigest::of(&parent).unwrap().slot();
            longest_wait = longest_wait.max(now.0 - included_in.0);
            saved.retain(|claim| claim.slot() > included_in);
            let Some(claim) = saved.pop_front_if(|_| now.0 >= last_report + 5) else { continue };
            demand = if target.replace(candidate) == Some(candidate) { demand + 1 } else { 1 };
            last_report = now.0;

            let (amount, genesis) = (demand * STAKE, network.chain().genesis);
            let report =
                CandidateReport { session: SessionIndex(0), candidate, complaint: Complaint::Unavailable };
            let funding = Call::Transfer { to: AccountId::development(REPORTER), amount: amount + STAKE };
            let calls = vec![
                funding.sign(&key(6), 0, genesis),
                Call::Bond { amount }.sign(&key(REPORTER), 0, genesis),
                Call::Report { report }.sign(&key(REPORTER), 1, genesis),
            ];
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
