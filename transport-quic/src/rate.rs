//! One peer's rate limit on one protocol.

use crate::ProtocolLimits;
use std::time::Duration;
use tokio::time::Instant;

const BURST: Duration = Duration::from_secs(2);

/// Each message costs the time that it takes at the sustained rate. A peer may run `BURST` ahead of the clock.
pub(crate) struct Rate {
    messages_per_second: f64,
    bytes_per_second: f64,
    messages_paid_at: Instant,
    bytes_paid_at: Instant,
}

impl Rate {
    pub(crate) fn new(limits: &ProtocolLimits, now: Instant) -> Self {
        Self {
            messages_per_second: limits.messages_per_second.into(),
            bytes_per_second: limits.bytes_per_second as f64,
            messages_paid_at: now,
            bytes_paid_at: now,
        }
    }

    /// Charges for one message, and says how long it has to wait.
    pub(crate) fn charge(&mut self, bytes: usize, now: Instant) -> Duration {
        let pay = |paid_at: &mut Instant, seconds| {
            let cost = Duration::from_secs_f64(seconds);
            *paid_at = now.max(*paid_at) + cost;
            paid_at.saturating_duration_since(now + BURST.max(cost))
        };
        pay(&mut self.messages_paid_at, 1.0 / self.messages_per_second)
            .max(pay(&mut self.bytes_paid_at, bytes as f64 / self.bytes_per_second))
    }
}
