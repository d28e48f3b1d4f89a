//! The chain subsystem.
