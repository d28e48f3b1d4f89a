//! The dispute-coordinator subsystem.
