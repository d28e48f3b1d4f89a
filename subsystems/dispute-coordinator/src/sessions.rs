//! The sessions that can be disputed, and who is disabled in each.
//!
//! Forks that parted over a session ago can seat different validators under one index. Votes name their voters by
//! position, so such a session is *contested*, and takes no votes until finality has chosen.

use crate::dispute::{Dispute, Outcome};
use baton_primitives::{
    Hash, SessionIndex, ValidatorIndex, byzantine_threshold,
    crypto::{KeyType, Keystore, sr25519::Public},
    parachain::Session,
};
use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

/// Why a validator lost a dispute; the graver first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Loss {
    ForInvalid,
    AgainstValid,
}

pub(crate) struct Known {
    pub(crate) session: Arc<Session>,
    /// Tells its validators from those of another fork.
    pub(crate) seating: Hash,
    pub(crate) us: Option<ValidatorIndex>,
    /// By finalized blocks, since all honest nodes come to see the same ones.
    pub(crate) disabled_on_chain: BTreeSet<ValidatorIndex>,
    /// At most f, so that f + 1 validators can always raise a dispute.
    pub(crate) disabled: BTreeSet<ValidatorIndex>,
    /// Those who have lost a dispute by vouching for an invalid candidate. A further one would prove nothing new.
    pub(crate) convicted: BTreeSet<ValidatorIndex>,
    /// Only the disk has told of it since the start. Its fork may have been discarded without a signal that we saw.
    is_only_stored: bool,
}

#[derive(Default)]
pub(crate) struct Sessions {
    known: BTreeMap<SessionIndex, Known>,
    /// By key, since a loss counts in all sessions for as long as its dispute is kept.
    losers: BTreeSet<(Loss, Reverse<SessionIndex>, Public)>,
    contested: BTreeSet<SessionIndex>,
    /// The session of the finalized block's children. It is never pruned, however long finality stalls.
    pub(crate) finalized: Option<SessionIndex>,
    /// Earlier sessions are pruned.
    pub(crate) oldest: SessionIndex,
}

pub(crate) fn seating(session: &Session) -> Hash {
    Hash::of_encoded(&session.info.validators)
}

impl Known {
    /// The first session whose disputes a block of this one takes.
    fn first_disputable(&self) -> SessionIndex {
        SessionIndex(self.session.index.0.saturating_sub(self.session.info.dispute_period))
    }

    /// Whether there are backers, and all are convicted.
    pub(crate) fn has_convicted(&self, backers: impl Iterator<Item = ValidatorIndex>) -> bool {
        let mut backers = backers.peekable();
        backers.peek().is_some() && backers.all(|backer| self.convicted.contains(&backer))
    }

    pub(crate) fn has_validator(&self, discovery_key: Public) -> bool {
        let info = &self.session.info;
        info.discovery_keys.iter().take(info.validators.len()).any(|key| *key == discovery_key)
    }

    /// Returns whether the disabled or the convicted have changed.
    fn choose_disabled(&mut self, losers: &BTreeSet<(Loss, Reverse<SessionIndex>, Public)>) -> bool {
        let validators = &self.session.info.validators;
        let keys: BTreeSet<_> = losers.iter().map(|(.., key)| key).collect();
        let seats: BTreeMap<_, _> =
            validators.iter().zip(0..).filter(|(key, _)| keys.contains(key)).collect();
        let off_chain =
            losers.iter().filter_map(|(.., key)| seats.get(key).map(|seat| ValidatorIndex(*seat)));
        let mut disabled = BTreeSet::new();
        for validator in self.disabled_on_chain.iter().copied().chain(off_chain) {
            if disabled.len() < byzantine_threshold(validators.len()) {
                disabled.insert(validator);
            }
        }
        let convicted = losers.iter().filter(|(loss, ..)| *loss == Loss::ForInvalid);
        let convicted = convicted.filter_map(|(.., key)| seats.get(key).map(|seat| ValidatorIndex(*seat)));
        let before = (
            std::mem::replace(&mut self.disabled, disabled),
            std::mem::replace(&mut self.convicted, convicted.collect()),
        );
        (&before.0, &before.1) != (&self.disabled, &self.convicted)
    }
}

impl Sessions {
    pub(crate) fn get(&self, index: SessionIndex) -> Option<&Known> {
        self.known.get(&index)
    }

    /// Whether we hold other validators under its index.
    pub(crate) fn is_rival(&self, session: &Session) -> bool {
        self.get(session.index).is_some_and(|known| known.session.info.validators != session.info.validators)
    }

