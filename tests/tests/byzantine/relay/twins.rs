//! An author with any number of blocks for one slot.

use super::{
    ancestry, author_of, blocks_of, build, builds_on, forge, import, key, mute_voter, plant, push,
    simulation, twin_of,
};
use crate::support::{SLOT, play, within};
use baton::{
    Changes, Verdict,
    messages::{
        BlockOrigin, ChainMessage, GrandpaMessage, ImportError, SyncMessage, Vouched, Vouching,
        wire::MAX_BLOCKS_PER_RESPONSE,
    },
    primitives::{
        Block, BlockId, DigestItem, Hash, Header, Timestamp,
        babe::{self, PreDigest},
        crypto::ed25519,
        pow,
    },
    sim::{Network, Role, Simulation},
    store::Blocks,
};
use std::{sync::Arc, time::Duration};

const FAULTY: usize = 3;
const BARRED: &str = "baton_barred_blocks_total";

fn without_votes(validators: usize) -> Simulation {
    (0..validators).fold(simulation(validators, |_| {}), |it, node| it.change(node, mute_voter()))
}

/// Has `victim` ask the faulty node for a block, by pushing a child that nobody has sealed.
async fn mention(network: &Network, victim: usize, block: &Header) {
    let header = Header { parent_hash: block.hash(), number: block.number + 1, ..block.clone() };
    push(network, FAULTY, victim, Arc::new(Block { header, extrinsics: Vec::new() }));
    tokio::time::sleep(Duration::from_millis(500)).await;
}

#[test]
fn versions_of_an_old_block_do_not_keep_a_restarted_validator_listening() {
    const RESTARTED: usize = 2;
    play(&simulation(4, |_| {}).change(FAULTY, mute_voter()), async |network| {
        network.mark_faulty(FAULTY);
        network.run_slots(8).await;
        network.stop(RESTARTED).await;
        within!(network, 60, blocks_of(network, FAULTY).len() >= 3);
        let (old, before) = (blocks_of(network, FAULTY), network.finalized(0).number);
        network.start(RESTARTED);
        let mut taken = 0;
        // Each of its blocks has room for two more versions, which would last for six slots.
        for variant in 1..=6 {
            network.run_slots(1).await;
            let old = &old[variant as usize % 3];
            if network.finalized(FAULTY).number == before {
                let twin = twin_of(network, FAULTY, old, variant).await;
                plant(network, FAULTY, &twin).await;
                mention(network, RESTARTED, &twin.header).await;
                taken += usize::from(network.header(RESTARTED, twin.header.hash()).is_some());
            }
        }
        assert!(taken > 0, "no version arrived");
        assert_eq!(network.wiring(RESTARTED).unwrap().edges().record.may_sign(), Ok(()));
        network.expect_progress(20).await;
    });
}

#[test]
fn neither_children_of_its_own_nor_a_restart_get_an_author_past_the_bound() {
    play(&without_votes(4), async |network| {
        network.mark_faulty(FAULTY);
        within!(network, 80, blocks_of(network, FAULTY).len() >= 2);
        let mut own = blocks_of(network, FAULTY);
        let (old, later) = (own.pop().unwrap(), own.pop().unwrap());
        network.run_slots(10).await;
        let mut stored = [1, 1];
        for variant in 1..=16 {
            if variant == 10 {
                network.stop(0).await;
                network.start(0);
                network.run_slots(3).await;
            }
            let twin = twin_of(network, FAULTY, &old, variant).await;
            plant(network, FAULTY, &twin).await;
            let claim = PreDigest::of(&later).unwrap();
            let child = forge(network, (FAULTY, FAULTY), twin.header.clone(), (&claim, 0), Vec::new()).await;
            plant(network, FAULTY, &child).await;
            mention(network, 0, &twin.header).await;
            mention(network, 0, &child.header).await;
            network.run_slots(1).await;
            for (count, block) in stored.iter_mut().zip([twin, child]) {
                *count += usize::from(network.header(0, block.header.hash()).is_some());
            }
        }
        assert_eq!(stored, [3, 3]);
        assert!(network.metric(0, BARRED, &[]) > 0.0);
    });
}

/// Gives a new node three other versions of block 1, so that it has no room for the one that the network builds on.
async fn misled_follower(network: &Network, changes: Changes) -> usize {
    let first = ancestry(network, 0, network.best(0)).into_iter().find(|header| header.number == 1).unwrap();
    network.mark_faulty(author_of(&first));
    let follower = network.add(Role::Follower, changes);
    network.partition(&[follower], false);
    network.start(follower);
    for variant in 1..=3 {
        let twin = twin_of(network, follower, &first, variant).await;
        import(network, follower, &twin, BlockOrigin::Announced).await.unwrap();
    }
    network.heal();
    follower
}

#[test]
fn a_node_without_room_for_the_version_that_others_build_on_follows_them() {
    play(&without_votes(4), async |network| {
        network.run_slots(20).await;
        let (tip, follower) = (network.best(0), misled_follower(network, Changes::new()).await);
        within!(network, 5, builds_on(network, follower, tip));
        assert!(network.metric(follower, BARRED, &[]) > 0.0);
    });
}

