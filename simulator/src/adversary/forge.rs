//! Builds and seals blocks with the faulty validators' keys, outside any node.

use super::Stage;
use baton_messages::{BlockOrigin, ChainMessage, Reply};
use baton_primitives::{
    Block, DigestItem, Extrinsic, Header, Slot, Timestamp,
    authoring::{self, SlotClaim},
    babe::Epoch,
    codec,
    crypto::{
        KeyType,
        sr25519::{Pair, Public},
    },
    runtime::BlockRequest,
};
use baton_store::Overlay;
use std::sync::Arc;

/// The state after a block, from whichever node has it.
pub(super) fn state_after(stage: &Stage, block: &Header) -> Option<Overlay> {
    let hash = block.hash();
    stage.plan.validators.iter().chain(&stage.honest).find_map(|node| stage.network.state(*node, hash))
}

/// The current and the next epoch of a state.
pub(super) struct Epochs([Epoch; 2]);

impl Epochs {
    pub(super) fn of(stage: &Stage, state: &mut Overlay) -> Option<Self> {
        let mut call =
            |method| codec::decode(&stage.network.chain.runtime.call(state, method, &[]).ok()?).ok();
        Some(Self([call("BabeApi_current_epoch")?, call("BabeApi_next_epoch")?]))
    }

    pub(super) fn at(&self, slot: Slot) -> Epoch {
        let Self([current, next]) = self;
        if slot < current.end_slot() { current.clone() } else { next.skipped_to(slot) }
    }

    /// A faulty validator that may author in `slot`, and its claim.
    pub(super) fn claim(&self, stage: &Stage, slot: Slot) -> Option<(usize, DigestItem)> {
        let epoch = self.at(slot);
        stage.puppets.iter().find_map(|(node, keys)| Some((*node, epoch.claim(slot, keys)?.0.to_item())))
    }
}

/// Whether the adversary can author in each of these slots, on the best chain.
pub(super) fn are_ours(stage: &Stage, slots: &[Slot]) -> bool {
    let epochs = stage.best().and_then(|best| Epochs::of(stage, &mut state_after(stage, &best.header)?));
    epochs.is_some_and(|epochs| slots.iter().all(|slot| epochs.claim(stage, *slot).is_some()))
}

pub(super) fn author_key(stage: &Stage, node: usize) -> Option<Arc<Pair>> {
    let keystore = stage.network.keystore(node);
    keystore.sr25519(KeyType::BABE, &Public(*keystore.public_keys(KeyType::BABE).first()?))
}

pub(super) fn request(
    stage: &Stage,
    parent: Header,
    slot: Slot,
    claim: DigestItem,
    transactions: Vec<Extrinsic>,
) -> BlockRequest {
    let timestamp: Timestamp = slot.start(stage.network.chain.slot_duration);
    BlockRequest { parent, pre_digests: vec![claim], timestamp, parachains: Default::default(), transactions }
}

/// Leaves `state` as it is after the block.
pub(super) fn build(
    stage: &Stage,
    state: &mut Overlay,
    request: BlockRequest,
    author: &Pair,
) -> Option<Arc<Block>> {
    let mut block = stage.network.chain.runtime.build_block(state, request).ok()?;
    let engine = SlotClaim::of(&block.header)?.engine;
    authoring::seal(&mut block.header, engine, author);
    Some(Arc::new(block))
}

/// The header, changed and sealed anew.
pub(super) fn resealed(header: &Header, author: &Pair, change: impl FnOnce(&mut Header)) -> Option<Header> {
    let engine = SlotClaim::of(header)?.engine;
    let (mut header, _) = header.split_seal(engine)?;
    change(&mut header);
    authoring::seal(&mut header, engine, author);
    Some(header)
}

/// Gives a block to the faulty validators' nodes as their own, so that they serve it and do not take fright at it.
pub(super) fn adopt(stage: &Stage, block: &Arc<Block>) {
    for wiring in stage.plan.validators.iter().filter_map(|node| stage.network.wiring(*node)) {
        let (block, reply) = (block.clone(), Reply::channel().0);
        wiring.sender().send(ChainMessage::Import { block, origin: BlockOrigin::Authored, reply });
    }
}
