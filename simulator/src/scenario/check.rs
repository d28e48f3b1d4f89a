//! Reads a scenario file, and names the line and the allowed values of any mistake.

use super::{Fault, FaultKind, Links, Scenario};
use baton_primitives::{authoring::Authoring, parachain::MAX_POV_BYTES, text};
use std::{collections::BTreeSet, fmt, ops::RangeInclusive};
use toml::de::{DeTable, DeValue};

const MAX_SLOTS: u64 = 1_000_000;
const DAY_MS: i64 = 86_400_000;

/// A mistake in a scenario.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ScenarioError {
    line: Option<usize>,
    /// Keys and positions, joined by dots; empty if the message says it all.
    path: String,
    message: String,
}

impl fmt::Display for ScenarioError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.line.iter().try_for_each(|line| write!(f, "line {line}: "))?;
        self.path
            .rsplit('.')
            .find(|key| key.starts_with(char::is_alphabetic))
            .iter()
            .try_for_each(|key| write!(f, "{key}: "))?;
        f.write_str(&self.message)
    }
}

impl std::error::Error for ScenarioError {}

type Checked = Result<(), ScenarioError>;

fn mistake(path: &str, message: impl ToString) -> ScenarioError {
    ScenarioError { line: None, path: path.into(), message: message.to_string() }
}

fn within<T: PartialOrd + fmt::Display>(
    path: &str,
    value: impl Into<Option<T>>,
    range: RangeInclusive<T>,
) -> Checked {
    match value.into().filter(|value| !range.contains(value)) {
        Some(value) => {
            Err(mistake(path, format!("{value} is not allowed; use {} to {}", range.start(), range.end())))
        }
        None => Ok(()),
    }
}

fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
}

/// Where the value at `path` starts, or the closest table around it.
fn offset_of(text: &str, path: &str) -> Option<usize> {
    let root = DeValue::Table(DeTable::parse(text).ok()?.into_inner());
    let (mut value, mut offset) = (&root, None);
    for step in path.split('.') {
        let Some(next) =
            step.parse::<usize>().map_or_else(|_| value.get(step), |position| value.get(position))
        else {
            break;
        };
        (value, offset) = (next.get_ref(), Some(next.span().start));
    }
    offset
}

impl Scenario {
    /// Reads a TOML file in any Unicode encoding.
    pub fn parse(file: &[u8]) -> Result<Self, ScenarioError> {
        let text = text::decode_file(file).map_err(|error| mistake("", error))?;
        // Text that is copied from a web page has no-break spaces, and no value here needs one.
        let text = text.replace('\u{a0}', " ");
        let scenario: Self = toml::from_str(&text).map_err(|error| ScenarioError {
            line: error.span().map(|span| line_at(&text, span.start)),
            ..mistake("", error.message())
        })?;
        let locate = |error: ScenarioError| ScenarioError {
            line: offset_of(&text, &error.path).map(|at| line_at(&text, at)),
            ..error
        };
        scenario.check().map_err(locate)?;
        Ok(scenario)
    }

    pub fn check(&self) -> Checked {
        within(
            "validators",
            self.validators,
            1..=self.erasure_code.map_or(1024, |code| code.max_validators().min(1024)),
        )?;
        within("paras", self.paras, 0..=256)?;
        within("slot_ms", self.slot_ms, 100..=60_000)?;
        within("slots", self.slots, 0..=MAX_SLOTS)?;
        within("recovery_slots", self.recovery_slots, 1..=MAX_SLOTS)?;
        within("pov_bytes", self.pov_bytes, 0..=MAX_POV_BYTES)?;
        within("epoch_slots", self.epoch_slots, 4..=100_000)?;
        within("needed_approvals", self.needed_approvals, 1..=1024)?;
        within("group_size", self.group_size, 1..=1024)?;
        within("fisherman_bond", self.fisherman_bond, 1_000_000..=1_000_000_000_000)?;
        within("queue_capacity", self.queue_capacity, 1..=1_000_000)?;
        within("finality_delay_blocks", self.finality_delay_blocks, 0..=256)?;
        within(
            "duplicate_threshold_percent",
            Some(self.duplicate_threshold_percent).filter(|percent| *percent > 0),
            51..=100,
        )?;
        if self.paras > 0 && (self.authoring != Authoring::Babe || !self.grandpa) {
            let key = if self.grandpa { "authoring" } else { "grandpa" };
            return Err(mistake(key, "approvals need BABE's VRF and hold back GRANDPA, so set paras = 0"));
        }
        within("transfers_per_slot", self.transfers_per_slot, 0..=10)?;
        self.check_adversary()?;
        check_links("links", &self.links)?;
        for (position, entry) in self.misbehaving.iter().enumerate() {
            check_nodes(&format!("misbehave.{position}.validators"), &entry.validators, self.validators)?;
        }
        self.faults
            .iter()
            .enumerate()
            .try_for_each(|(position, fault)| self.check_fault(&format!("fault.{position}"), fault))
    }

