//! From the arguments of `baton tx` to a call.

use crate::{
    cli::{
        Failure,
        input::{hex_argument, read_file, scale_argument},
    },
    rpc::{Client, Hex, NodeSummary},
};
use baton_primitives::{
    BlockNumber, ParaId, SessionIndex,
    crypto::sr25519::Pair,
    parachain::{CandidateHash, CandidateReport, Complaint, HeadData, ValidationCode},
};
use baton_runtime::{AccountId, Balance, Call, HostConfiguration, Rules, SessionKeys};
use clap::Subcommand;
use parity_scale_codec::Encode;
use serde_json::{Map, Value, json};
use std::path::{Path, PathBuf};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Send funds
    Transfer {
        /// An SS58 address, a key in hex, or a development account such as //Bob
        #[arg(value_parser = account)]
        to: AccountId,
        amount: Balance,
    },
    /// Add to the signer's stake
    Bond { amount: Balance },
    /// Take from the signer's stake
    Unbond { amount: Balance },
    /// Return unbonded funds to the balance
    Withdraw,
    /// Register session keys
    SetKeys {
        /// The answer of author_rotateKeys, as hex or @file; without it, the node at --url makes new keys
        keys: Option<String>,
        /// The keys' proof for the signer, from `baton key generate --account`; without it, the node at --url makes one
        #[arg(long, value_name = "HEX", requires = "keys")]
        proof: Option<String>,
    },
    /// Stand for election
    Validate,
    /// Stop standing for election
    Chill,
    /// Stake the signer's whole bond on a complaint about a candidate, which then needs further approvals
    Report {
        #[arg(value_enum, ignore_case = true)]
        complaint: ComplaintName,
        /// The candidate's hash
        candidate: CandidateHash,
        /// The session of the block that included it
        #[arg(long, value_name = "INDEX")]
        session: u32,
    },
    /// Governance: add a parachain
    RegisterPara {
        id: u32,
        /// Wasm, compressed Wasm, WAT or hex
        #[arg(long, value_name = "FILE")]
        code: PathBuf,
        /// The genesis head, as hex or @file
        #[arg(long, value_name = "HEX")]
        head: String,
    },
    /// Governance: replace a parachain's code
    UpgradeCode {
        id: u32,
        #[arg(long, value_name = "FILE")]
        code: PathBuf,
    },
    /// Governance: replace a parachain's head
    SetParaHead {
        id: u32,
        #[arg(long, value_name = "HEX")]
        head: String,
    },
    /// Governance: change settings from the next session on
    SetConfig {
        /// Such as needed_approvals=5
        #[arg(required = true, value_name = "NAME=VALUE")]
        settings: Vec<String>,
    },
    /// Governance: let parachains go on after an invalid candidate was finalized
    Unfreeze,
    /// Governance: make the session's validators the GRANDPA voters, without waiting for finality
    ForceGrandpaChange {
        #[arg(long, value_name = "BLOCKS", default_value_t = 10)]
        delay: BlockNumber,
        /// [default: the node's]
        #[arg(long, value_name = "NUMBER")]
        last_finalized: Option<BlockNumber>,
    },
    /// Governance: end the candidacy of a validator that is gone
    ForceChill {
        #[arg(value_parser = account)]
        account: AccountId,
    },
    /// Governance: declare the blocks up to this one approved, unchecked
    ForceApprove { up_to: BlockNumber },
    /// Governance: move the chain to newer rules; every node must know them first
    UpgradeRules {
        #[arg(value_parser = rules)]
        version: Rules,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum ComplaintName {
    /// Executing it does not give its commitments
    Invalid,
    /// Its data cannot be recovered
    Unavailable,
}

fn account(text: &str) -> Result<AccountId, String> {
    if text.starts_with("//") {
        return text
            .parse()
            .map(|uri| Pair::from_uri(&uri).public().into())
            .map_err(|error| format!("{error}"));
    }
    text.parse().map_err(|error| format!("{error}"))
}

pub(in crate::cli) fn rules(text: &str) -> Result<Rules, String> {
    let rules = text.trim().parse().map(Rules).ok().filter(|rules| *rules >= Rules::FIRST);
    let rules = rules.ok_or_else(|| format!("use {} to {}", Rules::FIRST, Rules::NEWEST))?;
    rules.unknown().map_or(Ok(rules), Err)
}

fn code_in(path: &Path) -> Result<ValidationCode, Failure> {
    baton_executor::load_code(&read_file(path)?).map_err(|error| Failure::with(path.display(), error))
}

fn head_in(argument: &str) -> Result<HeadData, Failure> {
    Ok(HeadData(hex_argument("--head", argument)?.into()))
}

fn changed(mut fields: Map<String, Value>, settings: &[String]) -> Result<HostConfiguration, Failure> {
    let mut configuration = HostConfiguration::default();
    for setting in settings {
        let mistake = |reason: &dyn std::fmt::Display| Failure::with(format_args!("{setting:?}"), reason);
        let pair = setting.split_once('=').and_then(|(name, value)| Some((name, value.parse().ok()?)));
        let (name, value) = pair.ok_or_else(|| mistake(&"write NAME=VALUE, with a number, true or false"))?;
        fields.insert(name.trim().replace('-', "_"), value);
        configuration = serde_json::from_value(fields.clone().into()).map_err(|error| mistake(&error))?;
    }
    Ok(configuration)
}

impl Command {
    pub(super) async fn build(self, node: &Client, signer: AccountId) -> Result<Call, Failure> {
        Ok(match self {
            Self::Transfer { to, amount } => Call::Transfer { to, amount },
            Self::Bond { amount } => Call::Bond { amount },
            Self::Unbond { amount } => Call::Unbond { amount },
            Self::Withdraw => Call::Withdraw,
            Self::SetKeys { keys, proof } => {
                let keys = match keys {
                    Some(keys) => keys,
                    None => node.call("author_rotateKeys", json!([])).await?,
                };
                let keys: SessionKeys = scale_argument("the session keys", &keys)?;
                let proof = match proof {
                    Some(proof) => proof,
                    None => node.call("author_proveSessionKeys", json!([Hex(keys.encode()), signer])).await?,
                };
                Call::SetSessionKeys { keys, proof: scale_argument("--proof", &proof)? }
            }
            Self::Validate => Call::Validate,
            Self::Chill => Call::Chill,
            Self::Report { complaint, candidate, session } => {
                let complaint = match complaint {
                    ComplaintName::Invalid => Complaint::Invalid,
                    ComplaintName::Unavailable => Complaint::Unavailable,
                };
                Call::Report {
                    report: CandidateReport { session: SessionIndex(session), candidate, complaint },
                }
            }
            Self::RegisterPara { id, code, head } => {
                Call::RegisterPara { id: ParaId(id), code: code_in(&code)?, head: head_in(&head)? }
            }
            Self::UpgradeCode { id, code } => Call::UpgradeCode { id: ParaId(id), code: code_in(&code)? },
            Self::SetParaHead { id, head } => Call::SetParaHead { id: ParaId(id), head: head_in(&head)? },
            Self::SetConfig { settings } => {
                let next = node.call("baton_nextConfiguration", json!([])).await?;
                Call::SetConfiguration { configuration: Box::new(changed(next, &settings)?) }
            }
            Self::Unfreeze => Call::Unfreeze,
            Self::ForceGrandpaChange { delay, last_finalized } => {
                let last_finalized = match last_finalized {
                    Some(number) => number,
                    None => node.call::<NodeSummary>("baton_summary", json!([])).await?.finalized,
                };
                Call::ForceGrandpaChange { delay, last_finalized }
            }
            Self::ForceChill { account } => Call::ForceChill { account },
            Self::ForceApprove { up_to } => Call::ForceApprove { up_to },
            Self::UpgradeRules { version } => Call::UpgradeRules { rules: version },
        })
    }
}
