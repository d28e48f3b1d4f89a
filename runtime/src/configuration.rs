//! The settings that governance can change. A change takes effect with the next session.

use crate::{Balance, storage::Value};
use baton_primitives::{
    BlockNumber,
    parachain::{MAX_CODE_BYTES, MAX_HEAD_BYTES, MAX_POV_BYTES},
};
use parity_scale_codec::{Decode, Encode};
use serde::{Deserialize, Serialize};
use std::{fmt::Display, ops::RangeInclusive};

pub(crate) const ACTIVE: Value<HostConfiguration> = Value::new("configuration/active");
pub(crate) const NEXT: Value<HostConfiguration> = Value::new("configuration/next");

pub(crate) const MAX_VALIDATORS: u32 = 1024;
/// The most cores that one assignment VRF can sample.
pub(crate) const MAX_MODULO_SAMPLES: u32 = 40;
pub(crate) const MILLION: u32 = 1_000_000;

/// A field of a genesis or a configuration cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {reason}")]
#[non_exhaustive]
pub struct InvalidSetting {
    /// The path to the field, such as `validators[2].stake`.
    pub field: String,
    pub reason: String,
}

impl InvalidSetting {
    pub(crate) fn new(field: impl Display, reason: impl Display) -> Self {
        Self { field: field.to_string(), reason: reason.to_string() }
    }
}

pub(crate) fn within<T: PartialOrd + Display>(
    field: impl Display,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), InvalidSetting> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(InvalidSetting::new(
        field,
        format_args!("{value} is not between {} and {}", range.start(), range.end()),
    ))
}

/// Limits, scheduling, approval checking, disputes and prices. The defaults suit a live chain.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct HostConfiguration {
    pub max_validators: u32,
    /// The least stake that stands for election.
    pub min_validator_bond: Balance,

    pub max_code_bytes: u32,
    pub max_head_bytes: u32,
    pub max_pov_bytes: u32,
    /// For each candidate.
    pub max_upward_messages: u32,
    pub max_upward_message_bytes: u32,
    /// The least distance between two upgrades that a para makes by itself.
    pub code_upgrade_cooldown_blocks: BlockNumber,

    /// The size that backing groups have where the numbers of validators and paras allow.
    pub group_size: u32,
    /// Whether each session's groups are drawn by the epoch's randomness, rather than in validator order.
    pub shuffle_groups: bool,
    /// Zero for no rotation.
    pub group_rotation_blocks: BlockNumber,
    pub availability_period_blocks: BlockNumber,

    /// A small set needs fewer, so that it can approve with f validators down.
    pub needed_approvals: u32,
    /// A session samples more where tranche 0 would otherwise have too few checkers.
    pub min_modulo_samples: u32,
    /// A small set uses fewer.
    pub max_delay_tranches: u32,
    pub zeroth_delay_tranche_width: u32,
    pub no_show_slots: u32,
    /// Whether checkers' approvals and VRFs are verified and recorded on chain.
    pub record_approvals: bool,
    /// For how long after a candidate's inclusion its record is kept.
    pub approval_record_blocks: BlockNumber,

    /// The reporters' stake that demands one further approval; also the least bond of a reporter.
    pub stake_per_extra_approval: Balance,
    /// For each candidate; zero for a chain that takes no reports.
    pub max_extra_approvals: u32,
    /// For how long after its inclusion a candidate can be reported.
    pub report_window_blocks: BlockNumber,
    /// How long a report has for a dispute to bear it out.
    pub report_period_blocks: BlockNumber,

    /// For how many sessions after its own a candidate can be disputed, or an offence reported.
    pub dispute_period_sessions: u32,
    /// For how long a concluded dispute takes further votes.
    pub post_conclusion_acceptance_blocks: BlockNumber,
    pub dispute_time_out_blocks: BlockNumber,
    /// For each vote in an open dispute.
    pub dispute_reward: Balance,
    /// For each vote in a concluded dispute.
    pub late_dispute_reward: Balance,

    pub slash_for_invalid_per_million: u32,
    pub slash_against_valid_per_million: u32,
    pub slash_equivocation_per_million: u32,

    pub base_fee: Balance,
    pub byte_fee: Balance,
}

impl Default for HostConfiguration {
    fn default() -> Self {
        Self {
            max_validators: 300,
            min_validator_bond: 1_000_000,
            max_code_bytes: MAX_CODE_BYTES as u32,
            max_head_bytes: 20 * 1024,
            max_pov_bytes: MAX_POV_BYTES as u32,
            max_upward_messages: 16,
            max_upward_message_bytes: 64 * 1024,
            code_upgrade_cooldown_blocks: 600,
            group_size: 5,
            shuffle_groups: true,
            group_rotation_blocks: 10,
            availability_period_blocks: 10,
            needed_approvals: 30,
            min_modulo_samples: 1,
            max_delay_tranches: 89,
            zeroth_delay_tranche_width: 0,
            no_show_slots: 3,
            record_approvals: false,
            approval_record_blocks: 600,
            stake_per_extra_approval: 1_000_000,
            max_extra_approvals: 100,
            report_window_blocks: 64,
            report_period_blocks: 600,
            dispute_period_sessions: 6,
            post_conclusion_acceptance_blocks: 100,
            dispute_time_out_blocks: 600,
            dispute_reward: 1_000,
            late_dispute_reward: 800,
            slash_for_invalid_per_million: MILLION,
            slash_against_valid_per_million: 20_000,
            slash_equivocation_per_million: 100_000,
            base_fee: 1_000,
            byte_fee: 1,
        }
    }
}

impl HostConfiguration {
    /// Names the first field that is out of range.
    pub fn validate(&self) -> Result<(), InvalidSetting> {
        macro_rules! check {
            ($($field:ident in $range:expr,)+) => { $(within(stringify!($field), self.$field, $range)?;)+ };
        }
        check! {
            max_validators in 1..=MAX_VALIDATORS,
            min_validator_bond in 1..=Balance::MAX,
            max_code_bytes in 1..=MAX_CODE_BYTES as u32,
            max_head_bytes in 1..=MAX_HEAD_BYTES as u32,
            max_pov_bytes in 1..=MAX_POV_BYTES as u32,
            max_upward_messages in 0..=1024,
            max_upward_message_bytes in 0..=1024 * 1024,
            code_upgrade_cooldown_blocks in 1..=BlockNumber::MAX,
            group_size in 1..=MAX_VALIDATORS,
            availability_period_blocks in 1..=BlockNumber::MAX,
            needed_approvals in 1..=MAX_VALIDATORS,
            min_modulo_samples in 1..=MAX_MODULO_SAMPLES,
            max_delay_tranches in 1..=1024,
            zeroth_delay_tranche_width in 0..=1024,
            no_show_slots in 1..=1024,
            approval_record_blocks in 1..=100_000,
            stake_per_extra_approval in 1..=Balance::MAX,
            max_extra_approvals in 0..=MAX_VALIDATORS,
            report_window_blocks in 1..=512,
            report_period_blocks in 8..=100_000,
            dispute_period_sessions in 1..=1024,
            dispute_time_out_blocks in 1..=BlockNumber::MAX,
            late_dispute_reward in 0..=self.dispute_reward,
            slash_for_invalid_per_million in 0..=MILLION,
            slash_against_valid_per_million in 0..=MILLION,
            slash_equivocation_per_million in 0..=MILLION,
        }
        Ok(())
    }
}
