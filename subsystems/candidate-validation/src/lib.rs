//! The candidate-validation subsystem.
