//! Checking a peer's justification, which we then store for good and serve in our turn.
//!
//! Anyone can pad one and leave it valid: with repeats, or with precommits of outsiders for invented descendants.

use baton_messages::{Voters, wire::MAX_JUSTIFICATION_BYTES};
use baton_primitives::{
    Hash,
    grandpa::{Justification, VoterSet},
};
use parity_scale_codec::Encode;
use std::collections::BTreeMap;

/// The justification of the highest block that `justification` proves final, with nothing to spare.
pub(crate) fn check(mut justification: Justification, voters: &Voters) -> Result<Justification, String> {
    trim(&mut justification, &voters.set);
    let bytes = justification.encoded_size();
    if bytes > MAX_JUSTIFICATION_BYTES {
        return Err(format!("it has {bytes} bytes, over the limit of {MAX_JUSTIFICATION_BYTES}"));
    }
    justification.into_exact(voters.id, &voters.set).map_err(|error| error.to_string())
}

/// Keeps up to two different precommits of each voter, and one copy of each header that links them.
fn trim(Justification { target, precommits, ancestry, .. }: &mut Justification, voters: &VoterSet) {
    let mut cast = vec![Vec::new(); voters.voters().len()];
    precommits.retain(|vote| {
        let earlier = voters.position(&vote.voter).map(|voter| &mut cast[voter]);
        let counts = earlier.filter(|it| it.len() < 2 && !it.contains(&vote.target));
        counts.map(|earlier| earlier.push(vote.target)).is_some()
    });
    let lowest = precommits.iter().map(|vote| vote.target.number).fold(target.number, Ord::min);
    let above = ancestry.iter().enumerate().filter(|(_, header)| header.number > lowest);
    let mut unvisited: BTreeMap<Hash, usize> = above.map(|(position, it)| (it.hash(), position)).collect();
    let mut is_needed = vec![false; ancestry.len()];
    for vote in precommits.iter() {
        let mut block = vote.target.hash;
        while let Some(position) = unvisited.remove(&block) {
            is_needed[position] = true;
            block = ancestry[position].parent_hash;
        }
    }
    let mut is_needed = is_needed.into_iter();
    ancestry.retain(|_| is_needed.next() == Some(true));
}
