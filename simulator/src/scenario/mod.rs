//! A network, and the faults that befall it, as written in a TOML file.

mod adversary;
mod check;
mod random;
mod random_adversary;
mod shrink;

pub use adversary::{Adversary, Move};
pub use check::ScenarioError;

use baton_erasure::Code;
use baton_misbehaviour::Misbehaviour;
use baton_primitives::authoring::Authoring;
use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Scenario {
    pub validators: usize,
    /// Each has one collator.
    pub paras: usize,
    pub slot_ms: u64,
    /// How long the faults may last.
    pub slots: u64,
    /// How long finality and the paras may take to advance after that.
    pub recovery_slots: u64,
    pub pov_bytes: usize,
    /// Under proof of work, every validator mines.
    pub authoring: Authoring,
    /// Without it, a block counts as final once it is deep enough.
    pub grandpa: bool,
    pub finality_delay_blocks: u32,
    /// 0 turns duplicate-block handling off.
    pub duplicate_threshold_percent: u8,
    /// Adds a fisherman with this bond. Each million demands one further approval.
    pub fisherman_bond: Option<u64>,
    /// Whether approvals and their VRFs go on chain.
    pub record_approvals: bool,
    /// So many users each offer one transfer in every slot.
    #[serde(skip_serializing_if = "is_zero")]
    pub transfers_per_slot: usize,
    /// Those left out have the development chain's values.
    pub epoch_slots: Option<u64>,
    pub needed_approvals: Option<u32>,
    pub group_size: Option<u32>,
    pub erasure_code: Option<Code>,
    pub queue_capacity: Option<usize>,
    pub links: Links,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub adversary: Option<Adversary>,
    #[serde(rename = "misbehave", skip_serializing_if = "Vec::is_empty")]
    pub misbehaving: Vec<Misbehaving>,
    #[serde(rename = "fault", skip_serializing_if = "Vec::is_empty")]
    pub faults: Vec<Fault>,
}

fn is_zero(count: &usize) -> bool {
    *count == 0
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            validators: 4,
            paras: 2,
            slot_ms: 6000,
            slots: 30,
            recovery_slots: 60,
            pov_bytes: 1024,
            authoring: Authoring::Babe,
            grandpa: true,
            finality_delay_blocks: 0,
            duplicate_threshold_percent: 52,
            fisherman_bond: None,
            record_approvals: false,
            transfers_per_slot: 0,
            epoch_slots: None,
            needed_approvals: None,
            group_size: None,
            erasure_code: None,
            queue_capacity: None,
            links: Links::default(),
            adversary: None,
            misbehaving: Vec::new(),
            faults: Vec::new(),
        }
    }
}

impl Scenario {
    /// A network without faults.
    pub fn new(validators: usize, paras: usize) -> Self {
        Self { validators, paras, ..Self::default() }
    }

    /// Makes these validators misbehave, and seats them as one backing group.
    #[must_use]
    pub fn misbehave(mut self, validators: &[usize], kind: Misbehaviour) -> Self {
        self.misbehaving.push(Misbehaving { validators: validators.to_vec(), kind });
        self
    }

    pub(crate) fn nodes(&self) -> usize {
        self.validators + self.paras + usize::from(self.fisherman_bond.is_some())
    }

    /// The nodes that a fault of this kind has struck by `slot`.
    pub(crate) fn struck_by(&self, kind: FaultKind, slot: u64) -> impl Iterator<Item = usize> {
        self.faults
            .iter()
            .filter(move |fault| fault.kind == kind && fault.from_slot <= slot)
            .flat_map(|fault| fault.nodes.iter().copied())
    }

    /// The adversary's, those that misbehave, and those whose keys are cloned.
    pub(crate) fn faulty_validators(&self) -> impl Iterator<Item = usize> {
        let lists = self
            .adversary
            .iter()
            .map(|it| &it.validators)
            .chain(self.misbehaving.iter().map(|it| &it.validators));
        lists.flatten().copied().chain(self.struck_by(FaultKind::ClonedKeys, u64::MAX))
    }

    /// The text of a file that gives this scenario.
    pub fn to_toml(&self) -> String {
        toml::to_string(self).expect("a scenario has only types that TOML has")
    }
}

/// The quality of every link.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Links {
    /// One way.
    pub latency_ms: u32,
    /// Up to this much more.
    pub jitter_ms: u32,
    /// Of each node's uplink.
    pub bandwidth_mbit: u32,
    /// The chance for each message.
    pub loss: f64,
    pub duplication: f64,
    pub reordering: f64,
}

impl Default for Links {
    fn default() -> Self {
        Self {
            latency_ms: 20,
            jitter_ms: 10,
            bandwidth_mbit: 500,
            loss: 0.0,
            duplication: 0.0,
            reordering: 0.0,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Misbehaving {
    pub validators: Vec<usize>,
    pub kind: Misbehaviour,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FaultKind {
    /// The nodes lose power, and with it their unsynced writes. They start again when the fault ends.
    Crash,
    /// The nodes are cut off from all others.
    Partition,
    /// The nodes hear the others and are not heard.
    OneWayPartition,
    /// All links have the quality in `links`.
    BadLinks,
    FullDisk,
    /// One bit flips in each stored chunk and PoV.
    CorruptBlobs,
    /// The nodes' clocks are `offset_ms` ahead.
    ClockSkew,
    /// The nodes compute `factor` times as slowly.
    Slow,
    /// A second node runs with each validator's keys.
    ClonedKeys,
    /// The validators stop standing for election, and keep their nodes running.
    Retirement,
    /// The validators lose power for good. Governance ends their candidacy, and then forces a change of voters.
    Departure,
}

impl fmt::Display for FaultKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Serialize::serialize(self, f)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Fault {
    pub kind: FaultKind,
    /// Validators are numbered from 0, and the collators and any fisherman follow.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub nodes: Vec<usize>,
    #[serde(default)]
    pub from_slot: u64,
    /// Without it, the fault lasts for all the scenario's `slots`.
    pub until_slot: Option<u64>,
    pub offset_ms: Option<i64>,
    pub factor: Option<u32>,
    pub links: Option<Links>,
}

impl Fault {
    pub fn new(kind: FaultKind, nodes: &[usize], slots: std::ops::Range<u64>) -> Self {
        let (from_slot, until_slot) = (slots.start, Some(slots.end));
        Self {
            kind,
            nodes: nodes.to_vec(),
            from_slot,
            until_slot,
            offset_ms: None,
            factor: None,
            links: None,
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.links, self.offset_ms, self.factor) {
            (Some(Links { latency_ms, loss, .. }), ..) => {
                write!(f, "{}: {latency_ms} ms, {:.0}% loss", self.kind, loss * 100.0)
            }
            (_, Some(offset), _) => write!(f, "{} of {offset} ms on nodes {:?}", self.kind, self.nodes),
            (.., Some(factor)) => write!(f, "{} by {factor} times on nodes {:?}", self.kind, self.nodes),
            _ => write!(f, "{} on nodes {:?}", self.kind, self.nodes),
        }
    }
}
