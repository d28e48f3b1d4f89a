//! A chain whose every block is built, undone and then executed, with the keys to sign for its validators.

pub(super) use crate::*;
pub(super) use baton_primitives::{parachain::*, runtime::*, *};
// Both crates export this name.
pub(super) use crate::SessionKeys;

use crate::{keys::development_secret, transaction::Body};
use baton_primitives::{
    babe::PreDigest,
    crypto::sr25519::Pair,
    state::{State, Trie},
};
use baton_store::Overlay;
use std::sync::LazyLock;

pub(super) const SLOT_MS: u64 = 500;
pub(super) const FIRST_SLOT: u64 = 1_003;
pub(super) const STAKE: Balance = 1_000_000_000;
pub(super) const PARA: ParaId = ParaId(100);

/// Development keys are slow to derive, so only the first 20 are.
static PAIRS: LazyLock<Vec<Pair>> = LazyLock::new(|| {
    let seeded = (20..1000u32).map(|index| Pair::from_seed(&Hash::of_encoded(&index).0));
    (0..20).map(|index| Pair::from_uri(&development_secret(index))).chain(seeded).collect()
});

fn signer(session: &Session, validator: ValidatorIndex) -> &'static Pair {
    PAIRS.iter().find(|pair| pair.public() == session.info.validators[validator.get()]).unwrap()
}

pub(super) fn pair(index: usize) -> &'static Pair {
    &PAIRS[index]
}

pub(super) fn who(index: usize) -> AccountId {
    pair(index).public().into()
}

pub(super) fn keys(index: usize) -> SessionKeys {
    SessionKeys::from_uri(&development_secret(index)).unwrap()
}

pub(super) fn code(text: &str) -> ValidationCode {
    ValidationCode(text.as_bytes().to_vec().into())
}

pub(super) fn head(text: &str) -> HeadData {
    HeadData(text.as_bytes().to_vec().into())
}

pub(super) fn development(validators: usize, paras: u32) -> Genesis {
    let paras = (0..paras).map(|n| ParaGenesis::new(ParaId(PARA.0 + n), code("code"), head("0")));
    Genesis::development(validators, paras.collect(), SLOT_MS)
}

#[track_caller]
pub(super) fn assert_rejected<T: std::fmt::Debug>(outcome: Result<T>, reason: &str) {
    match outcome {
        Err(RuntimeError::Rejected(text)) if text.contains(reason) => {}
        other => panic!("expected a rejection for {reason:?}, got {other:?}"),
    }
}

pub(super) fn backing(backed_candidates: Vec<BackedCandidate>) -> ParachainsInherent {
    ParachainsInherent { backed_candidates, ..Default::default() }
}

pub(super) fn inherent_of(block: &Block) -> ParachainsInherent {
    let Ok(Body::Parachains(inherent)) = Body::of(&block.extrinsics[1]) else { panic!("no inherent") };
    inherent
}

pub(super) struct Chain {
    pub(super) state: Overlay,
    pub(super) tip: Header,
    pub(super) genesis_hash: Hash,
    /// The slot of the next block.
    pub(super) slot: u64,
}

impl Chain {
    pub(super) fn new(validators: usize, paras: u32) -> Self {
        Self::with(validators, paras, |_| {})
    }

    pub(super) fn on_first_rules(validators: usize, paras: u32) -> Self {
        Self::with(validators, paras, |genesis| genesis.rules = Rules::FIRST)
    }

    pub(super) fn with(validators: usize, paras: u32, change: impl FnOnce(&mut Genesis)) -> Self {
        let mut genesis = development(validators, paras);
        change(&mut genesis);
        let storage = genesis.storage().unwrap();
        let tip = Header::genesis(trie::root(&storage, LAYOUT));
        Self { state: Overlay::in_memory(storage), genesis_hash: tip.hash(), tip, slot: FIRST_SLOT }
    }

    pub(super) fn request(
        &mut self,
        parachains: ParachainsInherent,
        transactions: Vec<Extrinsic>,
    ) -> BlockRequest {
        let disabled = self.disabled();
        let authority_index = (0..).find(|index| !disabled.contains(index)).unwrap();
        let pre_digest = match authorship::AUTHORING.load(&self.state).unwrap() {
            authoring::Authoring::Aura => aura::pre_digest(Slot(self.slot)),
            _ => PreDigest::SecondaryPlain { authority_index, slot: Slot(self.slot) }.to_item(),
        };
        BlockRequest {
            parent: self.tip.clone(),
            pre_digests: vec![pre_digest],
            timestamp: Timestamp(self.slot * SLOT_MS),
            parachains,
            transactions,
        }
    }