    pub(crate) fn is_contested(&self, index: SessionIndex) -> bool {
        self.contested.contains(&index)
    }

    /// `session` is that of a finalized block's children. Returns whether we held a rival, which is now forgotten.
    pub(crate) fn settle(&mut self, session: &Session) -> bool {
        self.finalized = Some(session.index);
        self.contested.retain(|index| *index > session.index);
        self.is_rival(session) && self.known.remove(&session.index).is_some()
    }

    /// A discarded fork had this session, and `live` are those of its index on the remaining forks. Returns whether ours
    /// is none of them, and is now forgotten.
    pub(crate) fn abandon(&mut self, index: SessionIndex, live: &[Arc<Session>]) -> bool {
        self.contested.remove(&index);
        let is_lost =
            live.iter().all(|session| self.is_rival(session)) && self.known.remove(&index).is_some();
        if is_lost {
            self.losers.retain(|(_, Reverse(session), _)| *session != index);
            self.choose_disabled();
        }
        is_lost
    }

    /// Says that the sessions so far were read from disk.
    pub(crate) fn mark_stored(&mut self) {
        self.known.values_mut().for_each(|known| known.is_only_stored = true);
    }

    /// Of those that blocks have shown, once there are any.
    pub(crate) fn newest(&self) -> Option<&Known> {
        self.known.values().rfind(|known| !known.is_only_stored).or(self.known.values().next_back())
    }

    /// The sessions whose disputes a chain still takes.
    pub(crate) fn is_recent(&self, index: SessionIndex) -> bool {
        self.first_recent() <= index
    }

    pub(crate) fn first_recent(&self) -> SessionIndex {
        self.newest().map(Known::first_disputable).unwrap_or_default()
    }

    /// It goes by finality, since a fork that is many sessions ahead may yet lose.
    pub(crate) fn first_kept(&self) -> SessionIndex {
        self.finalized.and_then(|index| self.get(index)).map(Known::first_disputable).unwrap_or_default()
    }

    /// Returns the entry if this has changed it.
    pub(crate) fn learn(
        &mut self,
        session: &Arc<Session>,
        disabled: &[ValidatorIndex],
        keystore: &Keystore,
    ) -> Option<&Known> {
        if session.index < self.oldest || session.validator_count() == 0 {
            return None;
        }
        if self.is_rival(session) {
            self.contested.extend(Some(session.index).filter(|index| Some(*index) > self.finalized));
            return None;
        }
        let mut changed = !self.known.contains_key(&session.index);
        let known = self.known.entry(session.index).or_insert_with(|| Known {
            session: session.clone(),
            seating: seating(session),
            us: keystore
                .find(KeyType::PARA, &session.info.validators)
                .map(|(index, _)| ValidatorIndex::at(index)),
            disabled_on_chain: BTreeSet::new(),
            disabled: BTreeSet::new(),
            convicted: BTreeSet::new(),
            is_only_stored: false,
        });
        known.is_only_stored = false;
        disabled.iter().for_each(|validator| changed |= known.disabled_on_chain.insert(*validator));
        changed.then(|| {
            known.choose_disabled(&self.losers);
            &*known
        })
    }

    /// Notes who lost a concluded dispute, and returns whether that disables anyone.
    pub(crate) fn note_losers(&mut self, index: SessionIndex, dispute: &Dispute) -> bool {
        let (loss, losers) = match dispute.standing.outcome {
            Some(Outcome::Valid) => (Loss::AgainstValid, &dispute.invalid),
            Some(Outcome::Invalid) => (Loss::ForInvalid, &dispute.valid),
            Some(Outcome::Split) | None => return false,
        };
        let Some(known) = self.known.get(&index) else { return false };
        let before = self.losers.len();
        let keys = losers.keys().filter_map(|loser| known.session.info.validators.get(loser.get()));
        self.losers.extend(keys.map(|key| (loss, Reverse(index), *key)));
        self.losers.len() > before && self.choose_disabled()
    }

    fn choose_disabled(&mut self) -> bool {
        self.known.values_mut().fold(false, |changed, known| known.choose_disabled(&self.losers) | changed)
    }

    /// Drops the sessions before `oldest`, and returns them.
    pub(crate) fn prune(&mut self, oldest: SessionIndex) -> Vec<SessionIndex> {
        self.oldest = oldest;
        let pruned = self.known.extract_if(..oldest, |_, _| true).map(|(index, _)| index).collect();
        self.losers.retain(|(_, Reverse(session), _)| *session >= oldest);
        self.choose_disabled();
        pruned
    }
}
