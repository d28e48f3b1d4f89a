//! Every message between subsystems and between nodes.
