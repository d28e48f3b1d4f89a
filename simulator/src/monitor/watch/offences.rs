//! Every offence that an honest node could prove must be slashed.

use super::{Cast, Watch};
use crate::Scenario;
use baton_messages::{
    RelayBlock,
    wire::{Gossip, SendDispute, Statement},
};
use baton_primitives::{
    BlockNumber, Hash, SessionIndex,
    babe::EquivocationProof,
    crypto::KeyType,
    grandpa::VoteKind,
    parachain::{CandidateHash, DisputeVote, Session},
};
use parity_scale_codec::Encode;
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

/// A witness that goes down or is cut off sooner than this may take its proof with it.
const REPORTING_SLOTS: u64 = 8;

struct Charge {
    witness: usize,
    slot: u64,
    offence: &'static str,
    /// The charge stands only if this candidate proves valid.
    against: Option<CandidateHash>,
}

#[derive(Default)]
pub(in crate::monitor) struct Offences {
    takes_duplicate_proofs: bool,
    /// For each honest node, what it has verified of each faulty validator's duties.
    signed: BTreeMap<(usize, usize, Vec<u8>), Hash>,
    /// The candidates that each honest node has seen included.
    included: BTreeSet<(usize, CandidateHash)>,
    pub(in crate::monitor) finalized_valid: BTreeSet<CandidateHash>,
    charges: BTreeMap<usize, Vec<Charge>>,
}

impl Offences {
    pub(super) fn new(scenario: &Scenario) -> Self {
        Self {
            takes_duplicate_proofs: scenario.grandpa && scenario.duplicate_threshold_percent > 0,
            ..Self::default()
        }
    }

    pub(super) fn charge(&mut self, offender: usize, witness: usize, slot: u64, offence: &'static str) {
        self.charges.entry(offender).or_default().push(Charge { witness, slot, offence, against: None });
    }

    pub(super) fn note_inclusions(&mut self, node: usize, block: &RelayBlock) {
        self.included.extend(block.context.included.iter().map(|placed| (node, placed.receipt.hash())));
    }

    pub(super) fn note_gossip(
        &mut self,
        cast: &Cast,
        blocks: &BTreeMap<Hash, Arc<RelayBlock>>,
        node: usize,
        gossip: &Gossip,
        now: u64,
    ) -> Option<()> {
        let (signer, duty, content, offence) = match gossip {
            Gossip::Vote(it) if matches!(it.kind, VoteKind::Prevote | VoteKind::Precommit) => {
                let voter = cast
                    .faulty
                    .iter()
                    .find(|faulty| cast.keys[**faulty].grandpa(&it.vote.voter).is_some())?;
                (
                    *voter,
                    (it.set, it.round, it.kind).encode(),
                    Hash::of_encoded(&it.vote.target),
                    "two votes in a step",
                )
            }
            Gossip::Statement(it) => {
                let Statement::Seconded(receipt) = &it.statement else { return None };
                let key =
                    blocks.get(&it.relay_parent)?.context.session.info.validators.get(it.validator.get())?;
                let seconder = cast.faulty_holder(KeyType::PARA, key)?;
                (
                    seconder,
                    it.relay_parent.encode(),
                    Hash(receipt.hash().0),
                    "two candidates on a relay parent",
                )
            }
            _ => return None,
        };
        let is_second = *self.signed.entry((node, signer, duty)).or_insert(content) != content;
        is_second.then(|| self.charge(signer, node, now, offence))
    }
}

impl Watch {
    fn faulty_voter(&self, session: SessionIndex, vote: &DisputeVote) -> Option<(usize, Arc<Session>)> {
        let session = self.blocks.values().map(|it| &it.context.session).find(|it| it.index == session)?;
        let key = session.info.validators.get(vote.validator.get())?;
        Some((self.cast.faulty_holder(KeyType::PARA, key)?, session.clone()))
    }

    /// The proof counts if the witness has one of its blocks, above finality.
    pub(in crate::monitor) fn note_duplicate_proof(
        &mut self,
        node: usize,
        proof: &EquivocationProof,
        finalized: BlockNumber,
        now: u64,
    ) -> Option<()> {
        let offender = self.cast.faulty_holder(KeyType::BABE, &proof.offender)?;
        let is_known = self.versions.get(&(node, offender, proof.slot))?.contains(&proof.first.hash());
        let counts = self.offences.takes_duplicate_proofs
            && is_known
            && proof.first.number > finalized
            && proof.holds();
        counts.then(|| self.offences.charge(offender, node, now, "two blocks in a slot, by a proof"))
    }

    /// An honest validator has found a candidate invalid that these votes vouch for.
    pub(in crate::monitor) fn note_invalid(
        &mut self,
        node: usize,
        session: SessionIndex,
        opposing: &[DisputeVote],
        now: u64,
    ) {
        for vote in opposing.iter().filter(|vote| vote.statement.is_backing()) {
            if let Some((backer, _)) = self.faulty_voter(session, vote) {
                self.offences.charge(backer, node, now, "backing an invalid candidate");
            }
        }
    }

    pub(in crate::monitor) fn note_accusation(
        &mut self,
        node: usize,
        dispute: &SendDispute,
        now: u64,
    ) -> Option<()> {
        let candidate = dispute.receipt.hash();
        let is_witness = node < self.cast.keys.len() && self.offences.included.contains(&(node, candidate));
        let (accuser, session) =
            self.faulty_voter(dispute.session, &dispute.invalid).filter(|_| is_witness)?;
        self.cast.keys[node].find(KeyType::PARA, &session.info.validators)?;
        let claim = dispute.invalid.claim(candidate, dispute.session, &session.info.validators)?;
        let charge = Charge {
            witness: node,
            slot: now,
            offence: "disputing a valid candidate",
            against: Some(candidate),
        };
        claim
            .public
            .verify(&claim.message, &claim.signature)
            .then(|| self.offences.charges.entry(accuser).or_default().push(charge))
    }

    /// An offence from before `slot` whose offender is not among the `slashed`.
    pub(crate) fn unpunished(&self, slot: u64, slashed: &BTreeSet<usize>) -> Option<String> {
        let stands = |it: &&Charge| {
            it.slot < slot
                && self.calm.holds_for(it.witness, it.slot..it.slot + REPORTING_SLOTS)
                && it.against.is_none_or(|candidate| self.offences.finalized_valid.contains(&candidate))
        };
        self.offences.charges.iter().filter(|(offender, _)| !slashed.contains(offender)).find_map(|(offender, charges)| {
            let Charge { witness, slot, offence, .. } = charges.iter().find(stands)?;
            Some(format!("validator {offender} is not slashed for {offence}, which node {witness} saw in slot {slot}"))
        })
    }
}
