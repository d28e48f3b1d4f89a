//! Blocks that no honest author would make.

use super::{
    Spell, Spells, Stage,
    forge::{self, Epochs},
};
use crate::{Move, edges::Utterance};
use baton_messages::wire::{DuplicateNotice, Notice, protocol};
use baton_primitives::{
    Block, DigestItem, Extrinsic, Hash, Header, Slot, aura,
    authoring::SlotClaim,
    babe::{self, EquivocationProof, PreDigest},
    codec,
    crypto::{KeyType, sr25519::Pair},
    runtime::BlockRequest,
};
use parity_scale_codec::Encode;
use rand::Rng;
use std::{collections::BTreeMap, sync::Arc};

const LONGEST_FORK_BLOCKS: usize = 48;
const UNSIGNED_BLOCKS_PER_SLOT: u64 = 8;

#[derive(Default)]
pub(super) struct Blocks {
    /// What the faulty validators' nodes put into their blocks, by claim.
    contents: BTreeMap<Vec<u8>, BlockRequest>,
    /// The second version of the newest block that has one, by the hash of the first.
    twin: Option<(Hash, Arc<Block>)>,
    /// The newest block that the mind made, with its author.
    secret: Option<(usize, Arc<Block>)>,
    versions: u64,
}

fn claim_of(header: &Header) -> Vec<DigestItem> {
    header.digest.iter().filter(|item| matches!(item, DigestItem::PreRuntime(..))).cloned().collect()
}

impl Blocks {
    pub(super) fn remember(&mut self, request: BlockRequest) {
        self.contents.insert(request.pre_digests.encode(), request);
    }

    pub(super) fn newest_secret(&self) -> Option<(usize, Arc<Block>)> {
        self.secret.clone()
    }

    /// Another valid block for the same claim, with the same candidates.
    fn version_of(&mut self, stage: &Stage, author: usize, header: &Header) -> Option<Arc<Block>> {
        let mut request = self.contents.get(&claim_of(header).encode())?.clone();
        self.versions += 1;
        request.timestamp.0 += 1 + self.versions % (stage.slots(1.0).as_millis() as u64 - 1);
        let mut state = forge::state_after(stage, &request.parent)?;
        let block = forge::build(stage, &mut state, request, &*forge::author_key(stage, author)?)?;
        forge::adopt(stage, &block);
        self.secret = Some((author, block.clone()));
        Some(block)
    }

    /// If a node sends a block that it has authored, returns its slot; a victim gets another version in its place.
    pub(super) fn exchange(
        &mut self,
        stage: &Stage,
        spells: &Spells,
        to: usize,
        said: &mut Utterance,
    ) -> Option<Slot> {
        let notice = (said.protocol == protocol::SYNC).then(|| codec::decode(&said.payload).ok())??;
        let Notice::Block(block) = notice else { return None };
        if spells.aimed_at(Move::TwoBlocks, to).is_some() {
            let hash = block.header.hash();
            if self.twin.as_ref().is_none_or(|(first, _)| *first != hash) {
                self.twin = self.version_of(stage, said.from, &block.header).map(|twin| (hash, twin));
            }
            if let Some((_, twin)) = &self.twin {
                said.payload = Notice::Block(twin.clone()).encode().into();
            }
        }
        Some(SlotClaim::of(&block.header)?.slot)
    }

    /// Goes back to the oldest block of its own that is not final.
    pub(super) fn revisit(&mut self, stage: &mut Stage, spell: &Spell) -> Option<()> {
        let mut own = stage.recent_blocks(0);
        own.sort_by_key(|block| block.slot);
        let authors = |hash| stage.network.monitor.lock().watch.as_ref()?.faulty_authors.get(&hash).copied();
        let (old, author) =
            own.into_iter().find_map(|block| Some((block.clone(), authors(block.id.hash)?)))?;
        if spell.form(1, 3) == 0 {
            let (key, root) = (forge::author_key(stage, author)?, stage.invented_hash());
            let second = forge::resealed(&old.header, &key, |header| header.state_root = root)?;
            let proof = EquivocationProof {
                offender: key.public(),
                slot: old.slot,
                first: old.header.clone(),
                second,
            };
            let notice = Notice::Duplicate(Box::new(DuplicateNotice { proof, confirming: Vec::new() }));
            stage.notify(author, &spell.victims, &notice);
            return Some(());
        }
        for _ in 0..=spell.form(2, 3) {
            let version = self.version_of(stage, author, &old.header)?;
            // A child that nobody sealed may still make its parent look wanted.
            let child = Header {
                parent_hash: version.header.hash(),
                number: old.id.number + 1,
                ..old.header.clone()
            };
            let child = Arc::new(Block { header: child, extrinsics: Vec::new() });
            let bait = if spell.form(1, 3) == 1 { version } else { child };
            stage.notify_after(stage.slots(0.05), author, &spell.victims, &Notice::Block(bait));
        }
        Some(())
    }

