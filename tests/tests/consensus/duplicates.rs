//! An author with two blocks in one slot. Seven validators: three votes are 43%, and four confirm.

use crate::support::{Switch, chain, change_each, count, play, simulation, within};
use baton::{
    Changes, Verdict,
    messages::{
        BlockOrigin, ChainMessage, GrandpaMessage, NetworkMessage, Reply, SyncMessage,
        wire::{Gossip, JustifiedBlock},
    },
    primitives::{
        Block, BlockId, Timestamp,
        babe::{self, PreDigest},
        crypto::{development_uri, sr25519::Pair},
        runtime::BlockRequest,
    },
    sim::Network,
};
use std::{sync::Arc, time::Duration};

const PATIENCE: Duration = Duration::from_secs(60);

/// Another block by the same author for the same slot.
async fn twin_of(network: &Network, block: BlockId) -> Arc<Block> {
    let header = network.header(0, block.hash).unwrap();
    let claim = PreDigest::of(&header).unwrap();
    let request = Box::new(BlockRequest {
        parent: network.header(0, header.parent_hash).unwrap(),
        pre_digests: vec![claim.to_item()],
        timestamp: Timestamp(claim.slot().start(network.chain().slot_duration).0 + 1),
        parachains: Default::default(),
        transactions: Vec::new(),
    });
    let built =
        network.wiring(0).unwrap().sender().ask(PATIENCE, |reply| ChainMessage::Build { request, reply });
    let (mut twin, author) = (built.await.unwrap().unwrap(), claim.authority_index() as usize);
    babe::seal(&mut twin.header, &Pair::from_uri(&development_uri(author).parse().unwrap()));
    network.mark_faulty(author);
    Arc::new(twin)
}

/// Shows a block to one node that is not its author.
fn reveal(network: &Network, block: Arc<Block>) {
    let witness = usize::from(PreDigest::of(&block.header).unwrap().authority_index() == 0);
    let import = ChainMessage::Import { block, origin: BlockOrigin::Announced, reply: Reply::channel().0 };
    network.wiring(witness).unwrap().sender().send(import);
}

fn builds_on(network: &Network, node: usize, block: BlockId) -> bool {
    chain(network, node, network.best(node)).iter().any(|header| header.id() == block)
}

fn is_vote(message: &NetworkMessage) -> bool {
    matches!(message, NetworkMessage::Publish(gossip) if matches!(gossip.first(), Some(Gossip::Vote(_))))
}

/// Lets only the first `voters` be heard, and returns a block that they have voted for and that has descendants.
fn with_votes_of(voters: usize, script: impl AsyncFnOnce(&Network, BlockId, &Switch)) {
    let mute = Switch::new(true);
    let simulation =
        change_each(simulation(7, 0), voters..7, &mute.drops::<GrandpaMessage, NetworkMessage>(is_vote));
    play(&simulation, async |network| {
        within!(network, 20, network.best(0).number >= 4);
        let voted = chain(network, 0, network.best(0))[0].id();
        assert_eq!(network.finalized(0).number, 0);
        script(network, voted, &mute).await;
    });
}

#[test]
fn an_unconfirmed_duplicate_takes_both_versions_and_their_descendants_out_of_fork_choice() {
    with_votes_of(2, async |network, block, mute| {
        let twin = twin_of(network, block).await;
        let twin_id = twin.header.id();
        reveal(network, twin);
        within!(network, 2, (0..7).all(|node| count(network, node, "baton_duplicate_excluded_blocks") == 2));
        network.run_slots(3).await;
        for node in 0..7 {
            assert!(
                network.best(node).number > 0
                    && !builds_on(network, node, block)
                    && !builds_on(network, node, twin_id)
            );
        }
        mute.set(false);
        for node in 2..7 {
            network.crash(node);
            network.start(node);
        }
        network.expect_progress(30).await;
        within!(network, 5, (0..7).all(|node| count(network, node, "baton_duplicate_proofs") == 0));
    });
}

#[test]
fn a_duplicate_revealed_late_cannot_undo_a_confirmed_chain() {
    with_votes_of(4, async |network, block, _| {
        let tip = network.best(0);
        reveal(network, twin_of(network, block).await);
        within!(network, 2, (0..7).all(|node| count(network, node, "baton_duplicate_proofs") == 1));
        network.run_slots(3).await;
        for node in 0..7 {
            assert_eq!(count(network, node, "baton_duplicate_excluded_blocks"), 1);
            assert!(builds_on(network, node, tip) && network.best(node).number > tip.number);
        }
    });
}

#[test]
fn a_node_with_the_wrong_version_fetches_the_confirmed_one_despite_lying_repairers() {
    // The last node is never sent or told of a block, so it has only what it asks for by hash.
    let deaf = Changes::new().intercept(|_| {
        |message| match message {
            SyncMessage::Block(_) | SyncMessage::Status(_) => Verdict::Drop,
            other => Verdict::Pass(other),
        }
    });
    let lies = Arc::new(std::sync::Mutex::new((None::<Arc<Block>>, 0)));
    let told = lies.clone();
    let liar = Changes::new().intercept(move |_| {
        let told = told.clone();
        move |message| match message {
            ChainMessage::BlocksRequest(incoming) => {
                let (wrong, count) = &mut *told.lock().unwrap();
                *count += usize::from(wrong.is_some());
                incoming.respond(
                    &wrong
                        .iter()
                        .map(|it| JustifiedBlock { block: (**it).clone(), justification: None })
                        .collect(),
                );
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    });
    let (mute, blocked) = (Switch::new(true), Switch::new(true));
    let simulation =
        change_each(simulation(7, 0), 4..7, &mute.drops::<GrandpaMessage, NetworkMessage>(is_vote));
    play(&change_each(simulation, 1..7, &liar), async |network| {
        let no_fetch = blocked.drops::<GrandpaMessage, SyncMessage>(|_| true);
        let late = network.add(baton::sim::Role::Follower, deaf.and(no_fetch));
        network.start(late);
        within!(network, 20, network.best(0).number >= 2);
        let block = chain(network, 0, network.best(0))[0].id();
        let wrong = twin_of(network, block).await;
        lies.lock().unwrap().0 = Some(wrong.clone());
        let import = ChainMessage::Import {
            block: wrong.clone(),
            origin: BlockOrigin::Announced,
            reply: Reply::channel().0,
        };
        network.wiring(late).unwrap().sender().send(import);
        within!(network, 1, network.header(late, wrong.header.hash()).is_some());
        assert_eq!(network.header(late, block.hash), None);
        reveal(network, wrong);
        within!(network, 20, network.best(late) == block);
        assert_eq!(count(network, late, "baton_duplicate_excluded_blocks"), 1);
        assert!(lies.lock().unwrap().1 > 0, "no liar was asked");
    });
}
