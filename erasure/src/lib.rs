//! Erasure coding of parachain data, with Merkle proofs.