    fn undone<T>(&mut self, run: impl FnOnce(&mut Overlay) -> T) -> T {
        self.state.begin();
        let outcome = run(&mut self.state);
        assert!(self.state.rollback());
        outcome
    }

    pub(super) fn build(&mut self, request: BlockRequest) -> Result<Block> {
        self.undone(|state| BuiltIn.build_block(state, request))
    }

    pub(super) fn try_execute(&mut self, block: &Block) -> Result<()> {
        self.undone(|state| BuiltIn.execute_block(state, block))
    }

    pub(super) fn author(&mut self, request: BlockRequest) -> Block {
        let block = self.build(request).unwrap();
        BuiltIn.execute_block(&mut self.state, &block).unwrap();
        self.tip = block.header.clone();
        self.slot += 1;
        block
    }

    pub(super) fn offer(&mut self, parachains: ParachainsInherent) -> Block {
        let request = self.request(parachains, Vec::new());
        self.author(request)
    }

    pub(super) fn submit(&mut self, transactions: Vec<Extrinsic>) -> Block {
        let request = self.request(ParachainsInherent::default(), transactions);
        self.author(request)
    }

    pub(super) fn step(&mut self) -> Block {
        self.submit(Vec::new())
    }

    /// Builds the block that ends the session.
    pub(super) fn next_session(&mut self) -> Block {
        if self.tip.number == 0 {
            self.step();
        }
        self.slot = authorship::EPOCH.load(&self.state).unwrap().end_slot().0;
        self.step()
    }

    /// Checks that an executor rejects `offered`, and returns what a builder keeps of it.
    #[track_caller]
    pub(super) fn screened(&mut self, offered: ParachainsInherent, reason: &str) -> ParachainsInherent {
        let request = self.request(offered.clone(), Vec::new());
        let mut block = self.build(request).unwrap();
        self.try_execute(&block).unwrap();
        let kept = inherent_of(&block);
        block.extrinsics[1] = Body::Parachains(offered).to_extrinsic();
        assert_rejected(self.try_execute(&block), reason);
        kept
    }

    pub(super) fn sign(&self, signer: usize, call: Call) -> Extrinsic {
        call.sign(pair(signer), self.account(signer).nonce, self.genesis_hash)
    }

    pub(super) fn validate(&mut self, transaction: &Extrinsic) -> Result<ValidTransaction> {
        let verdict = BuiltIn.validate_transaction(
            &mut self.state,
            self.tip.hash(),
            TransactionSource::External,
            transaction,
        );
        assert_eq!(self.state.root(Trie::Main, LAYOUT), Ok(self.tip.state_root));
        verdict
    }

    #[track_caller]
    pub(super) fn apply(&mut self, transaction: Extrinsic) -> Block {
        self.validate(&transaction).unwrap();
        let block = self.submit(vec![transaction.clone()]);
        assert_eq!(block.extrinsics[2..], [transaction]);
        block
    }

    #[track_caller]
    pub(super) fn call(&mut self, signer: usize, call: Call) -> Block {
        self.apply(self.sign(signer, call))
    }

    /// The pool and an executor give the reason, and a builder makes the block it would have made without it.
    #[track_caller]
    pub(super) fn assert_refused(&mut self, transaction: Extrinsic, reason: &str) {
        assert_rejected(self.validate(&transaction), reason);
        let empty = self.request(ParachainsInherent::default(), Vec::new());
        let offered = BlockRequest { transactions: vec![transaction.clone()], ..empty.clone() };
        let mut block = self.build(offered).unwrap();
        assert_eq!(Ok(&block), self.build(empty).as_ref());
        block.extrinsics.push(transaction);
        assert_rejected(self.try_execute(&block), reason);
    }

    #[track_caller]
    pub(super) fn assert_call_refused(&mut self, signer: usize, call: Call, reason: &str) {
        self.assert_refused(self.sign(signer, call), reason);
    }

    pub(super) fn summary(&self) -> ChainSummary {
        query::summary(&self.state).unwrap()
    }

    pub(super) fn account(&self, index: usize) -> Account {
        query::account(&self.state, &who(index)).unwrap()
    }

    pub(super) fn slashed(&self) -> Vec<(AccountId, OffenceKind)> {
        self.summary().slashed.iter().map(|slash| (slash.account, slash.offence)).collect()
    }

    pub(super) fn disabled(&mut self) -> Vec<u32> {
        BuiltIn.disabled_validators(&mut self.state).unwrap().iter().map(|index| index.0).collect()
    }

    pub(super) fn session(&mut self) -> Session {
        let index = BuiltIn.session_index_for_child(&mut self.state).unwrap();
        BuiltIn.session(&mut self.state, index).unwrap().unwrap()
    }

