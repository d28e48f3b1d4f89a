//! Notices a subsystem that panics, stops or hangs, and restarts it or ends the node.

use crate::{OnFailure, Wiring, overseer::Launcher};
use futures::{
    FutureExt,
    future::{Either, select},
    task::AtomicWaker,
};
use parking_lot::Mutex;
use std::{
    any::Any,
    panic::AssertUnwindSafe,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};
use tokio::sync::Notify;

/// The watchdog looks this many times within the hang timeout. It counts looks rather than time, so a suspended
/// process does not seem hung when it wakes.
const LOOKS_PER_TIMEOUT: u32 = 4;
const FIRST_BACK_OFF: Duration = Duration::from_millis(250);
/// With more failures than this in a row, restarting is not going to help.
const MAX_RESTARTS: u32 = 6;
/// A subsystem that ran this long has recovered from its earlier failures.
const STABLE_AFTER: Duration = Duration::from_secs(120);

/// Ends the node. The first reason given is the one reported.
#[derive(Clone, Default)]
pub struct Fatal(Arc<(Mutex<Option<String>>, Notify)>);

impl Fatal {
    pub fn raise(&self, reason: impl std::fmt::Display) {
        self.0.0.lock().get_or_insert_with(|| reason.to_string());
        self.0.1.notify_waiters();
    }

    pub fn reason(&self) -> Option<String> {
        self.0.0.lock().clone()
    }

    /// Waits for a reason to end the node.
    pub async fn raised(&self) -> String {
        loop {
            let notified = self.0.1.notified();
            match self.reason() {
                Some(reason) => return reason,
                None => notified.await,
            }
        }
    }
}

/// What the watchdog knows of one subsystem.
pub(crate) struct Vitals {
    name: &'static str,
    /// The watchdog's looks since the subsystem last took a turn.
    missed: AtomicU32,
    down: AtomicBool,
    waker: Arc<AtomicWaker>,
    kill: Notify,
}

impl Vitals {
    pub(crate) fn new(name: &'static str, waker: Arc<AtomicWaker>) -> Self {
        Self { name, missed: AtomicU32::new(0), down: AtomicBool::new(false), waker, kill: Notify::new() }
    }

    pub(crate) fn beat(&self) {
        self.missed.store(0, Relaxed);
    }
}

/// Tells which subsystems are not working.
#[derive(Clone)]
pub struct Health(pub(crate) Arc<[Arc<Vitals>]>);

impl Health {
    /// The subsystems that are down, or have not responded for half the hang timeout.
    pub fn failing(&self) -> Vec<&'static str> {
        let failing = |vitals: &&Arc<Vitals>| {
            vitals.down.load(Relaxed) || vitals.missed.load(Relaxed) > LOOKS_PER_TIMEOUT / 2
        };
        self.0.iter().filter(failing).map(|vitals| vitals.name).collect()
    }
}

/// Asks each subsystem for a sign of life. One that handles any message at all is slow, not hung.
pub(crate) async fn watch(health: Health, wiring: Wiring) {
    let edges = wiring.edges();
    let up = edges.metrics.gauges(
        "baton_subsystem_up",
        "Whether a subsystem is running and responsive",
        &["subsystem"],
    );
    loop {
        let failing = health.failing();
        for vitals in health.0.iter() {
            up.with_label_values(&[vitals.name]).set((!failing.contains(&vitals.name)).into());
        }
        edges.clock.sleep(wiring.board.config.hang_timeout / LOOKS_PER_TIMEOUT).await;
        for vitals in health.0.iter().filter(|vitals| !vitals.down.load(Relaxed)) {
            match vitals.missed.fetch_add(1, Relaxed) {
                ..LOOKS_PER_TIMEOUT => vitals.waker.wake(),
                LOOKS_PER_TIMEOUT => vitals.kill.notify_waiters(),
                // The kill was not even noticed, so nothing runs on that thread any more.
                _ => edges.fatal.raise(format_args!("subsystem {} hangs and blocks its thread", vitals.name)),
            }
        }
    }
}

/// Runs one subsystem until the node stops, restarting it where that is allowed.
pub(crate) async fn supervise(
    launcher: Launcher,
    wiring: Wiring,
    vitals: Arc<Vitals>,
    stopping: Arc<AtomicBool>,
) {
    let edges = wiring.edges();
    let name = launcher.name;
    let restarts =
        edges.metrics.counters("baton_subsystem_restarts_total", "Restarts of a subsystem", &["subsystem"]);
    let restarts = restarts.with_label_values(&[name]);
    let mut failures = 0;
    while !stopping.load(Relaxed) {
        let started = edges.clock.uptime();
        vitals.beat();
        vitals.down.store(false, Relaxed);
        let failure = {
            let run =
                AssertUnwindSafe(async { (launcher.run)(&wiring, vitals.clone()).await }).catch_unwind();
            match select(pin!(run), pin!(vitals.kill.notified())).await {
                Either::Left((Ok(()), _)) => "stopped".to_owned(),
                Either::Left((Err(panic), _)) => format!("panicked: {}", panic_text(&*panic)),
                Either::Right(_) => "hangs".to_owned(),
            }
        };
        if stopping.load(Relaxed) {
            return;
        }
        vitals.down.store(true, Relaxed);
        failures = if edges.clock.uptime().saturating_sub(started) < STABLE_AFTER { failures + 1 } else { 1 };
        if launcher.on_failure == OnFailure::Exit || failures > MAX_RESTARTS {
            return edges.fatal.raise(format_args!("subsystem {name} {failure}"));
        }
        tracing::error!(subsystem = name, "Restarting a subsystem that {failure}");
        restarts.inc();
        edges.clock.sleep(FIRST_BACK_OFF * (1 << (failures - 1))).await;
    }
}

fn panic_text(panic: &(dyn Any + Send)) -> &str {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    text.or_else(|| panic.downcast_ref::<&str>().copied()).unwrap_or("no message")
}
