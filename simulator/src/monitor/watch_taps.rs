//! What the monitor listens to in a run with an adversary, and what it lets the adversary see.

use super::{Monitor, Observations};
use crate::edges::Sighting;
use baton_messages::{
    ActiveLeaves, AvailabilityStoreMessage, Bus, DisputeMessage, DuplicateMessage, Finalized, NetworkMessage,
    Purpose, ValidationMessage, wire::Request,
};
use baton_orchestrator::Changes;

impl Monitor {
    pub(super) fn further_taps(&self, node: usize) -> Changes {
        let seen = self.lock();
        if seen.watch.is_none() || !seen.subjects[node].honest {
            return Changes::new();
        }
        self.tap_of(node, Observations::watch_outgoing)
            .and(self.tap_of(node, Observations::watch_validation))
            .and(self.tap_of(node, Observations::watch_stored))
            .and(self.tap_of(node, Observations::watch_disputes))
            .and(self.tap_of(node, Observations::watch_duplicates))
    }

    fn tap_of<M: Bus>(&self, node: usize, note: fn(&mut Observations, usize, &M)) -> Changes {
        self.tap(move |seen, _, message| note(seen, node, message))
    }
}

impl Observations {
    pub(super) fn slot(&self) -> u64 {
        self.now() as u64
    }

    pub(super) fn watch_import(&mut self, node: usize, update: &ActiveLeaves) {
        let (now, Some(watch)) = (self.slot(), &mut self.watch) else { return };
        watch.voters.entry(update.voters.id).or_insert_with(|| update.voters.clone());
        if watch.note_block(&update.block) {
            self.show_adversary(|| Sighting::Block(update.block.clone()));
        }
        if self.subjects[node].honest {
            self.check(|watch| watch.note_honest_import(node, &update.block, now));
        }
    }

    pub(super) fn watch_finality(&mut self, node: usize, update: &Finalized) {
        let is_new = !self.finalized.contains_key(&update.block.number);
        self.check(|watch| {
            watch.voters.entry(update.voters.id).or_insert_with(|| update.voters.clone());
            is_new.then(|| watch.check_quorum(node, update.block))?
        });
    }

    fn watch_outgoing(&mut self, node: usize, message: &NetworkMessage) {
        let now = self.slot();
        match message {
            NetworkMessage::Publish(all) => {
                for gossip in all {
                    self.check(|watch| watch.note_honest_gossip(node, gossip, now));
                    self.show_adversary(|| Sighting::Gossip(node, gossip.clone()));
                }
            }
            NetworkMessage::Notify(_, notice) => self.show_adversary(|| Sighting::Notice(notice.clone())),
            NetworkMessage::Request { request: Request::Dispute(dispute), .. } => {
                self.check(|watch| watch.check_genuine(node, "passed on a dispute vote", &dispute.invalid));
            }
            _ => {}
        }
    }

    fn watch_validation(&mut self, node: usize, message: &ValidationMessage) {
        if let ValidationMessage::Validate { receipt, purpose: Purpose::Approval | Purpose::Dispute, .. } =
            message
            && let (Some(watch), Some(_)) = (&mut self.watch, self.subjects[node].validator)
        {
            watch.checked.insert(receipt.hash());
        }
    }

    fn watch_stored(&mut self, node: usize, message: &AvailabilityStoreMessage) {
        if let AvailabilityStoreMessage::StoreChunk { chunk, .. } = message {
            self.check(|watch| watch.check_genuine(node, "stored a chunk", chunk));
        }
    }

    fn watch_disputes(&mut self, node: usize, message: &DisputeMessage) {
        let (now, Some(watch)) = (self.slot(), &mut self.watch) else { return };
        match message {
            DisputeMessage::FoundInvalid { session, opposing, .. } => {
                watch.note_invalid(node, *session, opposing, now)
            }
            DisputeMessage::DisputeRequest(incoming) => {
                _ = watch.note_accusation(node, &incoming.request, now)
            }
            _ => {}
        }
    }

    fn watch_duplicates(&mut self, node: usize, message: &DuplicateMessage) {
        let (now, finalized) = (self.slot(), self.highest_finalized().number);
        if let (DuplicateMessage::Notice(notice), Some(watch)) = (message, &mut self.watch) {
            watch.note_duplicate_proof(node, &notice.message.proof, finalized, now);
        }
    }
}
