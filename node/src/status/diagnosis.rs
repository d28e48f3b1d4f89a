//! Turns a node's facts into what is wrong with it.

use super::{Signing, Status};
use std::time::Duration;

/// Blocks take a while to arrive, however short the slots are.
const MIN_CLOCK_TOLERANCE: Duration = Duration::from_secs(1);

/// What a diagnosis needs besides the status.
#[derive(Default)]
pub(super) struct Circumstances {
    pub(super) slot_duration: Duration,
    /// The chain has no other authority to connect to.
    pub(super) is_alone: bool,
    pub(super) conflicting_finality: bool,
    pub(super) unknown_rules: Option<String>,
    /// Authorities that must yet confirm the round, before our first GRANDPA vote.
    pub(super) missing_witnesses: u64,
    pub(super) neglected_duties: Vec<String>,
}

impl Status {
    pub(super) fn diagnose(&mut self, circumstances: Circumstances) {
        self.not_ready
            .extend(circumstances.unknown_rules.map(|why| format!("it cannot follow the chain: {why}")));
        self.not_ready.extend(self.syncing.then(|| "it is catching up with its peers".into()));
        if self.peers == 0 && !circumstances.is_alone {
            self.not_ready.push("it has no peers; check the bootnodes, and that the UDP port is open".into());
        }
        match &self.signing {
            Signing::Listening if self.validator => {
                self.not_ready.push("it is still listening for its keys being in use elsewhere".into());
            }
            Signing::Halted(reason) => self.not_ready.push(format!("signing has stopped: {reason}")),
            _ => {}
        }

        let mut problems = self.not_ready.clone();
        if circumstances.conflicting_finality {
            problems.push("two conflicting blocks were finalized; see `baton audit`".into());
        }
        if circumstances.missing_witnesses > 0 {
            problems.push(format!(
                "the signing record has no vote yet, so voting waits until {} more validators are connected and in \
                 our round",
                circumstances.missing_witnesses
            ));
        }
        if self.validator && !self.seat.is_complete() {
            problems.push(self.seat.verdict());
        }
        if !self.unreachable_group_members.is_empty() {
            problems.push(format!(
                "validators {:?} of our backing group are unreachable",
                self.unreachable_group_members
            ));
        }
        let (offset, tolerance) =
            (self.clock_offset_seconds, MIN_CLOCK_TOLERANCE.max(circumstances.slot_duration / 2));
        if offset < -tolerance.as_secs_f64() {
            problems
                .push(format!("blocks come {:.1} s before their slots; check this machine's clock", -offset));
        } else if offset > tolerance.as_secs_f64() && !self.syncing {
            problems.push(format!(
                "blocks come {offset:.1} s into their slots; check this machine's clock, load and network"
            ));
        }
        problems.extend(circumstances.neglected_duties);
        problems.extend(self.finality_waits_for.iter().map(|wait| format!("finality waits for {wait}")));
        self.problems = problems;
    }
}
