//! Registers methods, so that each passes the same checks and runs where it can do no harm.

use super::{
    Context, RpcResult, access::Access, audit, author, chain, connection::Share, failed, grandpa, keystore,
    state, summary, system,
};
use baton_orchestrator::Work;
use futures::future::BoxFuture;
use jsonrpsee::{
    Extensions, Methods, PendingSubscriptionSink, RpcModule, SubscriptionSink,
    core::{RegisterMethodError, SubscriptionResult},
    types::{ErrorObject, ErrorObjectOwned, Params, error::METHOD_NOT_FOUND_CODE},
};
use serde::Serialize;
use serde_json::{Value, json, value::to_raw_value};
use std::sync::Arc;
use tokio::sync::{OwnedSemaphorePermit, SemaphorePermit};

/// Jobs that read the database. They never wait behind [`EXECUTE`].
pub(super) const READ: Work = Work::Disk;
/// Jobs that run the runtime.
pub(super) const EXECUTE: Work = Work::RuntimeCall;

pub(super) type Registered = Result<(), RegisterMethodError>;
/// A method's name, then its aliases.
type Names = &'static [&'static str];

pub(super) fn all(context: &Arc<Context>) -> Result<Methods, RegisterMethodError> {
    let mut registry = Registry(RpcModule::from_arc(context.clone()));
    for register in [
        audit::register,
        author::register,
        chain::register,
        grandpa::register,
        keystore::register,
        state::register,
        summary::register,
        system::register,
    ] {
        register(&mut registry)?;
    }
    let mut names: Vec<_> = registry.0.method_names().chain(["rpc_methods"]).collect();
    names.sort_unstable();
    registry.0.register_method("rpc_methods", move |_, _, _| json!({ "version": 1, "methods": names }))?;
    Ok(registry.0.into())
}

/// A call or a subscription that has been admitted.
pub(super) struct Caller {
    pub(super) context: Arc<Context>,
    share: Arc<Share>,
    access: Access,
    _room: OwnedSemaphorePermit,
}

impl Caller {
    fn admit(params: &Params<'_>, context: Arc<Context>, extensions: &Extensions) -> RpcResult<Self> {
        let (Some(share), Some(&access)) = (extensions.get::<Arc<Share>>(), extensions.get()) else {
            return Err(failed("the call came by no connection"));
        };
        Ok(Self { _room: share.admit(params.len_bytes())?, context, share: share.clone(), access })
    }

    pub(super) fn require_operator(&self) -> RpcResult<()> {
        let reason = "this method is unsafe: it answers only on loopback, to no foreign web page or proxy, \
                      and not with --rpc-methods safe";
        match self.access {
            Access::Operator => Ok(()),
            Access::Public => Err(ErrorObject::owned(METHOD_NOT_FOUND_CODE, reason, None::<()>)),
        }
    }

    pub(super) async fn turn(&self) -> RpcResult<SemaphorePermit<'_>> {
        self.share.turn().await
    }

    /// Runs `job` in the pool, in this client's turn.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: Work,
        job: impl FnOnce(&Context) -> RpcResult<T> + Send + 'static,
    ) -> RpcResult<T> {
        let (_turn, context) = (self.turn().await?, self.context.clone());
        self.context.compute.run(work, move || job(&context)).await.map_err(failed)?
    }
}

/// A subscription. It is accepted with its first notification, so that an earlier error answers the call itself.
pub(super) struct Stream {
    pub(super) caller: Caller,
    pending: Option<PendingSubscriptionSink>,
    sink: Option<SubscriptionSink>,
}

fn gone() -> ErrorObjectOwned {
    failed("the subscription has ended")
}

impl Stream {
    pub(super) async fn accept(&mut self) -> RpcResult<&SubscriptionSink> {
        if let Some(pending) = self.pending.take() {
            self.sink = pending.accept().await.ok();
        }
        self.sink.as_ref().ok_or_else(gone)
    }

