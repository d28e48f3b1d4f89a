//! How many blocks are taken for one claim to a slot, and which authors have sealed two.
//!
//! A faulty author can seal any number of blocks for one slot, so only the first few are taken. Honest nodes may have
//! taken different ones, so a further one is let in by a [`Warrant`] for a descendant. Every warrant costs its maker
//! something that it cannot repeat, which keeps the number of stored blocks bounded.

use baton_primitives::{
    Hash, Header, Slot,
    authoring::{self, SlotClaim},
    babe::EquivocationProof,
    crypto::{ed25519, sr25519::Public},
};
use std::collections::BTreeMap;

const MAX_BLOCKS_PER_CLAIM: usize = 3;
const LIFTS_PER_KEY_AND_SLOT: u8 = 2;
/// A voter that has used those up may lift again this seldom, so that no round waits for good.
const SLOTS_PER_EXTRA_LIFT: u64 = 64;
/// For so long behind finality, a second block still gives a proof.
const REMEMBERED_FINAL_SLOTS: u64 = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Claim {
    pub(crate) slot: Slot,
    /// `None` for a mined block.
    pub(crate) author: Option<Public>,
}

/// A verified fact about a block, for whose sake its ancestors may pass the bound.
pub(crate) enum Warrant<'a> {
    /// It is finalized, or mined with more work than our best chain has.
    Conclusive,
    /// It would be our best block, and is sealed by an authority that we know.
    Outweighs(Claim, Hash),
    /// The same, but in an epoch that no executed block has announced. An invented epoch gives its authors every slot,
    /// so this also counts against the author as a vote does against its voter.
    MayOutweigh(Claim, Hash),
    Votes(&'a [ed25519::Public]),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Lifter {
    Voter(ed25519::Public),
    Author(Option<Public>),
}

#[derive(Default)]
struct Versions {
    blocks: Vec<Hash>,
    /// Kept until a second header makes a proof of it.
    first: Option<Header>,
    is_proved: bool,
    lifts: BTreeMap<Lifter, u8>,
}

#[derive(Default)]
pub(crate) struct Claims {
    versions: BTreeMap<Claim, Versions>,
    extra_lifts: BTreeMap<ed25519::Public, Slot>,
}

impl Claims {
    fn of_slot(&self, slot: Slot) -> impl Iterator<Item = (&Claim, &Versions)> {
        self.versions.range(Claim { slot, author: None }..).take_while(move |(claim, _)| claim.slot == slot)
    }

    pub(crate) fn has(&self, claim: Claim, block: Hash) -> bool {
        self.versions.get(&claim).is_some_and(|versions| versions.blocks.contains(&block))
    }

    /// Authors that are not `known` count as one, since a private fork can elect any number of keys.
    pub(crate) fn has_room(&self, claim: Claim, known: impl Fn(&Public) -> bool) -> bool {
        let count = |counts: &dyn Fn(&Claim) -> bool| -> usize {
            self.of_slot(claim.slot).filter(|(it, _)| counts(it)).map(|(_, it)| it.blocks.len()).sum()
        };
        let is_known = |claim: &Claim| claim.author.as_ref().is_some_and(&known);
        count(&|_| true) < MAX_BLOCKS_PER_CLAIM
            || count(&|it| if is_known(&claim) { *it == claim } else { !is_known(it) }) < MAX_BLOCKS_PER_CLAIM
    }

    pub(crate) fn take(&mut self, claim: Claim, block: Hash) {
        let blocks = &mut self.versions.entry(claim).or_default().blocks;
        if !blocks.contains(&block) {
            blocks.push(block);
        }
    }

    /// Notes a header that `offender` has sealed. The second for a slot gives a proof.
    pub(crate) fn witness(
        &mut self,
        header: &Header,
        slot: Slot,
        offender: Public,
    ) -> Option<EquivocationProof> {
        let versions = self.versions.entry(Claim { slot, author: Some(offender) }).or_default();
        if versions.is_proved || versions.first.get_or_insert_with(|| header.clone()) == header {
            return None;
        }
        versions.is_proved = true;
        Some(EquivocationProof { offender, slot, first: versions.first.take()?, second: header.clone() })
    }