    fn check_adversary(&self) -> Checked {
        let Some(adversary) = &self.adversary else { return Ok(()) };
        let path = "adversary.validators";
        within("adversary.strangers", adversary.strangers, 0..=256)?;
        adversary.validators.iter().try_for_each(|node| within(path, *node, 0..=self.validators - 1))?;
        if adversary.validators.iter().collect::<BTreeSet<_>>().len() < adversary.validators.len() {
            return Err(mistake(path, "list each validator once"));
        }
        if adversary.validators.len() == self.validators {
            return Err(mistake(path, "leave at least one validator honest"));
        }
        if self.authoring == Authoring::Pow || !self.grandpa {
            return Err(mistake("adversary", "its invariants are those of GRANDPA over BABE or Aura"));
        }
        Ok(())
    }

    fn check_fault(&self, path: &str, fault: &Fault) -> Checked {
        let path = |key: &str| format!("{path}.{key}");
        let given = [
            ("nodes", !fault.nodes.is_empty(), fault.kind != FaultKind::BadLinks),
            ("links", fault.links.is_some(), fault.kind == FaultKind::BadLinks),
            ("offset_ms", fault.offset_ms.is_some(), fault.kind == FaultKind::ClockSkew),
            ("factor", fault.factor.is_some(), fault.kind == FaultKind::Slow),
        ];
        if let Some((key, _, needed)) = given.into_iter().find(|(_, given, needed)| given != needed) {
            return Err(mistake(
                &path(key),
                format!("a {} fault {}", fault.kind, if needed { "needs it" } else { "does not take it" }),
            ));
        }
        within(&path("from_slot"), fault.from_slot, 0..=self.slots)?;
        within(&path("until_slot"), fault.until_slot, fault.from_slot..=self.slots)?;
        within(&path("offset_ms"), fault.offset_ms, -DAY_MS..=DAY_MS)?;
        within(&path("factor"), fault.factor, 1..=100_000)?;
        match fault.links {
            Some(links) => check_links(&path("links"), &links),
            None if matches!(
                fault.kind,
                FaultKind::ClonedKeys | FaultKind::Retirement | FaultKind::Departure
            ) =>
            {
                check_nodes(&path("nodes"), &fault.nodes, self.validators)
            }
            None => check_nodes(&path("nodes"), &fault.nodes, self.nodes()),
        }
    }
}

fn check_nodes(path: &str, nodes: &[usize], count: usize) -> Checked {
    if nodes.is_empty() {
        return Err(mistake(path, format!("list at least one of 0 to {}", count - 1)));
    }
    nodes.iter().try_for_each(|node| within(path, *node, 0..=count - 1))
}

fn check_links(path: &str, links: &Links) -> Checked {
    within(&format!("{path}.latency_ms"), links.latency_ms, 0..=600_000)?;
    within(&format!("{path}.jitter_ms"), links.jitter_ms, 0..=600_000)?;
    within(&format!("{path}.bandwidth_mbit"), links.bandwidth_mbit, 1..=1_000_000)?;
    let chances =
        [("loss", links.loss), ("duplication", links.duplication), ("reordering", links.reordering)];
    chances.into_iter().try_for_each(|(key, chance)| within(&format!("{path}.{key}"), chance, 0.0..=1.0))
}
