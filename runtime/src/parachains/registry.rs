//! The paras, their heads and their code.
//!
//! Code is stored once by its hash and counted. Replaced code stays until the last session in which it ran can no
//! longer be disputed.

use super::precheck::{self, Cause};
use crate::{
    HostConfiguration, configuration,
    screening::{ensure, rejected},
    sessions,
    storage::{Map, Sink, Value},
};
use baton_primitives::{
    BlockNumber, ParaId, SessionIndex,
    parachain::{CodeHash, HeadData, ValidationCode},
    runtime::Result,
    state::State,
};
use parity_scale_codec::{Decode, Encode};
use std::collections::BTreeMap;

pub(crate) const MAX_PARAS: usize = 4096;

/// In ascending order.
pub(crate) const IDS: Value<Vec<ParaId>> = Value::new("registry/ids");
pub(crate) const PARAS: Map<ParaId, Para> = Map::new("registry/paras/");
pub(crate) const CODE: Map<CodeHash, ValidationCode> = Map::new("registry/code/");
const CODE_USERS: Map<CodeHash, u32> = Map::new("registry/code-users/");
const RETIRED: Map<SessionIndex, Vec<CodeHash>> = Map::new("registry/retired/");
/// From governance, for the next session.
const UPGRADES: Value<BTreeMap<ParaId, CodeHash>> = Value::new("registry/upgrades");

#[derive(Encode, Decode)]
pub(crate) struct Para {
    pub(crate) head: HeadData,
    pub(crate) code: CodeHash,
    /// The first block in which a candidate with new code can be backed.
    pub(crate) may_upgrade_at: BlockNumber,
    pub(crate) backed: u64,
    pub(crate) included: u64,
}

impl Para {
    fn new(head: &HeadData, code: CodeHash) -> Self {
        Self { head: head.clone(), code, may_upgrade_at: 0, backed: 0, included: 0 }
    }

    /// Switches to code that has been retained.
    fn replace_code(&mut self, state: &mut dyn State, code: CodeHash) -> Result<()> {
        let session = sessions::CURRENT.load(state)?;
        RETIRED.update(state, &session, |retired| retired.push(std::mem::replace(&mut self.code, code)))
    }
}

pub(crate) fn check_code(config: &HostConfiguration, code: &ValidationCode) -> Result<()> {
    let (bytes, limit) = (code.0.len(), config.max_code_bytes as usize);
    ensure!(bytes > 0, "the code is empty");
    ensure!(bytes <= limit, "the code has {bytes} bytes, over the limit of {limit}");
    Ok(())
}

pub(crate) fn check_head(config: &HostConfiguration, head: &HeadData) -> Result<()> {
    let (bytes, limit) = (head.0.len(), config.max_head_bytes as usize);
    ensure!(bytes <= limit, "the head has {bytes} bytes, over the limit of {limit}");
    Ok(())
}

/// Registers the paras of a genesis and returns their ids in order.
pub(crate) fn initialize(
    sink: &mut impl Sink,
    paras: impl Iterator<Item = (ParaId, ValidationCode, HeadData)>,
) -> Vec<ParaId> {
    let (mut ids, mut users) = (Vec::new(), BTreeMap::new());
    for (id, code, head) in paras {
        let hash = code.hash();
        users.entry(hash).or_insert((code, 0)).1 += 1;
        PARAS.put(sink, &id, &Para::new(&head, hash));
        ids.push(id);
    }
    for (hash, (code, count)) in users {
        CODE.put(sink, &hash, &code);
        CODE_USERS.put(sink, &hash, &count);
    }
    ids.sort();
    IDS.put(sink, &ids);
    ids
}

pub(crate) fn registered(state: &dyn State, id: ParaId) -> Result<Para> {
    PARAS.get(state, &id)?.ok_or_else(|| rejected!("para {id} is not registered"))
}

