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

    /// What these keys weigh together. Outsiders and repeats add nothing.
    pub fn weight_of<'a>(&self, keys: impl IntoIterator<Item = &'a Public>) -> u64 {
        let positions: BTreeSet<_> = keys.into_iter().filter_map(|key| self.position(key)).collect();
        positions.into_iter().map(|position| self.voters[position].1).sum()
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
    #[error("its precommits finalize the higher block {0}, which must be its target")]
    BelowGhost(BlockId),
}

/// A block that a justification's headers link.
struct Link {
    block: BlockId,
    /// The position of its parent, which comes earlier; `None` for the lowest block.
    parent: Option<usize>,
}

impl Justification {
    /// Checks that the target is the highest block that a supermajority of `voters` precommitted in `set`, directly or
    /// through its descendants.
    ///
    /// As in Polkadot, precommits of outsiders and repeats add no weight, a voter who precommitted two blocks
    /// counts for every block, and precommits may reach down to an ancestor of the target.
    pub fn verify(&self, set: SetId, voters: &VoterSet) -> Result<(), JustificationError> {
        let ghost = self.proven_final(set, voters)?;
        if ghost == self.target { Ok(()) } else { Err(JustificationError::BelowGhost(ghost)) }
    }

    /// The highest block that the precommits finalize, which is the target or descends from it.
    ///
    /// Release 0.1.0 names a lower target when it lacks some prevotes. That block is final too, so the sender of such a
    /// justification is not at fault.
    pub fn proven_final(&self, set: SetId, voters: &VoterSet) -> Result<BlockId, JustificationError> {
        let (links, positions) = self.links()?;
        let (mut first_votes, mut equivocators) = (BTreeMap::new(), BTreeSet::new());
        for precommit in &self.precommits {
            let Some(voter) = voters.position(&precommit.voter) else { continue };
            if *first_votes.entry(voter).or_insert(precommit.target) != precommit.target {
                equivocators.insert(voter);
            }
        }
        let (mut weights, mut everywhere) = (vec![0; links.len()], 0);
        for (voter, block) in first_votes {
            let sum =
                if equivocators.contains(&voter) { &mut everywhere } else { &mut weights[positions[&block]] };
            *sum += voters.voters[voter].1;
        }
        for (position, link) in links.iter().enumerate().rev() {
            link.parent.into_iter().for_each(|parent| weights[parent] += weights[position]);
        }
        let (target, threshold) = (positions.get(&self.target).copied(), voters.threshold());
        let weight = everywhere + target.map_or(0, |target| weights[target]);
        let Some(mut ghost) = target.filter(|_| weight >= threshold) else {
            return Err(JustificationError::TooLight { weight, threshold });
        };
        for (position, link) in links.iter().enumerate() {
            if link.parent == Some(ghost) && weights[position] + everywhere >= threshold {
                ghost = position;
            }
        }
        let claims: Vec<_> =
            self.precommits.iter().map(|vote| vote.claim(VoteKind::Precommit, self.round, set)).collect();
        if ed25519::verify_all(&claims) {
            Ok(links[ghost].block)
        } else {
            Err(JustificationError::BadSignature)
        }
    }

    /// Checks it as [`Self::proven_final`] does, and gives a justification of that block which passes [`Self::verify`].
    pub fn into_exact(self, set: SetId, voters: &VoterSet) -> Result<Self, JustificationError> {
        let ghost = self.proven_final(set, voters)?;
        if ghost == self.target {
            return Ok(self);
        }
        let (links, _) = self.links()?;
        let mut above = BTreeSet::new();
        for link in &links {
            let parent = link.parent.map(|parent| links[parent].block);
            if parent.is_some_and(|parent| parent == ghost || above.contains(&parent)) {
                above.insert(link.block);
            }
        }
        let Self { round, mut precommits, mut ancestry, .. } = self;
        precommits.retain(|vote| vote.target == ghost || above.contains(&vote.target));
        ancestry.retain(|header| above.contains(&header.id()));
        let exact = Self { round, target: ghost, precommits, ancestry };
        // It fails only if it rested on equivocators that voted elsewhere, which no node puts in.
        exact.verify(set, voters).map(|()| exact).map_err(|_| JustificationError::BelowGhost(ghost))
    }

