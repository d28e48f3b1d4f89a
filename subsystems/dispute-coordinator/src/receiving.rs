//! Disputes that peers send: screened, verified in batches, stored, and only then acknowledged.

use crate::{
    DisputeCoordinator,
    dispute::{Facts, Subject},
};
use actix::Context;
use baton_messages::{
    Incoming, PeerFault,
    wire::{DisputeReceipt, SendDispute},
};
use baton_orchestrator::{Batcher, Detach, Work};
use baton_primitives::crypto::sr25519::{self, Claim, Public};
use std::collections::BTreeMap;

const MAX_UNVERIFIED_REQUESTS: usize = 8192;
/// So that a flood from some validators leaves room for the others.
const MAX_UNVERIFIED_PER_SENDER: usize = 8;

struct Unverified {
    incoming: Incoming<SendDispute>,
    subject: Subject,
    claims: [Claim; 2],
}

pub(crate) struct Inbox {
    unverified: Batcher<Unverified>,
    /// The requests of each sender that wait for the next batch.
    waiting: BTreeMap<Public, usize>,
}

impl Default for Inbox {
    fn default() -> Self {
        Self { unverified: Batcher::new(MAX_UNVERIFIED_REQUESTS), waiting: BTreeMap::new() }
    }
}

enum Screened {
    Verify(Public, Box<[Claim; 2]>),
    Answer(DisputeReceipt),
}

impl DisputeCoordinator {
    pub(crate) fn on_request(&mut self, incoming: Incoming<SendDispute>, ctx: &mut Context<Self>) {
        let subject =
            Subject { session: incoming.request.session, candidate: incoming.request.receipt.hash() };
        match self.screen(&incoming, subject, ctx) {
            Ok(Screened::Verify(sender, claims)) => {
                *self.inbox.waiting.entry(sender).or_default() += 1;
                self.inbox.unverified.extend([Unverified { incoming, subject, claims: *claims }]);
                self.verify_next(ctx);
            }
            Ok(Screened::Answer(receipt)) => incoming.respond(&receipt),
            Err(fault) => self.buses.network.report(incoming.peer, fault),
        }
    }

    fn screen(
        &mut self,
        incoming: &Incoming<SendDispute>,
        subject: Subject,
        ctx: &mut Context<Self>,
    ) -> Result<Screened, PeerFault> {
        // A validator's proof of its key may still be on its way, so this is no offence.
        let outsider = PeerFault::benign("dispute_from_outsider");
        let sender = incoming.authority.ok_or(outsider)?;
        let SendDispute { valid, invalid, .. } = &incoming.request;
        if !valid.statement.is_valid() || invalid.statement.is_valid() {
            return Err(PeerFault::malicious("one_sided_dispute"));
        }
        let Some(known) = self.book.sessions.get(subject.session) else {
            if !self.book.sessions.is_recent(subject.session) {
                return Ok(Screened::Answer(DisputeReceipt::Acknowledged));
            }
            self.fetch_session(subject.session, ctx);
            return Ok(Screened::Answer(DisputeReceipt::NotNow));
        };
        if self.book.sessions.is_contested(subject.session) {
            return Ok(Screened::Answer(DisputeReceipt::NotNow));
        }
        let info = &known.session.info;
        if ![known].into_iter().chain(self.book.sessions.newest()).any(|known| known.has_validator(sender)) {
            return Err(outsider);
        }
        let [Some(first), Some(second)] =
            [valid, invalid].map(|vote| vote.claim(subject.candidate, subject.session, &info.validators))
        else {
            return Err(PeerFault::malicious("malformed_dispute_vote"));
        };
        let is_busy =
            self.inbox.waiting.get(&sender).is_some_and(|count| *count >= MAX_UNVERIFIED_PER_SENDER);
        if is_busy || !self.has_room(subject, &incoming.request) {
            return Ok(Screened::Answer(DisputeReceipt::NotNow));
        }
        Ok(Screened::Verify(sender, Box::new([first, second])))
    }

    fn has_room(&self, subject: Subject, request: &SendDispute) -> bool {
        let seen = match self.book.disputes.get(&subject) {
            Some(dispute) => dispute.facts.seen,
            None => self.sighting(&subject).0.seen,
        };
        self.book.has_room(subject, seen, &request.valid, &request.invalid)
    }

    fn verify_next(&mut self, ctx: &mut Context<Self>) {
        let Some(batch) = self.inbox.unverified.start() else { return };
        self.inbox.waiting.clear();
        let verified = self.edges.compute.run(Work::Signatures, move || {
            let claims: Vec<_> = batch.iter().flat_map(|request| request.claims.clone()).collect();
            let verdicts = sr25519::verify_each(&claims);
            batch.into_iter().zip(verdicts.chunks(2).map(|pair| pair == [true, true])).collect::<Vec<_>>()
        });
        ctx.detach(verified, |actor, verified, ctx| {
            let stored = verified
                .into_iter()
                .flatten()
                .filter_map(|(request, holds)| actor.store(request, holds, ctx));
            let stored: Vec<_> = stored.collect();
            actor.progress(ctx);
            actor.acknowledge(stored, ctx);
        });
    }

    /// Returns the request if its votes are taken in.
    fn store(
        &mut self,
        request: Unverified,
        holds: bool,
        ctx: &mut Context<Self>,
    ) -> Option<Incoming<SendDispute>> {
        let Unverified { incoming, subject, .. } = request;
        if !holds {
            self.buses.network.report(incoming.peer, PeerFault::malicious("bad_dispute_signature"));
            return None;
        }
        if !self.has_room(subject, &incoming.request) {
            incoming.respond(&DisputeReceipt::NotNow);
            return None;
        }
        let SendDispute { receipt, valid, invalid, .. } = incoming.request.clone();
        self.import(subject, Facts { receipt: Some(receipt), ..Facts::default() }, vec![*valid, *invalid]);
        // The next request must find this one's spam slot taken.
        self.react(ctx);
        Some(incoming)
    }

    /// An acknowledged vote is never sent again, so it must survive a power cut first.
    fn acknowledge(&mut self, stored: Vec<Incoming<SendDispute>>, ctx: &mut Context<Self>) {
        let db = (!stored.is_empty()).then(|| self.edges.disk.db.clone());
        let flushed = self.edges.compute.run(Work::Disk, move || db.map_or(Ok(()), |db| db.flush()));
        ctx.detach(flushed, |actor, flushed, ctx| {
            match flushed {
                Ok(Ok(())) if actor.edges.fatal.reason().is_none() => {
                    stored.into_iter().for_each(|incoming| incoming.respond(&DisputeReceipt::Acknowledged));
                }
                Ok(Err(error)) => actor.edges.fatal.raise(error),
                _ => {}
            }
            actor.inbox.unverified.finish();
            actor.verify_next(ctx);
        });
    }
}
