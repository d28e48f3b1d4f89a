//! Networks of real processes, talking QUIC on loopback.

mod development;
mod faults;
mod options;
mod rpc;
mod support;
mod transactions;
