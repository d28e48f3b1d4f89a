//! The transaction-pool subsystem.
