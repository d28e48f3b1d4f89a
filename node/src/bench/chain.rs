//! The chain of the emulated network, built by the real runtime.

use super::{Load, Result};
use crate::{ChainSpec, Parachain, spec::LoadedChain};
use baton_chain::Ledger;
use baton_erasure::{Code, Encoded};
use baton_primitives::{
    Bitfield, Block, CoreIndex, GroupIndex, Header, ParaId, SessionIndex, Slot, ValidatorIndex,
    babe::{self, Epoch, Randomness},
    crypto::{Keystore, SecretUri, development_uri, ed25519, sr25519},
    parachain::*,
    runtime::BlockRequest,
};
use baton_sample_parachain::SampleCollator;
use baton_store::{Disk, Overlay};
use std::time::Duration;

pub(super) const GROUP_SIZE: usize = 5;
pub(super) const FIRST_SLOT: Slot = Slot(1_000_000);
const NEEDED_APPROVALS: u32 = 30;
const FIRST_PARA: u32 = 2000;

/// A validator's keys. One sr25519 key serves all its roles, as on every development chain.
pub(super) struct Keys {
    pub(super) session: sr25519::Pair,
    pub(super) grandpa: ed25519::Pair,
}

/// The candidates on one relay parent. All paras are the same chain, so that one PoV serves them all; the node
/// under test cannot tell, since it knows candidates by their own hashes.
pub(super) struct Candidates {
    pub(super) data: AvailableData,
    pub(super) chunks: Encoded,
    /// By core, with the group that backs each.
    pub(super) receipts: Vec<(CommittedReceipt, GroupIndex)>,
}

pub(super) struct Builder {
    pub(super) chain: LoadedChain,
    pub(super) session: Session,
    pub(super) keys: Vec<Keys>,
    pub(super) tip: Header,
    state: Overlay,
    epoch: Epoch,
    collator: SampleCollator,
    cores: u32,
}

fn secret(index: usize) -> Result<SecretUri> {
    Ok(development_uri(index).parse()?)
}

impl Builder {
    pub(super) fn new(load: &Load) -> Result<Self> {
        let sample = Parachain::sample(ParaId(FIRST_PARA), 0);
        let para = |core| {
            let mut para = sample.clone();
            para.id = ParaId(FIRST_PARA + u32::from(core));
            para
        };
        let paras: Vec<_> = (0..load.cores).map(para).collect();
        let mut spec =
            ChainSpec::development(load.validators.into(), &paras, Duration::from_millis(load.slot_ms));
        spec.erasure_code = Some(Code::Polkadot);
        let genesis = spec.built_in_genesis().ok_or("a development spec is built in")?;
        genesis.epoch_length_slots = 600;
        (genesis.configuration.group_size, genesis.configuration.needed_approvals) =
            (GROUP_SIZE as u32, NEEDED_APPROVALS);
        let chain = spec.load()?;
        let ledger = Ledger::open(&Disk::in_memory(), &chain.genesis, Default::default())?;
        let mut state = ledger.states().at(chain.genesis.header.state_root);
        let keys = |index| {
            Ok(Keys {
                session: sr25519::Pair::from_uri(&secret(index)?),
                grandpa: ed25519::Pair::from_uri(&secret(index)?)?,
            })
        };
        Ok(Self {
            session: chain.runtime.session(&mut state, SessionIndex(0))?.ok_or("genesis has no session")?,
            keys: (0..load.validators.into()).map(keys).collect::<Result<_>>()?,
            tip: chain.genesis.header.clone(),
            epoch: chain.genesis.babe.first_epoch(FIRST_SLOT),
            collator: SampleCollator::new(ParaId(FIRST_PARA), load.pov_size),
            cores: load.cores.into(),
            state,
            chain,
        })
    }

    pub(super) fn context(&self) -> SigningContext {
        SigningContext { session: self.session.index, relay_parent: self.tip.hash() }
    }

    pub(super) fn sign(&self, validator: ValidatorIndex, payload: &[u8]) -> sr25519::Signature {
        self.keys[validator.get()].session.sign(payload)
    }

