//! What `baton dev` shows: a live table on a terminal, a line for each change elsewhere, and the final summary.

use super::plan::Plan;
use crate::rpc::NodeSummary;
use baton_runtime::AccountId;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use serde_json::{Value, json};
use std::io::{IsTerminal, Write};

pub(super) struct View {
    /// Redraws the table in place; `None` where the output is no terminal.
    screen: Option<ProgressBar>,
    /// Standard output is kept for the JSON.
    to_stderr: bool,
    accounts: Vec<AccountId>,
    shown: String,
}

fn accounts(plan: &Plan) -> Vec<AccountId> {
    (0..plan.validators).map(AccountId::development).collect()
}

/// The honest validator that has finalized most, whose chain speaks for the network.
fn foremost<'a>(
    plan: &Plan,
    summaries: impl Iterator<Item = Option<&'a NodeSummary>>,
) -> Option<&'a NodeSummary> {
    let validators =
        summaries.take(plan.validators).enumerate().filter_map(|(index, summary)| Some((index, summary?)));
    validators
        .max_by_key(|(index, summary)| (plan.is_honest(*index), summary.finalized))
        .map(|(_, summary)| summary)
}

fn slashed(accounts: &[AccountId], chain: &NodeSummary) -> Vec<usize> {
    (0..accounts.len()).filter(|index| chain.slashed.contains(&accounts[*index])).collect()
}

impl View {
    pub(super) fn new(plan: &Plan, to_stderr: bool) -> Self {
        let terminal =
            if to_stderr { std::io::stderr().is_terminal() } else { std::io::stdout().is_terminal() };
        let target = if to_stderr { ProgressDrawTarget::stderr() } else { ProgressDrawTarget::stdout() };
        let style = ProgressStyle::with_template("{msg}").ok().filter(|_| terminal && !target.is_hidden());
        let screen = style.map(|style| ProgressBar::with_draw_target(None, target).with_style(style));
        let view = Self { screen, to_stderr, accounts: accounts(plan), shown: String::new() };
        let (collators, slot_ms) = (plan.nodes.len() - plan.validators, plan.slot_duration.as_millis());
        view.print(&format!(
            "{} validators and {collators} collators with {slot_ms} ms slots. Ctrl-C stops them.",
            plan.validators
        ));
        view.print(&format!("Logs and data are in {}\n", plan.dir.display()));
        view
    }

    fn print(&self, line: &str) {
        // A reader that has gone away does not end the network.
        let _ = if self.to_stderr {
            writeln!(std::io::stderr(), "{line}")
        } else {
            writeln!(std::io::stdout(), "{line}")
        };
    }

    pub(super) fn show(&mut self, plan: &Plan, answers: &[Option<NodeSummary>]) {
        let chain = foremost(plan, answers.iter().map(Option::as_ref));
        match (&self.screen, chain) {
            (Some(screen), _) => screen.set_message(self.table(plan, answers, chain)),
            (None, Some(chain)) => {
                let line = self.line(plan, answers, chain);
                if line != self.shown {
                    self.print(&line);
                    self.shown = line;
                }
            }
            (None, None) => {}
        }
    }

    fn disputes(&self, chain: &NodeSummary) -> Option<String> {
        let (disputes, slashed) = (chain.disputes, slashed(&self.accounts, chain));
        (disputes.valid + disputes.invalid + chain.reverted > 0 || !slashed.is_empty()).then(|| {
            format!(
                "disputes: {} valid, {} invalid; {} blocks reverted; slashed: {slashed:?}",
                disputes.valid, disputes.invalid, chain.reverted
            )
        })
    }

    fn line(&self, plan: &Plan, answers: &[Option<NodeSummary>], chain: &NodeSummary) -> String {
        let up = answers.iter().take(plan.validators).flatten().count();
        let mut parts = vec![format!(
            "best #{}, finalized #{}, {up}/{} validators up",
            chain.best, chain.finalized, plan.validators
        )];
        parts.extend(chain.paras.iter().map(|it| {
            format!(
                "para {}: {} backed, {} available, {} approved",
                it.id, it.backed, it.included, it.approved
            )
        }));
        parts.extend(self.disputes(chain));
        parts.join(" | ")
    }

    fn table(&self, plan: &Plan, answers: &[Option<NodeSummary>], chain: Option<&NodeSummary>) -> String {
        let mut rows = vec![format!(
            "{:<15}{:>7}{:>11}{:>13}{:>10}{:>7}{:>9}",
            "node", "best", "finalized", "hash", "authored", "peers", "metrics"
        )];
        for (node, answer) in plan.nodes.iter().zip(answers) {
            let cells = answer.as_ref().map_or(format!("{:>7}{:41}", "down", ""), |it| {
                let hash = format!("{:#}", it.finalized_hash);
                format!("{:>7}{:>11}{hash:>13}{:>10}{:>7}", it.best, it.finalized, it.authored, it.peers)
            });
            let kinds: String =
                node.misbehaviours.iter().flat_map(|kind| ["  ".into(), kind.to_string()]).collect();
            rows.push(format!("{:<15}{cells}{:>9}{kinds}", node.name, format!(":{}", node.port + 1)));
        }
        if let Some(chain) = chain.filter(|chain| !chain.paras.is_empty()) {
            rows.push(format!(" \n{:<15}{:>7}{:>11}{:>13}", "para", "backed", "available", "approved"));
            rows.extend(
                chain
                    .paras
                    .iter()
                    .map(|it| format!("{:<15}{:>7}{:>11}{:>13}", it.id, it.backed, it.included, it.approved)),
            );
        }
        rows.extend(chain.and_then(|chain| self.disputes(chain)));
        rows.join("\n")
    }
}

impl Drop for View {
    fn drop(&mut self) {
        if let Some(screen) = self.screen.take() {
            screen.abandon();
            self.print("");
        }
    }
}

pub(super) fn summary(plan: &Plan, validators: &[NodeSummary]) -> Value {
    let chain = foremost(plan, validators.iter().map(Some)).cloned().unwrap_or_default();
    let honest = validators.iter().enumerate().filter(|(index, _)| plan.is_honest(*index));
    let each = validators.iter().enumerate().map(|(index, it)| {
        json!({ "index": index, "best": it.best, "finalized": it.finalized, "finalized_hash": it.finalized_hash, "authored": it.authored })
    });
    json!({
        "validators": each.collect::<Vec<_>>(),
        "paras": chain.paras,
        "disputes": chain.disputes,
        "reverted": honest.map(|(_, it)| it.reverted).max().unwrap_or(chain.reverted),
        "slashed": slashed(&accounts(plan), &chain),
    })
}
