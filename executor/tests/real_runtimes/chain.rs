//! A chain of four validators on Paseo's runtime. Every block is built, then executed again from its parent.

use crate::{PASEO, RUNTIME, state_of};
use baton_executor::relay::development_genesis;
use baton_primitives::{
    Block, Extrinsic, Hash, Header, ParaId, Slot,
    babe::{self, Epoch, PreDigest},
    codec,
    crypto::{
        KeyType, Keystore, SecretUri, development_uri,
        sr25519::{Pair, Public},
    },
    parachain::ParachainsInherent,
    runtime::{
        BabeApi, BlockBuilder, BlockRequest, Core, ParachainHost, TaggedTransactionQueue, TransactionSource,
    },
    state::{State, Trie},
};
use baton_store::{Batch, Disk, Overlay, StateStore};
use parity_scale_codec::Decode;
use std::{sync::Arc, time::Duration};

pub(crate) const PARA: ParaId = ParaId(2000);
pub(crate) const VALIDATORS: usize = 4;

pub(crate) fn uri(validator: usize) -> SecretUri {
    development_uri(validator).parse().unwrap()
}

pub(crate) struct Chain {
    states: StateStore,
    keys: Vec<Keystore>,
    babe: babe::Configuration,
    pub(crate) genesis: Hash,
    pub(crate) head: Header,
    pub(crate) slot: Slot,
}

impl Chain {
    pub(crate) fn new() -> Self {
        let para =
            (PARA, baton_sample_parachain::validation_code(), baton_sample_parachain::genesis_head(PARA));
        let mut state = state_of(&development_genesis(&RUNTIME, &PASEO, VALIDATORS, &[para]).unwrap());
        let head = Header::genesis(state.root(Trie::Main, RUNTIME.layout_of(&PASEO).unwrap()).unwrap());
        let chain = Self {
            states: StateStore::new(&Disk::in_memory()),
            keys: (0..VALIDATORS).map(|index| Keystore::with_session_keys(&uri(index)).unwrap()).collect(),
            babe: RUNTIME.babe_configuration(&mut state).unwrap(),
            genesis: head.hash(),
            head,
            slot: Slot(290_000_000),
        };
        chain.store(state);
        chain
    }

    /// A chain in its first session with parachains.
    pub(crate) fn in_session_one() -> Self {
        let mut chain = Self::new();
        chain.extend_empty();
        chain.change_session();
        chain
    }

    fn store(&self, state: Overlay) {
        let changes = state.into_changes().unwrap();
        assert_eq!(changes.root, self.head.state_root);
        let mut writer = self.states.writer();
        writer.add(&self.head.hash(), changes);
        writer.write(Batch::default()).unwrap();
    }

    pub(crate) fn state(&self) -> Overlay {
        self.states.at(self.head.state_root)
    }

    pub(crate) fn call<T: Decode>(&self, method: &str, arguments: &[u8]) -> T {
        codec::decode(&RUNTIME.call(&mut self.state(), method, arguments).unwrap()).unwrap()
    }

    /// The runtime refuses blocks of a validator that it has disabled, so an offender must stop authoring.
    pub(crate) fn silence(&mut self, validator: Public) {
        self.keys.retain(|keys| keys.sr25519(KeyType::BABE, &validator).is_none());
    }

    /// The unsealed block of the next slot that has an author, and that author.
    pub(crate) fn build(
        &self,
        parachains: ParachainsInherent,
        transactions: Vec<Extrinsic>,
    ) -> (Block, Arc<Pair>) {
        let claim_of = |slot| {
            let epoch = match self.call::<Epoch>("BabeApi_current_epoch", &[]) {
                _ if self.head.number == 0 => self.babe.first_epoch(slot),
                current if slot < current.end_slot() => current,
                _ => self.call("BabeApi_next_epoch", &[]),
            };
            self.keys.iter().find_map(|keys| epoch.claim(slot, keys))
        };
        let (claim, author) = (self.slot.0 + 1..).map(Slot).find_map(claim_of).unwrap();
        let request = BlockRequest {
            parent: self.head.clone(),
            pre_digests: vec![claim.to_item()],
            timestamp: claim.slot().start(Duration::from_millis(self.babe.slot_duration_ms)),
            parachains,
            transactions,
        };
        (RUNTIME.build_block(&mut self.state(), request).unwrap(), author)
    }

    pub(crate) fn extend(&mut self, parachains: ParachainsInherent, transactions: Vec<Extrinsic>) -> Block {
        let (mut block, author) = self.build(parachains, transactions);
        let mut state = self.state();
        RUNTIME.execute_block(&mut state, &block).unwrap();
        babe::seal(&mut block.header, &author);
        (self.head, self.slot) = (block.header.clone(), PreDigest::of(&block.header).unwrap().slot());
        self.store(state);
        block
    }

    pub(crate) fn extend_empty(&mut self) -> Block {
        self.extend(ParachainsInherent::default(), Vec::new())
    }

    /// Skips the rest of the epoch, and returns the first block of the next.
    pub(crate) fn change_session(&mut self) -> Block {
        let before = RUNTIME.session_index_for_child(&mut self.state()).unwrap();
        self.slot = Slot(self.call::<Epoch>("BabeApi_current_epoch", &[]).end_slot().0 - 1);
        let block = self.extend_empty();
        assert_eq!(RUNTIME.session_index_for_child(&mut self.state()).unwrap().0, before.0 + 1);
        block
    }

    /// Why the pool would refuse `transaction` now, if it would.
    pub(crate) fn refusal(&self, transaction: &Extrinsic) -> Option<String> {
        let at = self.head.hash();
        let validity =
            RUNTIME.validate_transaction(&mut self.state(), at, TransactionSource::Local, transaction);
        validity.err().map(|error| error.to_string())
    }

    /// Puts a report or a vote into a block. That it took effect shows in its being outdated afterwards.
    pub(crate) fn enact(&mut self, transaction: Extrinsic) {
        assert_eq!(self.refusal(&transaction), None);
        let block = self.extend(ParachainsInherent::default(), vec![transaction.clone()]);
        assert_eq!(block.extrinsics.last(), Some(&transaction));
        assert!(self.refusal(&transaction).is_some());
    }
}
