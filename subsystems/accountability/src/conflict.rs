//! Proof that one voter set finalized two forks.

use baton_messages::{Voters, wire::Conflict};
use baton_primitives::{BlockId, grandpa::Justification};
use baton_store::{Blocks, DiskError};

/// Beyond this distance the headers that link two justifications would not fit a notice.
const MAX_DISTANCE_BLOCKS: u32 = 8192;

/// Sets a peer's justification against our own last one, if it is for a block beside our finalized chain.
pub(crate) fn against_ours(
    theirs: Justification,
    voters: &Voters,
    blocks: &Blocks,
) -> Result<Option<Conflict>, DiskError> {
    let Some(tip) = blocks.last_justified(voters.id)? else { return Ok(None) };
    let in_reach =
        tip.number.checked_sub(theirs.target.number).is_some_and(|distance| distance <= MAX_DISTANCE_BLOCKS);
    let Some(ours) = blocks.justification(&tip.hash)?.filter(|_| in_reach) else { return Ok(None) };
    let (mut ancestry, mut hash) = (Vec::new(), tip.hash);
    for _ in theirs.target.number..tip.number {
        let Some(header) = blocks.header(&hash)? else { return Ok(None) };
        hash = header.parent_hash;
        ancestry.push(header);
    }
    Ok((hash != theirs.target.hash).then_some(Conflict {
        set: voters.id,
        lower: theirs,
        higher: ours,
        ancestry,
    }))
}

pub(crate) fn holds(conflict: &Conflict, voters: &Voters) -> bool {
    let Conflict { set, lower, higher, ancestry } = conflict;
    let descend = |block: BlockId, header: &baton_primitives::Header| {
        (header.id() == block)
            .then_some(BlockId { hash: header.parent_hash, number: block.number.checked_sub(1)? })
    };
    let beside = ancestry.iter().try_fold(higher.target, descend);
    *set == voters.id
        && beside.is_some_and(|block| block.number == lower.target.number && block != lower.target)
        && [lower, higher]
            .into_iter()
            .all(|justification| justification.proven_final(*set, &voters.set).is_ok())
}
