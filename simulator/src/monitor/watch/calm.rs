//! When a node can be expected to hear everything in time, and to be heard.

use crate::{FaultKind, Scenario};
use std::ops::Range;

/// To connect, catch up, and listen for its own keys. A longer fault gets a tenth of its length on top.
const SETTLING_SLOTS: u64 = 8;
/// Validators sign nothing at first.
const STARTING_SLOTS: u64 = 4;

pub(super) struct Calm {
    /// The slots of each trouble, and its one node, unless it concerns all.
    troubles: Vec<(Range<u64>, Option<usize>)>,
}

impl Calm {
    pub(super) fn new(scenario: &Scenario) -> Self {
        let links = scenario.links;
        let is_prompt =
            links.loss == 0.0 && u64::from(links.latency_ms + links.jitter_ms) * 40 <= scenario.slot_ms;
        let mut troubles = vec![(0..if is_prompt { STARTING_SLOTS } else { u64::MAX }, None)];
        for fault in &scenario.faults {
            let until = fault.until_slot.unwrap_or(scenario.slots);
            let slots = fault.from_slot..until + SETTLING_SLOTS + (until - fault.from_slot) / 10;
            let nodes = fault.nodes.iter().copied().map(Some);
            match fault.kind {
                FaultKind::Retirement => {}
                FaultKind::Departure => troubles.extend(nodes.map(|node| (fault.from_slot..u64::MAX, node))),
                FaultKind::Crash | FaultKind::FullDisk => {
                    troubles.extend(nodes.map(|node| (slots.clone(), node)))
                }
                _ => troubles.push((slots, None)),
            }
        }
        Self { troubles }
    }

    pub(super) fn holds_for(&self, node: usize, slots: Range<u64>) -> bool {
        !self.troubles.iter().any(|(during, struck)| {
            struck.is_none_or(|struck| struck == node) && during.start < slots.end && slots.start < during.end
        })
    }
}
