//! The first state of a chain, as operators write it in a chain spec.

use crate::{
    Account, AccountId, Balance, HostConfiguration, InvalidSetting, Rules, SessionKeys,
    accounts::ACCOUNTS,
    authorship, block, call,
    configuration::{self, MAX_VALIDATORS, within},
    finality,
    keys::development_secret,
    parachains::{groups::MAX_SEATED_LISTS, registry},
    sessions::{self, Opening, Seat},
    staking,
};
use baton_primitives::{
    Bytes, ParaId, SessionIndex,
    authoring::Authoring,
    babe::Randomness,
    parachain::{HeadData, ValidationCode},
    text::hex_bytes,
};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

const DEVELOPMENT_BALANCE: Balance = 1_000_000_000_000;
const DEVELOPMENT_STAKE: Balance = 1_000_000_000;
/// Funded accounts beyond the validators'.
const DEVELOPMENT_NEWCOMERS: usize = 10;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Genesis {
    /// A spec that names none is on the first rules.
    #[serde(default, skip_serializing_if = "Rules::is_first")]
    pub rules: Rules,
    #[serde(default)]
    pub authoring: Authoring,
    #[serde(default = "default_slot_duration_ms")]
    pub slot_duration_ms: u64,
    /// An epoch is also a session.
    #[serde(default = "default_epoch_length_slots")]
    pub epoch_length_slots: u64,
    /// The chance that a slot has a primary author, as a fraction.
    #[serde(default = "default_babe_c")]
    pub babe_c: (u64, u64),
    pub governance: AccountId,
    #[serde(default)]
    pub configuration: HostConfiguration,
    #[serde(default)]
    pub balances: Vec<BalanceGenesis>,
    pub validators: Vec<ValidatorGenesis>,
    /// Lists of validators that form a backing group of their own while they sit. For test networks.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub seated_together: Vec<Vec<AccountId>>,
    #[serde(default)]
    pub paras: Vec<ParaGenesis>,
}

fn default_slot_duration_ms() -> u64 {
    6_000
}

fn default_epoch_length_slots() -> u64 {
    600
}

