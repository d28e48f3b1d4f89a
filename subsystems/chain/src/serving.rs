//! Whose request is read from the disk next.

use baton_messages::PeerId;
use std::collections::{BTreeMap, VecDeque};

const MAX_RUNNING: usize = 16;
const MAX_RUNNING_FOR_GUESTS: usize = 8;
/// Sync has at most a download, a fetch and a justification request open with one peer.
const MAX_OPEN_PER_PEER: usize = 4;
/// For authorities, and again for guests.
const MAX_WAITING: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Asker {
    pub(crate) peer: PeerId,
    pub(crate) is_authority: bool,
}

/// Requests are served in the order of arrival, those of authorities first.
pub(crate) struct Serving<Job> {
    authorities: VecDeque<(Asker, Job)>,
    guests: VecDeque<(Asker, Job)>,
    running: Vec<Asker>,
    open: BTreeMap<PeerId, usize>,
}

impl<Job> Serving<Job> {
    pub(crate) fn new() -> Self {
        Self {
            authorities: VecDeque::new(),
            guests: VecDeque::new(),
            running: Vec::new(),
            open: BTreeMap::new(),
        }
    }

    pub(crate) fn has_room_for(&self, asker: Asker) -> bool {
        let line = if asker.is_authority { &self.authorities } else { &self.guests };
        line.len() < MAX_WAITING && self.open.get(&asker.peer).is_none_or(|open| *open < MAX_OPEN_PER_PEER)
    }

    /// A job that finds no room is dropped.
    pub(crate) fn push(&mut self, asker: Asker, job: Job) {
        if self.has_room_for(asker) {
            *self.open.entry(asker.peer).or_default() += 1;
            if asker.is_authority { &mut self.authorities } else { &mut self.guests }.push_back((asker, job));
        }
    }

    pub(crate) fn start(&mut self) -> Option<(Asker, Job)> {
        if self.running.len() >= MAX_RUNNING {
            return None;
        }
        let for_guests = self.running.iter().filter(|asker| !asker.is_authority).count();
        let guest = || (for_guests < MAX_RUNNING_FOR_GUESTS).then(|| self.guests.pop_front()).flatten();
        self.authorities.pop_front().or_else(guest).inspect(|(asker, _)| self.running.push(*asker))
    }

    pub(crate) fn finish(&mut self, asker: Asker) {
        let Some(position) = self.running.iter().position(|it| *it == asker) else { return };
        self.running.swap_remove(position);
        match self.open.get_mut(&asker.peer) {
            Some(open) if *open > 1 => *open -= 1,
            _ => drop(self.open.remove(&asker.peer)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use baton_primitives::crypto::ed25519::Public;

    fn asker(id: u8, is_authority: bool) -> Asker {
        Asker { peer: Public([id; 32]), is_authority }
    }

    #[test]
    fn an_authority_is_served_at_once_during_a_flood_from_guests() {
        let mut serving = Serving::new();
        (0..2000).for_each(|job| serving.push(asker((job % 200) as u8, false), job));
        assert_eq!(std::iter::from_fn(|| serving.start()).count(), MAX_RUNNING_FOR_GUESTS);
        serving.push(asker(255, true), 2000);
        assert_eq!(serving.start(), Some((asker(255, true), 2000)));
    }

    #[test]
    fn one_peer_has_only_a_few_requests_open() {
        let mut serving = Serving::new();
        (0..100).for_each(|job| serving.push(asker(1, true), job));
        assert_eq!(std::iter::from_fn(|| serving.start()).count(), MAX_OPEN_PER_PEER);
        serving.finish(asker(1, true));
        assert!(serving.has_room_for(asker(1, true)));
    }
}
