use crate::ballots::{Ballots, Moment};
use actix::{Actor, Context, Handler};
use baton_messages::{
    PoolMessage, PrecheckerMessage, RelayBlock, RuntimeApiMessage, Signal, Usability, ValidationMessage,
};
use baton_orchestrator::{Clock, Detach, Edges, Sender};
use baton_primitives::{
    Hash, ValidatorIndex,
    crypto::{KeyType, Keystore, sr25519::Pair},
    parachain::{CodeHash, PvfCheckStatement},
};
use prometheus::IntCounterVec;
use std::{error::Error, sync::Arc, time::Duration};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);
/// Longer than a worker may take to compile.
const CHECK_TIMEOUT: Duration = Duration::from_secs(600);

/// The buses that this subsystem sends on.
#[derive(Clone)]
pub struct Buses {
    pub runtime: Sender<RuntimeApiMessage>,
    pub validation: Sender<ValidationMessage>,
    pub pool: Sender<PoolMessage>,
}

/// A leaf in whose session we validate.
struct Seat {
    leaf: Hash,
    moment: Moment,
    validator: ValidatorIndex,
    pair: Arc<Pair>,
}

pub struct CodePrechecker {
    buses: Buses,
    clock: Clock,
    keystore: Keystore,
    ballots: Ballots,
    seat: Option<Seat>,
    /// One code at a time, so that candidates keep most of the workers.
    busy: bool,
    checks: IntCounterVec,
}

impl CodePrechecker {
    pub fn new(buses: Buses, edges: &Edges) -> Self {
        let checks = edges.metrics.counters(
            "baton_code_prechecks_total",
            "Checks of pending validation code",
            &["outcome"],
        );
        Self {
            buses,
            clock: edges.clock.clone(),
            keystore: edges.keystore.clone(),
            ballots: Ballots::default(),
            seat: None,
            busy: false,
            checks,
        }
    }

    fn on_leaf(&mut self, block: &RelayBlock, ctx: &mut Context<Self>) {
        let session = &block.context.session;
        let Some((position, pair)) = self.keystore.find(KeyType::PARA, &session.info.validators) else {
            self.seat = None;
            return;
        };
        let moment = Moment { number: block.id.number, session: session.index };
        let seat = Seat { leaf: block.id.hash, moment, validator: ValidatorIndex::at(position), pair };
        let pending = self.buses.runtime.ask(self.clock.real(ANSWER_TIMEOUT), |reply| {
            RuntimeApiMessage::PendingCode { at: seat.leaf, reply }
        });
        ctx.detach(pending, |actor, pending, ctx| {
            // The next leaf asks again.
            let Ok(Ok(pending)) = pending else { return };
            actor.ballots.observe(&pending, seat.moment);
            actor.seat = Some(seat);
            actor.work(ctx);
        });
    }

    fn work(&mut self, ctx: &mut Context<Self>) {
        let Some(seat) = self.seat.as_ref().filter(|_| !self.busy) else { return };
        match self.ballots.next_due(seat.moment) {
            Some((code, Some(accept))) => self.vote(code, accept, ctx),
            Some((code, None)) => self.check(code, ctx),
            None => {}
        }
    }

    fn check(&mut self, code: CodeHash, ctx: &mut Context<Self>) {
        self.busy = true;
        ctx.detach(usability(self.buses.clone(), self.clock.clone(), code), move |actor, usability, ctx| {
            let (outcome, accept) =
                match usability.unwrap_or_else(|error| Usability::CouldNotCheck(error.to_string())) {
                    Usability::Usable => ("usable", Some(true)),
                    Usability::Unusable(reason) => {
                        tracing::info!(%code, "Voting against new validation code: {reason}");
                        ("unusable", Some(false))
                    }
                    other => {
                        tracing::warn!(%code, "No vote on new validation code yet: {other:?}");
                        ("could_not_check", None)
                    }
                };
            actor.checks.with_label_values(&[outcome]).inc();
            actor.busy = false;
            if let Some(accept) = accept {
                actor.ballots.judge(code, accept);
                actor.vote(code, accept, ctx);
            }
            actor.work(ctx);
        });
    }

    /// No runtime slashes for these votes, so they need no entry in the signing record.
    fn vote(&mut self, code: CodeHash, accept: bool, ctx: &mut Context<Self>) {
        let Some(seat) = &self.seat else { return };
        let statement =
            PvfCheckStatement { accept, code, session: seat.moment.session, validator: seat.validator };
        let (buses, at, signature) = (self.buses.clone(), seat.leaf, seat.pair.sign(&statement.payload()));
        let timeout = self.clock.real(ANSWER_TIMEOUT);
        let submit = async move {
            let vote = buses.runtime.ask(timeout, |reply| RuntimeApiMessage::CodeVote {
                at,
                statement,
                signature,
                reply,
            });
            let transaction = vote.await??.ok_or("the runtime made no transaction")?;
            buses.pool.ask(timeout, |reply| PoolMessage::Submit { transaction, reply }).await??;
            Ok::<_, Box<dyn Error>>(())
        };
        self.busy = true;
        ctx.detach(submit, move |actor, submitted, ctx| {
            // A repeated vote is refused once the first is on chain, so this is no cause for alarm.
            if let Err(error) = submitted {
                tracing::debug!(%code, "A vote on validation code was not taken: {error}");
                actor.ballots.note_refusal(code);
            }
            actor.busy = false;
            actor.work(ctx);
        });
    }
}

async fn usability(buses: Buses, clock: Clock, hash: CodeHash) -> Result<Usability, Box<dyn Error>> {
    let code = buses
        .runtime
        .ask(clock.real(ANSWER_TIMEOUT), |reply| RuntimeApiMessage::ValidationCode { hash, reply });
    let code = code.await??.ok_or("no recent block has the code")?;
    Ok(buses
        .validation
        .ask(clock.real(CHECK_TIMEOUT), |reply| ValidationMessage::Precheck { code, reply })
        .await?)
}

impl Actor for CodePrechecker {
    type Context = Context<Self>;
}

impl Handler<PrecheckerMessage> for CodePrechecker {
    type Result = ();

    fn handle(&mut self, _: PrecheckerMessage, _: &mut Context<Self>) {}
}

impl Handler<Signal> for CodePrechecker {
    type Result = ();

    fn handle(&mut self, signal: Signal, ctx: &mut Context<Self>) {
        if let Signal::ActiveLeaves(leaves) = signal
            && leaves.activated
        {
            self.on_leaf(&leaves.block, ctx);
        }
    }
}
