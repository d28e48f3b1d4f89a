//! The GRANDPA voter set: its changes, and which session's validators each set id stands for.

use crate::{
    block::Context,
    screening::ensure,
    sessions::{self, ROSTERS, Seat},
    storage::{Map, Sink, Value},
};
use baton_primitives::{
    BlockNumber, SessionIndex,
    grandpa::{AuthorityList, ConsensusLog, ScheduledChange, SetId},
    parachain,
    runtime::Result,
    state::State,
};
use parity_scale_codec::{Decode, Encode};

/// Ordinary changes wait for a forced one, so it cannot be put off for long.
const MAX_FORCED_DELAY_BLOCKS: BlockNumber = 10_000;

pub(crate) const VOTERS: Value<AuthorityList> = Value::new("finality/voters");
pub(crate) const SET_ID: Value<SetId> = Value::new("finality/set-id");
/// For each set, the latest session whose validators are its voters. Ids are never reused, not even those of changes
/// that a forced one overtakes: a node may have enacted those, and signed under them.
const SETS: Map<SetId, SessionIndex> = Map::new("finality/sets/");
const REQUESTED: Value<ForcedChange> = Value::new("finality/requested");
/// The block that enacts the forced change under way.
const FORCED_AT: Value<BlockNumber> = Value::new("finality/forced-at");
/// The height that the block under way declares approved.
const FORCED_APPROVAL: Value<BlockNumber> = Value::new("finality/forced-approval");

#[derive(Encode, Decode)]
struct ForcedChange {
    delay: BlockNumber,
    last_finalized: BlockNumber,
}

fn voters(seats: &[Seat]) -> AuthorityList {
    seats.iter().map(|seat| (seat.keys.grandpa, 1)).collect()
}

pub(crate) fn initialize(sink: &mut impl Sink, seats: &[Seat]) {
    VOTERS.put(sink, &voters(seats));
    SET_ID.put(sink, &SetId(0));
    SETS.put(sink, &SetId(0), &SessionIndex(0));
}

/// The latest session whose validators are the voters of `set`.
pub(crate) fn session_of(state: &dyn State, set: SetId) -> Result<Option<SessionIndex>> {
    SETS.get(state, &set)
}

/// Has this block, `now`, announce a change to the session's validators that waits for no finality.
pub(crate) fn force(
    state: &mut dyn State,
    now: BlockNumber,
    delay: BlockNumber,
    last_finalized: BlockNumber,
) -> Result<()> {
    ensure!(last_finalized < now, "block {last_finalized} does not exist yet, so it is not finalized");
    ensure!(delay <= MAX_FORCED_DELAY_BLOCKS, "the delay is over {MAX_FORCED_DELAY_BLOCKS} blocks");
    ensure!(
        REQUESTED.get(state)?.is_none() && FORCED_AT.get(state)?.is_none(),
        "another forced change is under way"
    );
    REQUESTED.put(state, &ForcedChange { delay, last_finalized });
    Ok(())
}

/// Has this block, `now`, declare its ancestors up to `height` approved. Disputes still hold finality.
pub(crate) fn force_approval(state: &mut dyn State, now: BlockNumber, height: BlockNumber) -> Result<()> {
    ensure!(height < now, "block {height} does not exist yet, so it cannot be approved");
    FORCED_APPROVAL.update(state, |highest| *highest = height.max(*highest))
}

pub(crate) fn announce_forced_approval(state: &mut dyn State, block: &mut Context) -> Result<()> {
    let height = FORCED_APPROVAL.take(state)?;
    block.digest.extend(height.map(|height| parachain::ConsensusLog::ForceApprove(height).to_item()));
    Ok(())
}

/// Announces at most one change. None is announced until a forced one has been enacted.
pub(crate) fn end_block(state: &mut dyn State, block: &mut Context, new_session: bool) -> Result<()> {
    let forced_at = FORCED_AT.get(state)?;
    if forced_at.is_some_and(|enacting| block.number <= enacting) {
        return Ok(());
    }
    let held_back = FORCED_AT.take(state)?.is_some();
    let requested = REQUESTED.take(state)?;
    if !new_session && !held_back && requested.is_none() {
        return Ok(());
    }

    let session = sessions::CURRENT.load(state)?;
    let next_authorities = voters(&ROSTERS.load(state, &session)?);
    let mut id = SET_ID.load(state)?;
    if requested.is_none() && next_authorities == VOTERS.load(state)? {
        SETS.put(state, &id, &session);
        return Ok(());
    }
    VOTERS.put(state, &next_authorities);
    let log = match requested {
        None => ConsensusLog::ScheduledChange(ScheduledChange { next_authorities, delay: 0 }),
        Some(ForcedChange { delay, last_finalized }) => {
            FORCED_AT.put(state, &block.number.saturating_add(delay));
            ConsensusLog::ForcedChange(last_finalized, ScheduledChange { next_authorities, delay })
        }
    };
    id.0 += 1;
    SET_ID.put(state, &id);
    SETS.put(state, &id, &session);
    block.digest.push(log.to_item());
    Ok(())
}
