//! Peers that lie about their chains, answer slowly, or send what nobody has sealed.

use super::{ancestry, builds_on, current_slot, import, key, push, simulation};
use crate::support::{SLOT, play, within};
use baton::{
    Changes, Verdict,
    messages::{
        BlockOrigin, ChainMessage, ImportError, NetworkMessage, SyncMessage,
        wire::{ChainStatus, JustifiedBlock, Notice},
    },
    primitives::{
        Block, BlockId, Hash, Header, Slot, aura,
        authoring::Authoring,
        babe::{self, PreDigest},
    },
    sim::{Network, Role},
    store::Blocks,
};
use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

pub(super) fn claims(lie: impl Fn(&mut ChainStatus) + Copy + Send + Sync + 'static) -> Changes {
    Changes::new().intercept_from::<SyncMessage, NetworkMessage, _>(move |_| {
        move |mut message| {
            if let NetworkMessage::Notify(_, Notice::ChainStatus(status)) = &mut message {
                lie(status);
            }
            Verdict::Pass(message)
        }
    })
}

fn claims_a_better_block(tag: u8) -> Changes {
    claims(move |status| status.best = BlockId { hash: Hash([tag; 32]), number: status.best.number + 1 })
}

/// Answers after 20 s, with the one next block, and likewise with justifications.
fn drips(asked: &Arc<AtomicUsize>) -> Changes {
    const DELAY: Duration = Duration::from_secs(20);
    let asked = asked.clone();
    Changes::new().intercept(move |wiring| {
        let (asked, blocks) = (asked.clone(), Blocks::new(&wiring.edges().disk));
        move |message| match message {
            ChainMessage::BlocksRequest(mut incoming) => {
                asked.fetch_add(1, Relaxed);
                let shared = |it: &&BlockId| blocks.final_hash(it.number).unwrap() == Some(it.hash);
                let have = incoming.request.locator.iter().filter(shared).map(|it| it.number).max();
                if let Some(next) = blocks.final_hash(have.unwrap_or(0) + 1).unwrap() {
                    incoming.request.head = next;
                }
                Verdict::Delay(ChainMessage::BlocksRequest(incoming), DELAY)
            }
            ChainMessage::JustificationRequest(_) => Verdict::Delay(message, DELAY),
            other => Verdict::Pass(other),
        }
    })
}

pub(super) fn add_guest(network: &Network, changes: Changes) -> usize {
    let guest = network.add(Role::Follower, changes);
    network.mark_faulty(guest);
    network.start(guest);
    guest
}

/// A block that claims a slot that has not begun, and that is not its claimant's.
fn early_forgery(network: &Network, parent: BlockId, tag: u8) -> Arc<Block> {
    let claim = PreDigest::SecondaryPlain { authority_index: 0, slot: Slot(current_slot(network).0 + 8) };
    let mut header = Header {
        parent_hash: parent.hash,
        number: parent.number + 1,
        state_root: Hash([tag; 32]),
        digest: vec![claim.to_item()],
        ..Header::default()
    };
    babe::seal(&mut header, &key(99));
    Arc::new(Block { header, extrinsics: Vec::new() })
}

#[test]
fn a_guest_that_answers_with_blocks_that_we_have_does_not_stop_authoring() {
    let asked = Arc::new(AtomicUsize::new(0));
    let counter = asked.clone();
    let liar = claims_a_better_block(7).intercept(move |wiring| {
        let (asked, blocks) = (counter.clone(), Blocks::new(&wiring.edges().disk));
        move |message| {
            let ChainMessage::BlocksRequest(incoming) = message else { return Verdict::Pass(message) };
            asked.fetch_add(1, Relaxed);
            let best = blocks.block(&blocks.best().unwrap().unwrap().hash).unwrap();
            let down = std::iter::successors(best, |it| blocks.block(&it.header.parent_hash).unwrap());
            let mut batch: Vec<_> =
                down.take(9).map(|block| JustifiedBlock { block, justification: None }).collect();
            batch.reverse();
            incoming.respond(&batch);
            Verdict::Drop
        }
    });
    play(&simulation(7, |_| {}), async |network| {
        network.run_slots(15).await;
        add_guest(network, liar);
        network.run_slots(5).await;
        let before = network.best(0).number;
        network.run_slots(40).await;
        assert!(asked.load(Relaxed) > 20, "the liar was hardly asked");
        assert!(network.finalized(0).number >= before + 38, "from {before} to {}", network.finalized(0));
    });
}

#[test]
fn validators_that_drip_blocks_do_not_keep_a_restarted_node_behind() {
    let asked = Arc::new(AtomicUsize::new(0));
    play(&simulation(7, |_| {}), async |network| {
        // Anyone can grind a low node key.
        let mut nodes: Vec<_> = (0..7).collect();
        nodes.sort_by_key(|node| network.peer(*node));
        let (slow, honest, victim) = (&nodes[..2], &nodes[2..6], nodes[6]);
        for &node in slow {
            network.mark_faulty(node);
            network.crash(node);
            network.set_changes(node, drips(&asked));
            network.start(node);
        }
        network.run_slots(8).await;
        network.crash(victim);
        network.run_slots(120).await;
        // They are the first that it hears from.
        honest.iter().for_each(|node| network.cut(victim, *node));
        asked.store(0, Relaxed);
        network.start(victim);
        within!(network, 10, asked.load(Relaxed) > 0);
        network.heal();
        within!(network, 8, network.finalized(victim).number + 2 >= network.finalized(honest[0]).number);
    });
}

