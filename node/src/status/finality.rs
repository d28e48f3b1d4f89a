//! Finds out what finality waits for.

use super::{AwaitedCandidate, Wait};
use baton_messages::{ApprovalMessage, GrandpaMessage, Holdup, RuntimeApiMessage, UnapprovedCandidate};
use baton_orchestrator::Wiring;
use baton_primitives::{BlockId, BlockNumber, grandpa::VoteKind, text::to_hex};
use std::time::Duration;

/// Finality that is further behind than this lags.
pub(super) const USUAL_LAG_BLOCKS: BlockNumber = 5;

pub(super) async fn waits(wiring: &Wiring, patience: Duration) -> Vec<Wait> {
    let Ok(Some(round)) = wiring.sender().ask(patience, GrandpaMessage::Outlook).await else {
        return Vec::new();
    };
    let mut waits = Vec::new();
    match round.holdup {
        Some(Holdup::Unapproved(BlockId { hash: block, number })) => {
            let answer = wiring.sender().ask(patience, |reply| ApprovalMessage::Unapproved { block, reply });
            let candidates = answer.await.unwrap_or_default().into_iter().map(awaited).collect();
            waits.push(Wait::Approval { number, block, candidates });
        }
        Some(Holdup::Disputed(BlockId { hash: block, number })) => {
            let answer =
                wiring.sender().ask(patience, |reply| RuntimeApiMessage::Context { at: block, reply });
            let included = answer.await.ok().and_then(Result::ok).unwrap_or_default().included;
            let candidates = included.iter().map(|placed| to_hex(placed.receipt.hash().0)).collect();
            waits.push(Wait::Dispute { number, block, candidates });
        }
        _ => {}
    }
    // While there is nothing to vote for, silence is no fault.
    if !round.silent.is_empty() && (round.begun || waits.is_empty()) {
        waits.push(Wait::Votes {
            set: round.set.0,
            round: round.round.0,
            step: if round.step == VoteKind::Prevote { "prevote" } else { "precommit" }.into(),
            voters: round.silent.iter().map(|voter| to_hex(voter.0)).collect(),
        });
    }
    waits
}

fn awaited(unapproved: UnapprovedCandidate) -> AwaitedCandidate {
    AwaitedCandidate {
        candidate: to_hex(unapproved.candidate.0),
        para: unapproved.para.0,
        approvals: unapproved.approvals,
        needed: unapproved.needed,
        silent_checkers: unapproved.silent.iter().map(|checker| checker.0).collect(),
    }
}
