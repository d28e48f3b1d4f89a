//! Whole networks, simulated and of real processes. This crate depends only on `baton`, as a user's would.