    pub(super) async fn send(&mut self, item: Value) -> RpcResult<()> {
        let item = to_raw_value(&item).map_err(failed)?;
        self.caller.context.check_size(item.get().len())?;
        self.accept().await?.send(item).await.map_err(|_| gone())
    }

    /// The event, unless the client leaves first.
    pub(super) async fn wait<T>(&mut self, event: impl Future<Output = T>) -> RpcResult<T> {
        let sink = self.accept().await?;
        tokio::select! {
            biased;
            () = sink.closed() => Err(gone()),
            output = event => Ok(output),
        }
    }

    /// Runs `look` now and whenever the chain moves, and sends what it finds. `memory` is kept between the runs.
    pub(super) async fn follow<M: Send + 'static>(
        &mut self,
        work: Work,
        mut memory: M,
        look: fn(&Context, &mut M) -> RpcResult<Vec<Value>>,
    ) -> RpcResult<()> {
        let mut moved = self.caller.context.feed.moved.subscribe();
        loop {
            let found;
            (found, memory) = self.caller.run(work, move |it| Ok((look(it, &mut memory)?, memory))).await?;
            for item in found {
                self.send(item).await?;
            }
            self.wait(moved.changed()).await?.map_err(failed)?;
        }
    }
}

impl Context {
    pub(super) fn check_size(&self, response_bytes: usize) -> RpcResult<()> {
        match self.config.max_response_bytes as usize {
            most if response_bytes > most => Err(failed(format!(
                "the answer is over {most} bytes; ask for less, or see --rpc-max-response-size"
            ))),
            _ => Ok(()),
        }
    }
}

pub(super) struct Registry(RpcModule<Context>);

impl Registry {
    /// A method that is one job in the pool.
    pub(super) fn job<T: Serialize + 'static>(
        &mut self,
        names: Names,
        work: Work,
        job: fn(&Context, Params<'_>) -> RpcResult<T>,
    ) -> Registered {
        self.method(names, move |caller, params| async move {
            caller.run(work, move |context| to_raw_value(&job(context, params)?).map_err(failed)).await
        })
    }

    pub(super) fn method<T, F>(
        &mut self,
        names: Names,
        answer: impl Fn(Caller, Params<'static>) -> F + Copy + Send + Sync + 'static,
    ) -> Registered
    where
        T: Serialize + Clone + 'static,
        F: Future<Output = RpcResult<T>> + Send,
    {
        self.0.register_async_method(names[0], move |params, context, extensions| async move {
            let caller = Caller::admit(&params, context, &extensions)?;
            answer(caller, params).await
        })?;
        self.alias(names)
    }

    pub(super) fn subscription(
        &mut self,
        subscribe: Names,
        notification: &'static str,
        unsubscribe: Names,
        serve: for<'a> fn(&'a mut Stream, Params<'static>) -> BoxFuture<'a, RpcResult<()>>,
    ) -> Registered {
        let run = move |params: Params<'static>, pending: PendingSubscriptionSink, context, extensions| async move {
            let mut stream = match Caller::admit(&params, context, &extensions) {
                Ok(caller) => Stream { caller, pending: Some(pending), sink: None },
                Err(error) => {
                    pending.reject(error).await;
                    return SubscriptionResult::Ok(());
                }
            };
            match (serve(&mut stream, params).await, stream.pending) {
                (Err(error), Some(pending)) => pending.reject(error).await,
                (Err(error), None) if error != gone() => return Err(error.message().into()),
                _ => {}
            }
            Ok(())
        };
        self.0.register_subscription(subscribe[0], notification, unsubscribe[0], run)?;
        self.alias(subscribe)?;
        self.alias(unsubscribe)
    }

    fn alias(&mut self, names: Names) -> Registered {
        names[1..].iter().try_for_each(|alias| self.0.register_alias(alias, names[0]))
    }
}
