//! The line in which collators wait.
//!
//! Node keys cost nothing, so a stranger cannot be told from a real collator until its collation is executed. Those
//! who have given valid ones go first. The rest wait in the order in which we first heard from them, and whoever lets
//! us down goes to the back. So no supply of new keys gets ahead of a collator that always delivers.

use baton_messages::PeerId;
use baton_store::{Batch, Database, DiskError, Table};
use std::{cmp::Reverse, collections::BTreeMap};

const MAX_PROVEN: usize = 1024;
/// More than can be connected at once.
const MAX_UNPROVEN: usize = 4096;
const MAX_CREDIT: Credit = 4;

/// One more for each valid collation, and one less for each that did not come.
type Credit = u8;

const PROVEN: Table<PeerId, Credit> = Table::new("backing/proven-collator");

/// The least goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    credit: Reverse<Credit>,
    since: u64,
}

impl Place {
    pub(crate) fn is_proven(self) -> bool {
        self.credit.0 > 0
    }
}

/// What came of asking a collator.
#[derive(Clone, Copy)]
pub(crate) enum Conduct {
    Valid,
    /// Nothing, or nothing that we could use.
    Useless,
    Invalid,
}

struct Collator {
    place: Place,
    last_heard: u64,
}

#[derive(Default)]
pub(crate) struct Collators {
    known: BTreeMap<PeerId, Collator>,
    counter: u64,
    /// For the caller to write, so that credit outlives a restart.
    pub(crate) writes: Batch,
}

impl Collators {
    pub(crate) fn load(db: &dyn Database) -> Result<Self, DiskError> {
        let collator =
            |credit| Collator { place: Place { credit: Reverse(credit), since: 0 }, last_heard: 0 };
        let known = PROVEN.all(db)?.into_iter().map(|(peer, credit)| (peer, collator(credit))).collect();
        Ok(Self { known, ..Self::default() })
    }

    /// Behind everyone whom we know.
    pub(crate) fn back_of_the_line(&mut self) -> Place {
        self.counter += 1;
        Place { credit: Reverse(0), since: self.counter }
    }

    /// The place of a collator that has just advertised.
    pub(crate) fn heard_from(&mut self, peer: PeerId) -> Place {
        let back = self.back_of_the_line();
        if !self.known.contains_key(&peer) {
            self.make_room(false);
        }
        let collator = self.known.entry(peer).or_insert(Collator { place: back, last_heard: 0 });
        collator.last_heard = self.counter;
        collator.place
    }

    pub(crate) fn note(&mut self, peer: PeerId, conduct: Conduct) {
        let Place { credit: Reverse(before), since } = self.heard_from(peer);
        let (credit, since) = match conduct {
            Conduct::Valid => (MAX_CREDIT.min(before.saturating_add(1)), since),
            Conduct::Useless => (before.saturating_sub(1), self.counter),
            Conduct::Invalid => (0, self.counter),
        };
        if (credit > 0) != (before > 0) {
            self.make_room(credit > 0);
        }
        self.known.insert(
            peer,
            Collator { place: Place { credit: Reverse(credit), since }, last_heard: self.counter },
        );
        match credit {
            _ if credit == before => {}
            0 => PROVEN.remove(&mut self.writes, &peer),
            _ => PROVEN.put(&mut self.writes, &peer, &credit),
        }
    }

    /// If there are as many of this kind as may be, forgets the one that has been silent for longest.
    fn make_room(&mut self, proven: bool) {
        let limit = if proven { MAX_PROVEN } else { MAX_UNPROVEN };
        let alike = self.known.iter().filter(|(_, collator)| collator.place.is_proven() == proven);
        if self.known.len() >= limit
            && alike.clone().count() >= limit
            && let Some((&peer, _)) = alike.min_by_key(|(_, collator)| collator.last_heard)
        {
            self.known.remove(&peer);
            if proven {
                PROVEN.remove(&mut self.writes, &peer);
            }
        }
    }
}
