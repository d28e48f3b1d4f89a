//! GRANDPA's votes, voter sets, justifications and set-change digests.

use crate::{
    BlockId, BlockNumber, DigestItem, EngineId, Hash, Header,
    crypto::ed25519::{self, Claim, Pair, Public, Signature},
    units::number,
};
use parity_scale_codec::{Decode, DecodeWithMemTracking, Encode};
use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

pub const ENGINE: EngineId = *b"FRNK";

number!(
    /// Counts the changes of the voter set.
    SetId(u64)
);
number!(
    /// A round within a set; the first is 1.
    RoundNumber(u64)
);

/// Keys and weights, in the runtime's order.
pub type AuthorityList = Vec<(Public, u64)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub enum VoteKind {
    Prevote,
    Precommit,
    PrimaryProposal,
}

/// A vote for a block and all its ancestors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Vote {
    pub kind: VoteKind,
    pub target: BlockId,
}

impl Vote {
    pub fn payload(&self, round: RoundNumber, set: SetId) -> Vec<u8> {
        (self, round, set).encode()
    }

    pub fn sign(&self, round: RoundNumber, set: SetId, pair: &Pair) -> SignedVote {
        SignedVote {
            target: self.target,
            signature: pair.sign(&self.payload(round, set)),
            voter: pair.public(),
        }
    }
}

/// A signed vote whose kind, round and set are known from where it stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct SignedVote {
    pub target: BlockId,
    pub signature: Signature,
    pub voter: Public,
}

impl SignedVote {
    /// The signature check that makes this a vote of `kind` in `round` of `set`.
    pub fn claim(&self, kind: VoteKind, round: RoundNumber, set: SetId) -> Claim {
        let message = Vote { kind, target: self.target }.payload(round, set);
        Claim { public: self.voter, message, signature: self.signature }
    }
}

/// The voters of one set, sorted by key. The weights of a key listed twice add up.
#[derive(Clone, Debug, PartialEq, Eq, Encode)]
pub struct VoterSet {
    voters: Vec<(Public, u64)>,
    #[codec(skip)]
    total_weight: u64,
}

/// Decoding goes through [`VoterSet::new`], so that no bytes can give a set with a false total.
impl Decode for VoterSet {
    fn decode<I: parity_scale_codec::Input>(input: &mut I) -> Result<Self, parity_scale_codec::Error> {
        Self::new(&AuthorityList::decode(input)?)
            .ok_or("the voters' weights add up to zero or overflow".into())
    }
}

impl VoterSet {
    /// `None` if the total weight is zero or overflows.
    pub fn new(authorities: &[(Public, u64)]) -> Option<Self> {
        let total_weight = authorities.iter().try_fold(0u64, |sum, (_, weight)| sum.checked_add(*weight))?;
        let mut voters = BTreeMap::new();
        for (key, weight) in authorities.iter().filter(|(_, weight)| *weight > 0) {
            *voters.entry(*key).or_insert(0) += weight;
        }
        (total_weight > 0).then(|| Self { voters: voters.into_iter().collect(), total_weight })
    }

    pub fn voters(&self) -> &[(Public, u64)] {
        &self.voters
    }

    /// Where `key` stands in [`Self::voters`].
    pub fn position(&self, key: &Public) -> Option<usize> {
        self.voters.binary_search_by_key(key, |(key, _)| *key).ok()
    }

    pub fn total_weight(&self) -> u64 {
        self.total_weight
    }

    /// The weight of a supermajority.
    pub fn threshold(&self) -> u64 {
        self.total_weight - self.total_weight.saturating_sub(1) / 3
    }
}

/// Proof that a block is final: a supermajority's precommits, and the headers that link them to it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Justification {
    pub round: RoundNumber,
    pub target: BlockId,
    pub precommits: Vec<SignedVote>,
    pub ancestry: Vec<Header>,
}

/// Why a justification proves nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum JustificationError {
    #[error("the precommits for the block weigh {weight}, and {threshold} is needed")]
    TooLight { weight: u64, threshold: u64 },
    #[error("a precommit's signature is wrong for this round and set")]
    BadSignature,
    #[error("the ancestry headers do not link the precommit for {0} to the block")]
    Unlinked(BlockId),
    #[error("it carries a header that no precommit needs")]
    UnusedHeader,
}

