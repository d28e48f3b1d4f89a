//! `baton dev`: a network of real processes on this machine.

mod plan;
mod processes;
mod view;

use crate::{
    Program,
    cli::{ConsensusArgs, Failure, MisbehaviourList, Outcome, Report, RuntimeArgs, parse_size, stop_signal},
    rpc::NodeSummary,
};
use baton_primitives::BlockNumber;
use clap::value_parser;
use plan::Plan;
use processes::Processes;
use std::{path::PathBuf, pin::pin, time::Duration};
use view::View;

/// At the end, validators get this many polls to stand on one finalized block, so that their hashes can be compared.
const POLLS_TO_AGREE: u32 = 16;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// [default: 4]
    #[arg(long, value_parser = value_parser!(u16).range(1..=128))]
    validators: Option<u16>,
    /// Sample parachains, each with a collator [default: 2 where the chain can have any]
    #[arg(long, value_parser = value_parser!(u16).range(0..=64))]
    paras: Option<u16>,
    /// With --runtime, this sets the speed of all nodes' clock [default: 2000]
    #[arg(long, value_name = "MS", value_parser = value_parser!(u64).range(100..=60_000))]
    slot_ms: Option<u64>,
    #[command(flatten)]
    runtime: RuntimeArgs,
    #[command(flatten)]
    consensus: ConsensusArgs,
    /// The size of the sample parachains' PoVs, up to 10MiB
    #[arg(long, default_value = "1KiB", value_parser = parse_size)]
    pov_size: usize,
    /// Keep the chain here, and resume it next time; without it, nothing is kept
    #[arg(long, short = 'd', value_name = "DIR")]
    base_path: Option<PathBuf>,
    /// Validator i listens on P+10i (QUIC), P+10i+1 (metrics) and P+10i+2 (RPC); collators follow
    #[arg(long, value_name = "P", default_value_t = 30400, value_parser = value_parser!(u16).range(1..))]
    base_port: u16,
    /// Stop once every running honest validator has finalized this block
    #[arg(long, value_name = "N")]
    until_finalized: Option<BlockNumber>,
    /// Stop once every running honest validator has a best block this high
    #[arg(long, value_name = "N", conflicts_with = "until_finalized")]
    until_best: Option<BlockNumber>,
    /// Make validators break the protocol, such as 5,6=back-invalid; may be repeated
    #[arg(long, value_name = "INDICES=KIND")]
    misbehave: Vec<MisbehaviourList>,
}

impl Args {
    pub(crate) fn execute(self, program: &Program, json: bool, log: Option<String>) -> Outcome {
        let plan = Plan::prepare(&self, program, log)?;
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Failure::invalid)?;
        runtime.block_on(async {
            let mut processes = Processes::start(&plan)?;
            let watched = self.watch(&plan, &mut processes, View::new(&plan, json)).await;
            processes.stop().await;
            Ok(Report::with_text(view::summary(&plan, &watched?), String::new()))
        })
    }

    /// Returns what each validator last said.
    async fn watch(
        &self,
        plan: &Plan,
        processes: &mut Processes,
        mut view: View,
    ) -> Result<Vec<NodeSummary>, Failure> {
        let mut stop = pin!(stop_signal());
        let pause = (plan.slot_duration / 4).min(Duration::from_secs(1));
        let mut last = vec![NodeSummary::default(); plan.validators];
        let mut polls_left = POLLS_TO_AGREE;
        loop {
            let answers = processes.poll().await?;
            view.show(plan, &answers);
            for (last, answer) in last.iter_mut().zip(&answers) {
                answer.iter().for_each(|answer| last.clone_from(answer));
            }
            let honest: Vec<_> = (0..plan.validators).filter(|index| plan.is_honest(*index)).collect();
            let judges = if honest.is_empty() { (0..plan.validators).collect() } else { honest };
            let heights: Vec<_> = judges
                .into_iter()
                .filter(|index| processes.is_alive(*index))
                .map(|index| if self.until_best.is_some() { last[index].best } else { last[index].finalized })
                .collect();
            if self
                .until_finalized
                .or(self.until_best)
                .is_some_and(|goal| heights.iter().min().is_some_and(|lowest| *lowest >= goal))
            {
                polls_left -= 1;
                if polls_left == 0 || heights.iter().min() == heights.iter().max() {
                    return Ok(last);
                }
            }
            if tokio::time::timeout(pause, stop.as_mut()).await.is_ok() {
                return Ok(last);
            }
        }
    }
}
