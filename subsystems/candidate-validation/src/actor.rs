use crate::{
    check::check,
    metrics::Metrics,
    queue::{Job, Queue},
};
use actix::{Actor, Context, Handler};
use baton_executor::{Failure, Validator};
use baton_messages::{Reply, RuntimeApiMessage, Signal, Usability, ValidationMessage, Validity};
use baton_orchestrator::{Detach, Edges, Sender, Work};
use baton_primitives::parachain::{CodeHash, ValidationCode};
use std::{collections::VecDeque, sync::Arc, time::Duration};

const MAX_CACHED_CODES: usize = 16;
const CODE_TIMEOUT: Duration = Duration::from_secs(20);

/// The buses that this subsystem sends on.
#[derive(Clone)]
pub struct Buses {
    pub runtime: Sender<RuntimeApiMessage>,
}

pub struct CandidateValidation {
    validator: Arc<dyn Validator>,
    buses: Buses,
    edges: Edges,
    metrics: Metrics,
    queue: Queue,
    /// Code whose hash we have checked, most recently used first.
    codes: VecDeque<(CodeHash, ValidationCode)>,
}

impl CandidateValidation {
    pub fn new(validator: Arc<dyn Validator>, buses: Buses, edges: &Edges) -> Self {
        let (metrics, edges) = (Metrics::new(&edges.metrics), edges.clone());
        Self { validator, buses, edges, metrics, queue: Queue::default(), codes: VecDeque::new() }
    }

    fn start_jobs(&mut self, ctx: &mut Context<Self>) {
        while let Some(job) = self.queue.start() {
            let hash = job.code();
            ctx.detach(self.code(hash), move |actor, code, ctx| match code {
                Ok(code) => {
                    actor.codes.retain(|(known, _)| *known != hash);
                    actor.codes.push_front((hash, code.clone()));
                    actor.codes.truncate(MAX_CACHED_CODES);
                    actor.execute(job, code, ctx);
                }
                Err(reason) => actor.finish(job, Validity::CouldNotCheck(reason), ctx),
            });
        }
        self.metrics.waiting.set(self.queue.len() as i64);
    }

    fn code(&self, hash: CodeHash) -> impl Future<Output = Result<ValidationCode, String>> + use<> {
        let cached = self.codes.iter().find(|(known, _)| *known == hash).map(|(_, code)| code.clone());
        let (runtime, compute) = (self.buses.runtime.clone(), self.edges.compute.clone());
        let timeout = self.edges.clock.real(CODE_TIMEOUT);
        async move {
            if let Some(code) = cached {
                return Ok(code);
            }
            let answer = runtime.ask(timeout, |reply| RuntimeApiMessage::ValidationCode { hash, reply });
            let code = answer.await.map_err(|error| error.to_string())?.map_err(|error| error.to_string())?;
            let code = code.ok_or_else(|| format!("no recent block has the validation code {hash:#}"))?;
            let checked = compute.run(Work::RuntimeCall, move || (code.hash() == hash).then_some(code));
            let checked = checked.await.map_err(|error| error.to_string())?;
            checked.ok_or_else(|| format!("our copy of the validation code {hash:#} is damaged"))
        }
    }

    fn execute(&mut self, job: Job, code: ValidationCode, ctx: &mut Context<Self>) {
        let (validator, receipt, data) = (self.validator.clone(), job.receipt.clone(), job.data.clone());
        let (purpose, started) = (job.purpose, self.edges.clock.uptime());
        let checked = self
            .edges
            .compute
            .run(Work::Validation, move || check(&*validator, &receipt, data, &code, purpose));
        ctx.detach(checked, move |actor, validity, ctx| {
            actor.metrics.duration.observe((actor.edges.clock.uptime() - started).as_secs_f64());
            actor.finish(
                job,
                validity.unwrap_or_else(|error| Validity::CouldNotCheck(error.to_string())),
                ctx,
            );
        });
    }

    fn finish(&mut self, job: Job, validity: Validity, ctx: &mut Context<Self>) {
        self.queue.finish(job.code(), &validity);
        self.answer(job, validity);
        self.start_jobs(ctx);
    }

    /// Outside the queue, since the pre-checker asks for one code at a time.
    fn precheck(&self, code: ValidationCode, reply: Reply<Usability>, ctx: &mut Context<Self>) {
        let validator = self.validator.clone();
        ctx.detach(
            self.edges.compute.run(Work::Validation, move || validator.precheck(&code)),
            |_, prepared, _| {
                reply.send(match prepared {
                    Ok(Ok(())) => Usability::Usable,
                    Ok(Err(Failure::Invalid(reason))) => Usability::Unusable(reason.to_string()),
                    Ok(Err(fault)) => Usability::CouldNotCheck(fault.to_string()),
                    Err(error) => Usability::CouldNotCheck(error.to_string()),
                });
            },
        );
    }

    fn answer(&self, job: Job, validity: Validity) {
        let (candidate, para) = (job.receipt.hash(), job.receipt.descriptor.para_id);
        match &validity {
            Validity::Valid => {}
            Validity::Invalid(reason) => {
                tracing::info!(%candidate, %para, "A candidate is invalid: {reason}")
            }
            Validity::CouldNotCheck(reason) => {
                tracing::warn!(%candidate, %para, "Could not check a candidate: {reason}")
            }
        }
        self.metrics.count(&validity);
        job.reply.send(validity);
    }
}

impl Actor for CandidateValidation {
    type Context = Context<Self>;
}

impl Handler<ValidationMessage> for CandidateValidation {
    type Result = ();

    fn handle(&mut self, message: ValidationMessage, ctx: &mut Context<Self>) {
        let (receipt, data, purpose, reply) = match message {
            ValidationMessage::Validate { receipt, data, purpose, reply } => (receipt, data, purpose, reply),
            ValidationMessage::Precheck { code, reply } => return self.precheck(code, reply, ctx),
            _ => return,
        };
        for job in self.queue.push(Job { receipt, data, purpose, reply }) {
            self.answer(job, Validity::CouldNotCheck("too many candidates wait to be checked".into()));
        }
        self.start_jobs(ctx);
    }
}

impl Handler<Signal> for CandidateValidation {
    type Result = ();

    fn handle(&mut self, _: Signal, _: &mut Context<Self>) {}
}
