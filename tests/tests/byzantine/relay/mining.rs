//! Forks of almost no work, on a mined chain without GRANDPA.

use super::{
    build, builds_on, current_slot, import,
    padding::padded,
    plant, simulation,
    sync::{add_guest, claims},
};
use crate::support::{SLOT, play, within};
use baton::{
    Changes, Verdict,
    messages::{
        BlockOrigin, ChainMessage, ImportError, Incoming,
        wire::{GetBlocks, JustifiedBlock},
    },
    primitives::{
        Block, BlockId, DigestItem, Hash, Header, Slot, Timestamp,
        authoring::Authoring,
        pow::{self, Difficulty},
    },
    sim::{Network, Role, Simulation},
};
use std::sync::{Arc, Mutex};

/// More than the simulator's depth of settling.
const FORK_BLOCKS: u64 = 60;
const GAP_SLOTS: u64 = 6;

fn mined() -> Simulation {
    simulation(4, |it| (it.authoring, it.grandpa) = (Authoring::Pow, false))
}

async fn mine(
    network: &Network,
    node: usize,
    (parent, difficulty): (Header, Difficulty),
    time: Timestamp,
) -> Arc<Block> {
    let mut block = build(network, node, parent, (pow::pre_digest(time), time), Vec::new()).await;
    let hash = block.header.hash();
    pow::seal(
        &mut block.header,
        (0..).find(|nonce| difficulty.is_met(&pow::Blake2b, &hash, *nonce)).unwrap(),
    );
    Arc::new(block)
}

async fn tip(network: &Network, node: usize) -> (Header, Difficulty) {
    let base = |reply| ChainMessage::AuthoringBase { slot: Slot(u64::MAX), reply };
    let base = network.wiring(node).unwrap().sender().ask(SLOT, base).await.unwrap();
    (base.parent, base.work.unwrap().difficulty)
}

/// A node on its own, with a fork from genesis whose timestamps are so far apart that its difficulty has gone.
async fn cheap_miner(network: &Network) -> (usize, Vec<Arc<Block>>) {
    let miner = network.add(Role::Follower, Changes::new());
    network.mark_faulty(miner);
    network.partition(&[miner], false);
    network.start(miner);
    let (first, mut fork) = (current_slot(network).0 - (FORK_BLOCKS + 1) * GAP_SLOTS, Vec::new());
    for slot in (0..FORK_BLOCKS).map(|block| Slot(first + block * GAP_SLOTS)) {
        fork.push(mine(network, miner, tip(network, miner).await, slot.start(SLOT)).await);
        plant(network, miner, fork.last().unwrap()).await;
    }
    assert_eq!(tip(network, miner).await.1, Difficulty(1));
    (miner, fork)
}

#[test]
fn a_new_node_does_not_settle_on_a_long_fork_of_almost_no_work() {
    play(&mined(), async |network| {
        let (miner, fork) = cheap_miner(network).await;
        let newcomer = network.add(Role::Follower, Changes::new());
        network.partition(&[newcomer], false);
        network.start(newcomer);
        for block in &fork {
            import(network, newcomer, block, BlockOrigin::Announced).await.unwrap();
        }
        network.crash(miner);
        network.run_slots(40).await;
        assert_eq!(
            (network.best(newcomer).number, network.finalized(newcomer).number),
            (FORK_BLOCKS as u32, 0)
        );
        network.heal();
        within!(network, 100, network.finalized(newcomer).number > 0);
        assert!(builds_on(network, 0, network.finalized(newcomer)));
    });
}

#[test]
fn blocks_of_almost_no_work_are_stored_three_to_a_slot() {
    play(&mined(), async |network| {
        let (miner, fork) = cheap_miner(network).await;
        let (cheap, time) = (tip(network, miner).await, Slot(current_slot(network).0 - 1).start(SLOT));
        within!(network, 40, network.best(0).number >= 8);
        for block in &fork {
            import(network, 0, block, BlockOrigin::Announced).await.unwrap();
        }
        let mut outcomes = Vec::new();
        for variant in 0..20 {
            let sibling = mine(network, miner, cheap.clone(), Timestamp(time.0 + variant)).await;
            outcomes.push(import(network, 0, &sibling, BlockOrigin::Announced).await);
        }
        assert_eq!(outcomes[..3], [Ok(()), Ok(()), Ok(())]);
        assert!(outcomes[3..].iter().all(|it| *it == Err(ImportError::TooManyEquivocations)));
    });
}

type Requests = Mutex<Vec<Incoming<GetBlocks>>>;

