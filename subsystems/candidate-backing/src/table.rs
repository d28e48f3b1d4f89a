//! The verified statements on one relay parent.

use baton_messages::{
    PeerFault, RelayBlock,
    wire::{SignedStatement, Statement},
};
use baton_primitives::{
    CoreIndex, GroupIndex, ParaId, ValidatorIndex,
    crypto::sr25519::Signature,
    parachain::{BackedCandidate, CandidateHash, CommittedReceipt, DoubleSeconding, ValidityAttestation},
};
use std::{collections::BTreeMap, sync::Arc};

/// The second proves an offence; a third would add nothing.
const MAX_SECONDINGS: usize = 2;

/// What a validator's group backs on this relay parent.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Seat {
    pub(crate) core: CoreIndex,
    pub(crate) group: GroupIndex,
    pub(crate) para: ParaId,
}

struct Voter {
    seat: Seat,
    seconded: Vec<(CandidateHash, Signature)>,
    /// It may be one that had no room, and so is not among those.
    first_seconding: Option<(CandidateHash, Signature)>,
    is_accused: bool,
    /// These may come before their candidates.
    attested: BTreeMap<CandidateHash, Signature>,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Imported {
    /// Known, or beyond what its validator may say.
    Ignored,
    New,
    DoubleSeconding(Box<DoubleSeconding>),
}

pub(crate) struct Table {
    pub(crate) block: Arc<RelayBlock>,
    /// The members of the groups that have a para to back.
    voters: BTreeMap<ValidatorIndex, Voter>,
    receipts: BTreeMap<CandidateHash, CommittedReceipt>,
}

impl Table {
    pub(crate) fn new(block: Arc<RelayBlock>) -> Self {
        let mut voters = BTreeMap::new();
        for core in &block.context.cores {
            let Some(para) = core.next_para else { continue };
            let seat = Seat { core: core.index, group: core.group, para };
            for &member in block.context.session.group(core.group) {
                voters.entry(member).or_insert(Voter {
                    seat,
                    seconded: Vec::new(),
                    first_seconding: None,
                    is_accused: false,
                    attested: BTreeMap::new(),
                });
            }
        }
        Self { block, voters, receipts: BTreeMap::new() }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.voters.is_empty()
    }

    pub(crate) fn seat(&self, validator: ValidatorIndex) -> Option<Seat> {
        self.voters.get(&validator).map(|voter| voter.seat)
    }

    pub(crate) fn members(&self, group: GroupIndex) -> &[ValidatorIndex] {
        self.block.context.session.group(group)
    }

    pub(crate) fn is_disabled(&self, validator: ValidatorIndex) -> bool {
        self.block.context.disabled.contains(&validator)
    }

    pub(crate) fn receipt(&self, candidate: CandidateHash) -> Option<&CommittedReceipt> {
        self.receipts.get(&candidate)
    }

    /// The signer's seat, if the statement would be new. This needs no cryptography.
    pub(crate) fn admit(&self, signed: &SignedStatement) -> Result<Option<Seat>, PeerFault> {
        let voter =
            self.voters.get(&signed.validator).ok_or(PeerFault::malicious("statement_of_outsider"))?;
        let is_new = match &signed.statement {
            Statement::Seconded(receipt) => {
                voter.seconded.len() < MAX_SECONDINGS
                    && voter.seconded.iter().all(|(known, _)| self.receipt(*known) != Some(receipt))
            }
            Statement::Valid(candidate) => {
                voter.attested.len() < MAX_SECONDINGS * self.members(voter.seat.group).len()
                    && !voter.attested.contains_key(candidate)
            }
        };
        Ok(is_new.then_some(voter.seat))
    }

    /// Takes a verified statement about `candidate`.
    pub(crate) fn import(&mut self, signed: &SignedStatement, candidate: CandidateHash) -> Imported {
        let (Ok(Some(_)), Some(voter)) = (self.admit(signed), self.voters.get_mut(&signed.validator)) else {
            return Imported::Ignored;
        };
        let Statement::Seconded(receipt) = &signed.statement else {
            voter.attested.insert(candidate, signed.signature);
            return Imported::New;
        };
        self.receipts.entry(candidate).or_insert_with(|| (**receipt).clone());
        voter.seconded.push((candidate, signed.signature));
        self.witness_seconding(signed, candidate).map_or(Imported::New, Imported::DoubleSeconding)
    }

