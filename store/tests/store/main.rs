//! The store, through its public interface.

mod disk;
mod overlay;
mod pruning;
mod record;
mod transfer;
