//! Sealed blocks that fail only once they have been executed, sent again and again under new node keys.

use super::{ancestry, current_slot, forge, import, key, simulation};
use crate::{
    support::{SLOT, epochs, keystore, play, within},
    voting::scripted_voter,
};
use baton::{
    Changes,
    messages::{BlockOrigin, ChainMessage, ImportError, Received, SyncMessage},
    primitives::{
        Block, Extrinsic, Hash, Header, Slot,
        babe::{self, PreDigest},
        crypto::ed25519::Public,
        trie::Layout,
    },
    runtime::query,
    sim::{Network, Role},
    store::Blocks,
};
use std::sync::Arc;

const FAULTY: usize = 3;
const PLACES_FOR_GUESTS: usize = 8;
/// A block then takes a quarter of a slot to execute, as a full one can.
const SLOWDOWN: u32 = 60;

/// Children of `parent` with a wrong state root, each in another of the faulty author's past slots.
async fn invalid_children(network: &Network, parent: &Header) -> Vec<Arc<Block>> {
    let ([epoch, _], keys) = (epochs(network, 0, parent.hash()), keystore(FAULTY));
    let slots = (PreDigest::of(parent).unwrap().slot().0 + 1..current_slot(network).0).map(Slot);
    let mut blocks = Vec::new();
    for (claim, _) in slots.filter_map(|slot| epoch.claim(slot, &keys)).take(PLACES_FOR_GUESTS) {
        let valid = forge(network, (0, FAULTY), parent.clone(), (&claim, 0), Vec::new()).await;
        let mut header = valid.header.split_seal(babe::ENGINE).unwrap().0;
        header.state_root = Hash([1; 32]);
        babe::seal(&mut header, &key(FAULTY));
        blocks.push(Arc::new(Block { header, extrinsics: valid.extrinsics.clone() }));
    }
    blocks
}

/// Each push comes from a new stranger, as a real one is banned after three. The author seals further blocks when the
/// victim's finality has passed these, until it is slashed for them: the runtime builds nothing for a disabled author.
async fn keep_pushing(network: &Network, victim: usize, false_body: Option<Vec<Extrinsic>>) {
    let mut blocks = invalid_children(network, &first_block(network)).await;
    for count in 0u32.. {
        if network.finalized(victim).number >= blocks[0].header.number {
            let parent = network.header(victim, network.best(victim).hash).unwrap();
            if query::summary(&network.state(victim, parent.hash()).unwrap()).unwrap().slashed.is_empty() {
                blocks = Some(invalid_children(network, &parent).await)
                    .filter(|it| !it.is_empty())
                    .unwrap_or(blocks);
            }
        }
        let mut message = blocks[count as usize % blocks.len()].clone();
        if let Some(extrinsics) = false_body.clone() {
            message = Arc::new(Block { header: message.header.clone(), extrinsics });
        }
        let received = Received { peer: Public(Hash::of_encoded(&count).0), message };
        network.wiring(victim).unwrap().sender().send(SyncMessage::Block(received));
        tokio::time::sleep(SLOT / 60).await;
    }
}

fn first_block(network: &Network) -> Header {
    ancestry(network, 0, network.finalized(0)).into_iter().find(|header| header.number == 1).unwrap()
}

fn catches_up_despite_pushes(false_body: Option<Vec<Extrinsic>>, refusals: f64) {
    play(&simulation(4, |_| {}).change(FAULTY, scripted_voter(&Arc::default())), async |network| {
        network.mark_faulty(FAULTY);
        network.run_slots(60).await;
        let victim = network.add(Role::Follower, Changes::new());
        network.start(victim);
        network.set_slowdown(victim, SLOWDOWN);
        let catch_up = async {
            within!(network, 150, network.best(victim).number + 2 >= network.best(0).number);
        };
        tokio::select! {
            biased;
            () = catch_up => {}
            () = keep_pushing(network, victim, false_body.clone()) => {}
        }
        let faults = [("reason", "invalid_block"), ("severity", "malicious")];
        assert!(network.metric(victim, "baton_network_peer_faults_total", &faults) > refusals);
    });
}

#[test]
fn strangers_that_repeat_an_authors_invalid_blocks_do_not_keep_a_node_behind() {
    catches_up_despite_pushes(None, 100.0);
}

