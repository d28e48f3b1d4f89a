//! Who checks which candidate, and when.
//!
//! A validator evaluates VRFs over a block's *story*, the randomness that its author could not choose. What it is
//! assigned to follows from the outputs alone, so it can choose nothing either, and nobody knows until it tells.

use super::SessionInfo;
use crate::{
    CoreIndex, Hash,
    babe::Randomness,
    crypto::sr25519::{Transcript, VrfOutput},
};
use parity_scale_codec::{Decode, Encode};
use std::collections::BTreeSet;

/// A wave of checkers. Tranche t may start t twelfths of a slot after the block's slot began.
pub type Tranche = u32;

pub const TRANCHES_PER_SLOT: u32 = 12;

/// Which VRF assigns a checker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[non_exhaustive]
pub enum AssignmentKind {
    /// Tranche 0, for all the cores that the output samples.
    Modulo,
    /// The tranche that the output gives, for one core.
    Delay(CoreIndex),
    /// As `Delay`, in the second draw of a block whose story another block has given away.
    Equivocation(CoreIndex),
}

impl AssignmentKind {
    /// The VRF's input for a block.
    pub fn input(self, story: &Randomness, block: &Hash) -> Transcript {
        match self {
            Self::Modulo => modulo_input(story),
            Self::Delay(core) => delay_input(story, core),
            Self::Equivocation(core) => {
                let mut input = Transcript::new(b"A&V EQUIVOCATION");
                input.append_message(b"RC-VRF", story);
                input.append_message(b"block", &block.0);
                input.append_message(b"core", &core.0.to_le_bytes());
                input
            }
        }
    }

    /// The tranche that an output assigns, and on which cores.
    pub fn assigns(self, output: &VrfOutput, session: &SessionInfo) -> (Tranche, BTreeSet<CoreIndex>) {
        match self {
            Self::Modulo => (0, sampled_cores(output, session)),
            Self::Delay(core) | Self::Equivocation(core) => (delay_tranche(output, session), [core].into()),
        }
    }
}

/// The input of the one VRF that assigns tranche 0 on several cores.
pub fn modulo_input(story: &Randomness) -> Transcript {
    let mut input = Transcript::new(b"A&V MOD v2");
    input.append_message(b"RC-VRF", story);
    input
}

/// The input of the VRF that assigns a tranche on `core`.
pub fn delay_input(story: &Randomness, core: CoreIndex) -> Transcript {
    let mut input = Transcript::new(b"A&V DELAY");
    input.append_message(b"RC-VRF", story);
    input.append_message(b"core", &core.0.to_le_bytes());
    input
}

/// The distinct cores that an output for [`modulo_input`] assigns; every such set is equally likely.
pub fn sampled_cores(output: &VrfOutput, session: &SessionInfo) -> BTreeSet<CoreIndex> {
    let seed: [u8; 32] = output.bytes(b"A&V CORE v2");
    let mut cores = BTreeSet::new();
    // Floyd's sampling: one draw for each sample, with no rejections.
    for top in session.n_cores.saturating_sub(session.relay_vrf_modulo_samples)..session.n_cores {
        let drawn = below(Hash::of_encoded(&(seed, top)).0, u64::from(top) + 1);
        if !cores.insert(CoreIndex(drawn)) {
            cores.insert(CoreIndex(top));
        }
    }
    cores
}

/// The tranche that an output for [`delay_input`] assigns.
pub fn delay_tranche(output: &VrfOutput, session: &SessionInfo) -> Tranche {
    let width = session.zeroth_delay_tranche_width;
    let draws = u64::from(session.n_delay_tranches.saturating_add(width));
    below(output.bytes(b"A&V TRANCHE"), draws.max(1)).saturating_sub(width)
}

/// A number below `bound`, which is at most 2^32.
fn below([a, b, c, d, e, f, g, h, ..]: [u8; 32], bound: u64) -> u32 {
    (u64::from_le_bytes([a, b, c, d, e, f, g, h]) % bound) as u32
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::sr25519::Pair;

    #[test]
    fn samples_are_distinct_and_even_over_the_cores() {
        let pair = Pair::from_seed(&[1; 32]);
        let session = SessionInfo { n_cores: 5, relay_vrf_modulo_samples: 2, ..SessionInfo::default() };
        let mut hits = [0; 5];
        for story in 0..=255 {
            let cores = sampled_cores(&pair.vrf(modulo_input(&[story; 32])), &session);
            assert_eq!(cores.len(), 2);
            cores.iter().for_each(|core| hits[core.get()] += 1);
        }
        assert!(hits.iter().all(|hits| (75..130).contains(hits)), "{hits:?}");
    }

    #[test]
    fn extreme_parameters_stay_in_range() {
        let output = Pair::from_seed(&[1; 32]).vrf(delay_input(&[0; 32], CoreIndex(0)));
        assert_eq!(delay_tranche(&output, &SessionInfo::default()), 0);
        assert!(sampled_cores(&output, &SessionInfo::default()).is_empty());
        let greedy = SessionInfo { n_cores: 3, relay_vrf_modulo_samples: u32::MAX, ..SessionInfo::default() };
        assert_eq!(sampled_cores(&output, &greedy), (0..3).map(CoreIndex).collect());
    }
}
