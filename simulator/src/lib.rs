//! Virtual time, network and disk, faults and invariant checks.
