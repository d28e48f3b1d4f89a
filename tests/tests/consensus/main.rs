//! The overseer, consensus and resources under faults, and the simulator that replays them.

mod accountability;
mod adversary;
mod authoring;
mod checks;
mod disks;
mod duplicates;
mod engines;
mod examples;
mod finality;
mod long_stall;
mod overseer;
mod peers;
mod regressions;
mod scenario_files;
mod set_changes;
mod signing;
mod support;
mod swapping;
mod warp;
