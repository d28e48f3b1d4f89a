//! Whether a candidate belongs to the session that we hold under its index.
//!
//! A vote signs only that index, and the number of validators decides the erasure root. So a sound candidate from a fork
//! with other validators would look badly encoded here, and its honest backers would be slashed.

use crate::{
    DisputeCoordinator,
    dispute::{Facts, Seen, Subject},
    sessions::seating,
    tables::{RELAY_PARENTS, SIGHTINGS},
};
use baton_messages::RelayBlock;
use baton_primitives::parachain::DisputeVote;

impl DisputeCoordinator {
    pub(crate) fn note_relay_parent(&mut self, RelayBlock { id, context, .. }: &RelayBlock) {
        let session = &context.session;
        if context.cores.iter().any(|core| core.next_para.is_some())
            && self.book.sessions.get(session.index).is_some()
        {
            RELAY_PARENTS.put(&mut self.book.writes, &(session.index, id.hash), &seating(session));
        }
    }

    /// `None` if the relay parent was never signalled to us.
    fn has_our_seating(&self, subject: &Subject, facts: &Facts) -> Option<bool> {
        let key = (subject.session, facts.receipt.as_ref()?.descriptor.relay_parent);
        let stored = RELAY_PARENTS.get(&*self.edges.disk.db, &key);
        let stored = stored.inspect_err(|error| self.edges.fatal.raise(error)).ok()??;
        Some(stored == self.book.sessions.get(subject.session)?.seating)
    }

    /// Whether it means anything that the candidate's data does or does not give its erasure root here.
    pub(crate) fn can_judge_encoding(&self, subject: &Subject) -> bool {
        self.book.disputes.get(subject).is_some_and(|dispute| {
            self.has_our_seating(subject, &dispute.facts).unwrap_or(dispute.facts.seen != Seen::Never)
        })
    }

    pub(crate) fn sighting_on_any_fork(&self, subject: &Subject) -> (Facts, Vec<DisputeVote>) {
        let sighting = SIGHTINGS.get(&*self.edges.disk.db, subject);
        sighting.inspect_err(|error| self.edges.fatal.raise(error)).ok().flatten().unwrap_or_default()
    }

    /// What blocks have shown of a candidate. The votes of a fork with other validators would pass for forgeries.
    pub(crate) fn sighting(&self, subject: &Subject) -> (Facts, Vec<DisputeVote>) {
        let sighting = self.sighting_on_any_fork(subject);
        if self.has_our_seating(subject, &sighting.0) == Some(false) { Default::default() } else { sighting }
    }
}