/// The simulator charges for a job whatever its size, so the body need not be as long as a block's may be.
#[test]
fn strangers_that_send_long_false_bodies_do_not_keep_a_node_behind() {
    catches_up_despite_pushes(Some(vec![Extrinsic(Vec::new().into()); 4_200]), 30.0);
}

#[test]
fn a_false_body_is_not_executed_and_does_not_keep_the_true_one_out() {
    play(&simulation(4, |_| {}), async |network| {
        within!(network, 20, network.finalized(0).number >= 1);
        let stored = Blocks::new(&network.disk(0).open());
        let block = Arc::new(stored.block(&first_block(network).hash()).unwrap().unwrap());
        let node = network.add(Role::Follower, Changes::new());
        network.partition(&[node], false);
        network.start(node);
        for (added, reason) in [
            (1, "its body is not the one that its header names"),
            (1 << 13, "its body is not the one that its header names"),
            (1 << 16, "its body has too many extrinsics"),
        ] {
            let mut padded = Block::clone(&block);
            padded.extrinsics.extend(vec![Extrinsic(Vec::new().into()); added]);
            let refusal = import(network, node, &Arc::new(padded), BlockOrigin::Announced).await;
            assert_eq!(refusal, Err(ImportError::Invalid(reason.into())));
        }
        assert_eq!(import(network, node, &block, BlockOrigin::Announced).await, Ok(()));
    });
}

/// A true one comes back from its check, and goes on to the runtime.
#[test]
fn a_long_body_that_its_header_names_is_executed() {
    play(&simulation(4, |_| {}), async |network| {
        network.mark_faulty(FAULTY);
        network.run_slots(30).await;
        let node = network.add(Role::Follower, Changes::new());
        network.partition(&[node], false);
        network.start(node);
        let first =
            Blocks::new(&network.disk(0).open()).block(&first_block(network).hash()).unwrap().unwrap();
        assert_eq!(import(network, node, &Arc::new(first.clone()), BlockOrigin::Announced).await, Ok(()));
        let child = invalid_children(network, &first.header).await.remove(0);
        let extrinsics = vec![Extrinsic(Vec::new().into()); 1 << 13];
        let mut header = child.header.split_seal(babe::ENGINE).unwrap().0;
        header.extrinsics_root = Block::extrinsics_root(&extrinsics, Layout::V1);
        babe::seal(&mut header, &key(FAULTY));
        let long = Arc::new(Block { header, extrinsics });
        assert!(import(network, node, &long, BlockOrigin::Announced).await.is_err());
        let again = import(network, node, &long, BlockOrigin::Announced).await;
        assert_eq!(again, Err(ImportError::Invalid("the runtime has rejected it before".into())));
    });
}

#[test]
fn an_early_block_with_countless_extrinsics_is_refused_without_their_root() {
    play(&simulation(4, |_| {}), async |network| {
        network.run_slots(2).await;
        let claim = || {
            let [epoch, _] = epochs(network, 0, network.best(0).hash);
            epoch.claim(Slot(current_slot(network).0 + 4), &keystore(FAULTY))
        };
        within!(network, 60, claim().is_some());
        network.mark_faulty(FAULTY);
        let parent = network.header(0, network.best(0).hash).unwrap();
        let early = forge(network, (0, FAULTY), parent, (&claim().unwrap().0, 0), Vec::new()).await;
        let extrinsics = vec![Extrinsic(Vec::new().into()); 1 << 20];
        let padded = Arc::new(Block { header: early.header.clone(), extrinsics });
        let refusal = import(network, 0, &padded, BlockOrigin::Announced).await;
        assert_eq!(refusal, Err(ImportError::Invalid("its body has too many extrinsics".into())));
    });
}

#[test]
fn the_import_queue_has_room_for_all_of_syncs_places() {
    play(&simulation(4, |_| {}), async |network| {
        within!(network, 20, network.finalized(0).number >= 1);
        let stored = Blocks::new(&network.disk(0).open());
        let block = Arc::new(stored.block(&first_block(network).hash()).unwrap().unwrap());
        let node = network.add(Role::Follower, Changes::new());
        network.partition(&[node], false);
        network.start(node);
        let (chain, origin) = (network.wiring(node).unwrap().sender(), BlockOrigin::Announced);
        let offer = |_| chain.ask(SLOT, |reply| ChainMessage::Import { block: block.clone(), origin, reply });
        for offered in Vec::from_iter((0..92).map(offer)) {
            assert_eq!(offered.await, Ok(Ok(())));
        }
    });
}
