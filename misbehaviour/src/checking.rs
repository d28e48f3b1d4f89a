//! Validators that fail in their duties as checkers and as holders of data.

use baton_messages::{
    ApprovalMessage, AvailabilityStoreMessage, NetworkMessage, Purpose, ValidationMessage, Validity,
    wire::{ApprovalGossip, Gossip},
};
use baton_orchestrator::{Changes, Verdict};

pub(crate) fn no_show() -> Changes {
    Changes::new().intercept_from::<ApprovalMessage, NetworkMessage, _>(|_| {
        |mut message| {
            if let NetworkMessage::Publish(gossip) = &mut message {
                gossip.retain(|item| !matches!(item, Gossip::Approval(ApprovalGossip::Approval(_))));
            }
            Verdict::Pass(message)
        }
    })
}

pub(crate) fn withhold_chunks() -> Changes {
    Changes::new().intercept(|_| {
        |message| match message {
            AvailabilityStoreMessage::ChunkRequest(_) | AvailabilityStoreMessage::DataRequest(_) => {
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    })
}

pub(crate) fn dispute_valid() -> Changes {
    Changes::new().intercept(|_| {
        |message| match message {
            ValidationMessage::Validate { purpose: Purpose::Approval | Purpose::Dispute, reply, .. } => {
                reply.send(Validity::Invalid("this validator disputes everything".into()));
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    })
}
