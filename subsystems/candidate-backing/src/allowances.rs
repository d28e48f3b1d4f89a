//! The bytes that validators may put into large secondings.
//!
//! A seconding goes to every node before anyone has checked it, and can carry megabytes. So a large one is lent its
//! bytes. The debt is struck out when a block backs the candidate, and otherwise wanes so slowly that all validators
//! together get one allowance a slot.

use baton_messages::{
    RelayBlock,
    wire::{SignedStatement, Statement},
};
use baton_primitives::{
    Slot,
    crypto::sr25519::Public,
    parachain::{CandidateCommitments, CandidateHash},
};
use parity_scale_codec::Encode;
use std::collections::BTreeMap;

/// Holds the largest head that the built-in runtime takes by default.
pub(crate) const FREE_BYTES: usize = 32 * 1024;
/// The largest statement.
pub(crate) const ALLOWANCE_BYTES: usize = 6 * 1024 * 1024;
/// For the large secondings on one relay parent, since all may spend their allowances at once. It is three full blocks.
const MAX_BYTES_PER_LEAF: usize = 16 * 1024 * 1024;

/// What its lists take in memory beyond their encoding. An empty message is one byte on the wire, and dozens here.
pub(crate) fn list_bytes(commitments: &CandidateCommitments) -> usize {
    size_of_val(commitments.upward_messages.as_slice())
        + size_of_val(commitments.horizontal_messages.as_slice())
}

/// The size by which a statement is rationed.
pub(crate) fn statement_bytes(signed: &SignedStatement) -> usize {
    let lists = match &signed.statement {
        Statement::Seconded(receipt) => list_bytes(&receipt.commitments),
        Statement::Valid(_) => 0,
    };
    signed.encoded_size() + lists
}

#[derive(Default)]
pub(crate) struct Allowances {
    /// By key, since sessions reseat them.
    debts: BTreeMap<Public, usize>,
    slot: Slot,
}

impl Allowances {
    /// Whether the validator can afford so many bytes, on a leaf that has made these loans.
    pub(crate) fn has_room(&self, loans: &Loans, validator: Public, bytes: usize) -> bool {
        let lent: usize = loans.made.iter().map(|loan| loan.bytes).sum();
        let debt = self.debts.get(&validator).copied().unwrap_or(0);
        !loans.are_closed && lent + bytes <= MAX_BYTES_PER_LEAF && debt + bytes <= ALLOWANCE_BYTES
    }

    /// Returns whether a statement of so many bytes is free, or has got its loan.
    pub(crate) fn lend(
        &mut self,
        loans: &mut Loans,
        validator: Public,
        candidate: CandidateHash,
        bytes: usize,
    ) -> bool {
        if bytes <= FREE_BYTES {
            return true;
        }
        let has_room = self.has_room(loans, validator, bytes);
        if has_room {
            *self.debts.entry(validator).or_default() += bytes;
            loans.made.push(Loan { validator, candidate, bytes, is_repaid: false });
        }
        has_room
    }

    pub(crate) fn repay(&mut self, validator: Public, bytes: usize) {
        self.debts.entry(validator).and_modify(|debt| *debt = debt.saturating_sub(bytes));
    }

    /// Whether the chain has gone on without this leaf. The block of the very next slot may have come early.
    pub(crate) fn is_overtaken(&self, leaf: &RelayBlock) -> bool {
        self.slot.0.saturating_sub(leaf.slot.0) > 1
    }

    pub(crate) fn wane_until(&mut self, block: &RelayBlock) {
        let slots = usize::try_from(block.slot.0.saturating_sub(self.slot.0)).unwrap_or(usize::MAX);
        let waned = slots.saturating_mul(ALLOWANCE_BYTES / block.context.session.validator_count().max(1));
        self.slot = self.slot.max(block.slot);
        self.debts.retain(|_, debt| {
            *debt = debt.saturating_sub(waned);
            *debt > 0
        });
    }
}

/// The large secondings on one leaf.
pub(crate) struct Loans {
    pub(crate) made: Vec<Loan>,
    /// The leaf has a child or is overtaken, so no block would repay a further loan. Anyone could use up an honest
    /// signer's allowance by replaying its refused seconding there, each time that it has room again.
    pub(crate) are_closed: bool,
}

/// The bytes of one large seconding.
pub(crate) struct Loan {
    pub(crate) validator: Public,
    pub(crate) candidate: CandidateHash,
    pub(crate) bytes: usize,
    pub(crate) is_repaid: bool,
}
