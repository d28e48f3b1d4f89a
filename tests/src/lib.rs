//! Whole networks: real processes and simulated ones.
