//! The availability-store subsystem.
