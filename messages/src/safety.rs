//! The buses of duplicate-block handling and of accountable safety.

use crate::{
    PeerId, Received, Reply, Voters,
    bus::bus,
    wire::{Conflict, DuplicateNotice, GrandpaVote},
};
use baton_primitives::{
    BlockId, Hash,
    babe::EquivocationProof,
    crypto::ed25519::{Pair, Public, Signature},
    grandpa::{RoundNumber, SetId, SignedVote, VoteKind},
};
use parity_scale_codec::{Decode, Encode};
use std::sync::Arc;

#[derive(Debug)]
#[non_exhaustive]
pub enum DuplicateMessage {
    /// Both headers passed the chain's checks.
    Found(Box<EquivocationProof>),
    /// Verified by the voter.
    Votes(Arc<[GrandpaVote]>),
    /// Every later vote must contain this block.
    Estimate(BlockId),
    Notice(Received<Box<DuplicateNotice>>),
}

bus!(DuplicateMessage, "duplicate-blocks", Replace: Estimate, Drop: Notice);

#[derive(Debug)]
#[non_exhaustive]
pub enum AccountabilityMessage {
    /// Verified by the voter.
    Votes(Arc<[GrandpaVote]>),
    /// A peer claims to have finalized a block beside our finalized chain.
    Diverged(PeerId),
    Conflict(Received<Box<Conflict>>),
    /// The conflict that stopped this node's signing, and the set in office.
    KnownConflict(Reply<Option<(Box<Conflict>, Arc<Voters>)>>),
    Testify {
        set: SetId,
        round: RoundNumber,
        reply: Reply<Testimony>,
    },
}

bus!(AccountabilityMessage, "accountability", Drop: Diverged | Conflict | KnownConflict | Testify);

/// The votes of one round that a node has seen, signed with each of its GRANDPA keys.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Testimony {
    pub set: SetId,
    pub round: RoundNumber,
    pub votes: Vec<(VoteKind, SignedVote)>,
    signatures: Vec<(Public, Signature)>,
}

impl Testimony {
    pub fn sign(
        set: SetId,
        round: RoundNumber,
        votes: Vec<(VoteKind, SignedVote)>,
        keys: impl Iterator<Item = Arc<Pair>>,
    ) -> Self {
        let mut testimony = Self { set, round, votes, signatures: Vec::new() };
        let payload = testimony.payload();
        testimony.signatures = keys.map(|pair| (pair.public(), pair.sign(&payload))).collect();
        testimony
    }

    /// The voters whose answer this is.
    pub fn witnesses(&self) -> impl Iterator<Item = Public> {
        let payload = self.payload();
        self.signatures
            .iter()
            .filter(move |(key, signature)| key.verify(&payload, signature))
            .map(|(key, _)| *key)
    }

    /// No vote begins like this, so the signature cannot pass for one.
    fn payload(&self) -> Vec<u8> {
        (b"baton-testimony", self.set, self.round, Hash::of_encoded(&self.votes)).encode()
    }
}
