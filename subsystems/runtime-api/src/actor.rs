use crate::calls::{Calls, SessionFacts};
use actix::{Actor, Context, Handler};
use baton_messages::{BlockContext, RuntimeApiMessage, RuntimeReply, Signal};
use baton_orchestrator::{Compute, Detach, Edges, Work};
use baton_primitives::{
    Hash,
    runtime::{Result, Runtime, RuntimeError},
};
use baton_store::{Blocks, StateStore};
use prometheus::IntCounterVec;
use std::{collections::VecDeque, sync::Arc};

const REMEMBERED_BLOCKS: usize = 32;

pub struct RuntimeApi {
    calls: Calls,
    compute: Compute,
    /// The blocks described last, newest first.
    recent: VecDeque<(Hash, SessionFacts)>,
    requests: IntCounterVec,
}

impl RuntimeApi {
    pub fn new(runtime: Arc<dyn Runtime>, states: StateStore, edges: &Edges) -> Self {
        let requests = edges.metrics.counters(
            "polkadot_parachain_runtime_api_requests_total",
            "Runtime requests from subsystems",
            &["success"],
        );
        let calls = Calls { runtime, blocks: Blocks::new(&edges.disk), states };
        Self { calls, compute: edges.compute.clone(), recent: VecDeque::new(), requests }
    }

    fn run<T: Send + 'static>(
        &self,
        ctx: &mut Context<Self>,
        call: impl FnOnce(&Calls) -> Result<T> + Send + 'static,
        then: impl FnOnce(&mut Self, Result<T>) + 'static,
    ) {
        let calls = self.calls.clone();
        ctx.detach(self.compute.run(Work::RuntimeCall, move || call(&calls)), |api, outcome, _| {
            let outcome = outcome.unwrap_or_else(|error| Err(RuntimeError::Unavailable(error.to_string())));
            api.requests.with_label_values(&[if outcome.is_ok() { "succeeded" } else { "failed" }]).inc();
            then(api, outcome);
        });
    }

    fn answer<T: Send + 'static>(
        &self,
        reply: RuntimeReply<T>,
        ctx: &mut Context<Self>,
        call: impl FnOnce(&Calls) -> Result<T> + Send + 'static,
    ) {
        if !reply.is_abandoned() {
            self.run(ctx, call, |_, outcome| reply.send(outcome));
        }
    }

    fn describe(&mut self, at: Hash, reply: RuntimeReply<BlockContext>, ctx: &mut Context<Self>) {
        let header = match self.calls.header(&at) {
            Ok(header) => header,
            Err(error) => return reply.send(Err(error)),
        };
        let parent = self
            .recent
            .iter()
            .find(|(block, _)| *block == header.parent_hash)
            .map(|(_, facts)| facts.clone());
        self.run(
            ctx,
            move |calls| calls.context(&header, parent),
            move |api, context| {
                if let Ok(BlockContext { session, authorities, .. }) = &context {
                    api.recent.truncate(REMEMBERED_BLOCKS - 1);
                    api.recent.push_front((
                        at,
                        SessionFacts { session: session.clone(), authorities: authorities.clone() },
                    ));
                }
                reply.send(context);
            },
        );
    }

    fn recent_blocks(&self) -> Vec<Hash> {
        self.recent.iter().take(4).map(|(block, _)| *block).collect()
    }
}

impl Actor for RuntimeApi {
    type Context = Context<Self>;
}

impl Handler<RuntimeApiMessage> for RuntimeApi {
    type Result = ();

    fn handle(&mut self, message: RuntimeApiMessage, ctx: &mut Context<Self>) {
        match message {
            RuntimeApiMessage::Context { at, reply } => self.describe(at, reply, ctx),
            RuntimeApiMessage::ValidationInputs { relay_parent, para, reply } => {
                self.answer(reply, ctx, move |calls| calls.validation_inputs(&relay_parent, para));
            }
            RuntimeApiMessage::CheckOutputs { relay_parent, para, commitments, reply } => {
                self.answer(reply, ctx, move |calls| {
                    calls.runtime.check_validation_outputs(
                        &mut calls.state(&relay_parent)?,
                        para,
                        &commitments,
                    )
                });
            }
            RuntimeApiMessage::ValidationCode { hash, reply } => {
                let recent = self.recent_blocks();
                self.answer(reply, ctx, move |calls| {
                    calls.search(recent, |runtime, state| runtime.validation_code_by_hash(state, hash))
                });
            }
            RuntimeApiMessage::Session { index, reply } => {
                let recent = self.recent_blocks();
                self.answer(reply, ctx, move |calls| {
                    Ok(calls.search(recent, |runtime, state| runtime.session(state, index))?.map(Arc::new))
                });
            }
            RuntimeApiMessage::Disputes { at, reply } => {
                self.answer(reply, ctx, move |calls| calls.runtime.disputes(&mut calls.state(&at)?));
            }
            RuntimeApiMessage::ValidateTransaction { at, source, transaction, reply } => {
                self.answer(reply, ctx, move |calls| {
                    calls.runtime.validate_transaction(&mut calls.state(&at)?, at, source, &transaction)
                });
            }
            RuntimeApiMessage::OffenceReport { at, offence, reply } => {
                self.answer(reply, ctx, move |calls| calls.offence_report(at, &offence));
            }
            RuntimeApiMessage::PendingCode { at, reply } => {
                self.answer(reply, ctx, move |calls| {
                    calls.runtime.pvfs_require_precheck(&mut calls.state(&at)?)
                });
            }
            RuntimeApiMessage::CodeVote { at, statement, signature, reply } => {
                self.answer(reply, ctx, move |calls| {
                    calls.runtime.pvf_check_transaction(&mut calls.state(&at)?, &statement, &signature)
                });
            }
            RuntimeApiMessage::CandidateReport { at, report, reporter, reply } => {
                self.answer(reply, ctx, move |calls| {
                    calls.runtime.report_transaction(&mut calls.state(&at)?, &report, &reporter)
                });
            }
            RuntimeApiMessage::Attestation { at, attestation, reply } => {
                self.answer(reply, ctx, move |calls| {
                    calls.runtime.attestation_transaction(&mut calls.state(&at)?, &attestation)
                });
            }
            _ => {}
        }
    }
}

impl Handler<Signal> for RuntimeApi {
    type Result = ();

    fn handle(&mut self, _: Signal, _: &mut Context<Self>) {}
}
