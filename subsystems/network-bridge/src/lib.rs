//! The network-bridge subsystem.