    /// Fills its own slots since the last finalized block with a fork, and shows it all at once.
    pub(super) fn fork(&mut self, stage: &mut Stage, spell: &Spell) -> Option<()> {
        (spell.is_urgent || stage.rng.gen_bool(0.1)).then_some(())?;
        let base = stage.block(stage.finalized().hash)?;
        let mut replays = transactions_above(stage, base.id.number);
        let (mut parent, mut state) = (base.header.clone(), forge::state_after(stage, &base.header)?);
        let (mut epochs, mut fork) =
            (Epochs::of(stage, &mut state).filter(|_| base.id.number > 0)?, Vec::new());
        for slot in (base.slot.0 + 1..stage.slot().0).map(Slot) {
            let Some((author, claim)) = epochs.claim(stage, slot) else { continue };
            // A slot that it has used already would be an offence.
            if spell.form(1, 2) == 0 && self.contents.contains_key(&vec![claim.clone()].encode()) {
                continue;
            }
            let count =
                if stage.rng.gen_bool(0.5) { stage.rng.gen_range(0..=replays.len()) } else { replays.len() };
            let request = forge::request(stage, parent, slot, claim, replays.drain(..count).collect());
            self.remember(request.clone());
            let Some(block) = forge::build(stage, &mut state, request, &*forge::author_key(stage, author)?)
            else {
                break;
            };
            (parent, epochs) = (block.header.clone(), Epochs::of(stage, &mut state)?);
            fork.push((author, block));
            if fork.len() == LONGEST_FORK_BLOCKS {
                break;
            }
        }
        for (position, (author, block)) in fork.iter().enumerate() {
            forge::adopt(stage, block);
            let delay = stage.slots(0.02 * position as f64);
            stage.notify_after(delay, *author, &spell.victims, &Notice::Block(block.clone()));
        }
        self.secret = Some(fork.pop()?);
        Some(())
    }
}

/// The extrinsics of the best chain above a height, oldest first. A builder leaves out those that are no calls.
fn transactions_above(stage: &Stage, number: u32) -> Vec<Extrinsic> {
    let leader = stage.leader();
    let blocks = stage.network.blocks(leader);
    let read = |hash| blocks.block(&hash).ok().flatten().filter(|block| block.header.number > number);
    let chain: Vec<_> =
        std::iter::successors(read(stage.network.best(leader).hash), |child| read(child.header.parent_hash))
            .collect();
    // Each block begins with two inherents.
    chain.into_iter().rev().flat_map(|block| block.extrinsics.into_iter().skip(2)).collect()
}

/// Sends a block that breaks one rule.
pub(super) fn spoil(stage: &mut Stage, spell: &Spell) -> Option<()> {
    let (best, slot, courier) = (stage.best()?, stage.slot(), stage.courier()?);
    let parent = stage.block(best.header.parent_hash)?;
    let mut state = forge::state_after(stage, &parent.header)?;
    let mut block = match stage.rng.gen_range(0..4) {
        // An honest author's claim, sealed by someone else.
        0 => {
            let mut request = forge::request(
                stage,
                parent.header.clone(),
                best.slot,
                claim_of(&best.header).pop()?,
                Vec::new(),
            );
            request.timestamp.0 += 1;
            forge::build(stage, &mut state, request, &Pair::from_seed(&[1; 32]))?
        }
        // A slot that it has not won, with a true VRF.
        1 => {
            let epoch = Epochs::of(stage, &mut state)?.at(slot);
            let (_, keys) = stage.puppets.iter().find(|(_, keys)| epoch.claim(slot, keys).is_none())?;
            let (index, key) = keys.find(KeyType::BABE, epoch.authorities.iter().map(|(key, _)| key))?;
            let vrf = key.prove_vrf(&key.vrf(babe::transcript(&epoch.randomness, slot, epoch.index)));
            let authority_index = index as u32;
            let claim = match stage.rng.gen_bool(0.5) {
                true => PreDigest::Primary { authority_index, slot, vrf },
                false => PreDigest::SecondaryVrf { authority_index, slot, vrf },
            };
            let request = forge::request(stage, parent.header.clone(), slot, claim.to_item(), Vec::new());
            forge::build(stage, &mut state, request, &key)?
        }
        // Its own slot, with a state that does not follow.
        2 => {
            let (author, claim) = Epochs::of(stage, &mut state)?.claim(stage, slot)?;
            let (key, root) = (forge::author_key(stage, author)?, parent.header.state_root);
            let request = forge::request(stage, parent.header.clone(), slot, claim, Vec::new());
            let block = forge::build(stage, &mut state, request, &key)?;
            let header = forge::resealed(&block.header, &key, |header| header.state_root = root)?;
            Arc::new(Block { header, extrinsics: block.extrinsics.clone() })
        }
        _ => Arc::new(Block { header: best.header.clone(), extrinsics: Vec::new() }),
    };
    if block.extrinsics.is_empty() {
        // The header is a true one, which must still be taken with its true body.
        Arc::make_mut(&mut block).extrinsics.push(Extrinsic(vec![0].into()));
    } else {
        stage.confess(&block.header);
    }
    stage.notify(courier, &spell.victims, &Notice::Block(block));
    Some(())
}

/// Blocks that cost nothing to make: for slots to come, on the best block or on one that does not exist.
pub(super) fn push_unsigned(stage: &mut Stage, spell: &Spell) {
    let Some(best) = stage.best().filter(|best| best.id.number > 0) else { return };
    for ahead in 1..=UNSIGNED_BLOCKS_PER_SLOT {
        let Some(courier) = stage.courier() else { return };
        let slot = Slot(stage.slot().0 + if spell.form(0, 3) == 0 { 0 } else { ahead });
        let mut header =
            Header { number: best.id.number + 1, state_root: stage.invented_hash(), ..best.header.clone() };
        header.parent_hash = if spell.form(1, 2) == 0 { best.id.hash } else { stage.invented_hash() };
        header.digest[0] = match PreDigest::of(&best.header) {
            Ok(claim) => {
                PreDigest::SecondaryPlain { authority_index: claim.authority_index(), slot }.to_item()
            }
            Err(_) => aura::pre_digest(slot),
        };
        stage.confess(&header);
        stage.notify(
            courier,
            &spell.victims,
            &Notice::Block(Arc::new(Block { header, extrinsics: Vec::new() })),
        );
    }
}
