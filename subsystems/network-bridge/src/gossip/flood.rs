//! Notices when a subsystem is given so much that it may shed some of it.
//!
//! A message that is not published is muted for a while. That must not hold if it was shed, or anyone could keep a
//! message from us by being first with it, inside a flood.

use super::{
    Tick,
    store::{KINDS, kind},
};
use baton_messages::wire::Topic;

/// Half of what the subsystems let wait for verification: 8,192 messages, or 32 MiB of statements.
const FLOOD_MESSAGES: usize = 4096;
const FLOOD_BYTES: usize = 16 * 1024 * 1024;
/// A message waits for its verification no longer than the tick in which it came and the next.
const WINDOW: Tick = 2;

/// For each kind of topic.
#[derive(Default)]
pub(super) struct Floods {
    /// What was delivered and not published, in this tick and in the one before.
    load: [[usize; WINDOW as usize]; KINDS],
    last: [Option<Tick>; KINDS],
}

fn weight(bytes: usize) -> usize {
    bytes.max(FLOOD_BYTES / FLOOD_MESSAGES)
}

impl Floods {
    pub(super) fn tick(&mut self) {
        self.load = self.load.map(|[latest, _]| [0, latest]);
    }

    pub(super) fn delivered(&mut self, topic: &Topic, bytes: usize, now: Tick) {
        let load = &mut self.load[kind(topic)];
        load[0] += weight(bytes);
        if load.iter().sum::<usize>() > FLOOD_BYTES {
            self.last[kind(topic)] = Some(now);
        }
    }

    pub(super) fn published(&mut self, topic: &Topic, bytes: usize, ticks_since_delivery: Tick) {
        if let Some(load) = self.load[kind(topic)].get_mut(ticks_since_delivery as usize) {
            *load = load.saturating_sub(weight(bytes));
        }
    }

    /// Whether a message that was delivered then may have been shed.
    pub(super) fn may_have_shed(&self, topic: &Topic, delivered: Tick) -> bool {
        self.last[kind(topic)].is_some_and(|flood| delivered < flood + WINDOW)
    }
}