#[test]
fn a_voted_block_is_fetched_from_any_peer_past_the_bound_and_despite_invented_ones() {
    const HOLDER: usize = 2;
    // The follower hears of no block, so it has only what it is told to fetch.
    let deaf = Changes::new()
        .intercept(|_| {
            |message| match message {
                SyncMessage::Block(_) | SyncMessage::Status(_) => Verdict::Drop,
                other => Verdict::Pass(other),
            }
        })
        .intercept_from::<GrandpaMessage, SyncMessage, _>(|_| |_| Verdict::Drop);
    play(&without_votes(4), async |network| {
        network.run_slots(2).await;
        let own_blocks = || {
            let chain: Vec<_> = ancestry(network, 0, network.best(0)).into_iter().rev().skip(1).collect();
            chain.iter().filter(|it| author_of(it) == author_of(&chain[0])).cloned().collect::<Vec<_>>()
        };
        // Its author alone builds on the fourth version, and the voted block is more than one response away.
        while own_blocks().len() <= MAX_BLOCKS_PER_RESPONSE + 1 {
            network.run_slots(20).await;
        }
        let own = own_blocks();
        let follower = misled_follower(network, deaf).await;
        let mut voted = twin_of(network, HOLDER, &own[0], 4).await;
        plant(network, HOLDER, &voted).await;
        for header in &own[1..] {
            let (claim, parent) = (PreDigest::of(header).unwrap(), voted.header.clone());
            voted = forge(network, (HOLDER, author_of(header)), parent, (&claim, 0), Vec::new()).await;
            plant(network, HOLDER, &voted).await;
        }
        network.run_slots(3).await;
        let (sync, from) = (network.wiring(follower).unwrap().sender(), network.peer(0));
        let wish = |block, voter| {
            sync.send(SyncMessage::FetchVoted { block, from, voter: ed25519::Public([voter; 32]) })
        };
        wish(voted.header.id(), 1);
        for number in 1..200 {
            wish(BlockId { hash: Hash([number as u8; 32]), number }, 2);
        }
        within!(network, 3, network.header(follower, voted.header.hash()).is_some());
        assert!(network.metric(follower, BARRED, &[]) > 0.0);
    });
}

#[test]
fn a_header_too_large_for_a_proof_is_refused_before_any_runtime_sees_it() {
    play(&without_votes(4), async |network| {
        within!(network, 40, !blocks_of(network, FAULTY).is_empty());
        network.mark_faulty(FAULTY);
        let header = blocks_of(network, FAULTY).remove(0);
        let (claim, parent) =
            (PreDigest::of(&header).unwrap(), network.header(0, header.parent_hash).unwrap());
        let time = claim.slot().start(SLOT);
        let mut block = build(network, 0, parent, (claim.to_item(), time), Vec::new()).await;
        block.header.digest.insert(1, DigestItem::PreRuntime(*b"junk", vec![0; 3 << 20]));
        babe::seal(&mut block.header, &key(FAULTY));
        let block = Arc::new(block);
        assert_eq!(
            import(network, 0, &block, BlockOrigin::Announced).await,
            Err(ImportError::TooManyEquivocations)
        );
    });
}

#[test]
fn a_future_time_in_another_engines_digest_does_not_keep_a_node_from_the_final_version() {
    let marks_its_blocks = Changes::new().intercept(|_| {
        |mut message| {
            if let ChainMessage::Build { request, .. } = &mut message {
                request.pre_digests.push(pow::pre_digest(Timestamp(u64::MAX / 2)));
            }
            Verdict::Pass(message)
        }
    });
    play(&simulation(4, |_| {}).change(FAULTY, marks_its_blocks), async |network| {
        network.mark_faulty(FAULTY);
        let finalized = || ancestry(network, 0, network.finalized(0)).into_iter().rev().skip(1);
        within!(network, 60, finalized().any(|header| author_of(&header) == FAULTY));
        let follower = network.add(Role::Follower, Changes::new());
        network.partition(&[follower], false);
        network.start(follower);
        let stored = Blocks::new(&network.disk(0).open());
        for header in finalized().take_while(|header| author_of(header) != FAULTY) {
            plant(network, follower, &Arc::new(stored.block(&header.hash()).unwrap().unwrap())).await;
        }
        let marked = finalized().find(|header| author_of(header) == FAULTY).unwrap();
        for variant in 1..=3 {
            let twin = twin_of(network, follower, &marked, variant).await;
            import(network, follower, &twin, BlockOrigin::Announced).await.unwrap();
        }
        network.heal();
        within!(network, 20, network.finalized(follower).number >= marked.number);
    });
}

/// Whether a fork outweighs the best chain differs from node to node. One that took it would vote for what no other
/// can fetch.
#[test]
fn no_weight_brings_in_a_header_too_large_for_a_proof() {
    play(&without_votes(4), async |network| {
        let behind = network.add(Role::Follower, Changes::new());
        network.partition(&[behind], false);
        network.start(behind);
        network.run_slots(12).await;
        let mut headers: Vec<_> = ancestry(network, 0, network.best(0)).into_iter().rev().skip(1).collect();
        assert!(headers.iter().any(|header| author_of(header) != author_of(&headers[0])));
        headers[0].digest.insert(1, DigestItem::PreRuntime(*b"junk", vec![0; 2 << 20]));
        let mut parent = network.chain().genesis;
        for header in &mut headers {
            header.parent_hash = parent;
            header.digest.pop();
            let author = key(author_of(header));
            babe::seal(header, &author);
            parent = header.hash();
        }
        let vouching = Box::new(Vouching { headers, trail: None, voted: None });
        let chain = network.wiring(behind).unwrap().sender();
        let vouched = chain.ask(SLOT, |reply| ChainMessage::Vouch { vouching, reply }).await.unwrap();
        assert!(matches!(vouched, Vouched::NotYet(_)), "the fork is admitted");
    });
}
