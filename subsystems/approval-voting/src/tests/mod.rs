mod actor;
mod escalation;
mod ledger;
mod tranches;
