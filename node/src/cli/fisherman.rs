//! The flags of `baton run` that make a node report bad candidates.

use super::{Failure, input::text_argument};
use baton_fisherman::Config;
use baton_primitives::{ParaId, crypto::sr25519::Pair};
use zeroize::Zeroizing;

#[derive(clap::Args)]
#[group(id = "reporting")]
pub(super) struct Args {
    /// Check the candidates of all paras, and stake the bond of --reporter-key on reports of invalid ones
    #[arg(long, requires = "reporter_key", conflicts_with_all = ["validator", "dev_validator"])]
    fisherman: bool,
    /// The secret URI of a bonded account, or @file with it; a collator with one reports its own para's candidates
    #[arg(long, value_name = "URI")]
    reporter_key: Option<String>,
    /// Also report candidates whose data cannot be recovered; if this node's links are to blame, that costs the bond
    #[arg(long, requires = "reporter_key")]
    report_unavailable: bool,
}

impl Args {
    pub(super) fn config(&self, collating: Option<ParaId>) -> Result<Option<Config>, Failure> {
        let Some(key) = &self.reporter_key else { return Ok(None) };
        if !self.fisherman && collating.is_none() {
            return Err(Failure::with("--reporter-key", "it needs --fisherman or --collate"));
        }
        let uri = Zeroizing::new(text_argument(key)?);
        let uri = uri.trim().parse().map_err(|error| Failure::with("--reporter-key", error))?;
        let mut config = Config::new(Pair::from_uri(&uri));
        (config.para, config.report_unavailable) =
            (collating.filter(|_| !self.fisherman), self.report_unavailable);
        Ok(Some(config))
    }
}
