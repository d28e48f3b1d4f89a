//! Readiness and watchdog notifications for a `Type=notify` service.

use std::{
    env, io,
    os::unix::net::{SocketAddr, UnixDatagram},
    time::Duration,
};

/// Two may be lost before the watchdog bites.
const FEEDINGS_PER_TIMEOUT: u32 = 3;

/// Does nothing unless a service manager listens.
pub(crate) fn notify(state: &str) {
    let Ok(socket) = env::var("NOTIFY_SOCKET") else { return };
    if let Err(error) = send(&socket, state) {
        tracing::warn!("Cannot notify the service manager at {socket:?}: {error}");
    }
}

fn send(socket: &str, state: &str) -> io::Result<usize> {
    let address = match socket.strip_prefix('@') {
        #[cfg(target_os = "linux")]
        Some(name) => <SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(name),
        _ => SocketAddr::from_pathname(socket),
    };
    let sender = UnixDatagram::unbound()?;
    sender.set_nonblocking(true)?;
    sender.send_to_addr(state.as_bytes(), &address?)
}

/// Feeds the watchdog for ever, but only while `is_healthy`.
pub(crate) async fn feed_watchdog(is_healthy: impl Fn() -> bool) {
    let number = |name| env::var(name).ok()?.parse::<u64>().ok();
    let is_ours = number("WATCHDOG_PID").is_none_or(|process| process == u64::from(std::process::id()));
    let Some(microseconds) = number("WATCHDOG_USEC").filter(|timeout| is_ours && *timeout > 0) else {
        return;
    };
    feed(Duration::from_micros(microseconds), is_healthy, || notify("WATCHDOG=1")).await;
}

async fn feed(timeout: Duration, is_healthy: impl Fn() -> bool, give: impl Fn()) {
    loop {
        if is_healthy() {
            give();
        }
        tokio::time::sleep(timeout / FEEDINGS_PER_TIMEOUT).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::cell::RefCell;

    #[tokio::test(start_paused = true)]
    async fn the_watchdog_goes_hungry_while_the_node_is_unhealthy() {
        let (start, fed) = (tokio::time::Instant::now(), RefCell::new(Vec::new()));
        let second = || start.elapsed().as_secs();
        let feeding = feed(
            Duration::from_secs(30),
            || !(15..45).contains(&second()),
            || fed.borrow_mut().push(second()),
        );
        let _ = tokio::time::timeout(Duration::from_secs(65), feeding).await;
        assert_eq!(*fed.borrow(), [0, 10, 50, 60]);
    }
}
