//! Proof that one voter set finalized two forks.

use baton_messages::{Voters, wire::Conflict};
use baton_primitives::{BlockId, grandpa::Justification};
use baton_store::{Blocks, DiskError};

/// Beyond this distance the headers that link two justifications would not fit a notice.
const MAX_DISTANCE_BLOCKS: u32 = 8192;

/// Votes wait for the same threads, so a stranger must not have tens of thousands of signatures checked.
fn is_proved(justification: &Justification, voters: &Voters) -> bool {
    justification.precommits.len() <= 2 * voters.set.voters().len()
        && justification.proven_final(voters.id, &voters.set).is_ok()
}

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
    if blocks.final_hash(theirs.target.number)? == Some(theirs.target.hash) {
        return Ok(None);
    }
    // Faulty authors can pad the headers between, so only a supermajority's signatures make us read them.
    let lowest = if is_proved(&theirs, voters) { theirs.target } else { tip };
    let (mut ancestry, mut hash) = (Vec::new(), tip.hash);
    for _ in lowest.number..tip.number {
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
        && [lower, higher].into_iter().all(|justification| is_proved(justification, voters))
}

#[cfg(test)]
mod tests {
    use super::*;
    use baton_primitives::{
        Block, Hash, Header,
        crypto::ed25519::Pair,
        grandpa::{RoundNumber, SetId, Vote, VoteKind, VoterSet},
    };
    use baton_store::{Batch, Disk};

    fn justify(target: BlockId, voter: &Pair) -> Justification {
        let round = RoundNumber(1);
        let precommit = Vote { kind: VoteKind::Precommit, target }.sign(round, SetId(0), voter);
        Justification { round, target, precommits: vec![precommit], ancestry: Vec::new() }
    }

    #[test]
    fn a_justification_with_more_precommits_than_voters_can_cast_is_not_checked() {
        let voter = Pair::from_seed(&[1; 32]);
        let set = VoterSet::new(&[(voter.public(), 1)]).unwrap();
        let voters = Voters { id: SetId(0), set, base: BlockId::default() };
        let mut justification = justify(BlockId::default(), &voter);
        assert!(is_proved(&justification, &voters));
        justification.precommits = justification.precommits.repeat(3);
        assert!(!is_proved(&justification, &voters));
    }

    #[test]
    fn only_a_signed_claim_makes_us_read_the_headers_above_it() {
        let (disk, voter) = (Disk::in_memory(), Pair::from_seed(&[1; 32]));
        let (blocks, mut batch, mut tip) = (Blocks::new(&disk), Batch::default(), BlockId::default());
        for number in 1..=10 {
            let header = Header { parent_hash: tip.hash, number, ..Header::default() };
            tip = header.id();
            blocks.put(&mut batch, &Block { header, extrinsics: Vec::new() }).unwrap();
        }
        blocks.put_justification(&mut batch, SetId(0), &justify(tip, &voter), 512).unwrap();
        disk.db.write(batch).unwrap();
        let set = VoterSet::new(&[(voter.public(), 1)]).unwrap();
        let voters = Voters { id: SetId(0), set, base: BlockId::default() };
        let rival = BlockId { hash: Hash::of(b"rival"), number: 2 };
        for (signer, headers, is_proof) in [(&voter, 8, true), (&Pair::from_seed(&[2; 32]), 0, false)] {
            let conflict = against_ours(justify(rival, signer), &voters, &blocks).unwrap().unwrap();
            assert_eq!((conflict.ancestry.len(), holds(&conflict, &voters)), (headers, is_proof));
        }
    }
}
