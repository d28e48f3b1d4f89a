//! What a Polkadot SDK runtime tells only through its storage. This is for display; no subsystem acts on it.

use baton_primitives::{
    ParaId, codec,
    state::{State, StateError, Trie},
    twox_128,
};
use baton_runtime::AccountId;

const MAX_REPORTS: usize = 4096;

fn key(pallet: &str, item: &str) -> Vec<u8> {
    [twox_128(pallet.as_bytes()), twox_128(item.as_bytes())].concat()
}

pub(crate) fn parachains(state: &dyn State) -> Result<Vec<ParaId>, StateError> {
    let list = state.get(Trie::Main, &key("Paras", "Parachains"))?;
    Ok(list.and_then(|list| codec::decode(&list).ok()).unwrap_or_default())
}

/// The account in each offence report that the runtime has accepted. Staking applies the slash some eras later.
pub(crate) fn offenders(state: &dyn State) -> Result<Vec<AccountId>, StateError> {
    let prefix = key("Offences", "Reports");
    let (mut offenders, mut last) = (Vec::new(), prefix.clone());
    for _ in 0..MAX_REPORTS {
        let Some(key) = state.next_key(Trie::Main, &last)?.filter(|key| key.starts_with(&prefix)) else {
            break;
        };
        offenders.extend(
            state.get(Trie::Main, &key)?.and_then(|report| report.first_chunk().copied()).map(AccountId),
        );
        last = key;
    }
    Ok(offenders)
}
