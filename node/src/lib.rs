//! A Polkadot-style relay-chain validator.
