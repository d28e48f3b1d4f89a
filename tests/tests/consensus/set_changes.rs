//! Changes of the voter set that wait for finality.

use crate::support::{SLOT, Switch, chain, change_each, play, summary, with_epochs, within};
use baton::{
    messages::{ChainMessage, FinalityError, PoolMessage, SyncMessage},
    primitives::{
        BlockId,
        crypto::{KeyType, sr25519},
        grandpa::{self, ConsensusLog, Justification, SetId, VoterSet},
    },
    runtime::Call,
    sim::{Network, Role},
    store::Blocks,
};

/// A validator stops standing for election, which changes the set two sessions on.
async fn chill(network: &Network, node: usize) {
    let wiring = network.wiring(node).unwrap();
    let keystore = &wiring.edges().keystore;
    let account = keystore.sr25519(KeyType::BABE, &sr25519::Public(keystore.public_keys(KeyType::BABE)[0]));
    let transaction = Call::Chill.sign(&account.unwrap(), 0, network.chain().genesis);
    wiring.sender().ask(SLOT, |reply| PoolMessage::Submit { transaction, reply }).await.unwrap().unwrap();
}

/// The changes on a node's best chain.
fn changes(network: &Network, node: usize) -> Vec<(BlockId, VoterSet)> {
    let headers = chain(network, node, network.best(node));
    let announced =
        headers.iter().filter_map(|header| match header.consensus_logs(grandpa::ENGINE).next()? {
            ConsensusLog::ScheduledChange(change) => {
                Some((header.id(), VoterSet::new(&change.next_authorities)?))
            }
            ConsensusLog::ForcedChange(..) => None,
        });
    announced.collect()
}

async fn offer(network: &Network, node: usize, justification: &Justification) -> Result<(), FinalityError> {
    let (chain, justification) = (network.wiring(node).unwrap().sender(), Box::new(justification.clone()));
    chain.ask(SLOT, |reply| ChainMessage::ImportJustification { justification, reply }).await.unwrap()
}

#[test]
fn queued_set_changes() {
    let held = Switch::new(true);
    play(&change_each(with_epochs(7, 0, 14), 0..7, &held.withholds_votes(|_| true)), async |network| {
        let session = |node| summary(network, node, network.best(node)).session.0;
        let genesis = &mut network.state(0, network.chain().genesis).unwrap();
        let first_set =
            VoterSet::new(&network.chain().runtime.grandpa_authorities(genesis).unwrap()).unwrap();
        network.run_slots(2).await;
        chill(network, 6).await;
        within!(network, 20, session(5) == 1);
        chill(network, 5).await;
        within!(network, 20, (0..7).all(|node| session(node) == 2));
        network.partition(&[0, 1, 6], false);
        chill(network, 1).await;
        chill(network, 4).await;
        within!(network, 45, [1, 4].iter().all(|&node| changes(network, node).len() == 3));
        assert_ne!(changes(network, 1)[2].1, changes(network, 4)[2].1, "the forks elect different sets");
        let forks = [1, 4].map(|node| changes(network, node)[2].0);
        network.heal();
        within!(network, 15, (0..7).all(|node| network.best(node) == network.best(0)));
        assert!(forks.iter().all(|fork| network.header(0, fork.hash).is_some()));
        assert!((0..7).all(|node| network.finalized(node).number == 0));

        held.set(false);
        network.expect_progress(40).await;
        let applied = changes(network, 0);
        let justification = |node, block: BlockId| {
            Blocks::new(&network.disk(node).open()).justification(&block.hash).unwrap()
        };
        let signers = [&first_set, &applied[0].1, &applied[1].1];
        for (node, set) in (0..7).flat_map(|node| (0..3).map(move |set| (node, set))) {
            let proof = justification(node, applied[set].0).expect("each change is justified");
            assert_eq!(proof.verify(SetId(set as u64), signers[set]), Ok(()));
        }

        let by_hand = Switch::new(true);
        let unjustified = by_hand
            .drops::<SyncMessage, _>(|message| matches!(message, ChainMessage::ImportJustification { .. }));
        let newcomer = network.add(Role::Follower, unjustified);
        network.start(newcomer);
        within!(network, 10, network.header(newcomer, applied[2].0.hash).is_some());
        let [first, second, third] = [0, 1, 2].map(|set| justification(0, applied[set].0).unwrap());
        assert_eq!(offer(network, newcomer, &third).await, Err(FinalityError::OutOfOrder));
        assert_eq!(offer(network, newcomer, &second).await, Err(FinalityError::OutOfOrder));
        assert_eq!(network.finalized(newcomer).number, 0);
        assert_eq!(offer(network, newcomer, &first).await, Ok(()));
        assert_eq!(offer(network, newcomer, &third).await, Err(FinalityError::OutOfOrder));
        assert_eq!(network.finalized(newcomer), first.target);
        by_hand.set(false);
        network.expect_progress(20).await;
        assert!(applied[..3].iter().all(|(block, _)| justification(newcomer, *block).is_some()));
    });
}