    /// The author of another header with the same claim, if it has sealed this one too. That takes no parent.
    pub(crate) fn second_sealer(&self, header: &Header) -> Option<Public> {
        let claim = SlotClaim::of(header)?;
        let contradicted = |first: &Header| first != header && SlotClaim::of(first) == Some(claim);
        self.of_slot(claim.slot)
            .filter(|(_, versions)| versions.first.as_ref().is_some_and(contradicted))
            .filter_map(|(it, _)| it.author)
            .find(|author| authoring::is_sealed_by(header, claim.engine, author))
    }

    /// Takes the `barred` blocks, oldest first, if the warrant is not used up.
    pub(crate) fn lift(&mut self, barred: &[(Claim, Hash)], warrant: &Warrant, now: Slot) -> bool {
        let granted = match *warrant {
            Warrant::Conclusive => true,
            Warrant::Outweighs(claim, block) => self.spend_claim(barred, claim, block),
            Warrant::MayOutweigh(claim, block) => {
                let author = Lifter::Author(claim.author);
                let granted = self.has_lifts(barred, author) && self.spend_claim(barred, claim, block);
                if granted {
                    self.count_lift(barred, author);
                }
                granted
            }
            Warrant::Votes(voters) => voters.iter().any(|voter| self.spend_vote(barred, *voter, now)),
        };
        if granted {
            barred.iter().for_each(|&(claim, block)| self.take(claim, block));
        }
        granted
    }

    /// An honest author seals one block in a slot, so a claim vouches for one chain only.
    fn spend_claim(&mut self, barred: &[(Claim, Hash)], claim: Claim, block: Hash) -> bool {
        let by_another = barred.first().is_none_or(|(first, _)| first.author != claim.author);
        let is_unspent = self.versions.get(&claim).is_none_or(|it| it.blocks.iter().all(|it| *it == block));
        if by_another && is_unspent {
            self.take(claim, block);
        }
        by_another && is_unspent
    }

    fn has_lifts(&self, barred: &[(Claim, Hash)], lifter: Lifter) -> bool {
        // By slot, so that keys from a private fork share their lifts as they share their room.
        let used = |slot| -> usize {
            self.of_slot(slot).filter_map(|(_, it)| it.lifts.get(&lifter)).map(|it| usize::from(*it)).sum()
        };
        barred.iter().all(|(claim, _)| used(claim.slot) < LIFTS_PER_KEY_AND_SLOT.into())
    }

    fn count_lift(&mut self, barred: &[(Claim, Hash)], lifter: Lifter) {
        for (claim, _) in barred {
            let lifts = self.versions.entry(*claim).or_default().lifts.entry(lifter).or_default();
            *lifts = lifts.saturating_add(1);
        }
    }

    fn spend_vote(&mut self, barred: &[(Claim, Hash)], voter: ed25519::Public, now: Slot) -> bool {
        if !self.has_lifts(barred, Lifter::Voter(voter)) {
            let last = self.extra_lifts.entry(voter).or_insert(now);
            if now.0 < last.0 + SLOTS_PER_EXTRA_LIFT {
                return false;
            }
            *last = now;
        }
        self.count_lift(barred, Lifter::Voter(voter));
        true
    }

    pub(crate) fn finalize(&mut self, slot: Slot) {
        let oldest = Slot(slot.0.saturating_sub(REMEMBERED_FINAL_SLOTS));
        while let Some(entry) = self.versions.first_entry().filter(|entry| entry.key().slot < oldest) {
            entry.remove();
        }
        self.extra_lifts.retain(|_, last| *last >= oldest);
    }
}

#[cfg(test)]
mod tests;
