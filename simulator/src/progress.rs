//! What a network must achieve once its faults have stopped.

use crate::{Invariant, Network, monitor::RATE_SLOTS};
use baton_primitives::ParaId;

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
        let measured = self.slot()..self.slot() + RATE_SLOTS;
        self.run_slots(RATE_SLOTS).await;
        if !self.expect_progress_of(&[], most_slots).await {
            return;
        }
        let unpunished = || {
            let seen = self.monitor.lock();
            seen.watch.as_ref()?.unpunished(measured.end, &seen.slashed)
        };
        self.run_until(most_slots, || unpunished().is_none()).await;
        let unpunished = unpunished().map(|detail| (Invariant::OffenceUnpunished, detail));
        let mut seen = self.monitor.lock();
        let slowed =
            seen.watch.as_ref().map(|watch| watch.check_rates(seen.highest_finalized().hash, measured));
        for (invariant, detail) in slowed.into_iter().flatten().chain(unpunished) {
            seen.violate(invariant, detail);
        }
    }
}
