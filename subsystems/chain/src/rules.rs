//! Who may author a block, and what it adds to its fork's weight.

use crate::lineage::{Lineage, LineageError};
use baton_primitives::{
    EngineId, Header, Slot, Timestamp, aura,
    authoring::{self, SlotClaim},
    babe::{self, Epoch},
    crypto::sr25519::Public,
    pow::{self, Difficulty},
};
use std::{sync::Arc, time::Duration};

#[derive(Clone)]
#[non_exhaustive]
pub enum Rules {
    /// The fork with the most primary slots is best.
    Babe,
    /// The longest fork is best.
    Aura,
    /// The fork with the most work is best.
    Pow { algorithm: Arc<dyn pow::Algorithm>, initial_difficulty: Difficulty },
}

/// The rules, with what genesis says of slots and authorities.
#[derive(Clone)]
pub(crate) struct Gate {
    pub(crate) rules: Rules,
    pub(crate) genesis: Arc<babe::Configuration>,
    pub(crate) max_header_bytes: usize,
    pub(crate) first_slot: Slot,
}

impl Gate {
    pub(crate) fn slot_duration(&self) -> Duration {
        Duration::from_millis(self.genesis.slot_duration_ms)
    }

    pub(crate) fn engine(&self) -> EngineId {
        match self.rules {
            Rules::Babe => babe::ENGINE,
            Rules::Aura => aura::ENGINE,
            Rules::Pow { .. } => pow::ENGINE,
        }
    }

    /// The slot that a header claims; for a mined one, the slot of its time.
    pub(crate) fn slot(&self, header: &Header) -> Result<Slot, LineageError> {
        let slot = match self.rules {
            Rules::Pow { .. } => {
                header.sole_pre_runtime(pow::ENGINE).map(|time| Slot::at(time, self.slot_duration()))
            }
            _ => SlotClaim::of(header).filter(|claim| claim.engine == self.engine()).map(|claim| claim.slot),
        };
        slot.ok_or(LineageError::PreDigest)
    }

    /// The epoch of a child in `slot`. Aura has no epochs, and only the authorities count.
    pub(crate) fn epoch(&self, parent: &Lineage, slot: Slot) -> Arc<Epoch> {
        match (&self.rules, &parent.epochs) {
            (Rules::Aura, Some([current, _])) => current.clone(),
            _ => parent.epoch_of_child(slot, &self.genesis),
        }
    }

    /// What a mined child must meet.
    pub(crate) fn target(&self, parent: &Lineage) -> Option<pow::Target> {
        let Rules::Pow { initial_difficulty, .. } = self.rules else { return None };
        Some(parent.work.unwrap_or(pow::Target { after: Timestamp(0), difficulty: initial_difficulty }))
    }

    /// Who a header that has been verified is by; `None` if it is mined.
    pub(crate) fn author(&self, parent: &Lineage, header: &Header) -> Option<Public> {
        let claim = SlotClaim::of(header).filter(|claim| claim.engine == self.engine())?;
        let authorities = &self.epoch(parent, claim.slot).authorities;
        let turn = aura::author_index(claim.slot, authorities.len());
        authorities.get(claim.authority_index.map(|index| index as usize).or(turn)?).map(|(key, _)| *key)
    }

    /// Verifies a header. Returns its lineage, and its author unless it is mined.
    pub(crate) fn admit(
        &self,
        parent: &Lineage,
        header: &Header,
    ) -> Result<(Lineage, Option<Public>), LineageError> {
        let slot = self.slot(header)?;
        if slot < self.first_slot {
            return Err(LineageError::BeforeLaunch);
        }
        let mut child = parent.child(header, slot)?;
        if let (Rules::Pow { algorithm, .. }, Some(target)) = (&self.rules, self.target(parent)) {
            let time = header
                .sole_pre_runtime::<Timestamp>(pow::ENGINE)
                .filter(|time| *time > target.after)
                .ok_or(LineageError::NotLater)?;
            if !target.difficulty.is_met_by(&**algorithm, header) {
                return Err(LineageError::TooLittleWork);
            }
            // Genesis has no time to measure the first gap from.
            let gap = parent.work.map_or(self.slot_duration(), |_| time.since(target.after));
            child.work = Some(pow::Target {
                after: time,
                difficulty: target.difficulty.adjusted(gap, self.slot_duration()),
            });
            child.weight += u128::from(target.difficulty.0);
            return Ok((child, None));
        }
        if slot <= parent.slot {
            return Err(LineageError::NotLater);
        }
        let epoch = self.epoch(parent, slot);
        if matches!(self.rules, Rules::Aura) {
            let author =
                aura::author_index(slot, epoch.authorities.len()).map(|index| epoch.authorities[index].0);
            let author = author
                .filter(|author| authoring::is_sealed_by(header, aura::ENGINE, author))
                .ok_or(LineageError::OutOfTurn)?;
            let next = aura_authorities_after(header, epoch)?;
            child.epochs = Some([next.clone(), next]);
            return Ok((child, Some(author)));
        }
        let authorship = epoch.verify(header)?;
        child.epochs = Some(parent.epochs_of_child(header, epoch)?);
        child.weight += u128::from(authorship.primary);
        child.story = authorship.story;
        Ok((child, Some(authorship.author)))
    }
}

fn aura_authorities_after(header: &Header, current: Arc<Epoch>) -> Result<Arc<Epoch>, LineageError> {
    match header.consensus_logs(aura::ENGINE).last() {
        None => Ok(current),
        Some(aura::ConsensusLog::AuthoritiesChange(keys)) if keys.is_empty() => Err(LineageError::EmptySet),
        Some(aura::ConsensusLog::AuthoritiesChange(keys)) => Ok(Arc::new(Epoch {
            authorities: keys.into_iter().map(|key| (key, 1)).collect(),
            ..(*current).clone()
        })),
    }
}
