//! Tells the operator what the current round waits for.

use crate::GrandpaVoter;
use baton_messages::RoundOutlook;
use baton_primitives::grandpa::VoteKind;
use std::collections::BTreeSet;

impl GrandpaVoter {
    pub(crate) fn outlook(&self) -> Option<RoundOutlook> {
        let voter = self.voter.as_ref()?;
        let has_prevotes = voter.current.participation(VoteKind::Prevote) >= voter.voters.threshold();
        let step = if has_prevotes { VoteKind::Precommit } else { VoteKind::Prevote };
        let heard: BTreeSet<_> = voter.current.participants(step).collect();
        let voters = voter.voters.voters().iter().map(|(key, _)| *key);
        Some(RoundOutlook {
            set: voter.set,
            round: voter.number,
            step,
            begun: !heard.is_empty() || has_prevotes,
            silent: voters.filter(|key| !heard.contains(key)).collect(),
            holdup: self.search.holdup,
        })
    }
}
