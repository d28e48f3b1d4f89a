//! `replace` and `intercept`: how a node comes to differ from an ordinary one.

use crate::{Subsystem, Wiring, overseer::Launcher};
use baton_messages::Bus;
use parking_lot::Mutex;
use std::{
    any::{Any, TypeId},
    sync::Arc,
    time::Duration,
};

/// What an interceptor does with a message. To rewrite one, pass another.
#[derive(Debug)]
#[non_exhaustive]
pub enum Verdict<M> {
    Pass(M),
    /// Later messages may overtake it.
    Delay(M, Duration),
    Drop,
}

pub(crate) type Interceptor<M> = Arc<Mutex<dyn FnMut(M) -> Verdict<M> + Send>>;

/// Makes the `Interceptor<M>` of its bus, for one run of a node.
type MakeInterceptor = Arc<dyn Fn(&Wiring) -> Box<dyn Any + Send + Sync> + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Interception {
    /// The bus of the sending subsystem, or `None` for every sender.
    pub(crate) from: Option<TypeId>,
    pub(crate) to: TypeId,
    pub(crate) make: MakeInterceptor,
}

/// Replacements and interceptors for a node. A subsystem is named by the type of its messages.
///
/// Each change is given as a function of the node's [`Wiring`], because it is made anew whenever the node starts.
#[derive(Clone, Default)]
pub struct Changes {
    pub(crate) replacements: Vec<Launcher>,
    pub(crate) interceptions: Vec<Interception>,
}

impl Changes {
    pub fn new() -> Self {
        Self::default()
    }

    /// Runs the actor that `make` returns in place of the subsystem that handles `M`.
    #[must_use]
    pub fn replace<M: Bus, A: Subsystem<M>>(
        mut self,
        make: impl Fn(&Wiring) -> A + Send + Sync + 'static,
    ) -> Self {
        self.replacements.push(Launcher::new::<M, A>(make));
        self
    }

    /// Shows an interceptor every message that goes into the subsystem that handles `M`.
    ///
    /// It runs on the sender's thread. What it sends through its own wiring is not intercepted.
    #[must_use]
    pub fn intercept<M: Bus, F>(self, make: impl Fn(&Wiring) -> F + Send + Sync + 'static) -> Self
    where
        F: FnMut(M) -> Verdict<M> + Send + 'static,
    {
        self.with_interceptor(None, make)
    }

    /// Shows an interceptor every `M` that comes out of the subsystem that handles `From`.
    #[must_use]
    pub fn intercept_from<From: Bus, M: Bus, F>(
        self,
        make: impl Fn(&Wiring) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: FnMut(M) -> Verdict<M> + Send + 'static,
    {
        self.with_interceptor(Some(TypeId::of::<From>()), make)
    }

    /// These changes, then `other`. Of two replacements for one subsystem the later counts.
    #[must_use]
    pub fn and(mut self, other: Self) -> Self {
        self.replacements.extend(other.replacements);
        self.interceptions.extend(other.interceptions);
        self
    }

    fn with_interceptor<M: Bus, F>(
        mut self,
        from: Option<TypeId>,
        make: impl Fn(&Wiring) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: FnMut(M) -> Verdict<M> + Send + 'static,
    {
        let make: MakeInterceptor = Arc::new(move |wiring| {
            let interceptor: Interceptor<M> = Arc::new(Mutex::new(make(wiring)));
            Box::new(interceptor)
        });
        self.interceptions.push(Interception { from, to: TypeId::of::<M>(), make });
        self
    }
}
