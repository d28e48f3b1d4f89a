//! Ends the process in time after SIGTERM or SIGINT, whatever the node is doing.

use super::{Failure, stop_signal};
use futures::{FutureExt, channel::oneshot};
use std::{
    process,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::Duration,
};

const DEADLINE: Duration = Duration::from_millis(4500);

pub(super) struct StopRequest {
    started: Arc<AtomicBool>,
    asked: oneshot::Receiver<()>,
}

impl StopRequest {
    /// From now until [`Self::once_started`], a signal ends the process at once. That is safe, since start-up
    /// signs nothing and must survive a crash anyway.
    pub(super) fn listen() -> Result<Self, Failure> {
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Failure::invalid)?;
        let mut signal = Box::pin(stop_signal());
        // The first poll installs the handlers.
        let already = runtime.block_on(async { signal.as_mut().now_or_never() });
        let (started, (ask, asked)) = (Arc::new(AtomicBool::new(false)), oneshot::channel());
        let has_started = started.clone();
        let watch = move || {
            already.unwrap_or_else(|| runtime.block_on(signal));
            if !has_started.load(Ordering::SeqCst) {
                tracing::info!("Stopped while starting");
                process::exit(0);
            }
            let _ = ask.send(());
            thread::sleep(DEADLINE);
            tracing::error!("Stopping takes too long; exiting without waiting for the disk");
            process::exit(1);
        };
        thread::Builder::new().name("signals".into()).spawn(watch).map_err(Failure::invalid)?;
        Ok(Self { started, asked })
    }

    /// Completes when the node should shut down.
    pub(super) fn once_started(self) -> oneshot::Receiver<()> {
        self.started.store(true, Ordering::SeqCst);
        self.asked
    }
}