    /// Notes a verified seconding as evidence, which needs no room. Gives one proof at most against each voter.
    pub(crate) fn witness_seconding(
        &mut self,
        signed: &SignedStatement,
        candidate: CandidateHash,
    ) -> Option<Box<DoubleSeconding>> {
        let voter = self.voters.get_mut(&signed.validator).filter(|voter| !voter.is_accused)?;
        let second = (candidate, signed.signature);
        let first = *voter.first_seconding.get_or_insert(second);
        voter.is_accused = first.0 != candidate;
        let (context, validator) = (self.block.signing_context(), signed.validator);
        voter.is_accused.then(|| Box::new(DoubleSeconding { context, validator, first, second }))
    }

    pub(crate) fn vote(
        &self,
        validator: ValidatorIndex,
        candidate: CandidateHash,
    ) -> Option<ValidityAttestation> {
        let voter = self.voters.get(&validator)?;
        let seconded = voter.seconded.iter().find(|(known, _)| *known == candidate);
        let attested = || voter.attested.get(&candidate).copied().map(ValidityAttestation::Valid);
        seconded.map(|(_, signature)| ValidityAttestation::Seconded(*signature)).or_else(attested)
    }

    /// A member's statement that seconds the candidate.
    pub(crate) fn seconding(&self, group: GroupIndex, candidate: CandidateHash) -> Option<SignedStatement> {
        let (validator, vote) = self.votes(group, candidate).into_iter().find(|(voter, vote)| {
            matches!(vote, ValidityAttestation::Seconded(_)) && !self.is_disabled(*voter)
        })?;
        let statement = Statement::Seconded(Box::new(self.receipt(candidate)?.clone()));
        Some(SignedStatement {
            relay_parent: self.block.id.hash,
            statement,
            validator,
            signature: vote.signature(),
        })
    }

    /// Whether one of its seconders is honest, given that the honest members alone can back.
    pub(crate) fn has_honest_seconder(&self, group: GroupIndex, candidate: CandidateHash) -> bool {
        let votes = self.votes(group, candidate).into_iter();
        let seconders = votes.filter(|(_, vote)| matches!(vote, ValidityAttestation::Seconded(_))).count();
        seconders + self.block.context.session.backing_threshold(group) > self.members(group).len()
    }

    pub(crate) fn votes(
        &self,
        group: GroupIndex,
        candidate: CandidateHash,
    ) -> Vec<(ValidatorIndex, ValidityAttestation)> {
        self.members(group)
            .iter()
            .filter_map(|&member| Some((member, self.vote(member, candidate)?)))
            .collect()
    }

    /// The candidates that members who are not disabled have seconded, with repeats.
    pub(crate) fn seconded(&self, group: GroupIndex) -> Vec<CandidateHash> {
        let enabled = self.members(group).iter().filter(|&&member| !self.is_disabled(member));
        let voters = enabled.filter_map(|member| self.voters.get(member));
        voters.flat_map(|voter| voter.seconded.iter().map(|(candidate, _)| *candidate)).collect()
    }

    /// For each core, the candidate with the most votes, if it has enough. A tie goes by the order of the seconders.
    pub(crate) fn backed(&self) -> Vec<BackedCandidate> {
        let cores = self.block.context.cores.iter();
        cores.filter_map(|core| self.backed_on(core.index, core.group)).collect()
    }

    fn backed_on(&self, core: CoreIndex, group: GroupIndex) -> Option<BackedCandidate> {
        let session = &self.block.context.session;
        let members = self.members(group);
        let counts = |member: ValidatorIndex| {
            !self.is_disabled(member) && self.seat(member).is_some_and(|seat| seat.core == core)
        };
        let ballots = |candidate| -> Vec<_> {
            members.iter().map(|&member| self.vote(member, candidate).filter(|_| counts(member))).collect()
        };
        let tallies = self
            .seconded(group)
            .into_iter()
            .map(|candidate| (ballots(candidate).iter().flatten().count(), candidate));
        let (_, candidate) = tallies
            .max_by_key(|(votes, _)| *votes)
            .filter(|(votes, _)| *votes >= session.backing_threshold(group).max(1))?;
        let ballots = ballots(candidate);
        let voters = ballots.iter().map(Option::is_some).collect();
        let core = session.features.core_in_voter_bits().then_some(core);
        Some(BackedCandidate::new(
            self.receipt(candidate)?.clone(),
            ballots.into_iter().flatten().collect(),
            voters,
            core,
        ))
    }
}
