//! Runs runtime calls for other subsystems, on the compute pool and against stored state.
//!
//! Sessions can differ between forks, so a block shares its parent's session rather than one cached by index.

mod actor;
mod calls;

pub use actor::RuntimeApi;
