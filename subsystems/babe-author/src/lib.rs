//! The babe-author subsystem.
