//! The clock edge.

use baton_primitives::Timestamp;
use futures::future::{BoxFuture, Either, select};
use std::{pin::pin, sync::Arc, time::Duration};

/// Where time comes from.
pub trait TimeSource: Send + Sync + 'static {
    /// The wall clock, which may be wrong and may step back.
    fn now(&self) -> Timestamp;

    /// The time since some fixed moment; it never falls.
    fn uptime(&self) -> Duration;

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()>;

    /// How many times as fast as the network and the processors this time runs.
    fn speed(&self) -> f64 {
        1.0
    }
}

#[derive(Clone)]
pub struct Clock(Arc<dyn TimeSource>);

impl Clock {
    pub fn new(source: impl TimeSource) -> Self {
        Self(Arc::new(source))
    }

    /// The wall clock, for slots and tranches. It may be wrong and may step back.
    pub fn now(&self) -> Timestamp {
        self.0.now()
    }

    /// A time that never falls, for deadlines and back-off.
    pub fn uptime(&self) -> Duration {
        self.0.uptime()
    }

    pub fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        self.0.sleep(duration)
    }

    /// What this clock shows for a span of real time. A faster clock speeds up no network or processor, so the
    /// patience for those is converted with this.
    pub fn real(&self, span: Duration) -> Duration {
        span.mul_f64(self.0.speed())
    }

    /// The future's output, or `None` if `limit` passes first.
    pub fn timeout<F: Future>(
        &self,
        limit: Duration,
        future: F,
    ) -> impl Future<Output = Option<F::Output>> + use<F> {
        let deadline = self.sleep(limit);
        async move {
            match select(pin!(future), deadline).await {
                Either::Left((output, _)) => Some(output),
                Either::Right(_) => None,
            }
        }
    }
}

/// The system's clock, or a multiple of it that all nodes of a development network share.
pub struct SystemTime {
    started: std::time::Instant,
    speed: f64,
    origin: Timestamp,
}

#[expect(clippy::disallowed_methods, reason = "this is the production clock edge")]
impl SystemTime {
    pub fn real() -> Self {
        Self::accelerated(1.0, Timestamp(0))
    }

    /// A clock that agreed with the system's at `origin`, and has run `speed` times as fast since.
    pub fn accelerated(speed: f64, origin: Timestamp) -> Self {
        Self { started: std::time::Instant::now(), speed, origin }
    }

    fn since_epoch() -> Duration {
        std::time::SystemTime::now().duration_since(std::time::UNIX_EPOCH).unwrap_or_default()
    }
}

impl TimeSource for SystemTime {
    fn now(&self) -> Timestamp {
        self.origin
            + Self::since_epoch().saturating_sub(Duration::from_millis(self.origin.0)).mul_f64(self.speed)
    }

    fn uptime(&self) -> Duration {
        self.started.elapsed().mul_f64(self.speed)
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        let real = Duration::try_from_secs_f64(duration.as_secs_f64() / self.speed).unwrap_or(Duration::MAX);
        Box::pin(async move { tokio::time::sleep(real).await })
    }

    fn speed(&self) -> f64 {
        self.speed
    }
}

/// Time as tokio counts it, which jumps ahead when the runtime is paused and idle.
#[derive(Clone)]
pub struct VirtualTime {
    started: tokio::time::Instant,
    start: Timestamp,
}

impl VirtualTime {
    /// The start of a slot for every usual slot duration.
    pub const DEFAULT_START: Timestamp = Timestamp(1_800_000_000_000);

    pub fn starting_at(start: Timestamp) -> Self {
        Self { started: tokio::time::Instant::now(), start }
    }
}

impl TimeSource for VirtualTime {
    fn now(&self) -> Timestamp {
        self.start + self.uptime()
    }

    fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        Box::pin(async move { tokio::time::sleep(duration).await })
    }
}
