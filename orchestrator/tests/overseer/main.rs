//! The overseer, with probes in place of subsystems.

mod batches;
mod changes;
mod probe;
mod queues;
mod signals;
mod supervision;