    pub(super) fn groups(&mut self) -> Vec<Vec<u32>> {
        self.session()
            .info
            .validator_groups
            .iter()
            .map(|group| group.iter().map(|index| index.0).collect())
            .collect()
    }

    pub(super) fn cores(&mut self) -> Vec<CoreState> {
        BuiltIn.availability_cores(&mut self.state).unwrap()
    }

    pub(super) fn context(&mut self) -> SigningContext {
        SigningContext { session: self.session().index, relay_parent: self.tip.hash() }
    }

    /// The next block of the para whose turn it is on `core`, made as a collator would from the API alone.
    pub(super) fn collate(&mut self, core: u32) -> CommittedReceipt {
        let (core, assumption) = (CoreIndex(core), OccupiedCoreAssumption::Included);
        let para_id = BuiltIn.claim_queue(&mut self.state).unwrap()[&core][0];
        let data = BuiltIn.persisted_validation_data(&mut self.state, para_id, assumption).unwrap().unwrap();
        assert_eq!(
            (data.relay_parent_number, data.relay_parent_storage_root),
            (self.tip.number, self.tip.state_root)
        );
        let height: u32 = str::from_utf8(&data.parent_head.0).unwrap().parse().unwrap();
        let head_data = head(&(height + 1).to_string());
        let descriptor = CandidateDescriptor {
            para_id,
            relay_parent: self.tip.hash(),
            persisted_validation_data_hash: data.hash(),
            para_head: head_data.hash(),
            validation_code_hash: BuiltIn
                .validation_code_hash(&mut self.state, para_id, assumption)
                .unwrap()
                .unwrap(),
            ..Default::default()
        };
        CommittedReceipt {
            descriptor: descriptor.into_v2(core, self.session().index),
            commitments: CandidateCommitments {
                head_data,
                hrmp_watermark: self.tip.number,
                ..Default::default()
            },
        }
    }

    /// With the votes of the whole group that the core has.
    pub(super) fn back(&mut self, core: u32, candidate: CommittedReceipt) -> BackedCandidate {
        let (session, core) = (self.session(), CoreIndex(core));
        let group = BuiltIn
            .group_rotation(&mut self.state)
            .unwrap()
            .group_for_core(core, session.info.n_cores as usize);
        let payload = CompactStatement::Valid(candidate.hash()).payload(&self.context());
        let members = session.group(group);
        let votes =
            members.iter().map(|&member| ValidityAttestation::Valid(signer(&session, member).sign(&payload)));
        BackedCandidate::new(candidate, votes.collect(), members.iter().map(|_| true).collect(), Some(core))
    }

    pub(super) fn backed(&mut self, core: u32) -> BackedCandidate {
        let candidate = self.collate(core);
        self.back(core, candidate)
    }

    /// These validators hold their chunk for every occupied core.
    pub(super) fn holding(&mut self, validators: impl IntoIterator<Item = u32>) -> ParachainsInherent {
        let bits: Bitfield = self.cores().iter().map(|core| matches!(core, CoreState::Occupied(_))).collect();
        let (context, session) = (self.context(), self.session());
        let sign =
            |validator| SignedBitfield::sign(bits.clone(), &context, validator, signer(&session, validator));
        ParachainsInherent {
            bitfields: validators.into_iter().map(ValidatorIndex).map(sign).collect(),
            ..Default::default()
        }
    }

    pub(super) fn code_vote(&mut self, voter: usize, text: &str, accept: bool) -> Extrinsic {
        let (session, validator) = (self.session().index, ValidatorIndex::at(voter));
        let statement = PvfCheckStatement { accept, code: code(text).hash(), session, validator };
        Body::CodeVote(statement, pair(voter).sign(&statement.payload())).to_extrinsic()
    }

    /// Builds a block in which these validators vote on new code.
    pub(super) fn vote_on_code(&mut self, voters: std::ops::Range<usize>, text: &str, accept: bool) {
        let votes: Vec<_> = voters.map(|voter| self.code_vote(voter, text, accept)).collect();
        assert_eq!(self.submit(votes.clone()).extrinsics[2..], votes);
    }

    pub(super) fn has_code(&mut self, text: &str) -> bool {
        BuiltIn.validation_code_by_hash(&mut self.state, code(text).hash()).unwrap().is_some()
    }

    /// Backs a candidate on core 0 in one block and includes it in the next.
    pub(super) fn include(&mut self) -> CandidateHash {
        let backed = self.backed(0);
        let hash = backed.candidate.hash();
        self.offer(backing(vec![backed]));
        let everyone = 0..self.session().validator_count() as u32;
        let available = self.holding(everyone);
        self.offer(available);
        hash
    }
}
