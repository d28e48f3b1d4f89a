//! The availability-distribution subsystem.
