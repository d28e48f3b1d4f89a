//! Changes to nodes that several tests share.

use crate::support::Switch;
use baton::{
    Changes, Verdict, actix,
    messages::{
        ApprovalMessage, AvailabilityStoreMessage, BlockContext, ChainMessage, GrandpaMessage, Reply,
        RuntimeApiMessage,
    },
    primitives::Hash,
};

/// The node's voter votes for nothing new, while approval checking goes on.
pub(crate) fn hold_finality(switch: &Switch) -> Changes {
    let switch = switch.clone();
    Changes::new().intercept_from::<GrandpaMessage, ApprovalMessage, _>(move |_| {
        let switch = switch.clone();
        move |message| match message {
            ApprovalMessage::ApprovedPrefix { reply, .. } if switch.is_on() => {
                reply.send(0);
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    })
}

/// The validator hands the others their chunks, so candidates become available. Requests for its own chunk, or for
/// the whole data, are left open.
pub(crate) fn hang_on_recovery(validator: usize, switch: &Switch) -> Changes {
    let switch = switch.clone();
    Changes::new().intercept(move |_| {
        let (switch, mut open) = (switch.clone(), Vec::new());
        move |message| {
            let is_recovery = match &message {
                AvailabilityStoreMessage::ChunkRequest(it) => it.request.validator.get() == validator,
                other => matches!(other, AvailabilityStoreMessage::DataRequest(_)),
            };
            if !(is_recovery && switch.is_on()) {
                return Verdict::Pass(message);
            }
            open.push(message);
            Verdict::Drop
        }
    })
}

/// Edits what the node's subsystems are told about each new block.
pub(crate) fn edit_signals(edit: fn(&mut BlockContext)) -> Changes {
    Changes::new().intercept_from::<ChainMessage, RuntimeApiMessage, _>(move |_| {
        move |message| {
            let RuntimeApiMessage::Context { at, reply } = message else { return Verdict::Pass(message) };
            let (intercepted, answer) = Reply::channel();
            let question = RuntimeApiMessage::Context { at, reply: intercepted };
            actix::spawn(async move {
                if let Ok(mut context) = answer.await {
                    context.iter_mut().for_each(edit);
                    reply.send(context);
                }
            });
            Verdict::Pass(question)
        }
    })
}

/// The runtime answers nothing about `block`, as when its state is pruned.
pub(crate) fn pruned(block: Hash) -> Changes {
    use RuntimeApiMessage::{CheckOutputs, Context, Disputes, ValidationInputs};
    Changes::new().intercept(move |_| {
        move |message| match message {
            Context { at, .. }
            | Disputes { at, .. }
            | ValidationInputs { relay_parent: at, .. }
            | CheckOutputs { relay_parent: at, .. }
                if at == block =>
            {
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    })
}
