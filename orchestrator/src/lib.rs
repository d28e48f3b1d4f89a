//! The overseer: buses, signals, supervision, replace and intercept.
