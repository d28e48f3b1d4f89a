//! What a justification can be made to carry, and the round that it proves.

use super::{ancestry, current_slot, forge, plant, push, simulation};
use crate::{
    support::{SLOT, epochs, keystore, play, within},
    voting::{current_round, scripted_voter, send_votes, voter_key},
};
use baton::{
    Changes, Verdict,
    messages::{ChainMessage, FinalityError, GrandpaMessage, SyncMessage, wire::GrandpaVote},
    primitives::{
        Block, BlockId, DigestItem, Header, Slot,
        babe::PreDigest,
        grandpa::{Justification, SetId, Vote, VoteKind},
    },
    sim::{Network, Role},
    store::Blocks,
};
use std::sync::{Arc, Mutex};

const FAULTY: usize = 3;

/// A child of the finalized block in an unused slot of the faulty validator. It adds no weight to its fork.
pub(super) async fn side_block(network: &Network) -> Arc<Block> {
    let parent = network.header(0, network.finalized(0).hash).unwrap();
    let keystore = keystore(FAULTY);
    let [epoch, _] = epochs(network, 0, parent.hash());
    let later = (PreDigest::of(&parent).unwrap().slot().0 + 1..).map(Slot);
    let (claim, _) =
        later.filter_map(|slot| epoch.claim(slot, &keystore)).find(|(it, _)| !it.is_primary()).unwrap();
    within!(network, 100, current_slot(network) > claim.slot() && network.best(0).number > parent.number + 2);
    forge(network, (FAULTY, FAULTY), parent, (&claim, 0), Vec::new()).await
}

#[test]
fn a_voter_that_was_down_joins_a_round_that_follows_a_prevote_for_a_discarded_block() {
    const AWAY: usize = 2;
    let heard = Arc::new(Mutex::new(Vec::<GrandpaVote>::new()));
    let log = heard.clone();
    let listener = Changes::new().intercept(move |_| {
        let log = log.clone();
        move |message| {
            if let GrandpaMessage::Votes(votes) = &message {
                log.lock().unwrap().extend(votes.iter().map(|it| it.message));
            }
            Verdict::Pass(message)
        }
    });
    let simulation =
        simulation(4, |_| {}).change(FAULTY, scripted_voter(&Arc::default())).change(1, listener);
    play(&simulation, async |network| {
        network.mark_faulty(FAULTY);
        within!(network, 20, network.finalized(0).number >= 3);
        network.crash(AWAY);
        network.run_slots(3).await;
        let vote_of_first = async |round, kind| {
            let is_it = |it: &&GrandpaVote| {
                (it.round, it.kind, it.vote.voter) == (round, kind, voter_key(0).public())
            };
            let target = || heard.lock().unwrap().iter().find(is_it).map(|it| it.vote.target);
            within!(network, 12, target().is_some());
            target().unwrap()
        };
        // The faulty voter completes the supermajority, and votes as node 0 does unless it is told what for.
        let play_round = async |prevote: Option<BlockId>| {
            let round = current_round(network, 0);
            let theirs = vote_of_first(round, VoteKind::Prevote).await;
            send_votes(network, 0, round, &[(VoteKind::Prevote, prevote.unwrap_or(theirs))]);
            let theirs = vote_of_first(round, VoteKind::Precommit).await;
            send_votes(network, 0, round, &[(VoteKind::Precommit, theirs)]);
            within!(network, 5, (0..2).all(|node| current_round(network, node) > round));
        };
        play_round(None).await;
        play_round(None).await;

        let side = side_block(network).await;
        plant(network, FAULTY, &side).await;
        assert!((0..2).all(|node| push(network, FAULTY, node, side.clone())));
        play_round(Some(side.header.id())).await;

        // A precommit above the GHOST finalizes it, which discards the side block, and leaves the round open.
        let (round, before) = (current_round(network, 0), network.finalized(0));
        let ghost = vote_of_first(round, VoteKind::Prevote).await;
        within!(network, 10, network.best(0).number > ghost.number + 1);
        let above = network.best(0);
        send_votes(network, 0, round, &[(VoteKind::Prevote, above), (VoteKind::Precommit, above)]);
        within!(network, 5, (0..2).all(|node| network.finalized(node).number > before.number));
        network.crash(FAULTY);
        network.run_slots(2).await;
        assert_eq!([0, 1].map(|node| current_round(network, node)), [round; 2]);

        network.start(AWAY);
        network.expect_progress(30).await;
    });
}

/// A follower with the blocks and no finality, and the justification that node 0 has.
async fn unaware_follower(network: &Network) -> (usize, Justification) {
    let unaware = Changes::new()
        .intercept(|_| |_: GrandpaMessage| Verdict::Drop)
        .intercept_from::<SyncMessage, ChainMessage, _>(|_| {
            |message| match message {
                ChainMessage::ImportJustification { .. } => Verdict::Drop,
                other => Verdict::Pass(other),
            }
        });
    let follower = network.add(Role::Follower, unaware);
    network.start(follower);
    within!(network, 20, network.finalized(0).number >= 3);
    let target = network.finalized(0);
    let justification = stored(network, 0, target).unwrap();
    within!(
        network,
        10,
        ancestry(network, follower, network.best(follower)).iter().any(|it| it.id() == target)
    );
    (follower, justification)
}

pub(super) fn stored(network: &Network, node: usize, block: BlockId) -> Option<Justification> {
    Blocks::new(&network.disk(node).open()).justification(&block.hash).unwrap()
}

/// Adds a precommit for an invented child of the target, whose header has so many bytes.
pub(super) fn padded(mut justification: Justification, signer: usize, bytes: usize) -> Justification {
    let BlockId { hash, number } = justification.target;
    let digest = vec![DigestItem::Other(vec![0; bytes])];
    let child = Header { parent_hash: hash, number: number + 1, digest, ..Header::default() };
    let vote = Vote { kind: VoteKind::Precommit, target: child.id() };
    justification.precommits.push(vote.sign(justification.round, SetId(0), &voter_key(signer)));
    justification.ancestry.push(child);
    justification
}

async fn offer(network: &Network, node: usize, justification: Justification) -> Result<(), FinalityError> {
    let (chain, justification) = (network.wiring(node).unwrap().sender(), Box::new(justification));
    chain.ask(SLOT, |reply| ChainMessage::ImportJustification { justification, reply }).await.unwrap()
}

#[test]
fn what_a_stranger_adds_to_a_justification_is_not_stored() {
    play(&simulation(4, |_| {}), async |network| {
        let (follower, plain) = unaware_follower(network).await;
        let mut bloated = padded(plain.clone(), 99, 1 << 20);
        bloated.precommits.extend([plain.precommits[0]; 100]);
        bloated.ancestry.extend_from_within(..);
        assert_eq!(offer(network, follower, bloated).await, Ok(()));
        assert!(stored(network, follower, plain.target) == Some(plain), "the padding is stored");
    });
}

#[test]
fn a_justification_too_large_to_pass_on_is_refused() {
    play(&simulation(4, |_| {}), async |network| {
        network.mark_faulty(FAULTY);
        let (follower, plain) = unaware_follower(network).await;
        let refusal = offer(network, follower, padded(plain.clone(), FAULTY, 8 << 20)).await;
        assert!(matches!(&refusal, Err(FinalityError::Invalid(why)) if why.contains("bytes")), "{refusal:?}");
        assert_eq!(offer(network, follower, plain).await, Ok(()));
    });
}
