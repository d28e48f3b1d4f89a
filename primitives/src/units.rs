//! Numbers that must not be mixed up, and the two thresholds.

use parity_scale_codec::{Decode, DecodeWithMemTracking, Encode};
use std::{fmt, ops, time::Duration};

/// The height of a relay block; genesis is 0.
pub type BlockNumber = u32;

/// Declares a newtype over an integer that encodes and prints as that integer.
macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Encode, Decode, DecodeWithMemTracking, serde::Serialize, serde::Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}
pub(crate) use number;

macro_rules! index {
    ($(#[$doc:meta])* $name:ident) => {
        number!($(#[$doc])* $name(u32));

        impl $name {
            /// This index as a position in a slice.
            pub fn get(self) -> usize {
                self.0 as usize
            }

            /// The index of a position in a slice.
            pub fn at(position: usize) -> Self {
                Self(u32::try_from(position).unwrap_or(u32::MAX))
            }
        }
    };
}

number!(
    /// Unix time divided by the slot duration.
    Slot(u64)
);
number!(
    /// A period with one validator set.
    SessionIndex(u32)
);
number!(
    /// A parachain.
    ParaId(u32)
);
number!(
    /// Milliseconds since the Unix epoch.
    Timestamp(u64)
);
index!(
    /// A position in a session's list of validators.
    ValidatorIndex
);
index!(
    /// An availability core.
    CoreIndex
);
index!(
    /// A backing group.
    GroupIndex
);
index!(
    /// A position among the erasure chunks of a candidate.
    ChunkIndex
);

fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

impl Slot {
    /// The slot that contains `time`.
    pub fn at(time: Timestamp, slot_duration: Duration) -> Self {
        Self(time.0 / millis(slot_duration).max(1))
    }

    /// The first moment of this slot.
    pub fn start(self, slot_duration: Duration) -> Timestamp {
        Timestamp(self.0.saturating_mul(millis(slot_duration)))
    }

    /// The slot after this one.
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl Timestamp {
    /// The time since `earlier`, or zero if that lies ahead.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

impl ops::Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(millis(duration)))
    }
}

/// f: the most faulty validators that a set of `validators` tolerates.
pub fn byzantine_threshold(validators: usize) -> usize {
    validators.saturating_sub(1) / 3
}

/// n - f.
pub fn supermajority(validators: usize) -> usize {
    validators - byzantine_threshold(validators)
}
