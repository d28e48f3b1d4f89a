//! The candidate-backing subsystem.
