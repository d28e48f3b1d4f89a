//! Makes a failing scenario short enough to read.

use super::{Adversary, Links, Scenario};

impl Scenario {
    /// Takes away one thing after another, for as long as `still_fails` holds for what is left.
    #[must_use]
    pub fn shrunk(mut self, mut still_fails: impl FnMut(&Self) -> bool) -> Self {
        loop {
            let (before, mut position) = (self.clone(), 0);
            while let Some(simpler) = self.simpler().into_iter().nth(position) {
                if simpler != self && simpler.check().is_ok() && still_fails(&simpler) {
                    self = simpler;
                } else {
                    position += 1;
                }
            }
            if self == before {
                return self;
            }
        }
    }

    /// The scenarios that are one step simpler; those that save the most time come first.
    fn simpler(&self) -> Vec<Self> {
        let mut all = Vec::new();
        let mut add = |change: &dyn Fn(&mut Self)| {
            let mut simpler = self.clone();
            change(&mut simpler);
            all.push(simpler);
        };
        (0..self.faults.len()).for_each(|at| add(&|it| _ = it.faults.remove(at)));
        add(&|it| it.cut_to(it.slots / 2));
        add(&|it| it.paras = it.paras.saturating_sub(1));
        (0..self.misbehaving.len()).for_each(|at| add(&|it| _ = it.misbehaving.remove(at)));
        if let Some(adversary) = &self.adversary {
            let mut weaken =
                |change: &dyn Fn(&mut Adversary)| add(&|it| it.adversary.iter_mut().for_each(change));
            (0..adversary.moves.len()).for_each(|at| weaken(&|it| _ = it.moves.remove(at)));
            weaken(&|it| it.strangers /= 2);
            weaken(&|it| _ = it.validators.pop());
        }
        let usual = Self::default();
        add(&|it| (it.transfers_per_slot, it.fisherman_bond, it.record_approvals) = (0, None, false));
        add(&|it| (it.links, it.slot_ms) = (Links::default(), usual.slot_ms));
        add(&|it| (it.erasure_code, it.pov_bytes, it.queue_capacity) = (None, usual.pov_bytes, None));
        add(&|it| (it.needed_approvals, it.group_size) = (None, None));
        add(&|it| (it.authoring, it.finality_delay_blocks) = (usual.authoring, 0));
        all
    }

    fn cut_to(&mut self, slots: u64) {
        self.slots = slots;
        for fault in &mut self.faults {
            fault.from_slot = fault.from_slot.min(slots);
            fault.until_slot = fault.until_slot.map(|until| until.min(slots));
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::{FaultKind, Move, Scenario};

    #[test]
    fn only_what_the_failure_needs_is_left() {
        let fails = |it: &Scenario| {
            it.faults.iter().any(|fault| fault.kind == FaultKind::Partition)
                && it
                    .adversary
                    .as_ref()
                    .is_some_and(|it| it.makes(Move::TwoVotes) && !it.validators.is_empty())
        };
        let failing: Vec<_> = (0..200).map(Scenario::random_with_adversary).filter(fails).collect();
        assert!(failing.len() > 3);
        for scenario in failing {
            let shrunk = scenario.shrunk(fails);
            let adversary = shrunk.adversary.as_ref().unwrap();
            assert_eq!((&adversary.moves[..], adversary.validators.len()), (&[Move::TwoVotes][..], 1));
            assert_eq!((shrunk.faults.len(), adversary.strangers, shrunk.slots), (1, 0, 0));
            assert_eq!(Scenario::parse(shrunk.to_toml().as_bytes()), Ok(shrunk));
        }
    }
}
