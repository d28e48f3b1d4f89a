//! The changes inside a faulty validator's node, and the orders that switch them.

use super::{Spells, Stage};
use crate::{
    Adversary, Move,
    edges::{Sighting, Wiretap},
};
use baton_erasure::Coder;
use baton_messages::{
    ApprovalMessage, AuthorMessage, BackingMessage, Bus, ChainMessage, GrandpaMessage, NetworkMessage,
    PoolMessage, ValidationMessage, Validity,
    wire::{ApprovalGossip, Gossip},
};
use baton_misbehaviour::Misbehaviour;
use baton_orchestrator::{Changes, Verdict};
use baton_store::Refusal;
use parking_lot::Mutex;
use std::sync::Arc;

#[derive(Clone, Copy, Default)]
struct Switches {
    backs_forgeries: bool,
    censors: bool,
    /// It keeps its slots for a private fork.
    skips_slots: bool,
    shows_no_approvals: bool,
}

#[derive(Clone, Default)]
pub(super) struct Orders(Arc<Mutex<Switches>>);

impl Orders {
    pub(super) fn set(&self, spells: &Spells, backs_forgeries: bool) {
        *self.0.lock() = Switches {
            backs_forgeries,
            censors: spells.get(Move::Censor).is_some(),
            skips_slots: spells.get(Move::PrivateFork).is_some_and(|spell| spell.form(0, 2) == 0),
            shows_no_approvals: spells.get(Move::NoShow).is_some(),
        };
    }

    /// Shows `edit` each `M` out of `From`, and drops those for which it says false.
    fn filter<From: Bus, M: Bus>(
        &self,
        edit: impl Fn(Switches, &mut M) -> bool + Clone + Send + Sync + 'static,
    ) -> Changes {
        let orders = self.clone();
        Changes::new().intercept_from::<From, M, _>(move |_| {
            let (orders, edit) = (orders.clone(), edit.clone());
            move |mut message| {
                if edit(*orders.0.lock(), &mut message) { Verdict::Pass(message) } else { Verdict::Drop }
            }
        })
    }
}

pub(super) fn changes(
    node: usize,
    plan: &Adversary,
    orders: &Orders,
    tap: &Wiretap,
    coder: &Coder,
) -> Changes {
    let mut changes = authoring(orders, tap.clone()).and(no_show(orders)).and(loyalty());
    if plan.makes(Move::OddVotes) || plan.makes(Move::TwoVotes) {
        changes = changes.and(leave_voting_to_the_mind());
    }
    if plan.backers().contains(&node) {
        let kind =
            if plan.makes(Move::BadErasure) { Misbehaviour::BadErasure } else { Misbehaviour::BackInvalid };
        changes =
            changes.and(kind.changes(coder)).and(orders.filter::<NetworkMessage, _>(|switches, message| {
                switches.backs_forgeries || !matches!(message, BackingMessage::Advertisement(_))
            }));
    }
    changes
}

fn authoring(orders: &Orders, tap: Wiretap) -> Changes {
    orders.filter::<AuthorMessage, _>(move |switches, message| {
        if let ChainMessage::Build { request, .. } = message {
            if switches.censors {
                (request.parachains, request.transactions) = Default::default();
            }
            tap.tell(Sighting::Building(request.clone()));
        }
        !(switches.skips_slots && matches!(message, ChainMessage::AuthoringBase { .. }))
    })
}

fn no_show(orders: &Orders) -> Changes {
    orders.filter::<ApprovalMessage, _>(|switches, message| {
        if let NetworkMessage::Publish(gossip) = message
            && switches.shows_no_approvals
        {
            gossip.retain(|item| !matches!(item, Gossip::Approval(ApprovalGossip::Approval(_))));
        }
        true
    })
}

/// It reports no offence and finds no candidate invalid, so whatever is caught was caught by an honest node.
fn loyalty() -> Changes {
    let changes = Changes::new().intercept(|_| {
        |message| match message {
            PoolMessage::ReportOffence { .. } => Verdict::Drop,
            other => Verdict::Pass(other),
        }
    });
    changes.intercept(|_| {
        |message| match message {
            ValidationMessage::Validate { reply, .. } => {
                reply.send(Validity::Valid);
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    })
}

/// The node's own votes stay inside it, and it does not hear those that the mind casts with its key.
fn leave_voting_to_the_mind() -> Changes {
    let mute = Changes::new().intercept_from::<GrandpaMessage, NetworkMessage, _>(|wiring| {
        let keystore = wiring.edges().keystore.clone();
        move |mut message| {
            if let NetworkMessage::Publish(gossip) = &mut message {
                gossip.retain(
                    |it| !matches!(it, Gossip::Vote(it) if keystore.grandpa(&it.vote.voter).is_some()),
                );
            }
            Verdict::Pass(message)
        }
    });
    mute.intercept(|wiring| {
        let keystore = wiring.edges().keystore.clone();
        move |mut message| {
            if let GrandpaMessage::Votes(votes) = &mut message {
                votes.retain(|it| keystore.grandpa(&it.message.vote.voter).is_none());
            }
            Verdict::Pass(message)
        }
    })
}

/// Restarts the nodes that have stopped signing because they saw what the mind signed with their keys.
pub(super) fn revive(stage: &Stage) {
    for &node in &stage.plan.validators {
        let may_sign = stage.network.wiring(node).map(|wiring| wiring.edges().record.may_sign());
        if let Some(Err(Refusal::Halted(_))) = may_sign {
            stage.network.crash(node);
            stage.network.start(node);
        }
    }
}
