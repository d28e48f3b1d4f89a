//! A small token parachain in WAT, and its collator.
