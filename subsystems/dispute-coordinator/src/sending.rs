//! Sending votes to every validator: ours, or else those that make us hold finality.

use crate::{
    DisputeCoordinator,
    dispute::{Facts, Seen, Subject},
    outbox::{Letter, Outbox},
    voting::Effort,
};
use actix::Context;
use baton_messages::{Recipient, wire::SendDispute};
use baton_orchestrator::Detach;
use baton_primitives::{
    ValidatorIndex,
    crypto::{KeyType, sr25519::Public},
    parachain::DisputeStatement,
};
use std::{collections::BTreeSet, time::Duration};

const REQUEST_PATIENCE_SLOTS: u32 = 8;

/// Whose votes a letter is there to deliver.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Errand {
    Ours,
    Others,
}

impl DisputeCoordinator {
    /// A vote from each side. One is ours if we have any.
    fn message(&self, subject: Subject) -> Option<SendDispute> {
        let (dispute, known) = (self.book.disputes.get(&subject)?, self.book.sessions.get(subject.session)?);
        let is_others = |voter| Some(voter) != known.us;
        // A convicted backer or a disabled accuser would not move the recipient.
        let valid = dispute.valid.values().min_by_key(|vote| {
            (
                is_others(vote.validator),
                !vote.statement.is_backing(),
                known.convicted.contains(&vote.validator),
            )
        })?;
        let invalid = dispute.invalid.values().min_by_key(|vote| {
            (
                is_others(vote.validator),
                known.disabled.contains(&vote.validator),
                Some(vote.validator) != dispute.named_accuser,
            )
        })?;
        Some(SendDispute {
            receipt: dispute.facts.receipt.clone()?,
            session: subject.session,
            valid: Box::new(valid.clone()),
            invalid: Box::new(invalid.clone()),
        })
    }

    /// Those who have taken over since are the ones that vote on finality and build the blocks.
    fn recipients(&self, subject: Subject) -> BTreeSet<Public> {
        let sessions = self.book.sessions.get(subject.session).into_iter().chain(self.book.sessions.newest());
        let keys = sessions.flat_map(|known| known.session.info.discovery_keys.iter().copied());
        keys.filter(|key| self.edges.keystore.sr25519(KeyType::DISCOVERY, key).is_none()).collect()
    }

    /// `accuser` is the one that a letter would name now.
    fn errand(&self, subject: Subject, accuser: ValidatorIndex) -> Option<Errand> {
        let (dispute, known) = (self.book.disputes.get(&subject)?, self.book.sessions.get(subject.session)?);
        let (effort, is_holding) = (self.efforts.get(&subject), self.book.is_holding(&subject));
        // The others ignore a disabled accuser, so they must hear of the one for whom we hold finality. After a restart
        // we may have named any.
        let is_disabled = |voter: &ValidatorIndex| known.disabled.contains(voter);
        let may_be_ignored = dispute
            .named_accuser
            .as_ref()
            .map_or_else(|| dispute.invalid.keys().any(is_disabled), is_disabled);
        let is_outdated = is_holding && may_be_ignored && !is_disabled(&accuser);
        let Some(ours) = known.us.and_then(|us| dispute.vote_of(us)) else {
            // We may be the only one who was told, and nobody can conclude a dispute that they do not know.
            let cannot_vote = match known.us {
                Some(_) => matches!(effort, Some(Effort::Failed { .. } | Effort::Abstaining)),
                None => self.book.sessions.newest()?.us.is_some(),
            };
            return (cannot_vote && is_holding && (!dispute.is_passed_on || is_outdated))
                .then_some(Errand::Others);
        };
        // A backing vote or an approval goes out too, so that all can count a supermajority.
        let is_wanted = dispute.standing.active
            || ours.statement == DisputeStatement::explicit(ours.statement.is_valid());
        let is_last_word = effort != Some(&Effort::Found);
        let is_posted = dispute.facts.delivered || self.outbox.contains(&subject);
        (is_wanted && is_last_word && (!is_posted || is_outdated)).then_some(Errand::Ours)
    }

    fn outbox_for(&mut self, errand: Errand) -> &mut Outbox {
        match errand {
            Errand::Ours => &mut self.outbox,
            Errand::Others => &mut self.passing_on,
        }
    }

    /// Starts to send what is due in this dispute.
    pub(crate) fn post_votes(&mut self, subject: Subject) {
        let Some(accuser) = self.message(subject).map(|it| it.invalid.validator) else { return };
        let Some(errand) = self.errand(subject, accuser) else { return };
        let (recipients, is_holding) = (self.recipients(subject), self.book.is_holding(&subject));
        let us = self.book.sessions.get(subject.session).and_then(|known| known.us);
        let Some(dispute) = self.book.disputes.get_mut(&subject) else { return };
        dispute.is_passed_on |= errand == Errand::Others;
        dispute.named_accuser = Some(accuser);
        // Faulty validators can dispute every finalized candidate at once, and those votes must delay no others.
        let is_urgent = is_holding || (dispute.standing.raised && dispute.facts.seen != Seen::Included);
        // Nor may any delay our alarm, which must be heard before further checkers have covered for us.
        let is_alarm = is_holding && us.is_some_and(|us| dispute.invalid.contains_key(&us));
        let due = match (is_alarm, is_urgent) {
            (true, _) => Duration::ZERO,
            (_, true) => Duration::from_nanos(1),
            _ => self.edges.clock.uptime(),
        };
        self.outbox_for(errand).post(subject, recipients, due);
    }

    pub(crate) fn send_votes(&mut self, ctx: &mut Context<Self>) {
        let (patience, now) = (self.slot_duration * REQUEST_PATIENCE_SLOTS, self.edges.clock.uptime());
        for errand in [Errand::Ours, Errand::Others] {
            for letter @ Letter { subject, to, .. } in self.outbox_for(errand).take_due(now) {
                let request = self
                    .message(subject)
                    .map(|it| self.buses.network.request(Recipient::Authority(to), it, patience));
                ctx.detach(async { Some(request?.await.ok()?.1) }, move |actor, answer, ctx| {
                    let now = actor.edges.clock.uptime();
                    if actor.outbox_for(errand).answered(letter, answer, now) && errand == Errand::Ours {
                        actor.import(subject, Facts { delivered: true, ..Facts::default() }, Vec::new());
                    }
                    // Answers come in bursts, and one look at the lanes serves them all.
                    actor.alarm.ring_within(actor.slot_duration / 100, ctx);
                });
            }
        }
    }
}
