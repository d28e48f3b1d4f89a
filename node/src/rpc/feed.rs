//! Passes the overseer's signals on to subscriptions.

use actix::{Actor, Context, Handler};
use baton_messages::{Bus, Overflow, Signal};
use baton_orchestrator::Changes;
use baton_primitives::Hash;
use tokio::sync::{broadcast, watch};

/// A subscriber to all heads that falls further behind than this misses some.
const MAX_UNREAD_IMPORTS: usize = 1024;

#[derive(Clone)]
pub(crate) struct Feed {
    /// The best or the finalized block may have changed.
    pub(super) moved: watch::Sender<()>,
    pub(super) imported: broadcast::Sender<Hash>,
}

impl Feed {
    pub(crate) fn new() -> Self {
        Self { moved: watch::Sender::new(()), imported: broadcast::Sender::new(MAX_UNREAD_IMPORTS) }
    }

    /// Adds this feed to a node as a subsystem.
    pub(crate) fn changes(&self) -> Changes {
        let feed = self.clone();
        Changes::new().replace::<FeedMessage, _>(move |_| feed.clone())
    }
}

/// Nothing is sent to the feed; it reads signals alone.
#[derive(Debug)]
pub(crate) enum FeedMessage {}

impl actix::Message for FeedMessage {
    type Result = ();
}

impl Bus for FeedMessage {
    const SUBSYSTEM: &'static str = "rpc-feed";

    fn overflow(&self) -> Overflow {
        Overflow::Drop
    }
}

impl Actor for Feed {
    type Context = Context<Self>;
}

impl Handler<FeedMessage> for Feed {
    type Result = ();

    fn handle(&mut self, _: FeedMessage, _: &mut Context<Self>) {}
}

impl Handler<Signal> for Feed {
    type Result = ();

    fn handle(&mut self, signal: Signal, _: &mut Context<Self>) {
        if let Signal::ActiveLeaves(update) = signal {
            let _ = self.imported.send(update.block.id.hash);
        }
        self.moved.send_replace(());
    }
}
