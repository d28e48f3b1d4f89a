//! Blocks that peers have sent unasked, while they are being imported.

use crate::download::IMPORT_PATIENCE_SLOTS;
use baton_messages::PeerId;
use baton_primitives::Hash;
use std::time::Duration;

/// More than can wait for their slots, so that early blocks cannot take every place.
const PLACES_FOR_AUTHORITIES: usize = 24;
const PLACES_FOR_GUESTS: usize = 8;
const PLACES_PER_PEER: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Push {
    pub(crate) block: Hash,
    pub(crate) peer: PeerId,
    pub(crate) by_authority: bool,
}

pub(crate) struct Pushes {
    slot_duration: Duration,
    open: Vec<Push>,
    doubted_until: Duration,
}

impl Pushes {
    pub(crate) fn new(slot_duration: Duration) -> Self {
        Self { slot_duration, open: Vec::new(), doubted_until: Duration::ZERO }
    }

    /// Whether the block need not be fetched. Copies that fail could overlap without end, so after one none counts.
    pub(crate) fn will_bring(&self, block: &Hash, now: Duration) -> bool {
        self.doubted_until <= now && self.open.iter().any(|push| push.block == *block)
    }

    /// A guest's copy may have a false body, so it does not keep an authority's out.
    pub(crate) fn begin(&mut self, push: Push) -> bool {
        let alike = || self.open.iter().filter(|it| it.by_authority == push.by_authority);
        let has_place = alike().count()
            < if push.by_authority { PLACES_FOR_AUTHORITIES } else { PLACES_FOR_GUESTS }
            && alike().all(|it| it.block != push.block)
            && self.open.iter().filter(|it| it.peer == push.peer).count() < PLACES_PER_PEER;
        self.open.extend(has_place.then_some(push));
        has_place
    }

    pub(crate) fn finish(&mut self, push: Push, has_failed: bool, now: Duration) {
        self.open.retain(|it| *it != push);
        if has_failed {
            self.doubted_until = now + self.slot_duration * IMPORT_PATIENCE_SLOTS;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use baton_primitives::crypto::ed25519::Public;

    #[test]
    fn guests_take_no_place_of_an_authority() {
        let push = |block, peer, by_authority| Push {
            block: Hash([block; 32]),
            peer: Public([peer; 32]),
            by_authority,
        };
        let mut pushes = Pushes::new(Duration::from_secs(6));
        assert_eq!((0..100).filter(|&id| pushes.begin(push(id, id, false))).count(), PLACES_FOR_GUESTS);
        assert_eq!((0..100).filter(|&id| pushes.begin(push(id, 200, true))).count(), PLACES_PER_PEER);
        assert!(pushes.begin(push(5, 201, true)));
    }
}
