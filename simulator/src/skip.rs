//! Gets a chain with long sessions to its next one, without building all the blocks between.

use crate::Network;
use baton_primitives::babe::PreDigest;
use std::collections::BTreeSet;

/// Each validator authors about one block in n, so this many slots for each nearly always give all a turn.
const SLOTS_PER_AUTHOR: u64 = 16;

impl Network {
    /// Keeps all nodes stopped for `slots`. Before that it runs until `authors` validators each have a new finalized
    /// block, since Polkadot SDK runtimes report a validator that has none in a session as offline.
    pub async fn skip_slots(&self, slots: u64, authors: usize) {
        let (mut counted, mut seen) = (self.finalized(0).number, BTreeSet::new());
        let all_have_authored = || {
            let finalized = self.finalized(0);
            let ancestry =
                std::iter::successors(self.header(0, finalized.hash), |it| self.header(0, it.parent_hash));
            let new = ancestry.take_while(|header| header.number > counted);
            seen.extend(new.filter_map(|header| Some(PreDigest::of(&header).ok()?.authority_index())));
            counted = finalized.number;
            seen.len() >= authors
        };
        self.run_until(SLOTS_PER_AUTHOR * authors as u64, all_have_authored).await;
        let running: Vec<_> = (0..self.nodes()).filter(|node| self.is_running(*node)).collect();
        for &node in &running {
            self.stop(node).await;
        }
        self.run_slots(slots).await;
        running.into_iter().for_each(|node| self.start(node));
    }
}
