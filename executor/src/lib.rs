//! Wasm execution of parachain code and relay runtimes.
