mod actor;
mod tranches;
