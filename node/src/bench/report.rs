//! The figures of a run, per block.

use super::{Load, meter::Costs, subject::Run};
use crate::cli::Report;
use serde_json::{Map, Value, json};
use std::time::Duration;

/// A validator needs room for disputes, forks and sync, so its usual load may take only this share of the machine.
const MAX_CPU_SHARE: f64 = 0.75;
const MIB: f64 = 1024.0 * 1024.0;
const LEFT_OUT: &str = "QUIC and its encryption; serving chunks and PoVs to peers; gossip repair; authoring; transactions; \
                        disputes; and a real parachain's execution, since the sample one mostly hashes its PoV";

pub(super) fn report(load: &Load, run: &Run, floor: &Costs) -> Report {
    let blocks = f64::from(load.blocks);
    let per_block = |time: &Duration| (time.as_secs_f64() * 1e4 / blocks).round() / 10.0;
    let (cpu_ms, floor_ms) = (per_block(&run.costs.values().sum()), per_block(&floor.values().sum()));
    let machine_ms = std::thread::available_parallelism().map_or(1, usize::from) as f64 * load.slot_ms as f64;
    let keeps_up =
        cpu_ms <= machine_ms * MAX_CPU_SHARE && run.duties.iter().all(|(_, due, done)| done >= due);
    let (mib_in, mib_out) = (run.bytes_in as f64 / blocks / MIB, run.bytes_out as f64 / blocks / MIB);

    let rows = |costs: &Costs| {
        let mut rows: Vec<_> =
            costs.iter().map(|(name, time)| (name, per_block(time))).filter(|(_, ms)| *ms > 0.0).collect();
        rows.sort_by(|a, b| b.1.total_cmp(&a.1));
        rows.into_iter().map(|(name, ms)| format!("  {name:<28}{ms:>9.1}")).collect::<Vec<_>>()
    };
    let mut lines = vec![format!("{:<30}{cpu_ms:>9.1}", "CPU ms per block")];
    lines.extend(rows(&run.costs));
    lines.push(format!(
        "{:<30}{floor_ms:>9.1}   the node takes {:.2} times this",
        "Floor, ms per block",
        cpu_ms / floor_ms
    ));
    lines.extend(rows(floor));
    lines.push(format!(
        "Per block: {mib_in:.1} MiB in, {mib_out:.1} MiB out, {:.0} gossip messages, {:.1} candidates executed",
        run.messages / blocks,
        run.validations / blocks
    ));
    lines.push(format!("Peak memory: {:.0} MiB", run.memory_bytes as f64 / MIB));
    lines.extend(run.duties.iter().map(|(duty, due, done)| format!("  {duty:<28}{done:>9} of {due}")));
    let verdict = if keeps_up { "keeps up" } else { "does NOT keep up" };
    lines.push(format!("This machine {verdict}, at {:.0}% of its CPU.", 100.0 * cpu_ms / machine_ms));
    lines.push(format!("Left out: {LEFT_OUT}."));

    let by_name = |costs: &Costs| {
        costs.iter().map(|(name, time)| (name.clone(), json!(per_block(time)))).collect::<Map<_, _>>()
    };
    let duties: Vec<Value> = run
        .duties
        .iter()
        .map(|(duty, due, done)| json!({ "duty": duty, "due": due, "done": done }))
        .collect();
    let json = json!({
        "keeps_up": keeps_up,
        "cpu_ms_per_block": cpu_ms,
        "subsystems": by_name(&run.costs),
        "floor_ms_per_block": floor_ms,
        "floor": by_name(floor),
        "bytes_in_per_block": run.bytes_in / u64::from(load.blocks),
        "bytes_out_per_block": run.bytes_out / u64::from(load.blocks),
        "gossip_messages_per_block": (run.messages / blocks).round() as u64,
        "peak_memory_bytes": run.memory_bytes,
        "duties": duties,
        "left_out": LEFT_OUT,
    });
    Report { json, text: Some(lines.join("\n") + "\n"), holds: keeps_up }
}
