//! Who the current, next and recent authorities are.

use baton_messages::RelayBlock;
use baton_primitives::{BlockId, Hash, SessionIndex, crypto::sr25519::Public};
use std::{collections::BTreeMap, sync::Arc};

/// For this many changes of session, a former authority may still hold data or votes that a dispute needs.
const RECENT_SESSIONS: u64 = 6;

#[derive(Default)]
pub(crate) struct Authorities {
    /// The highest block seen, so that forks at a session's edge do not flip the set back and forth.
    highest: Option<BlockId>,
    session: SessionIndex,
    announced: Arc<Vec<Public>>,
    /// In the order of their places in the grid.
    current: Vec<Public>,
    changes: u64,
    /// For each key, the last change that included it.
    last_seen: BTreeMap<Public, u64>,
}

impl Authorities {
    /// `remembered` are the keys of stored records. They count as recent, since a restart forgets past sessions.
    pub(crate) fn new(remembered: impl Iterator<Item = Public>) -> Self {
        Self { last_seen: remembered.map(|key| (key, 0)).collect(), ..Self::default() }
    }

    /// Whether anything changed.
    pub(crate) fn observe(&mut self, block: &RelayBlock) -> bool {
        let context = &block.context;
        let is_first = self.changes == 0;
        if self.highest.is_some_and(|it| it.number >= block.id.number || context.session.index < self.session)
        {
            return false;
        }
        self.highest = Some(block.id);
        if !is_first && context.session.index == self.session && context.authorities == self.announced {
            return false;
        }
        (self.session, self.announced) = (context.session.index, context.authorities.clone());
        self.current = context.session.info.discovery_keys.clone();
        if self.current.is_empty() {
            self.current = self.announced.to_vec();
        }
        self.changes += 1;
        self.last_seen
            .extend(self.current.iter().chain(self.announced.iter()).map(|key| (*key, self.changes)));
        self.last_seen.retain(|_, seen| *seen + RECENT_SESSIONS >= self.changes);
        true
    }

    /// A fork can be ahead in height and in sessions and yet lose. The next block is then followed, whatever it has.
    pub(crate) fn discard(&mut self, blocks: &[Hash]) {
        self.highest.take_if(|highest| blocks.contains(&highest.hash));
    }

    pub(crate) fn contains(&self, key: &Public) -> bool {
        self.last_seen.contains_key(key)
    }

    pub(crate) fn current(&self) -> &[Public] {
        &self.current
    }
}
