//! A session's backing groups, one for each core, and the approval parameters that suit them.

use crate::{HostConfiguration, configuration::MAX_MODULO_SAMPLES};
use baton_primitives::{Hash, ValidatorIndex, babe::Randomness, byzantine_threshold, supermajority};
use std::collections::BTreeSet;

/// A backed candidate names its core in 8 bits.
const MAX_CORES: usize = 256;
/// Leaves cores for the validators that no list names.
pub(crate) const MAX_SEATED_LISTS: usize = 64;

/// Splits the validators into groups: first the lists in `together`, then the rest in even shares.
pub(crate) fn form(
    validators: usize,
    paras: usize,
    group_size: usize,
    together: Vec<Vec<ValidatorIndex>>,
    shuffle: Option<Randomness>,
) -> Vec<Vec<ValidatorIndex>> {
    let mut groups: Vec<_> = together.into_iter().filter(|list| !list.is_empty()).collect();
    let seated: BTreeSet<_> = groups.iter().flatten().copied().collect();
    let mut rest: Vec<_> =
        (0..validators).map(ValidatorIndex::at).filter(|index| !seated.contains(index)).collect();
    if let Some(seed) = shuffle {
        rest.sort_by_cached_key(|index| Hash::of_encoded(&(b"groups", seed, index)));
    }

    // Backers do not check their own candidate, so even with f validators down one must be left outside a group.
    let largest = supermajority(validators).saturating_sub(1).max(1);
    let count = paras
        .saturating_sub(groups.len())
        .max(rest.len() / group_size.max(1))
        .max(rest.len().div_ceil(largest))
        .min(rest.len())
        .min(MAX_CORES - groups.len());
    let mut rest = rest.into_iter();
    for groups_left in (1..=count).rev() {
        let size = rest.len().div_ceil(groups_left);
        groups.push(rest.by_ref().take(size).collect());
    }
    groups
}

/// Two thirds of a group, and a second backer where the group has one.
pub(crate) fn backing_threshold(group_size: usize) -> u32 {
    (2 * group_size).div_ceil(3).max(2).min(group_size) as u32
}

pub(crate) struct Checking {
    pub(crate) needed_approvals: u32,
    pub(crate) modulo_samples: u32,
    pub(crate) delay_tranches: u32,
}

impl Checking {
    pub(crate) fn new(groups: &[Vec<ValidatorIndex>], config: &HostConfiguration) -> Self {
        let validators: usize = groups.iter().map(Vec::len).sum();
        let checkers = (validators - groups.iter().map(Vec::len).max().unwrap_or(0)).max(1) as u32;
        let cores = groups.len() as u32;
        let surely_up = checkers.saturating_sub(byzantine_threshold(validators) as u32);
        let needed_approvals = config.needed_approvals.min(surely_up).max(1);
        // Tranche 0 is expected to hold a quarter more checkers than are needed.
        let samples = (5 * needed_approvals * cores).div_ceil(4 * checkers).max(config.min_modulo_samples);
        Self {
            needed_approvals,
            modulo_samples: samples.min(cores).min(MAX_MODULO_SAMPLES),
            // Two checkers to a tranche, so that a small set does not wait out empty ones.
            delay_tranches: checkers.div_ceil(2).min(config.max_delay_tranches),
        }
    }
}
