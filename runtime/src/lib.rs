//! The built-in relay runtime.
