//! The approval-voting subsystem.