    /// A candidate for each core on the tip.
    pub(super) fn collate(&mut self) -> Result<Candidates> {
        let (runtime, first) = (&self.chain.runtime, ParaId(FIRST_PARA));
        let validation_data =
            runtime.persisted_validation_data(&mut self.state, first, OccupiedCoreAssumption::Included)?;
        let validation_data = validation_data.ok_or("the para is not registered")?;
        let Collation { pov, result } =
            self.collator.collate(&validation_data).ok_or("the collator built nothing")?;
        let data = AvailableData { pov, validation_data };
        let chunks = self.chain.coder.encode(self.keys.len(), &data)?;
        let commitments = CandidateCommitments::from(result);
        let descriptor = CandidateDescriptor {
            relay_parent: self.tip.hash(),
            persisted_validation_data_hash: data.validation_data.hash(),
            pov_hash: data.pov.hash(),
            erasure_root: chunks.root(),
            para_head: commitments.head_data.hash(),
            validation_code_hash: baton_sample_parachain::validation_code().hash(),
            ..Default::default()
        };
        let rotation = runtime.group_rotation(&mut self.state)?;
        let claims = runtime.claim_queue(&mut self.state)?;
        let receipt = |core| {
            let para_id = *claims.get(&core).and_then(|queue| queue.first()).ok_or("a core has no para")?;
            let descriptor =
                CandidateDescriptor { para_id, ..descriptor.clone() }.into_v2(core, self.session.index);
            let group = rotation.group_for_core(core, self.session.info.n_cores as usize);
            Ok((CommittedReceipt { descriptor, commitments: commitments.clone() }, group))
        };
        Ok(Candidates {
            receipts: (0..self.cores).map(CoreIndex).map(receipt).collect::<Result<_>>()?,
            data,
            chunks,
        })
    }

    /// Every member's vote for a candidate on the tip; the last member seconds it.
    pub(super) fn back(
        &self,
        core: CoreIndex,
        (receipt, group): &(CommittedReceipt, GroupIndex),
    ) -> BackedCandidate {
        let (members, hash) = (self.session.group(*group), receipt.hash());
        let vote = |member: &ValidatorIndex| match Some(member) == members.last() {
            true => ValidityAttestation::Seconded(
                self.sign(*member, &CompactStatement::Seconded(hash).payload(&self.context())),
            ),
            false => ValidityAttestation::Valid(
                self.sign(*member, &CompactStatement::Valid(hash).payload(&self.context())),
            ),
        };
        BackedCandidate::new(
            receipt.clone(),
            members.iter().map(vote).collect(),
            members.iter().map(|_| true).collect(),
            Some(core),
        )
    }

    /// Every validator's word on the tip that it has the chunks of all cores in use.
    pub(super) fn bitfields(&self) -> Vec<SignedBitfield> {
        let bits: Bitfield = (0..self.session.info.n_cores).map(|core| core < self.cores).collect();
        let context = self.context();
        let sign = |(index, keys): (usize, &Keys)| {
            SignedBitfield::sign(bits.clone(), &context, ValidatorIndex::at(index), &keys.session)
        };
        self.keys.iter().enumerate().map(sign).collect()
    }

    /// Extends the chain, and returns the block with the seed of its assignments.
    pub(super) fn author(&mut self, parachains: ParachainsInherent) -> Result<(Block, Randomness)> {
        let slot = Slot(FIRST_SLOT.0 + u64::from(self.tip.number));
        let author = self.epoch.secondary_author(slot).ok_or("the epoch has no authorities")?;
        let (claim, pair) = self
            .epoch
            .claim(slot, &Keystore::with_session_keys(&secret(author)?)?)
            .ok_or("the author has no claim")?;
        let request = BlockRequest {
            parent: self.tip.clone(),
            pre_digests: vec![claim.to_item()],
            timestamp: slot.start(self.chain.slot_duration()),
            parachains,
            transactions: Vec::new(),
        };
        let mut block = self.chain.runtime.build_block(&mut self.state, request)?;
        babe::seal(&mut block.header, &pair);
        self.tip = block.header.clone();
        Ok((block, self.epoch.verify(&self.tip)?.story.ok_or("the block has no VRF")?))
    }
}