fn default_babe_c() -> (u64, u64) {
    (1, 4)
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct BalanceGenesis {
    pub account: AccountId,
    pub balance: Balance,
    /// Bonded on top of the balance, as by a fisherman.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub bonded: Balance,
}

fn is_zero(amount: &Balance) -> bool {
    *amount == 0
}

impl BalanceGenesis {
    pub fn new(account: AccountId, balance: Balance) -> Self {
        Self { account, balance, bonded: 0 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ValidatorGenesis {
    pub account: AccountId,
    /// Bonded on top of the account's balance.
    pub stake: Balance,
    pub keys: SessionKeys,
}

impl ValidatorGenesis {
    pub fn new(account: AccountId, stake: Balance, keys: SessionKeys) -> Self {
        Self { account, stake, keys }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ParaGenesis {
    pub id: ParaId,
    #[serde(with = "hex_bytes")]
    pub head: Bytes,
    #[serde(with = "hex_bytes")]
    pub code: Bytes,
}

impl ParaGenesis {
    pub fn new(id: ParaId, code: ValidationCode, head: HeadData) -> Self {
        Self { id, head: head.0, code: code.0 }
    }
}

impl Genesis {
    /// A live chain on the newest rules, with default settings, no balances and no paras.
    pub fn new(governance: AccountId, validators: Vec<ValidatorGenesis>) -> Self {
        Self {
            rules: Rules::NEWEST,
            authoring: Authoring::Babe,
            slot_duration_ms: default_slot_duration_ms(),
            epoch_length_slots: default_epoch_length_slots(),
            babe_c: default_babe_c(),
            governance,
            configuration: HostConfiguration::default(),
            balances: Vec::new(),
            validators,
            seated_together: Vec::new(),
            paras: Vec::new(),
        }
    }

    /// A chain with short epochs on publicly known keys. Validator i has index i, and its account and all its keys
    /// come from `development_uri(i)`. `//Alice` governs, and the ten accounts after the validators' are funded.
    pub fn development(validators: usize, paras: Vec<ParaGenesis>, slot_duration_ms: u64) -> Self {
        let validator = |index| {
            let keys = SessionKeys::from_uri(&development_secret(index)).expect("the junction is hard");
            ValidatorGenesis::new(keys.babe.into(), DEVELOPMENT_STAKE, keys)
        };
        // One more than the limit is enough for `validate` to refuse, however many were asked for.
        let count = validators.min(staking::MAX_CANDIDATES + 1);
        let validators: Vec<_> = (0..count).map(validator).collect();
        let newcomers = (count..count + DEVELOPMENT_NEWCOMERS).map(AccountId::development);
        let funded = validators.iter().map(|validator| validator.account).chain(newcomers);
        Self {
            slot_duration_ms,
            epoch_length_slots: 20,
            configuration: HostConfiguration {
                max_validators: ((count + DEVELOPMENT_NEWCOMERS) as u32).min(MAX_VALIDATORS),
                code_upgrade_cooldown_blocks: 10,
                group_size: 2,
                shuffle_groups: false,
                availability_period_blocks: 5,
                needed_approvals: 3,
                report_period_blocks: 20,
                ..HostConfiguration::default()
            },
            balances: funded.map(|account| BalanceGenesis::new(account, DEVELOPMENT_BALANCE)).collect(),
            paras,
            ..Self::new(AccountId::development(0), validators)
        }
    }

    /// Makes the validators at these positions a backing group of their own, for as long as they sit.
    pub fn seat_together(&mut self, validators: &[usize]) -> Result<(), InvalidSetting> {
        let account = |&index: &usize| {
            let unknown =
                || InvalidSetting::new("seated_together", format_args!("there is no validator {index}"));
            self.validators.get(index).map(|validator| validator.account).ok_or_else(unknown)
        };
        let list = validators.iter().map(account).collect::<Result<_, _>>()?;
        self.seated_together.push(list);
        self.check_seating().inspect_err(|_| drop(self.seated_together.pop()))
    }

    /// Names the first field that no chain can start with.
    pub fn validate(&self) -> Result<(), InvalidSetting> {
        self.rules.unknown().map_or(Ok(()), |reason| Err(InvalidSetting::new("rules", reason)))?;
        within("rules", self.rules, Rules::FIRST..=Rules::NEWEST)?;
        within("slot_duration_ms", self.slot_duration_ms, 12..=3_600_000)?;
        within("epoch_length_slots", self.epoch_length_slots, 2..=100_000)?;
        let (numerator, denominator) = self.babe_c;
        if !(1..=denominator).contains(&numerator) {
            let reason = format!("{numerator}/{denominator} is not above 0 and at most 1");
            return Err(InvalidSetting::new("babe_c", reason));
        }
        self.configuration.validate().map_err(|error| {
            InvalidSetting::new(format_args!("configuration.{}", error.field), error.reason)
        })?;
        self.check_validators()?;
        self.check_balances()?;
        self.check_seating()?;
        self.check_paras()
    }

    fn check_validators(&self) -> Result<(), InvalidSetting> {
        if !(1..=staking::MAX_CANDIDATES).contains(&self.validators.len()) {
            let reason = format!("list at least 1 and at most {}", staking::MAX_CANDIDATES);
            return Err(InvalidSetting::new("validators", reason));
        }
        no_repeats("validators", "account", self.validators.iter().map(|validator| validator.account))?;
        let mut owners = BTreeMap::new();
        for (index, validator) in self.validators.iter().enumerate() {
            let (stake, least) = (validator.stake, self.configuration.min_validator_bond);
            if stake < least {
                let reason = format!("{stake} is under configuration.min_validator_bond, {least}");
                return Err(InvalidSetting::new(format_args!("validators[{index}].stake"), reason));
            }
            for (role, key) in validator.keys.by_role() {
                let owner = *owners.entry(key).or_insert(index);
                if owner != index {
                    let reason = format!("the {role} key is also a key of validators[{owner}]");
                    return Err(InvalidSetting::new(format_args!("validators[{index}].keys"), reason));
                }
            }
        }
        Ok(())
    }

    fn check_balances(&self) -> Result<(), InvalidSetting> {
        no_repeats("balances", "account", self.balances.iter().map(|entry| entry.account))?;
        let validates = |entry: &BalanceGenesis| self.validators.iter().any(|it| it.account == entry.account);
        if let Some(index) = self.balances.iter().position(|entry| entry.bonded > 0 && validates(entry)) {
            let field = format!("balances[{index}].bonded");
            return Err(InvalidSetting::new(field, "the account is a validator's; give it a stake there"));
        }
        let stakes = self.validators.iter().map(|validator| validator.stake);
        let total = self
            .balances
            .iter()
            .flat_map(|entry| [entry.balance, entry.bonded])
            .chain(stakes)
            .try_fold(0, Balance::checked_add);
        let overflow = || format!("balances and stakes add up to over {}", Balance::MAX);
        total.map(drop).ok_or_else(|| InvalidSetting::new("balances", overflow()))
    }

    fn check_seating(&self) -> Result<(), InvalidSetting> {
        let invalid = |reason: String| Err(InvalidSetting::new("seated_together", reason));
        if self.seated_together.len() > MAX_SEATED_LISTS {
            return invalid(format!("there are over {MAX_SEATED_LISTS} lists"));
        }
        let mut seated = BTreeSet::new();
        for account in self.seated_together.iter().flatten() {
            match self.validators.iter().position(|validator| validator.account == *account) {
                None => return invalid(format!("{account} is not a validator")),
                Some(index) if !seated.insert(index) => {
                    return invalid(format!("validator {index} is seated twice"));
                }
                Some(_) => {}
            }
        }
        Ok(())
    }

    fn check_paras(&self) -> Result<(), InvalidSetting> {
        if self.authoring != Authoring::Babe && !self.paras.is_empty() {
            return Err(InvalidSetting::new("paras", authorship::PARAS_NEED_BABE));
        }
        if self.paras.len() > registry::MAX_PARAS {
            return Err(InvalidSetting::new("paras", format_args!("there are over {}", registry::MAX_PARAS)));
        }
        no_repeats("paras", "id", self.paras.iter().map(|para| para.id))?;
        for (index, para) in self.paras.iter().enumerate() {
            registry::check_code(&self.configuration, &ValidationCode(para.code.clone()))
                .and_then(|()| registry::check_head(&self.configuration, &HeadData(para.head.clone())))
                .map_err(|error| InvalidSetting::new(format_args!("paras[{index}]"), error))?;
        }
        Ok(())
    }

    /// The entries of the genesis state, whose trie has the layout [`crate::LAYOUT`].
    pub fn storage(&self) -> Result<BTreeMap<Vec<u8>, Vec<u8>>, InvalidSetting> {
        self.validate()?;
        let mut entries = BTreeMap::new();
        let sink = &mut entries;
        self.rules.initialize(sink);
        block::NUMBER.put(sink, &0);
        call::GOVERNANCE.put(sink, &self.governance);
        configuration::ACTIVE.put(sink, &self.configuration);

        let mut accounts = BTreeMap::<_, Account>::new();
        for entry in &self.balances {
            let account = accounts.entry(entry.account).or_default();
            (account.balance, account.bonded) = (entry.balance, entry.bonded);
        }
        for validator in &self.validators {
            accounts.entry(validator.account).or_default().bonded = validator.stake;
            staking::put_keys(sink, &validator.account, &validator.keys);
        }
        accounts.iter().for_each(|(who, account)| ACCOUNTS.put(sink, who, account));
        staking::CANDIDATES.put(sink, &self.validators.iter().map(|validator| validator.account).collect());

        let standing = self
            .validators
            .iter()
            .map(|entry| (entry.stake, Seat { account: entry.account, keys: entry.keys }));
        let seats = staking::winners(standing.collect(), self.configuration.max_validators);
        authorship::initialize(
            sink,
            self.authoring,
            self.slot_duration_ms,
            self.epoch_length_slots,
            self.babe_c,
            &seats,
        );
        finality::initialize(sink, &seats);
        sessions::QUEUED.put(sink, &seats);
        sessions::SEATED_TOGETHER.put(sink, &self.seated_together);
        let paras = self
            .paras
            .iter()
            .map(|para| (para.id, ValidationCode(para.code.clone()), HeadData(para.head.clone())));
        let opening = Opening {
            index: SessionIndex(0),
            first_block: 1,
            seats,
            seated_together: &self.seated_together,
            paras: registry::initialize(sink, paras),
            randomness: Randomness::default(),
            config: &self.configuration,
        };
        opening.write(sink, None);
        Ok(entries)
    }
}

fn no_repeats<T: Ord>(
    list: &str,
    field: &str,
    values: impl Iterator<Item = T>,
) -> Result<(), InvalidSetting> {
    let mut first_seen = BTreeMap::new();
    for (index, value) in values.enumerate() {
        if let Some(first) = first_seen.insert(value, index) {
            let reason = format!("it repeats that of {list}[{first}]");
            return Err(InvalidSetting::new(format_args!("{list}[{index}].{field}"), reason));
        }
    }
    Ok(())
}