#[test]
fn guests_that_drip_and_push_unsigned_early_headers_stop_neither_sync_nor_finality() {
    const VICTIM: usize = 3;
    let asked = Arc::new(AtomicUsize::new(0));
    play(&simulation(4, |_| {}), async |network| {
        let guests: Vec<_> =
            (0..6).map(|tag| add_guest(network, claims_a_better_block(tag).and(drips(&asked)))).collect();
        network.run_slots(8).await;
        network.crash(VICTIM);
        network.run_slots(30).await;
        network.start(VICTIM);
        let (before, mut pushed) = (network.best(0).number, 0);
        for slot in 0..20 {
            // With a parent that nobody knows, a forgery does not even get its sender banned.
            let parent = BlockId { hash: Hash([slot; 32]), number: network.best(0).number };
            for (guest, node, tag) in guests.iter().flat_map(|&it| (0..16).map(move |tag| (it, tag % 4, tag)))
            {
                let forgery = early_forgery(network, parent, (guest * 16 + tag) as u8);
                pushed += usize::from(push(network, guest, node, forgery));
            }
            network.run_slots(1).await;
        }
        assert!(pushed > 1000 && asked.load(Relaxed) > 20, "{pushed} were pushed, and {asked:?} asked for");
        assert!((0..4).all(|node| network.finalized(node).number >= before + 15), "{:?}", network.lag());
    });
}

#[test]
fn an_authority_that_always_has_a_request_open_does_not_keep_a_node_from_its_guests() {
    const VICTIM: usize = 2;
    const LIAR: usize = 3;
    const INVENTED: BlockId = BlockId { hash: Hash([7; 32]), number: 1_000_000 };
    let liar = claims(|status| status.best = INVENTED).intercept(|_| {
        |message| match message {
            ChainMessage::BlocksRequest(_) => Verdict::Delay(message, SLOT / 10),
            other => Verdict::Pass(other),
        }
    });
    // A real block of its own would name another parent.
    let liar = liar.intercept(|_| {
        |message| match message {
            SyncMessage::Authored(_) => Verdict::Drop,
            other => Verdict::Pass(other),
        }
    });
    // No vote or justification names a block here, so only downloads bring the chain.
    let simulation = simulation(4, |it| (it.authoring, it.grandpa) = (Authoring::Aura, false));
    play(&simulation.change(LIAR, liar), async |network| {
        network.mark_faulty(LIAR);
        network.run_slots(4).await;
        network.crash(VICTIM);
        network.run_slots(40).await;
        // The guest is level before the two meet, or the victim would follow it up the chain.
        let guest = network.add(Role::Follower, Changes::new());
        (0..VICTIM).chain([guest]).for_each(|honest| network.cut(VICTIM, honest));
        network.start(guest);
        network.start(VICTIM);
        // An empty answer for the parent of a pushed block earns no rest.
        let header = Header {
            parent_hash: INVENTED.hash,
            number: INVENTED.number + 1,
            digest: vec![aura::pre_digest(current_slot(network))],
            ..Header::default()
        };
        let orphan = Arc::new(Block { header, extrinsics: Vec::new() });
        let push_for = async |slots| {
            for _ in 0..slots * 20 {
                push(network, LIAR, VICTIM, orphan.clone());
                tokio::time::sleep(SLOT / 20).await;
            }
        };
        push_for(8).await;
        let tip = network.best(0);
        assert!(network.best(VICTIM).number + 16 < tip.number, "the victim is not far behind");
        network.heal();
        (0..VICTIM).for_each(|honest| network.cut(VICTIM, honest));
        push_for(16).await;
        assert!(builds_on(network, VICTIM, tip), "it is still at {}", network.best(VICTIM));
    });
}

#[test]
fn a_block_waits_for_its_slot_only_with_a_true_seal_and_its_own_body() {
    const SLOW: usize = 3;
    play(&simulation(4, |_| {}), async |network| {
        network.run_slots(6).await;
        let forgery = early_forgery(network, network.best(0), 0);
        let refusal = import(network, 0, &forgery, BlockOrigin::Announced).await;
        assert!(matches!(refusal, Err(ImportError::Invalid(_))), "{refusal:?}");

        let parent = network.best(SLOW);
        network.partition(&[SLOW], false);
        network.set_clock_offset(SLOW, -6 * SLOT.as_millis() as i64);
        let child =
            || ancestry(network, 0, network.best(0)).into_iter().find(|it| it.parent_hash == parent.hash);
        within!(network, 5, child().is_some());
        let gutted = Arc::new(Block { header: child().unwrap(), extrinsics: Vec::new() });
        let refusal = import(network, SLOW, &gutted, BlockOrigin::Announced).await;
        assert!(
            matches!(&refusal, Err(ImportError::Invalid(reason)) if reason.contains("body")),
            "{refusal:?}"
        );
    });
}

#[test]
fn a_claim_of_finality_that_nobody_has_does_not_keep_a_new_node_warping() {
    const LIAR: usize = 3;
    let liar = claims(|status| status.finalized.number += 1_000_000);
    play(&simulation(4, |_| {}).change(LIAR, liar), async |network| {
        network.mark_faulty(LIAR);
        within!(network, 60, network.finalized(0).number >= 40);
        // Of the two authorities that it reaches, the liar has the median.
        let newcomer = network.add(Role::WarpFollower, Changes::new());
        (1..3).for_each(|honest| network.cut(newcomer, honest));
        network.start(newcomer);
        within!(network, 40, network.finalized(newcomer).number >= 40);
        assert!(network.metric(newcomer, "baton_warp_trie_nodes_total", &[]) > 0.0);
    });
}
