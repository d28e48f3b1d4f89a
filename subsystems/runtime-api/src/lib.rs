//! The runtime-api subsystem.
