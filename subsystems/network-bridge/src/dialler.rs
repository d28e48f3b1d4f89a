//! When to dial whom.

use crate::Bootnode as Target;
use baton_messages::PeerId;
use rand::Rng;
use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

const FIRST_PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Default)]
struct Backoff {
    due: Duration,
    pause: Duration,
}

pub(crate) struct Dialler {
    longest_pause: Duration,
    targets: BTreeMap<Target, Backoff>,
}

impl Dialler {
    pub(crate) fn new(slot_duration: Duration) -> Self {
        let longest_pause =
            slot_duration.saturating_mul(2).clamp(Duration::from_secs(1), Duration::from_secs(12));
        Self { longest_pause, targets: BTreeMap::new() }
    }

    /// New targets are due at once; the others keep their back-off.
    pub(crate) fn set_targets(&mut self, targets: impl Iterator<Item = Target>) {
        self.targets =
            targets.map(|target| (target, self.targets.get(&target).copied().unwrap_or_default())).collect();
    }

    /// Only a connection that lasted resets the back-off, so a peer that keeps hanging up is not hammered.
    pub(crate) fn disconnected(&mut self, peer: PeerId, address: SocketAddr, lasted: Duration) {
        if lasted >= self.longest_pause {
            let affected = self.targets.iter_mut().filter(|(target, _)| target.is(peer, address));
            affected.for_each(|(_, backoff)| *backoff = Backoff::default());
        }
    }

    /// The targets to dial now, of those that are `wanted`.
    pub(crate) fn poll(
        &mut self,
        now: Duration,
        rng: &mut impl Rng,
        wanted: impl Fn(&Target) -> bool,
    ) -> Vec<Target> {
        let due = self.targets.iter_mut().filter(|(target, backoff)| backoff.due <= now && wanted(target));
        due.map(|(target, backoff)| {
            backoff.pause = (backoff.pause * 2).clamp(FIRST_PAUSE, self.longest_pause);
            backoff.due = now + backoff.pause * rng.gen_range(75..=100) / 100;
            *target
        })
        .collect()
    }
}

impl Target {
    /// Whether a connection is to this node.
    pub fn is(&self, peer: PeerId, address: SocketAddr) -> bool {
        self.peer.map_or(self.address == address, |expected| expected == peer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_to_a_cap_and_start_over_after_a_lasting_connection() {
        let target = Target { address: ([127, 0, 0, 1], 1).into(), peer: None };
        let mut dialler = Dialler::new(Duration::from_millis(500));
        dialler.set_targets([target].into_iter());
        let mut rng = rand::rngs::mock::StepRng::new(0, 0);
        let mut dials = |dialler: &mut Dialler, ms| {
            !dialler.poll(Duration::from_millis(ms), &mut rng, |_| true).is_empty()
        };
        let times: Vec<_> = (0..3000).filter(|ms| dials(&mut dialler, *ms)).collect();
        assert_eq!(times, [0, 150, 450, 1050, 1800, 2550]);

        dialler.disconnected(PeerId::default(), target.address, Duration::from_millis(10));
        assert!(!dials(&mut dialler, 3000));
        dialler.disconnected(PeerId::default(), target.address, Duration::from_secs(10));
        assert!(dials(&mut dialler, 3000));
    }
}
