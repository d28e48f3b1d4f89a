//! The collator subsystem.