/// Four strangers are ahead of the victim's only honest peer. `feed` plays them for a slot, given a miner and its
/// cheap tip, and returns how many requests it has answered.
fn catches_up_past_strangers(
    least_answers: usize,
    feed: impl AsyncFn(&Network, &Requests, (usize, &(Header, Difficulty))) -> usize,
) {
    // Guests dial only validators, so the victim is one. It mines nothing, which would only blur how far behind it is.
    let (victim, miners) = (2, [0, 1, 3]);
    let idle = Changes::new().intercept(|_| {
        |message| match message {
            ChainMessage::Build { .. } => Verdict::Drop,
            other => Verdict::Pass(other),
        }
    });
    play(&mined().change(victim, idle), async |network| {
        let (miner, fork) = cheap_miner(network).await;
        let cheap = tip(network, miner).await;
        within!(network, 40, network.best(victim).number >= 8);
        miners.into_iter().for_each(|honest| network.cut(victim, honest));
        for block in &fork {
            import(network, victim, block, BlockOrigin::Announced).await.unwrap();
        }
        let (requests, stale) = (Arc::new(Mutex::new(Vec::new())), network.best(victim));
        for tag in 1..=4 {
            let (requests, head) = (requests.clone(), BlockId { hash: Hash([tag; 32]), ..stale });
            let holds_requests = claims(move |status| status.best = head).intercept(move |_| {
                let requests = requests.clone();
                move |message| {
                    let ChainMessage::BlocksRequest(incoming) = message else {
                        return Verdict::Pass(message);
                    };
                    requests.lock().unwrap().push(incoming);
                    Verdict::Drop
                }
            });
            let stranger = add_guest(network, holds_requests);
            (0..stranger).filter(|it| *it != victim).for_each(|other| network.cut(stranger, other));
        }
        let feed = async |slots: u64| {
            let mut answered = 0;
            for _ in 0..slots {
                answered += feed(network, &requests, (miner, &cheap)).await;
            }
            answered
        };
        assert!(feed(20).await >= least_answers, "the strangers are hardly asked");
        let (guest, lacked) = (network.add(Role::Follower, Changes::new()), network.best(0));
        (miner..guest).for_each(|stranger| network.cut(guest, stranger));
        network.start(guest);
        feed(60).await;
        assert!(lacked.number > stale.number + 2);
        assert!(network.best(victim).number >= lacked.number, "it is at {}", network.best(victim));
    });
}

#[test]
fn strangers_that_feed_a_node_cheap_blocks_do_not_stay_in_front() {
    // Each slot has room for three such blocks, so they could go on for good.
    catches_up_past_strangers(20, async |network, requests, (miner, cheap)| {
        let mut answered = 0;
        for variant in 0..3 {
            let time = Timestamp(current_slot(network).start(SLOT).0 + variant);
            let block = Block::clone(&*mine(network, miner, cheap.clone(), time).await);
            let answer = vec![padded(JustifiedBlock { block, justification: None })];
            answered += requests.lock().unwrap().len();
            requests.lock().unwrap().drain(..).for_each(|incoming| incoming.respond(&answer));
            tokio::time::sleep(SLOT / 3).await;
        }
        answered
    });
}

/// Each answer comes soon and ends in a block without room. The request for its descendants is left to time out.
#[test]
fn strangers_that_drag_out_a_turn_after_their_answer_do_not_stay_in_front() {
    catches_up_past_strangers(12, async |network, requests, (miner, cheap)| {
        let now = current_slot(network);
        let parent = Block::clone(&*mine(network, miner, cheap.clone(), Slot(now.0 - 1).start(SLOT)).await);
        let digest = vec![pow::pre_digest(now.start(SLOT)), DigestItem::Other(vec![0; 200_000])];
        let (parent_hash, number) = (parent.header.hash(), parent.header.number + 1);
        let mut header = Header { parent_hash, number, digest, ..Header::default() };
        pow::seal(&mut header, 0);
        let [parent, barred] = [parent, Block { header, extrinsics: Vec::new() }]
            .map(|block| JustifiedBlock { block, justification: None });

        let begins_a_turn = |it: &mut Incoming<GetBlocks>| it.request.locator[0].number != number;
        let request = requests.lock().unwrap().extract_if(.., begins_a_turn).next();
        // A prompt answer would take the stranger to the places of proven guests.
        tokio::time::sleep(SLOT / 3).await;
        let answered = request.map(|incoming| incoming.respond(&vec![parent, padded(barred)]));
        tokio::time::sleep(SLOT * 2 / 3).await;
        answered.iter().count()
    });
}
