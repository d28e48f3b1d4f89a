//! Questions the voters, round by round, about two conflicting justifications.
//!
//! Say B was finalized in round r, and a conflicting block in round r' ≥ r. Whoever voted in a round must have seen
//! the round before it completed, and can show those votes. Going down from r', each answer is a round in which B
//! seemed impossible. At r that meets the votes that finalized B, and more than f voters are on both sides.
//!
//! Guilt rests only on a voter's own two signatures. Silence proves nothing, so it is listed apart.

use baton_messages::Testimony;
use baton_primitives::{
    crypto::ed25519::{self, Public},
    grandpa::{
        EquivocationProof, Justification, JustificationError, RoundNumber, SetId, SignedVote, VoteKind,
        VoterSet,
    },
};
use parity_scale_codec::{Decode, Encode};
use std::collections::{BTreeMap, BTreeSet};

/// No node keeps more rounds than this.
const MAX_ROUNDS: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AuditError {
    #[error("a justification does not hold: {0}")]
    Justification(#[from] JustificationError),
    #[error("both justifications are for the same block")]
    SameBlock,
    #[error("the justifications are more than {MAX_ROUNDS} rounds apart")]
    TooFarApart,
    #[error("the proof against {0} does not hold")]
    Proof(Public),
}

/// What an audit found.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Evidence {
    pub set: SetId,
    pub voters: VoterSet,
    /// By round.
    pub justifications: [Justification; 2],
    /// One proof for each voter that signed two conflicting votes.
    pub guilty: Vec<EquivocationProof>,
    /// Others who owed the votes of a round and did not give them. This is the auditor's word.
    pub unanswered: Vec<(Public, RoundNumber)>,
}

impl Evidence {
    /// Checks all that can be checked without the network: the justifications, and each proof of guilt.
    pub fn verify(&self) -> Result<(), AuditError> {
        self.justifications
            .iter()
            .try_for_each(|justification| justification.proven_final(self.set, &self.voters).map(drop))?;
        if self.justifications[0].target == self.justifications[1].target {
            return Err(AuditError::SameBlock);
        }
        let mut named = BTreeSet::new();
        let mut holds = |proof: &EquivocationProof| {
            proof.set == self.set
                && self.voters.position(&proof.offender).is_some()
                && named.insert(proof.offender)
                && proof.holds()
        };
        self.guilty
            .iter()
            .try_for_each(|proof| if holds(proof) { Ok(()) } else { Err(AuditError::Proof(proof.offender)) })
    }
}

/// `ask` puts the question about one round to all validators, and returns whatever answers come.
pub async fn audit(
    set: SetId,
    voters: VoterSet,
    mut justifications: [Justification; 2],
    mut ask: impl AsyncFnMut(RoundNumber) -> Vec<Testimony>,
) -> Result<Evidence, AuditError> {
    justifications.sort_by_key(|justification| justification.round);
    let mut evidence = Evidence { set, voters, justifications, guilty: Vec::new(), unanswered: Vec::new() };
    evidence.verify()?;
    let [first, last] = evidence.justifications.each_ref().map(|justification| justification.round.0);
    if last - first > MAX_ROUNDS {
        return Err(AuditError::TooFarApart);
    }
    let (mut guilty, mut unanswered, mut voted_later) = (BTreeMap::new(), BTreeMap::new(), BTreeSet::new());
    for round in (first..=last).rev().map(RoundNumber) {
        let justified = evidence.justifications.iter().filter(|justification| justification.round == round);
        let mut votes: Vec<_> =
            justified.flat_map(|it| &it.precommits).map(|vote| (VoteKind::Precommit, *vote)).collect();
        // A precommit rests on a supermajority of its round's prevotes; a vote in the next round, on precommits too.
        let mut owing: BTreeSet<_> =
            votes.iter().map(|(_, vote)| vote.voter).chain(voted_later.iter().copied()).collect();
        for testimony in ask(round).await.into_iter().filter(|it| (it.set, it.round) == (set, round)) {
            let shown = genuine_votes(&testimony, &evidence.voters);
            let has_quorum = |kind| weight(&shown, kind, &evidence.voters) >= evidence.voters.threshold();
            for witness in testimony.witnesses() {
                if has_quorum(VoteKind::Prevote)
                    && (has_quorum(VoteKind::Precommit) || !voted_later.contains(&witness))
                {
                    owing.remove(&witness);
                }
            }
            votes.extend(shown);
        }
        votes.retain(|(_, vote)| evidence.voters.position(&vote.voter).is_some());
        unanswered.extend(
            owing
                .into_iter()
                .filter(|voter| evidence.voters.position(voter).is_some())
                .map(|voter| (voter, round)),
        );
        guilty.extend(equivocations(set, round, &votes).map(|proof| (proof.offender, proof)));
        voted_later = votes.iter().map(|(_, vote)| vote.voter).collect();
    }
    evidence.unanswered = unanswered.into_iter().filter(|(voter, _)| !guilty.contains_key(voter)).collect();
    evidence.guilty = guilty.into_values().collect();
    Ok(evidence)
}

/// A witness can leave votes out, but not make any up.
fn genuine_votes(testimony: &Testimony, voters: &VoterSet) -> Vec<(VoteKind, SignedVote)> {
    let counts = |(kind, vote): &&(VoteKind, SignedVote)| {
        *kind != VoteKind::PrimaryProposal && voters.position(&vote.voter).is_some()
    };
    let votes: Vec<_> = testimony.votes.iter().filter(counts).copied().collect();
    let claims: Vec<_> =
        votes.iter().map(|(kind, vote)| vote.claim(*kind, testimony.round, testimony.set)).collect();
    votes
        .into_iter()
        .zip(ed25519::verify_each(&claims))
        .filter_map(|(vote, holds)| holds.then_some(vote))
        .collect()
}

fn weight(votes: &[(VoteKind, SignedVote)], kind: VoteKind, voters: &VoterSet) -> u64 {
    voters.weight_of(votes.iter().filter(|(own, _)| *own == kind).map(|(_, vote)| &vote.voter))
}

fn equivocations(
    set: SetId,
    round: RoundNumber,
    votes: &[(VoteKind, SignedVote)],
) -> impl Iterator<Item = EquivocationProof> {
    let mut firsts = BTreeMap::new();
    votes.iter().filter_map(move |&(kind, vote)| {
        let first = *firsts.entry((kind, vote.voter)).or_insert(vote);
        let (first, second) = ((first.target, first.signature), (vote.target, vote.signature));
        (first.0 != second.0).then_some(EquivocationProof {
            set,
            kind,
            round,
            offender: vote.voter,
            first,
            second,
        })
    })
}