    /// The blocks from the lowest one named up to the precommits, parents first, and where each stands. Every precommit
    /// must be linked, with no header to spare.
    fn links(&self) -> Result<(Vec<Link>, BTreeMap<BlockId, usize>), JustificationError> {
        let headers: BTreeMap<Hash, &Header> = self.ancestry.iter().map(|h| (h.hash(), h)).collect();
        let targets: BTreeSet<BlockId> = self.precommits.iter().map(|vote| vote.target).collect();
        let base = targets.iter().fold(self.target, |low, &id| if id.number < low.number { id } else { low });
        let (mut links, mut positions) =
            (vec![Link { block: base, parent: None }], BTreeMap::from([(base, 0)]));
        for &target in &targets {
            let (mut block, mut path) = (target, Vec::new());
            while !positions.contains_key(&block) {
                let header =
                    headers.get(&block.hash).filter(|h| h.number == block.number && h.number > base.number);
                let parent = header.ok_or(JustificationError::Unlinked(target))?.parent_hash;
                path.push(block);
                block = BlockId { hash: parent, number: block.number - 1 };
            }
            let mut parent = positions[&block];
            for block in path.into_iter().rev() {
                links.push(Link { block, parent: Some(parent) });
                parent = links.len() - 1;
                positions.insert(block, parent);
            }
        }
        if links.len() - 1 != headers.len() {
            return Err(JustificationError::UnusedHeader);
        }
        Ok((links, positions))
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

#[cfg(test)]
mod tests {
    use super::*;

    const ROUND: RoundNumber = RoundNumber(3);
    const SET: SetId = SetId(1);

    fn pair(voter: u8) -> Pair {
        Pair::from_seed(&[voter; 32])
    }

    fn voters() -> VoterSet {
        VoterSet::new(&[0, 1, 2, 3].map(|voter| (pair(voter).public(), 1))).unwrap()
    }

    /// On one chain, for the block at height `target`; each vote is a voter and a height.
    fn justification(target: usize, votes: &[(u8, usize)]) -> Justification {
        let child = |parent: &Header| {
            Some(Header { parent_hash: parent.hash(), number: parent.number + 1, ..Header::default() })
        };
        let chain: Vec<_> = std::iter::successors(Some(Header::default()), child).take(6).collect();
        let sign = |&(voter, height): &(u8, usize)| {
            Vote { kind: VoteKind::Precommit, target: chain[height].id() }.sign(ROUND, SET, &pair(voter))
        };
        let heights = || votes.iter().map(|(_, height)| *height).chain([target]);
        let ancestry = chain[heights().min().unwrap() + 1..=heights().max().unwrap()].to_vec();
        Justification {
            round: ROUND,
            target: chain[target].id(),
            precommits: votes.iter().map(sign).collect(),
            ancestry,
        }
    }

    #[test]
    fn only_the_ghost_of_the_precommits_is_a_valid_target() {
        for votes in [
            &[(0, 3), (1, 4), (2, 5)][..],
            &[(0, 3), (1, 4), (2, 5), (3, 1)],
            &[(0, 3), (1, 4), (3, 1), (3, 2)],
        ] {
            let ghost = justification(3, votes).target;
            let verify = |target| justification(target, votes).verify(SET, &voters());
            assert_eq!([verify(0), verify(2)], [(); 2].map(|()| Err(JustificationError::BelowGhost(ghost))));
            assert_eq!(verify(3), Ok(()));
            assert!(matches!(verify(4), Err(JustificationError::TooLight { .. })));
        }
    }

    #[test]
    fn a_lower_target_of_the_first_release_still_proves_finality_and_can_be_made_exact() {
        let exact = justification(3, &[(0, 3), (1, 4), (2, 5)]);
        let low = justification(1, &[(0, 3), (1, 4), (2, 5), (3, 1)]);
        assert_eq!(low.proven_final(SET, &voters()), Ok(exact.target));
        assert_eq!(low.clone().into_exact(SetId(2), &voters()), Err(JustificationError::BadSignature));
        assert_eq!(low.into_exact(SET, &voters()), Ok(exact));
    }
}