pub(crate) fn register(
    state: &mut dyn State,
    id: ParaId,
    code: &ValidationCode,
    head: &HeadData,
) -> Result<()> {
    let config = configuration::ACTIVE.load(state)?;
    check_code(&config, code)?;
    check_head(&config, head)?;
    let mut ids = IDS.load(state)?;
    let Err(position) = ids.binary_search(&id) else {
        return Err(rejected!("para {id} is already registered"));
    };
    ensure!(ids.len() < MAX_PARAS, "{MAX_PARAS} paras are registered, which is the limit");
    ids.insert(position, id);
    IDS.put(state, &ids);
    let para = Para::new(head, retain(state, code)?);
    PARAS.put(state, &id, &para);
    precheck::propose(state, id, Cause::Registration, para.code)
}

/// Removes a para that was never scheduled.
pub(super) fn remove(state: &mut dyn State, id: ParaId) -> Result<()> {
    let para = PARAS.load(state, &id)?;
    PARAS.remove(state, &id);
    IDS.update(state, |ids| ids.retain(|other| *other != id))?;
    let mut upgrades = UPGRADES.or_default(state)?;
    if let Some(upgrade) = upgrades.remove(&id) {
        UPGRADES.put(state, &upgrades);
        release(state, upgrade)?;
    }
    release(state, para.code)
}

/// The paras that a new session schedules, in ascending order.
pub(crate) fn admitted(state: &dyn State) -> Result<Vec<ParaId>> {
    let unadmitted = precheck::unadmitted(state)?;
    Ok(IDS.load(state)?.into_iter().filter(|id| !unadmitted.contains(id)).collect())
}

pub(crate) fn set_head(state: &mut dyn State, id: ParaId, head: &HeadData) -> Result<()> {
    check_head(&configuration::ACTIVE.load(state)?, head)?;
    let para = Para { head: head.clone(), ..registered(state, id)? };
    PARAS.put(state, &id, &para);
    Ok(())
}

pub(crate) fn schedule_upgrade(state: &mut dyn State, id: ParaId, code: &ValidationCode) -> Result<()> {
    check_code(&configuration::ACTIVE.load(state)?, code)?;
    registered(state, id)?;
    let code = retain(state, code)?;
    precheck::propose(state, id, Cause::Upgrade, code)
}

pub(super) fn upgrade_now(state: &mut dyn State, id: ParaId, code: CodeHash) -> Result<()> {
    let mut para = PARAS.load(state, &id)?;
    para.replace_code(state, code)?;
    PARAS.put(state, &id, &para);
    Ok(())
}

pub(super) fn upgrade_with_next_session(state: &mut dyn State, id: ParaId, code: CodeHash) -> Result<()> {
    let mut upgrades = UPGRADES.or_default(state)?;
    if let Some(superseded) = upgrades.insert(id, code) {
        release(state, superseded)?;
    }
    UPGRADES.put(state, &upgrades);
    Ok(())
}

/// Runs as a session ends, when no candidate that the old code validated is waiting.
pub(crate) fn enact_upgrades(state: &mut dyn State) -> Result<()> {
    UPGRADES.take(state)?.into_iter().flatten().try_for_each(|(id, code)| upgrade_now(state, id, code))
}

pub(crate) fn retain(state: &mut dyn State, code: &ValidationCode) -> Result<CodeHash> {
    let hash = code.hash();
    let users = CODE_USERS.or_default(state, &hash)?;
    if users == 0 {
        CODE.put(state, &hash, code);
    }
    CODE_USERS.put(state, &hash, &users.saturating_add(1));
    Ok(hash)
}

pub(crate) fn release(state: &mut dyn State, hash: CodeHash) -> Result<()> {
    match CODE_USERS.load(state, &hash)? {
        0 | 1 => {
            CODE.remove(state, &hash);
            CODE_USERS.remove(state, &hash);
            precheck::ACCEPTED.remove(state, &hash);
        }
        users => CODE_USERS.put(state, &hash, &(users - 1)),
    }
    Ok(())
}

/// Lets go of the code that last ran in `session`.
pub(crate) fn release_retired(state: &mut dyn State, session: SessionIndex) -> Result<()> {
    for hash in RETIRED.or_default(state, &session)? {
        release(state, hash)?;
    }
    RETIRED.remove(state, &session);
    Ok(())
}
