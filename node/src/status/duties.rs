//! Duties due against duties done, read from the subsystems' counters.

use super::DutyCount;
use baton_orchestrator::Metrics;
use std::collections::VecDeque;

/// Duties are judged over this many samples, so that old trouble is forgotten.
const WINDOW_SAMPLES: usize = 100;
/// With fewer due, the one that is under way would weigh too much.
const MIN_JUDGED: u64 = 6;

struct Source {
    duty: &'static str,
    due: &'static str,
    done: &'static str,
    done_labels: &'static [(&'static str, &'static str)],
    advice: &'static str,
}

const SOURCES: [Source; 5] = [
    Source {
        duty: "slots",
        due: "baton_slots_claimed_total",
        done: "baton_blocks_authored_total",
        done_labels: &[],
        advice: "look for warnings about skipped slots in the log",
    },
    Source {
        duty: "backing",
        due: "baton_backing_duties_total",
        done: "baton_backing_duties_done_total",
        done_labels: &[],
        advice: "check that the para has a collator, and that it can reach this node",
    },
    Source {
        duty: "bitfields",
        due: "baton_bitfield_duties_total",
        done: "polkadot_parachain_bitfields_signed_total",
        done_labels: &[],
        advice: "check the machine's load",
    },
    Source {
        duty: "approvals",
        due: "baton_approval_duties_total",
        done: "polkadot_parachain_approvals_produced_total",
        done_labels: &[("status", "success")],
        advice: "check that data can be recovered, and that validation workers start",
    },
    Source {
        duty: "votes",
        due: "baton_grandpa_duties_total",
        done: "substrate_finality_grandpa_precommits_total",
        done_labels: &[],
        advice: "check the connections to other validators, and the disk's latency",
    },
];

pub(super) fn count(metrics: &Metrics) -> Vec<DutyCount> {
    let count = |source: &Source| DutyCount {
        duty: source.duty.into(),
        due: metrics.value(source.due, &[]) as u64,
        done: metrics.value(source.done, source.done_labels) as u64,
    };
    SOURCES.iter().map(count).collect()
}

/// The latest counts.
#[derive(Default)]
pub(super) struct Window(VecDeque<Vec<DutyCount>>);

impl Window {
    pub(super) fn push(&mut self, counts: Vec<DutyCount>) {
        if self.0.len() > WINDOW_SAMPLES {
            self.0.pop_front();
        }
        self.0.push_back(counts);
    }

    pub(super) fn clear(&mut self) {
        self.0.clear();
    }

    /// A sentence for each duty of which less than half was done.
    pub(super) fn neglected(&self) -> Vec<String> {
        let Some((first, last)) = self.0.front().zip(self.0.back()) else { return Vec::new() };
        let judge = |((first, last), source): ((&DutyCount, &DutyCount), &Source)| {
            let (due, done) = (last.due.saturating_sub(first.due), last.done.saturating_sub(first.done));
            (due >= MIN_JUDGED && 2 * done < due)
                .then(|| format!("{}: {done} of the last {due} done; {}", source.duty, source.advice))
        };
        first.iter().zip(last).zip(&SOURCES).filter_map(judge).collect()
    }
}
