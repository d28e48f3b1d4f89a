//! The balances, their Merkle tree, and the transfers of each block.

use crate::random::Sequence;
use baton_primitives::{Hash, ParaId};
use parity_scale_codec::Encode;

const DEPTH: usize = 6;
const ACCOUNTS: usize = 1 << DEPTH;
const GENESIS_BALANCE: u64 = 1_000_000;
const MAX_AMOUNT: u64 = 10_000;

pub(crate) const TRANSFERS_PER_BLOCK: usize = 2;
/// An amount and two witnesses.
pub(crate) const PROVEN_TRANSFER_BYTES: usize = 8 + 2 * (4 + 8 + 32 * DEPTH);

#[derive(Clone, Copy)]
pub(crate) struct Transfer {
    pub(crate) sender: usize,
    pub(crate) recipient: usize,
    pub(crate) amount: u64,
}

/// A balance with its path to the root.
#[derive(Encode)]
pub(crate) struct Witness {
    account: u32,
    balance: u64,
    siblings: [Hash; DEPTH],
}

/// A transfer as a PoV holds it.
#[derive(Encode)]
pub(crate) struct ProvenTransfer {
    amount: u64,
    sender: Witness,
    recipient: Witness,
}

/// The state after block `number`. Replay touches only this, and hashes nothing.
#[derive(Clone)]
pub(crate) struct Ledger {
    para: ParaId,
    pub(crate) number: u32,
    pub(crate) balances: [u64; ACCOUNTS],
}

impl Ledger {
    pub(crate) fn genesis(para: ParaId) -> Self {
        Self { para, number: 0, balances: [GENESIS_BALANCE; ACCOUNTS] }
    }

    pub(crate) fn root(&self) -> Hash {
        Tree::new(self).root()
    }

    /// Applies the next block, and returns its transfers.
    pub(crate) fn advance(&mut self) -> [Transfer; TRANSFERS_PER_BLOCK] {
        self.number += 1;
        let mut random = Sequence(u64::from(self.para.0) << 32 | u64::from(self.number));
        std::array::from_fn(|_| {
            let [sender, recipient] = [random.next(), random.next()].map(|number| number as usize % ACCOUNTS);
            let amount = (1 + random.next() % MAX_AMOUNT).min(self.balances[sender]);
            self.balances[sender] -= amount;
            self.balances[recipient] += amount;
            Transfer { sender, recipient, amount }
        })
    }
}

/// Node 1 is the root, node i has the children 2i and 2i + 1, and the leaves start at [`ACCOUNTS`].
pub(crate) struct Tree {
    balances: [u64; ACCOUNTS],
    nodes: [Hash; 2 * ACCOUNTS],
}

impl Tree {
    pub(crate) fn new(ledger: &Ledger) -> Self {
        let mut tree = Self { balances: ledger.balances, nodes: [Hash::default(); 2 * ACCOUNTS] };
        (1..2 * ACCOUNTS).rev().for_each(|node| tree.rehash(node));
        tree
    }

    pub(crate) fn root(&self) -> Hash {
        self.nodes[1]
    }

    /// Applies `transfer` and proves it. It does not judge: the arithmetic wraps, and validation has to notice.
    pub(crate) fn apply(&mut self, Transfer { sender, recipient, amount }: Transfer) -> ProvenTransfer {
        let sender = self.set(sender, self.balances[sender].wrapping_sub(amount));
        let recipient = self.set(recipient, self.balances[recipient].wrapping_add(amount));
        ProvenTransfer { amount, sender, recipient }
    }

    /// Returns the witness of the old balance.
    fn set(&mut self, account: usize, balance: u64) -> Witness {
        let leaf = ACCOUNTS + account;
        let siblings = std::array::from_fn(|level| self.nodes[(leaf >> level) ^ 1]);
        let balance = std::mem::replace(&mut self.balances[account], balance);
        (0..=DEPTH).for_each(|level| self.rehash(leaf >> level));
        Witness { account: account as u32, balance, siblings }
    }

    fn rehash(&mut self, node: usize) {
        self.nodes[node] = match node.checked_sub(ACCOUNTS) {
            Some(account) => Hash::of(&self.balances[account].to_le_bytes()),
            None => Hash::of([self.nodes[2 * node].0, self.nodes[2 * node + 1].0].as_flattened()),
        };
    }
}
