//! The availability-recovery subsystem.
