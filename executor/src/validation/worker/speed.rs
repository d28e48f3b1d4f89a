//! Whether this machine runs at its usual speed.
//!
//! CPU time leaves out the time in which other programs run, but not a throttled core, a crowded cache or a host that
//! takes time from its guests. A time-out on such a machine says nothing about the block.

use super::cpu_time;
use parking_lot::Mutex;
use std::{hint::black_box, time::Duration};

/// Backers get a sixth of the time, so a block that an honest one has passed still has a threefold margin.
const MAX_SLOWDOWN: u32 = 2;
/// 16 MiB, which is more than a core's own caches hold.
const TABLE_ENTRIES: u32 = 1 << 22;
const LOADS: u32 = 50_000;
const MULTIPLICATIONS: u32 = 1_000_000;

/// The least CPU time that the reference job has taken.
pub(in crate::validation) struct UsualSpeed(pub(in crate::validation) Mutex<Option<Duration>>);

impl UsualSpeed {
    pub(super) fn measure() -> Self {
        Self(Mutex::new(reference_job()))
    }

    /// Runs the reference job again. `false` where CPU time cannot be read.
    pub(super) fn holds_now(&self) -> bool {
        let Some(now) = reference_job() else { return false };
        let mut usual = self.0.lock();
        *usual = usual.map(|usual| usual.min(now));
        usual.is_some_and(|usual| now <= usual * MAX_SLOWDOWN)
    }
}

/// The median of three runs of dependent loads and of arithmetic, since code can be slow through either.
fn reference_job() -> Option<Duration> {
    // These constants make the step visit every entry before it repeats.
    let step = |at: u32| at.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
    let table: Vec<_> = (0..TABLE_ENTRIES).map(|at| step(at) % TABLE_ENTRIES).collect();
    let mut at = 0;
    let mut times = [(); 3].map(|()| {
        let started = cpu_time::of_this_thread()?;
        at = (0..LOADS).fold(at, |at, _| black_box(&table)[at as usize]);
        black_box((0..MULTIPLICATIONS).fold(at, |value, _| step(value ^ (value >> 7))));
        cpu_time::of_this_thread()?.checked_sub(started)
    });
    times.sort();
    times[1]
}
