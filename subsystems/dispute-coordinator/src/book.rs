//! All disputes, and the unfinalized blocks that they bear on. Changes are collected in a batch for the caller to
//! write.

use crate::{
    dispute::{Dispute, Facts, Seen, Standing, Subject},
    sessions::Sessions,
    spam_slots::SpamSlots,
    tables::{DISPUTES, SESSIONS, VOTES},
};
use baton_primitives::{
    BlockId, Hash, SessionIndex, ValidatorIndex, byzantine_threshold,
    crypto::Keystore,
    parachain::{CandidateHash, DisputeState, DisputeStatementSet, DisputeVote, Session},
};
use baton_store::Batch;
use parity_scale_codec::Encode;
use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::Arc,
};

/// Half of what the built-in runtime takes, which bounds an author's time for checking signatures.
const MAX_VOTE_BYTES_PER_BLOCK: usize = 1024 * 1024;
/// Disabled validators have nothing left to lose, and could dispute every candidate of every kept session.
pub(crate) const MAX_UNRAISED: usize = 1024;

/// The disputes that a chain has recorded.
pub(crate) type Recorded = Vec<(SessionIndex, CandidateHash, DisputeState)>;

/// The session of a block's children, and who is disabled in it.
pub(crate) type Roster = (Arc<Session>, Vec<ValidatorIndex>);

#[derive(Default)]
pub(crate) struct Book {
    pub(crate) sessions: Sessions,
    pub(crate) disputes: BTreeMap<Subject, Dispute>,
    pub(crate) spam_slots: SpamSlots,
    pub(crate) stored_votes: usize,
    pub(crate) writes: Batch,
    /// Each unfinalized block's validators for children, and the candidates that it included.
    blocks: BTreeMap<Hash, (Roster, Vec<Subject>)>,
    inclusions: BTreeMap<Subject, Vec<BlockId>>,
    /// The disputes that hold an unfinalized block.
    holding: BTreeSet<Subject>,
    /// The long overdue disputes about included candidates. What we found makes no difference, or honest nodes would
    /// end up on different forks.
    pub(crate) deadlocked: BTreeSet<Subject>,
    /// The disputes whose accusers are all disabled.
    unraised: BTreeSet<Subject>,
    changed: BTreeSet<Subject>,
}

impl Book {
    pub(crate) fn learn_session(
        &mut self,
        session: &Arc<Session>,
        disabled: &[ValidatorIndex],
        keystore: &Keystore,
    ) {
        let Some(known) = self.sessions.learn(session, disabled, keystore) else { return };
        let stored = ((*known.session).clone(), known.disabled_on_chain.iter().copied().collect());
        SESSIONS.put(&mut self.writes, &session.index, &stored);
        self.changed.extend(self.disputes.keys().filter(|subject| subject.session == session.index));
    }

    pub(crate) fn add_block(&mut self, block: BlockId, roster: Roster, included: Vec<Subject>) {
        if self.blocks.contains_key(&block.hash) {
            return;
        }
        for subject in &included {
            self.inclusions.entry(*subject).or_default().push(block);
            self.changed.extend(self.disputes.contains_key(subject).then_some(subject));
        }
        self.blocks.insert(block.hash, (roster, included));
    }

    pub(crate) fn remove_block(&mut self, hash: &Hash) -> Option<Roster> {
        let (roster, included) = self.blocks.remove(hash)?;
        for subject in included {
            let Some(blocks) = self.inclusions.get_mut(&subject) else { continue };
            blocks.retain(|block| block.hash != *hash);
            if blocks.is_empty() {
                self.inclusions.remove(&subject);
                self.holding.remove(&subject);
            }
        }
        Some(roster)
    }

    /// The session with this index, from each unfinalized block whose children are in it.
    pub(crate) fn live_sessions(&self, index: SessionIndex) -> Vec<Arc<Session>> {
        let sessions = self.blocks.values().map(|((session, _), _)| session);
        sessions.filter(|session| session.index == index).cloned().collect()
    }

    /// The unfinalized blocks that included a candidate.
    pub(crate) fn including(&self, subject: &Subject) -> &[BlockId] {
        self.inclusions.get(subject).map_or(&[], Vec::as_slice)
    }

