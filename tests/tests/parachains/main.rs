//! Approvals, disputes, offences and changes of the validator set, across simulated networks.
//!
//! `BATON_SEED` replays the tests from another seed. What needs real worker processes, a damaged artifact and the
//! limits on compressed input, is tested in `baton-executor`.

mod approvals;
mod disputes;
mod extra_checkers;
mod faults;
mod offences;
mod recovery;
mod set_changes;
mod support;