impl Justification {
    /// Checks that a supermajority of `voters` precommitted the target or its descendants in `set`.
    ///
    /// As in Polkadot, precommits of outsiders and repeats add no weight, a voter who precommitted two blocks
    /// counts for the target, and precommits may reach down to an ancestor of the target.
    pub fn verify(&self, set: SetId, voters: &VoterSet) -> Result<(), JustificationError> {
        let supporting = self.supporting_targets()?;
        let mut first_votes = vec![None; voters.voters.len()];
        let mut counted = vec![false; voters.voters.len()];
        for precommit in &self.precommits {
            let Some(position) = voters.position(&precommit.voter) else { continue };
            let equivocated = *first_votes[position].get_or_insert(precommit.target) != precommit.target;
            counted[position] |= equivocated || supporting.contains(&precommit.target);
        }
        let weight =
            voters.voters.iter().zip(counted).filter(|(_, counted)| *counted).map(|(v, _)| v.1).sum();
        if weight < voters.threshold() || supporting.is_empty() {
            return Err(JustificationError::TooLight { weight, threshold: voters.threshold() });
        }
        let claims: Vec<_> =
            self.precommits.iter().map(|vote| vote.claim(VoteKind::Precommit, self.round, set)).collect();
        if ed25519::verify_all(&claims) { Ok(()) } else { Err(JustificationError::BadSignature) }
    }

    /// The precommitted blocks that are the target or descend from it. Every precommit must be linked to the
    /// lowest block named, with no header to spare.
    fn supporting_targets(&self) -> Result<BTreeSet<BlockId>, JustificationError> {
        let headers: BTreeMap<Hash, &Header> = self.ancestry.iter().map(|h| (h.hash(), h)).collect();
        let targets: BTreeSet<BlockId> = self.precommits.iter().map(|vote| vote.target).collect();
        let base = targets.iter().fold(self.target, |low, &id| if id.number < low.number { id } else { low });
        // For each linked block, whether it supports the target; so no header is walked twice.
        let mut linked = BTreeMap::from([(base, base == self.target)]);
        for &target in &targets {
            let (mut block, mut path) = (target, Vec::new());
            while !linked.contains_key(&block) {
                let header =
                    headers.get(&block.hash).filter(|h| h.number == block.number && h.number > base.number);
                let parent = header.ok_or(JustificationError::Unlinked(target))?.parent_hash;
                path.push(block);
                block = BlockId { hash: parent, number: block.number - 1 };
            }
            let mut supports = linked[&block];
            for block in path.into_iter().rev() {
                supports |= block == self.target;
                linked.insert(block, supports);
            }
        }
        if linked.len() - 1 != headers.len() {
            return Err(JustificationError::UnusedHeader);
        }
        Ok(targets.into_iter().filter(|target| linked[target]).collect())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct ScheduledChange {
    pub next_authorities: AuthorityList,
    /// Blocks between the one that announces the change and the one that enacts it.
    pub delay: BlockNumber,
}

/// What the runtime tells nodes.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum ConsensusLog {
    /// Applied when the enacting block is finalized.
    #[codec(index = 1)]
    ScheduledChange(ScheduledChange),
    /// Applied when the enacting block is imported; the new set starts from the given finalized height.
    #[codec(index = 2)]
    ForcedChange(BlockNumber, ScheduledChange),
}

impl ConsensusLog {
    pub fn to_item(&self) -> DigestItem {
        DigestItem::Consensus(ENGINE, self.encode())
    }
}

/// Two votes of one kind by one voter in one round.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct EquivocationProof {
    pub set: SetId,
    pub kind: VoteKind,
    pub round: RoundNumber,
    pub offender: Public,
    pub first: (BlockId, Signature),
    pub second: (BlockId, Signature),
}

impl EquivocationProof {
    /// Whether these are two prevotes or two precommits for different blocks, both signed by the offender.
    pub fn holds(&self) -> bool {
        self.kind != VoteKind::PrimaryProposal
            && self.first.0 != self.second.0
            && [self.first, self.second].into_iter().all(|(target, signature)| {
                self.offender
                    .verify(&Vote { kind: self.kind, target }.payload(self.round, self.set), &signature)
            })
    }
}
