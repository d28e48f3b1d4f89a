//! The course of a block: slot, timestamp, parachains inherent, transactions, and then any session change.

use crate::{
    LAYOUT, Rules, attestations,
    authorship::{self, Position},
    binding, disputes, finality, parachains, reports, rules,
    screening::{Mode, Room, ensure, rejected},
    sessions,
    storage::Value,
    transaction::{self, Body},
};
use baton_primitives::{
    Block, BlockNumber, DigestItem, Extrinsic, Hash, Header, SessionIndex, Timestamp,
    runtime::{BlockRequest, MAX_BLOCK_BYTES, Result},
    state::{State, Trie},
};
use parity_scale_codec::Encode;

/// Bounds the time that a block takes to execute.
const MAX_TRANSACTIONS: usize = 1024;
/// Bounds the time that a builder spends on transactions that do not apply.
const MAX_TRIED_TRANSACTIONS: usize = 4 * MAX_TRANSACTIONS;
/// The timestamp, and the tag and length prefixes of the parachains inherent.
const FRAMING_BYTES: usize = 64;

/// The last block that was executed in full.
pub(crate) const NUMBER: Value<BlockNumber> = Value::new("system/number");
pub(crate) const GENESIS_HASH: Value<Hash> = Value::new("system/genesis-hash");
const TIMESTAMP: Value<Timestamp> = Value::new("system/timestamp");

/// The block under way.
pub(crate) struct Context {
    pub(crate) mode: Mode,
    pub(crate) number: BlockNumber,
    pub(crate) parent_hash: Hash,
    pub(crate) parent_state_root: Hash,
    pub(crate) digest: Vec<DigestItem>,
    pub(crate) room: Room,
}

pub(crate) fn build(state: &mut dyn State, request: BlockRequest) -> Result<Block> {
    let BlockRequest { parent, pre_digests, timestamp, parachains, transactions } = request;
    let number = parent.number.saturating_add(1);
    let (mut block, position) = open(state, Mode::Build, number, parent.hash(), pre_digests)?;

    let timestamp = timestamp.clamp(*position.moments.start(), *position.moments.end());
    TIMESTAMP.put(state, &timestamp);
    let accepted = parachains::enter(state, &mut block, parachains)?;
    let mut extrinsics =
        vec![Body::Timestamp(timestamp).to_extrinsic(), Body::Parachains(accepted).to_extrinsic()];
    let most = extrinsics.len() + MAX_TRANSACTIONS;
    for (index, transaction) in transactions.into_iter().take(MAX_TRIED_TRANSACTIONS).enumerate() {
        if extrinsics.len() < most && apply(state, &mut block, index, &transaction)? {
            extrinsics.push(transaction);
        }
    }
    Ok(Block { header: close(state, block, position, &extrinsics)?, extrinsics })
}

pub(crate) fn execute(state: &mut dyn State, Block { header, extrinsics }: &Block) -> Result<()> {
    // Under rules that we do not know, not even its form can be judged.
    Rules::load(state)?;
    let bytes: usize = extrinsics.iter().map(Encode::encoded_size).sum();
    ensure!(
        bytes <= MAX_BLOCK_BYTES,
        "the extrinsics take {bytes} bytes, over the limit of {MAX_BLOCK_BYTES}"
    );
    let [timestamp, inherent, transactions @ ..] = extrinsics.as_slice() else {
        return Err(rejected!("the block lacks its two inherents"));
    };
    ensure!(transactions.len() <= MAX_TRANSACTIONS, "the block has over {MAX_TRANSACTIONS} transactions");
    let (Body::Timestamp(timestamp), Body::Parachains(inherent)) =
        (Body::of(timestamp)?, Body::of(inherent)?)
    else {
        return Err(rejected!("the block does not start with the timestamp and the parachains inherent"));
    };

    let pre_digests =
        header.digest.iter().take_while(|item| matches!(item, DigestItem::PreRuntime(..))).cloned();
    let (mut block, position) =
        open(state, Mode::Execute, header.number, header.parent_hash, pre_digests.collect())?;
    ensure!(position.moments.contains(&timestamp), "timestamp {timestamp} is outside the block's slot");
    TIMESTAMP.put(state, &timestamp);
    parachains::enter(state, &mut block, inherent)?;
    for (index, transaction) in transactions.iter().enumerate() {
        apply(state, &mut block, index, transaction)?;
    }

    let expected = close(state, block, position, extrinsics)?;
    ensure!(header.digest == expected.digest, "the digest is not the one that execution gives");
    ensure!(
        header.extrinsics_root == expected.extrinsics_root,
        "the extrinsics root does not match the body"
    );
    ensure!(header.state_root == expected.state_root, "the state root is not the one that execution gives");
    Ok(())
}

fn open(
    state: &mut dyn State,
    mode: Mode,
    number: BlockNumber,
    parent_hash: Hash,
    digest: Vec<DigestItem>,
) -> Result<(Context, Position)> {
    let parent_state_root = state.root(Trie::Main, LAYOUT)?;
    let parent_number = NUMBER.load(state)?;
    ensure!(
        Some(number) == parent_number.checked_add(1),
        "block {number} cannot follow block {parent_number}"
    );
    if parent_number == 0 {
        GENESIS_HASH.put(state, &parent_hash);
    }
    binding::open_child(state, parent_hash)?;
    let position = authorship::enter_slot(state, &digest)?;
    attestations::open_child(state, parent_hash)?;
    let room = Room(MAX_BLOCK_BYTES - FRAMING_BYTES);
    Ok((Context { mode, number, parent_hash, parent_state_root, digest, room }, position))
}

/// Whether the transaction went into the block.
fn apply(state: &mut dyn State, block: &mut Context, index: usize, transaction: &Extrinsic) -> Result<bool> {
    let bytes = transaction.encoded_size();
    let outcome = block
        .room
        .check(bytes)
        .and_then(|()| transaction::apply(state, transaction, block.number, block.mode))
        .and_then(|()| block.room.take(bytes));
    Ok(block.mode.screen(format_args!("transaction {index}"), outcome)?.is_some())
}

fn close(
    state: &mut dyn State,
    mut block: Context,
    position: Position,
    extrinsics: &[Extrinsic],
) -> Result<Header> {
    disputes::time_out(state, block.number)?;
    reports::settle(state, block.number)?;
    attestations::close_block(state, &block, position.story)?;
    let new_session = position.opens.is_some() && block.number > 1;
    if let Some(epoch) = position.opens {
        if new_session {
            sessions::rotate(state, block.number, &epoch)?;
        } else {
            sessions::FIRST_SLOTS.put(state, &SessionIndex(0), &epoch.start_slot);
        }
        let queued = sessions::QUEUED.load(state)?;
        authorship::announce_next_epoch(state, &mut block, &queued)?;
    }
    finality::announce_forced_approval(state, &mut block)?;
    finality::end_block(state, &mut block, new_session)?;
    rules::enact(state)?;
    NUMBER.put(state, &block.number);
    Ok(Header {
        parent_hash: block.parent_hash,
        number: block.number,
        state_root: state.root(Trie::Main, LAYOUT)?,
        extrinsics_root: Block::extrinsics_root(extrinsics, LAYOUT),
        digest: block.digest,
    })
}
