mod actor;
mod escalation;
mod tranches;
