//! The simulated edges.

mod disk;
mod machine;
mod trace;
mod wires;
mod wiretap;

pub use disk::{DiskFault, DiskSnapshot, SimDisk};
pub(crate) use machine::{Knobs, SimMachine};
pub(crate) use trace::{Step, Trace};
pub(crate) use wires::Wires;
pub(crate) use wiretap::{Question, Sighting, Utterance, Wiretap};
