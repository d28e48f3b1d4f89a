//! The grandpa-voter subsystem.
