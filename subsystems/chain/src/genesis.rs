//! Block 0, from the state in a chain spec.

use baton_primitives::{
    Bytes, Header, babe,
    grandpa::VoterSet,
    runtime::{Runtime, RuntimeError},
    state::{State, Trie},
    trie,
};
use baton_store::{Disk, Overlay, StateChanges, StateStore};
use std::collections::BTreeMap;

/// The entries of the genesis state.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GenesisState {
    pub main: BTreeMap<Vec<u8>, Bytes>,
    /// By the child trie's name.
    pub children: BTreeMap<Vec<u8>, BTreeMap<Vec<u8>, Bytes>>,
}

impl GenesisState {
    /// These entries as a state in memory.
    pub fn to_overlay(&self) -> Overlay {
        let mut state = StateStore::new(&Disk::in_memory()).at(trie::empty_root());
        let children = self.children.iter().map(|(name, entries)| (Trie::Child(name), entries));
        for (trie, entries) in children.chain([(Trie::Main, &self.main)]) {
            entries.iter().for_each(|(key, value)| state.set(trie, key, Some(value.clone())));
        }
        state
    }
}

/// Block 0, and what the runtime says of consensus there.
#[derive(Clone, Debug)]
pub struct Genesis {
    pub header: Header,
    pub babe: babe::Configuration,
    pub(crate) voters: VoterSet,
    pub(crate) changes: StateChanges,
}

impl Genesis {
    pub fn build(state: &GenesisState, runtime: &dyn Runtime) -> Result<Self, RuntimeError> {
        // Runtime calls may write, so they get a copy.
        let scratch = &mut state.to_overlay();
        let layout = runtime.version(scratch)?.layout;
        let babe = runtime.babe_configuration(scratch)?;
        let refuse = |reason: &str| RuntimeError::Rejected(reason.into());
        let voters = VoterSet::new(&runtime.grandpa_authorities(scratch)?);
        let voters = voters.ok_or_else(|| refuse("the genesis state has no GRANDPA authorities"))?;
        if babe.authorities.is_empty() || babe.slot_duration_ms == 0 || babe.epoch_length == 0 {
            return Err(refuse(
                "the genesis state needs BABE authorities, a slot duration and an epoch length",
            ));
        }
        let mut state = state.to_overlay();
        let header = Header::genesis(state.root(Trie::Main, layout)?);
        Ok(Self { header, babe, voters, changes: state.into_changes()? })
    }
}
