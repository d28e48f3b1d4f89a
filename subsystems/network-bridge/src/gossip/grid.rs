//! The authorities laid out in rows and columns, so that any two are at most two steps apart.

use baton_messages::PeerId;
use std::collections::BTreeMap;

/// Up to this many authorities form one row: sending to each directly is then faster and cheaper than relaying.
const SINGLE_ROW: usize = 12;

/// Where another authority sits, seen from our place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    Row,
    Column,
    Elsewhere,
}

#[derive(Default)]
pub(crate) struct Grid {
    places: BTreeMap<PeerId, Place>,
    /// Those whose node we do not know are counted too. Zero if we are no authority.
    pub(super) neighbours: usize,
}

impl Grid {
    /// `nodes` has each authority's node, where known; `own` is our position among them.
    pub(crate) fn new(nodes: &[Option<PeerId>], own: Option<usize>) -> Self {
        let width = if nodes.len() <= SINGLE_ROW { SINGLE_ROW } else { (nodes.len() - 1).isqrt() + 1 };
        let mut grid = Self::default();
        for (at, node) in nodes.iter().enumerate().filter(|(at, _)| Some(*at) != own) {
            let place = match own {
                Some(own) if own / width == at / width => Place::Row,
                Some(own) if own % width == at % width => Place::Column,
                _ => Place::Elsewhere,
            };
            grid.neighbours += usize::from(place != Place::Elsewhere);
            grid.places.extend(node.map(|node| (node, place)));
        }
        grid
    }

    /// `None` for a peer that is no current authority.
    pub(super) fn place(&self, peer: &PeerId) -> Option<Place> {
        self.places.get(peer).copied()
    }
}
