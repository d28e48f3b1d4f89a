//! The further invariants of a run with an adversary.

mod bounds;
mod calm;
mod lottery;
mod offences;
mod quorum;
mod rates;

pub(crate) use rates::RATE_SLOTS;

use super::Invariant;
use crate::{ChainFacts, Scenario};
use baton_messages::{RelayBlock, Voters, wire::Gossip};
use baton_primitives::{
    Hash, Slot, ValidatorIndex,
    authoring::{self, SlotClaim},
    crypto::{KeyType, Keystore, sr25519},
    grandpa::SetId,
    parachain::CandidateHash,
};
use calm::Calm;
use offences::Offences;
use parity_scale_codec::Encode;
use quorum::Precommits;
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

pub(super) type Finding = (Invariant, String);

pub(crate) struct Watch {
    /// Every block that any node has imported.
    pub(crate) blocks: BTreeMap<Hash, Arc<RelayBlock>>,
    pub(crate) faulty_authors: BTreeMap<Hash, usize>,
    pub(crate) voters: BTreeMap<SetId, Arc<Voters>>,
    /// The hashes of what the adversary made up, and no honest node may accept.
    pub(crate) forgeries: BTreeSet<Hash>,
    /// The candidates that an honest validator has executed as a checker.
    pub(super) checked: BTreeSet<CandidateHash>,
    /// The approvals that an honest node has verified.
    approvals: BTreeSet<(CandidateHash, ValidatorIndex)>,
    /// Whether the draw let an invalid candidate through, after which its para may be stuck.
    pub(super) was_unlucky: bool,
    pub(super) offences: Offences,
    precommits: Precommits,
    /// The blocks that an honest node has imported of a faulty author's slot.
    versions: BTreeMap<(usize, usize, Slot), BTreeSet<Hash>>,
    cast: Cast,
    calm: Calm,
    first_slot: Slot,
}

/// The validators' keys, and who is faulty.
struct Cast {
    keys: Vec<Keystore>,
    faulty: Vec<usize>,
}

impl Cast {
    fn holder(&self, key_type: KeyType, key: &sr25519::Public) -> Option<usize> {
        self.keys.iter().position(|keys| keys.sr25519(key_type, key).is_some())
    }

    fn faulty_holder(&self, key_type: KeyType, key: &sr25519::Public) -> Option<usize> {
        self.faulty.iter().copied().find(|validator| self.keys[*validator].sr25519(key_type, key).is_some())
    }
}

impl Watch {
    /// `keys` has those of each validator.
    pub(crate) fn new(scenario: &Scenario, chain: &ChainFacts, keys: Vec<Keystore>) -> Self {
        Self {
            blocks: BTreeMap::new(),
            faulty_authors: BTreeMap::new(),
            voters: BTreeMap::new(),
            forgeries: BTreeSet::new(),
            checked: BTreeSet::new(),
            approvals: BTreeSet::new(),
            was_unlucky: false,
            offences: Offences::new(scenario),
            precommits: Precommits::default(),
            versions: BTreeMap::new(),
            cast: Cast { keys, faulty: scenario.faulty_validators().collect() },
            calm: Calm::new(scenario),
            first_slot: Slot::at(chain.start, chain.slot_duration),
        }
    }

    /// Counted from the start of the run.
    fn slot_of(&self, block: &RelayBlock) -> u64 {
        block.slot.0.saturating_sub(self.first_slot.0)
    }

    /// Returns whether the block is new.
    pub(super) fn note_block(&mut self, block: &Arc<RelayBlock>) -> bool {
        let is_new = self.blocks.insert(block.id.hash, block.clone()).is_none();
        if let Some(claim) = SlotClaim::of(&block.header).filter(|_| is_new) {
            let has_sealed = |validator: &usize| {
                let keys = self.cast.keys[*validator].public_keys(KeyType::BABE);
                authoring::is_sealed_by(&block.header, claim.engine, &sr25519::Public(keys[0]))
            };
            let author = self.cast.faulty.iter().copied().find(has_sealed);
            self.faulty_authors.extend(author.map(|author| (block.id.hash, author)));
        }
        is_new
    }

    pub(super) fn note_honest_import(
        &mut self,
        node: usize,
        block: &RelayBlock,
        now: u64,
    ) -> Option<Finding> {
        self.offences.note_inclusions(node, block);
        self.check_versions(node, block, now)
            .or_else(|| self.check_genuine(node, "imported a block", &block.header))
    }

    pub(super) fn note_honest_gossip(&mut self, node: usize, gossip: &Gossip, now: u64) -> Option<Finding> {
        self.precommits.note(gossip);
        self.note_approval(gossip);
        self.offences.note_gossip(&self.cast, &self.blocks, node, gossip, now);
        self.check_genuine(node, "passed on gossip", gossip)
    }

    pub(super) fn check_genuine(&self, node: usize, deed: &str, thing: &impl Encode) -> Option<Finding> {
        let is_forged = !self.forgeries.is_empty() && self.forgeries.contains(&Hash::of_encoded(thing));
        is_forged
            .then(|| (Invariant::ForgeryAccepted, format!("node {node} {deed} that the adversary forged")))
    }
}