    /// Whether a peer's two votes may be stored, for a candidate that has come as far as `seen`.
    pub(crate) fn has_room(
        &self,
        subject: Subject,
        seen: Seen,
        valid: &DisputeVote,
        invalid: &DisputeVote,
    ) -> bool {
        let held = self.disputes.get(&subject);
        let voters: BTreeSet<_> = held
            .into_iter()
            .flat_map(Dispute::votes)
            .chain([valid, invalid])
            .map(|vote| vote.validator)
            .collect();
        let Some(known) = self.sessions.get(subject.session) else { return false };
        if held.is_none()
            && known.disabled.contains(&invalid.validator)
            && self.unraised.len() >= MAX_UNRAISED
        {
            return false;
        }
        let backers = || {
            let new = valid.statement.is_backing().then_some(valid.validator);
            new.into_iter().chain(held.into_iter().flat_map(Dispute::backers))
        };
        let payer = backers().next().filter(|_| known.has_convicted(backers())).unwrap_or(invalid.validator);
        seen != Seen::Never
            || held.is_some_and(|dispute| dispute.facts.on_chain)
            || voters.len() > byzantine_threshold(known.session.validator_count())
            || self.spam_slots.has_room(subject, payer)
    }

    /// Takes in verified votes, and returns how many were new, against and for.
    pub(crate) fn import(
        &mut self,
        subject: Subject,
        facts: Facts,
        votes: impl IntoIterator<Item = DisputeVote>,
    ) -> [u64; 2] {
        let is_new = !self.disputes.contains_key(&subject);
        let dispute = self.disputes.entry(subject).or_default();
        if dispute.facts.merge(facts) || is_new {
            DISPUTES.put(&mut self.writes, &subject, &dispute.facts);
        }
        let (before, mut news) = (dispute.vote_count(), [0; 2]);
        for vote in votes {
            if dispute.is_news(&vote) {
                let valid = vote.statement.is_valid();
                news[usize::from(valid)] += 1;
                VOTES.put(&mut self.writes, &(subject, vote.validator, valid), &vote);
                dispute.insert(vote);
            }
        }
        self.stored_votes += dispute.vote_count() - before;
        self.changed.insert(subject);
        news
    }

    pub(crate) fn touch(&mut self, subject: Subject) {
        self.changed.insert(subject);
    }

    /// Assesses the disputes that have changed, and returns each with its standing from before.
    pub(crate) fn reassess(&mut self) -> BTreeMap<Subject, Standing> {
        let mut before = BTreeMap::new();
        while let Some(subject) = self.changed.pop_first() {
            let Some(dispute) = self.disputes.get_mut(&subject) else { continue };
            before.entry(subject).or_insert(dispute.standing);
            let Some(known) = self.sessions.get(subject.session) else { continue };
            dispute.standing = dispute.assess(known.session.validator_count(), &known.disabled);
            // The others may see its accusers as disabled, and never conclude it. Our own check is then enough.
            let is_cleared_by_us = known.us.is_some_and(|us| dispute.valid.contains_key(&us));
            if dispute.is_overdue && is_cleared_by_us && !dispute.standing.lost {
                dispute.standing.holds_finality = false;
            }
            let Standing { raised, lost, outcome, .. } = dispute.standing;
            let is_stuck = dispute.is_long_overdue && raised && !lost && outcome.is_none();
            if is_stuck && dispute.facts.seen == Seen::Included {
                self.deadlocked.insert(subject);
            } else {
                self.deadlocked.remove(&subject);
            }
            if raised {
                self.unraised.remove(&subject);
            } else {
                self.unraised.insert(subject);
            }
            let payers = match dispute.standing.spam {
                false => Vec::new(),
                true if known.has_convicted(dispute.backers()) => dispute.backers().collect(),
                true => dispute.invalid.keys().copied().collect(),
            };
            self.spam_slots.set(subject, payers);
            if dispute.standing.holds_finality && self.inclusions.contains_key(&subject) {
                self.holding.insert(subject);
            } else {
                self.holding.remove(&subject);
            }
            if self.sessions.note_losers(subject.session, dispute) {
                self.touch_open();
            }
        }
        before
    }

