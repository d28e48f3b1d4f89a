//! Requests, each with the type of its response.

use super::Advertisement;
use baton_primitives::{
    Block, BlockId, Bytes, Hash, Header, SessionIndex, ValidatorIndex,
    codec::{self, DecodeError, decode_sharing},
    grandpa::{Justification, RoundNumber, SetId, SignedVote},
    parachain::{
        AvailableData, CandidateHash, CandidateReceipt, CommittedReceipt, DisputeVote, ErasureChunk, Pov,
    },
};
use parity_scale_codec::{Decode, Encode};

/// A request, and the response that it expects.
pub trait WireRequest: Into<Request> {
    type Response: Encode + Decode + Send + 'static;

    /// Decodes a peer's response. A PoV or a chunk stays where it was received.
    fn decode_response(bytes: Bytes) -> Result<Self::Response, DecodeError> {
        codec::decode(&bytes)
    }
}

macro_rules! requests {
    ($($variant:ident($request:ty) -> $response:ty $(, by $decode:ident)?;)*) => {
        #[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
        #[non_exhaustive]
        pub enum Request {
            $($variant($request),)*
        }

        $(
            impl From<$request> for Request {
                fn from(request: $request) -> Self {
                    Self::$variant(request)
                }
            }

            impl WireRequest for $request {
                type Response = $response;

                $(fn decode_response(bytes: Bytes) -> Result<Self::Response, DecodeError> {
                    $decode(bytes)
                })?
            }
        )*
    };
}

requests! {
    Blocks(GetBlocks) -> Vec<JustifiedBlock>;
    Justification(GetJustification) -> Option<Justification>;
    CatchUp(GetCatchUp) -> Option<CompletedRound>;
    Collation(GetCollation) -> Option<(CommittedReceipt, Pov)>, by decode_collation;
    Chunk(GetChunk) -> Option<ErasureChunk>, by decode_sharing;
    AvailableData(GetAvailableData) -> Option<AvailableData>, by decode_sharing;
    Dispute(SendDispute) -> DisputeReceipt;
    WarpSteps(GetWarpSteps) -> Vec<WarpStep>;
    TrieNodes(GetTrieNodes) -> Vec<Bytes>;
}

/// The receipt is copied out, and so is a PoV that is the smaller part: a slice keeps the whole response in memory.
fn decode_collation(bytes: Bytes) -> Result<Option<(CommittedReceipt, Pov)>, DecodeError> {
    let (receipt, used) = codec::decode_prefix::<Option<CommittedReceipt>>(&bytes)?;
    let rest =
        if used < bytes.len() / 2 { bytes.slice(used..) } else { Bytes::copy_from_slice(&bytes[used..]) };
    match receipt {
        Some(receipt) => Ok(Some((receipt, decode_sharing(rest)?))),
        None => decode_sharing(rest).map(|()| None),
    }
}

/// The most blocks in one response.
pub const MAX_BLOCKS_PER_RESPONSE: usize = 64;
/// A response takes no further block once it has this many bytes.
pub const BLOCKS_RESPONSE_TARGET_BYTES: usize = 4 * 1024 * 1024;
/// What a response of 8 MiB holds. A node that stored a larger justification could not help others past its set.
pub const MAX_JUSTIFICATION_BYTES: usize = 8 * 1024 * 1024 - 1024;
/// The most blocks in a locator.
pub const MAX_LOCATOR_BLOCKS: usize = 64;

/// Asks for the chain towards `head`, oldest first, from after the highest `locator` block that is on it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct GetBlocks {
    pub head: Hash,
    pub locator: Vec<BlockId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct JustifiedBlock {
    pub block: Block,
    pub justification: Option<Justification>,
}

/// Asks for the last justification that `set` has signed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct GetJustification {
    pub set: SetId,
}

/// Asks for the last round of `set` that the peer has completed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct GetCatchUp {
    pub set: SetId,
}

/// Enough votes to show that a round is over.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct CompletedRound {
    pub round: RoundNumber,
    /// All votes count from this block.
    pub base: BlockId,
    pub prevotes: Vec<SignedVote>,
    pub precommits: Vec<SignedVote>,
}

/// Asks a collator for the block that it advertised.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct GetCollation(pub Advertisement);

/// Asks for the chunk that belongs to `validator`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct GetChunk {
    pub candidate: CandidateHash,
    pub validator: ValidatorIndex,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct GetAvailableData {
    pub candidate: CandidateHash,
}

/// Tells a validator of a dispute, with a vote for each side. One of them is the sender's.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct SendDispute {
    pub receipt: Box<CandidateReceipt>,
    pub session: SessionIndex,
    pub valid: Box<DisputeVote>,
    pub invalid: Box<DisputeVote>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum DisputeReceipt {
    /// The votes are stored, or will never be wanted.
    Acknowledged,
    /// Send them again later: the session is not known yet, or the voter's spam slots are full.
    NotNow,
}

/// The most trie nodes that one request may ask for.
pub const MAX_TRIE_NODES_PER_REQUEST: usize = 120;
/// A response to a warp request takes nothing further once it has this many bytes.
pub const WARP_RESPONSE_TARGET_BYTES: usize = 2 * 1024 * 1024;

/// Asks for the last justified block of each voter set, from `first` on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct GetWarpSteps {
    pub first: SetId,
}

/// Unless the set is still in office, the header announces its successor.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct WarpStep {
    pub header: Header,
    pub justification: Justification,
}

/// Asks for trie nodes by hash. The response holds the first so many of them.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct GetTrieNodes(pub Vec<Hash>);

#[cfg(test)]
mod tests {
    use super::*;
    use baton_primitives::parachain::HeadData;

    #[test]
    fn only_a_pov_that_is_most_of_a_response_shares_its_memory() {
        for (head_bytes, pov_bytes, is_shared) in [(10, 10_000, true), (10_000, 10, false)] {
            let mut receipt = CommittedReceipt::default();
            receipt.commitments.head_data = HeadData(vec![1; head_bytes].into());
            let sent = Some((receipt, Pov(vec![2; pov_bytes].into())));
            let response = codec::to_bytes(&sent);
            let received = GetCollation::decode_response(response.clone()).unwrap();
            assert_eq!(received, sent);
            let (receipt, pov) = received.unwrap();
            let shared = [receipt.commitments.head_data.0, pov.0]
                .map(|it| response.as_ptr_range().contains(&it.as_ptr()));
            assert_eq!(shared, [false, is_shared]);
        }
        assert_eq!(GetCollation::decode_response(vec![0].into()), Ok(None));
        assert_eq!(GetCollation::decode_response(vec![0, 0].into()), Err(DecodeError::Trailing(1)));
    }
}
