//! The sync subsystem.