    pub(crate) fn touch_open(&mut self) {
        let open = self.disputes.iter().filter(|(_, dispute)| dispute.standing.outcome.is_none());
        self.changed.extend(open.map(|(subject, _)| subject));
    }

    /// Whether the dispute keeps us from voting for some block.
    pub(crate) fn is_holding(&self, subject: &Subject) -> bool {
        self.holding.contains(subject)
    }

    /// The enabled accusers, if the dispute could convict the backer of a candidate that no block has included.
    pub(crate) fn accusers(&self, subject: &Subject) -> Option<Vec<ValidatorIndex>> {
        let (dispute, known) = (self.disputes.get(subject)?, self.sessions.get(subject.session)?);
        let has_suspect = dispute.backers().any(|backer| !known.convicted.contains(&backer));
        let accusers: Vec<_> =
            dispute.invalid.keys().copied().filter(|it| !known.disabled.contains(it)).collect();
        let is_open = dispute.standing.outcome.is_none() && dispute.facts.seen != Seen::Included;
        (is_open && has_suspect && !accusers.is_empty()).then_some(accusers)
    }

    pub(crate) fn undisputed_prefix(&self, chain: &[BlockId]) -> usize {
        let position = |block: &BlockId| {
            let position = block.number.checked_sub(chain.first()?.number)? as usize;
            (chain.get(position) == Some(block)).then_some(position)
        };
        let held = self.holding.iter().flat_map(|subject| self.including(subject));
        held.filter_map(position).min().unwrap_or(chain.len())
    }

    /// The disputes that belong on chain.
    pub(crate) fn for_chain(&self) -> impl Iterator<Item = (&Subject, &Dispute)> {
        let first = Subject { session: self.sessions.first_recent(), candidate: CandidateHash::default() };
        self.disputes.range(first..).filter(|(_, Dispute { standing, invalid, .. })| {
            standing.confirmed && (standing.active || standing.outcome.is_some()) && !invalid.is_empty()
        })
    }

    /// The votes that a chain lacks. Those of disputes that it has concluded only earn rewards, and come last.
    pub(crate) fn votes_for_block(&self, recorded: Recorded) -> Vec<DisputeStatementSet> {
        let recorded: BTreeMap<_, _> = recorded
            .into_iter()
            .map(|(session, candidate, state)| (Subject { session, candidate }, state))
            .collect();
        let mut disputes: Vec<_> = self.for_chain().collect();
        disputes.sort_by_key(|(subject, dispute)| {
            let is_over = recorded.get(subject).is_some_and(|state| state.concluded_at.is_some());
            (is_over, !dispute.standing.lost, dispute.standing.outcome.is_none())
        });
        let mut bytes = 0;
        let sets = disputes.into_iter().map(|(subject @ &Subject { session, candidate }, dispute)| {
            DisputeStatementSet { candidate, session, votes: dispute.missing_from(recorded.get(subject)) }
        });
        sets.filter(|set| !set.votes.is_empty())
            .take_while(|set| {
                bytes += set.encoded_size();
                bytes <= MAX_VOTE_BYTES_PER_BLOCK
            })
            .collect()
    }

    /// Forgets the disputes of some sessions.
    pub(crate) fn forget(&mut self, sessions: &Range<SessionIndex>) {
        let first = |session| Subject { session, candidate: CandidateHash::default() };
        let subjects = first(sessions.start)..first(sessions.end);
        for (subject, dispute) in self.disputes.extract_if(subjects, |_, _| true) {
            DISPUTES.remove(&mut self.writes, &subject);
            for vote in dispute.votes() {
                VOTES.remove(&mut self.writes, &(subject, vote.validator, vote.statement.is_valid()));
            }
            self.stored_votes -= dispute.vote_count();
            self.spam_slots.set(subject, Vec::new());
            self.holding.remove(&subject);
            self.deadlocked.remove(&subject);
            self.unraised.remove(&subject);
        }
        self.touch_open();
    }
}
