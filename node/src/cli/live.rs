//! The flags with which `baton spec new` writes a live chain.

use super::{
    Failure,
    input::{hex_argument, read_file},
};
use crate::{ChainSpec, Parachain, keys};
use baton_primitives::{ParaId, parachain::HeadData, text};
use baton_runtime::{
    AccountId, Balance, BalanceGenesis, Genesis, ParaGenesis, SessionKeys, ValidatorGenesis,
};
use serde::Deserialize;
use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    time::Duration,
};

#[derive(clap::Args)]
#[group(id = "live")]
#[command(next_help_heading = "A live chain")]
pub(super) struct LiveArgs {
    /// One file for each validator, from `baton key generate --account ADDRESS --json`
    #[arg(long, num_args = 1.., value_name = "FILE", requires_all = ["governance", "id"], conflicts_with_all = ["validators", "runtime"])]
    validator_keys: Vec<PathBuf>,
    /// The account that makes governance calls
    #[arg(long, value_name = "ADDRESS", requires = "validator_keys")]
    governance: Option<AccountId>,
    /// A parachain with the file of its code and the hex of its first head; may be repeated
    #[arg(long, value_name = "ID,FILE,HEX", requires = "validator_keys")]
    para: Vec<String>,
    /// What each validator has bonded
    #[arg(long, default_value_t = 1_000_000_000, requires = "validator_keys")]
    stake: Balance,
    /// What each validator and the governance account can spend
    #[arg(long, default_value_t = 1_000_000_000_000, requires = "validator_keys")]
    balance: Balance,
}

/// The part of `baton key generate`'s output that a genesis needs.
#[derive(Deserialize)]
struct PublicKeys {
    account: Option<AccountId>,
    keys: SessionKeys,
}

impl LiveArgs {
    pub(super) fn is_asked_for(&self) -> bool {
        self.governance.is_some()
    }

    /// `None` unless a live chain is asked for.
    pub(super) fn spec(
        &self,
        parachains: &[Parachain],
        slot: Duration,
    ) -> Result<Option<ChainSpec>, Failure> {
        let Some(governance) = self.governance else { return Ok(None) };
        keys::refuse_development_key(&governance.0).map_err(|error| Failure::with("--governance", error))?;
        let validators =
            self.validator_keys.iter().map(|path| self.validator(path)).collect::<Result<Vec<_>, _>>()?;
        let funded: BTreeSet<_> =
            validators.iter().map(|validator| validator.account).chain([governance]).collect();
        let mut genesis = Genesis::new(governance, validators);
        genesis.slot_duration_ms = slot.as_millis() as u64;
        genesis.balances =
            funded.into_iter().map(|account| BalanceGenesis::new(account, self.balance)).collect();
        let known = parachains
            .iter()
            .map(|para| Ok(ParaGenesis::new(para.id, para.code.clone(), para.genesis_head.clone())));
        genesis.paras = known.chain(self.para.iter().map(|text| para(text))).collect::<Result<_, _>>()?;
        Ok(Some(ChainSpec::live(genesis)))
    }

    fn validator(&self, path: &Path) -> Result<ValidatorGenesis, Failure> {
        let in_file = |reason: &dyn std::fmt::Display| Failure::with(path.display(), reason);
        let bytes = read_file(path)?;
        let text = text::decode_file(&bytes).map_err(|error| in_file(&error))?;
        let advice = "write this file with `baton key generate --account ADDRESS --json`";
        // A secret given by mistake must not be quoted back.
        if !text.trim_start().starts_with('{') {
            return Err(in_file(&format_args!("it is no JSON object; {advice}")));
        }
        let PublicKeys { account, keys } = serde_json::from_str(&text).map_err(|error| in_file(&error))?;
        let account =
            account.ok_or_else(|| in_file(&format_args!("it names no account; add one, or {advice}")))?;
        let mut all = keys.by_role().into_iter().map(|(_, key)| key).chain([account.0]);
        all.try_for_each(|key| keys::refuse_development_key(&key)).map_err(|error| in_file(&error))?;
        Ok(ValidatorGenesis::new(account, self.stake, keys))
    }
}

fn para(text: &str) -> Result<ParaGenesis, Failure> {
    let usage = || Failure::with("--para", "write an id, a file and a head, such as 2000,code.wasm,0x00");
    let (id, (file, head)) =
        text.split_once(',').and_then(|(id, rest)| Some((id, rest.rsplit_once(',')?))).ok_or_else(usage)?;
    let code = baton_executor::load_code(&read_file(Path::new(file.trim()))?)
        .map_err(|error| Failure::with(file, error))?;
    let head = HeadData(hex_argument("--para", head.trim())?.into());
    Ok(ParaGenesis::new(ParaId(id.trim().parse().map_err(|_| usage())?), code, head))
}
