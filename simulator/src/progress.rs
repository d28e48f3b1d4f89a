//! What a network must achieve once its faults have stopped.

use crate::{
    Invariant, Network,
    monitor::{RATE_SLOTS, Watch},
};
use baton_primitives::ParaId;
use std::ops::Range;

const FEWEST_SLOTS_TO_MISS: f64 = 3.0;

impl Network {
    /// Runs until every running honest node has finalized a block that does not exist yet, and each para has a
    /// candidate in such a block. If that takes more than `most_slots`, it is a violation.
    pub async fn expect_progress(&self, most_slots: u64) {
        self.expect_progress_of(&self.chain.paras, most_slots).await;
    }

    /// Returns whether the progress came.
    async fn expect_progress_of(&self, paras: &[ParaId], most_slots: u64) -> bool {
        let tip = (0..self.nodes()).map(|node| self.best(node).number).max().unwrap_or(0);
        let lagging = || {
            let honest = |node: &usize| self.monitor.lock().subjects[*node].honest && self.is_running(*node);
            (0..self.nodes()).filter(honest).find(|node| self.finalized(*node).number <= tip)
        };
        let idle = || paras.iter().copied().find(|para| self.last_included(*para) <= tip);
        self.run_until(most_slots, || lagging().is_none() && idle().is_none()).await;
        let (invariant, detail) = match (lagging(), idle()) {
            (Some(node), _) => {
                let (finalized, best) = (self.finalized(node), self.best(node));
                (
                    Invariant::FinalityStalled,
                    format!("node {node} is final at {finalized} with best {best}, not past #{tip}"),
                )
            }
            (None, Some(para)) => {
                (Invariant::ParaStalled, format!("para {para} has no finalized candidate past #{tip}"))
            }
            (None, None) => return true,
        };
        self.monitor.lock().violate(invariant, format!("after {most_slots} slots, {detail}"));
        false
    }

    /// With an adversary at work: finality resumes, the chain and the paras keep their share, and offenders are
    /// slashed. A para whose backers are faulty may stand still, so only its chances are counted.
    pub(crate) async fn expect_endurance(&self, most_slots: u64) {
        if !self.expect_progress_of(&[], most_slots).await {
            return;
        }
        let mut measured = 0..0;
        // What the adversary finds late in one measurement, it keeps up through a second.
        for _ in 0..2 {
            measured = self.slot()..self.slot() + RATE_SLOTS;
            if !self.measure(measured.clone(), most_slots).await {
                return;
            }
            if self.slowdowns(measured.end - RATE_SLOTS / 3..measured.end).is_empty() {
                break;
            }
        }
        let unpunished = || {
            let seen = self.monitor.lock();
            seen.watch.as_ref()?.unpunished(measured.end, &seen.slashed)
        };
        self.run_until(most_slots, || unpunished().is_none()).await;
        if let Some(detail) = unpunished() {
            self.monitor.lock().violate(Invariant::OffenceUnpunished, detail);
        }
    }

    /// Runs until the `slots` are final, and judges them. Returns whether all is well.
    async fn measure(&self, slots: Range<u64>, most_slots: u64) -> bool {
        let voters = || self.monitor.lock().watch.as_ref().map(Watch::honest_voters).unwrap_or_default();
        let before: Vec<_> = voters().into_iter().map(|node| (node, self.work_of(node))).collect();
        self.run_slots(slots.end - slots.start).await;
        if !self.expect_progress_of(&[], most_slots).await {
            return false;
        }
        let mut findings = self.slowdowns(slots.clone());
        for (node, before) in
            before.into_iter().filter(|(node, _)| self.is_running(*node) && voters().contains(node))
        {
            let after = self.work_of(node);
            let [claimed, authored, votes] = [0, 1, 2].map(|kind| after[kind] - before[kind]);
            if votes == 0.0 || (authored == 0.0 && claimed >= FEWEST_SLOTS_TO_MISS) {
                let detail = format!(
                    "validator {node} cast {votes} precommits and used {authored} of its {claimed} slots in {slots:?}"
                );
                findings.push((Invariant::ValidatorSilenced, detail));
            }
        }
        let is_well = findings.is_empty();
        findings.into_iter().for_each(|(invariant, detail)| self.monitor.lock().violate(invariant, detail));
        is_well
    }

    fn work_of(&self, node: usize) -> [f64; 3] {
        [
            "baton_slots_claimed_total",
            "baton_blocks_authored_total",
            "substrate_finality_grandpa_precommits_total",
        ]
        .map(|counter| self.metric(node, counter, &[]))
    }

    fn slowdowns(&self, slots: Range<u64>) -> Vec<(Invariant, String)> {
        let seen = self.monitor.lock();
        seen.watch
            .as_ref()
            .map(|watch| watch.check_rates(seen.highest_finalized().hash, slots))
            .unwrap_or_default()
    }
}
