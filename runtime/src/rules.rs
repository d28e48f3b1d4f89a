//! The versions of the rules. This is the only module that tells them apart.
//!
//! Every block executes for ever as it did when it was made. So a change of behaviour gets a predicate here, which the
//! rest of the runtime asks.

use crate::{
    screening::{ensure, rejected},
    storage::{Sink, Value},
};
use baton_primitives::{
    runtime::{Result, RuntimeError},
    state::State,
};
use parity_scale_codec::{Decode, Encode};
use serde::{Deserialize, Serialize};
use std::fmt;

/// Absent under the first rules, whose states had no such entry.
const ACTIVE: Value<Rules> = Value::new("rules/active");
/// What the block under way has moved to.
const NEXT: Value<Rules> = Value::new("rules/next");

/// A version of the built-in runtime's rules. The default is the first, as in a spec or a state that names none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Rules(pub u32);

impl Default for Rules {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for Rules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Rules {
    pub const FIRST: Self = Self(1);
    /// The newest that this release knows. It rises with later releases.
    pub const NEWEST: Self = Self(2);

    pub(crate) fn is_first(&self) -> bool {
        *self == Self::FIRST
    }

    /// Any dispute that has not cleared a candidate takes its core, not only one that concluded against it.
    pub(crate) fn evicts_on_any_dispute(self) -> bool {
        self.is_first()
    }

    /// Each dispute vote is paid newly issued funds, whatever its side, and false accusations are slashed once a
    /// session.
    pub(crate) fn pays_every_vote(self) -> bool {
        self.is_first()
    }

    pub(crate) fn prechecks_code(self) -> bool {
        !self.is_first()
    }

    pub(crate) fn binds_calls(self) -> bool {
        !self.is_first()
    }

    /// Two blocks are charged to the session that seated their author for them: none that has not begun, and under Aura
    /// the one before, if they begin a session.
    pub(crate) fn charges_authors_by_their_seat(self) -> bool {
        !self.is_first()
    }

    pub(crate) fn initialize(self, sink: &mut impl Sink) {
        if !self.is_first() {
            ACTIVE.put(sink, &self);
        }
    }

    /// The rules of the next block, which this release may not know.
    pub(crate) fn named_by(state: &dyn State) -> Result<Self> {
        ACTIVE.or_default(state)
    }

    /// The rules of the next block, or of the block under way. Not knowing them is our fault, and not the block's.
    pub(crate) fn load(state: &dyn State) -> Result<Self> {
        let rules = Self::named_by(state)?;
        rules.unknown().map_or(Ok(rules), |reason| Err(RuntimeError::Unavailable(reason)))
    }

    /// Why this release cannot follow a chain on these rules, if it cannot.
    pub fn unknown(self) -> Option<String> {
        (self > Self::NEWEST).then(|| {
            format!(
                "rules {self} are newer than this release, which knows up to {}; upgrade it",
                Self::NEWEST
            )
        })
    }

    /// Keeps a mistaken version out of our pool and our blocks. In another's block it is taken, so that the state says
    /// why this node can go no further.
    pub(crate) fn refuse_unknown(self) -> Result<()> {
        self.unknown().map_or(Ok(()), |reason| Err(rejected!("{reason}")))
    }
}

/// Moves the chain to `rules` from the next block on.
pub(crate) fn schedule(state: &mut dyn State, rules: Rules) -> Result<()> {
    let present = NEXT.get(state)?.map_or_else(|| Rules::load(state), Ok)?;
    ensure!(rules > present, "the chain is on rules {present}, and can only move up");
    NEXT.put(state, &rules);
    Ok(())
}

/// The last step of a block.
pub(crate) fn enact(state: &mut dyn State) -> Result<()> {
    if let Some(rules) = NEXT.take(state)? {
        ACTIVE.put(state, &rules);
    }
    Ok(())
}
