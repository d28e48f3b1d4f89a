//! What every move has at hand: the adversary's peers and keys, its dice, and its view of the network.

use crate::{
    Adversary, Network,
    edges::{Utterance, Wiretap},
};
use baton_messages::{
    NetworkMessage, PeerId, RelayBlock,
    wire::{Gossip, GossipBatch, GossipItem, Hop, Notice, Stance},
};
use baton_primitives::{
    BlockId, Hash, Slot, ValidatorIndex,
    crypto::{KeyType, Keystore, sr25519::Pair},
    parachain::Session,
};
use parity_scale_codec::Encode;
use rand::{Rng, SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;
use std::{sync::Arc, time::Duration};

pub(super) struct Stage<'a> {
    pub(super) network: &'a Network,
    pub(super) plan: &'a Adversary,
    pub(super) tap: Wiretap,
    pub(super) rng: ChaCha8Rng,
    /// Validators, collators and any fisherman.
    pub(super) honest: Vec<usize>,
    /// The faulty validators, with their keys.
    pub(super) puppets: Vec<(usize, Keystore)>,
    pub(super) strangers: Vec<usize>,
}

/// A faulty validator as a session knows it.
pub(super) struct Seat {
    pub(super) node: usize,
    pub(super) index: ValidatorIndex,
    pub(super) pair: Arc<Pair>,
}

impl<'a> Stage<'a> {
    pub(super) fn new(network: &'a Network, plan: &'a Adversary, tap: Wiretap, seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        rng.set_stream(3);
        Self {
            honest: (0..network.nodes()).filter(|node| !plan.validators.contains(node)).collect(),
            puppets: plan.validators.iter().map(|&node| (node, network.keystore(node))).collect(),
            strangers: Vec::new(),
            network,
            plan,
            tap,
            rng,
        }
    }

    pub(super) fn pick<T: Clone>(&mut self, choices: &[T]) -> Option<T> {
        choices.choose(&mut self.rng).cloned()
    }

    pub(super) fn invented_hash(&mut self) -> Hash {
        Hash(self.rng.r#gen())
    }

    pub(super) fn slots(&self, count: f64) -> Duration {
        self.network.chain.slot_duration.mul_f64(count)
    }

    pub(super) fn slot(&self) -> Slot {
        let chain = &self.network.chain;
        Slot::at(chain.start + self.network.trace.elapsed(), chain.slot_duration)
    }

    pub(super) fn honest_node(&self, peer: PeerId) -> Option<usize> {
        self.honest.iter().copied().find(|node| self.network.peer(*node) == peer)
    }

    /// The honest node that is furthest ahead.
    pub(super) fn leader(&self) -> usize {
        let height = |node: &usize| (self.network.is_running(*node), self.network.best(*node).number);
        self.honest.iter().copied().max_by_key(height).unwrap_or(0)
    }

    pub(super) fn block(&self, hash: Hash) -> Option<Arc<RelayBlock>> {
        self.network.monitor.lock().watch.as_ref()?.blocks.get(&hash).cloned()
    }

    pub(super) fn best(&self) -> Option<Arc<RelayBlock>> {
        self.block(self.network.best(self.leader()).hash)
    }

    pub(super) fn finalized(&self) -> BlockId {
        self.network.monitor.lock().highest_finalized()
    }

    /// The blocks of all forks from `depth` below finality on.
    pub(super) fn recent_blocks(&self, depth: u32) -> Vec<Arc<RelayBlock>> {
        let lowest = self.finalized().number.saturating_sub(depth);
        let seen = self.network.monitor.lock();
        let blocks = seen.watch.iter().flat_map(|watch| watch.blocks.values());
        blocks.filter(|block| block.id.number > lowest).cloned().collect()
    }

    pub(super) fn seats(&self, session: &Session) -> Vec<Seat> {
        let seat = |(node, keystore): &(usize, Keystore)| {
            let (index, pair) = keystore.find(KeyType::PARA, &session.info.validators)?;
            Some(Seat { node: *node, index: ValidatorIndex::at(index), pair })
        };
        self.puppets.iter().filter_map(seat).collect()
    }

    /// A peer to send what may get it banned: a stranger, where there is one.
    pub(super) fn courier(&mut self) -> Option<usize> {
        let peers = if self.strangers.is_empty() { &self.plan.validators } else { &self.strangers };
        peers.choose(&mut self.rng).copied()
    }

    /// Tells the monitor that no honest node may accept this.
    pub(super) fn confess(&self, forgery: &impl Encode) {
        if let Some(watch) = &mut self.network.monitor.lock().watch {
            watch.forgeries.insert(Hash::of_encoded(forgery));
        }
    }

    pub(super) fn deliver(&self, said: Utterance) {
        self.deliver_after(Duration::ZERO, said);
    }

    pub(super) fn deliver_after(&self, delay: Duration, said: Utterance) {
        let Some(transport) = self.tap.transport(said.from) else { return };
        let send = move || _ = transport.notify(said.to, said.protocol, said.payload);
        if delay.is_zero() {
            return send();
        }
        tokio::task::spawn_local(async move {
            tokio::time::sleep(delay).await;
            send();
        });
    }

    pub(super) fn notify(&self, from: usize, to: &[usize], notice: &Notice) {
        self.notify_after(Duration::ZERO, from, to, notice);
    }

    pub(super) fn notify_after(&self, delay: Duration, from: usize, to: &[usize], notice: &Notice) {
        let (protocol, payload) = (notice.protocol(), bytes::Bytes::from(notice.encode()));
        for to in to.iter().map(|node| self.network.peer(*node)) {
            self.deliver_after(delay, Utterance { from, to, protocol, payload: payload.clone() });
        }
    }

    /// Sends gossip as the last hop of the grid does, so that only repair carries it further.
    pub(super) fn whisper(&self, from: usize, to: &[usize], gossip: &Gossip) {
        let stance = Stance { neighbour: !self.strangers.contains(&from), wants_feed: false };
        let batch =
            GossipBatch { stance, items: vec![GossipItem::Message(Hop::Relay, gossip.encode().into())] };
        let (protocol, payload) = (gossip.topic().protocol(), bytes::Bytes::from(batch.encode()));
        for to in to.iter().map(|node| self.network.peer(*node)) {
            self.deliver(Utterance { from, to, protocol, payload: payload.clone() });
        }
    }

    /// Has a faulty validator's node spread gossip, once it has had the time to join the topic.
    pub(super) fn publish(&self, node: usize, gossip: Vec<Gossip>) {
        let (wiring, delay) = (self.network.wiring(node), self.slots(0.04));
        tokio::task::spawn_local(async move {
            tokio::time::sleep(delay).await;
            wiring.map(|wiring| wiring.sender().send(NetworkMessage::Publish(gossip)))
        });
    }
}
