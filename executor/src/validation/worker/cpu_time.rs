//! How much CPU time was used.
#![expect(unsafe_code, reason = "system calls")]

use std::time::Duration;

fn read(clock: libc::clockid_t) -> Option<Duration> {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a `timespec` that outlives the call.
    let status = unsafe { libc::clock_gettime(clock, &mut time) };
    (status == 0).then(|| Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

pub(super) fn of_this_thread() -> Option<Duration> {
    read(libc::CLOCK_THREAD_CPUTIME_ID)
}

/// The kernel's count, which the process cannot falsify.
#[cfg(target_os = "linux")]
pub(super) fn of_process(id: u32) -> Option<Duration> {
    let (id, mut clock) = (id.try_into().ok()?, 0);
    // SAFETY: the pointer is to a `clockid_t` that outlives the call.
    (unsafe { libc::clock_getcpuclockid(id, &mut clock) } == 0).then(|| read(clock))?
}

#[cfg(not(target_os = "linux"))]
pub(super) fn of_process(_: u32) -> Option<Duration> {
    None
}
