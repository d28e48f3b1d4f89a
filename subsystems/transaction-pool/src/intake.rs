//! New transactions on their way through the runtime into the pool.

use crate::TransactionPool;
use actix::Context;
use baton_messages::{PeerFault, PeerId, Reply};
use baton_orchestrator::Detach;
use baton_primitives::{
    Extrinsic, Hash,
    runtime::{MAX_BLOCK_BYTES, RuntimeError, TransactionSource},
};
use std::collections::{BTreeMap, VecDeque};

const MAX_RUNNING: usize = 8;
const MAX_QUEUED: usize = 8192;
const MAX_QUEUED_BYTES: usize = 24 * 1024 * 1024;
/// All peers together may fill three quarters of the queue, which leaves room for our own clients.
const PEER_QUARTERS: usize = 3;
const MAX_QUEUED_PER_PEER: usize = 2048;

enum Origin {
    Client(Reply<Result<Hash, String>>),
    Peer(PeerId),
}

/// One line for our clients (`None`) and one for each peer, served in turn, so that a flood delays only its sender.
#[derive(Default)]
pub(crate) struct Intake {
    lines: BTreeMap<Option<PeerId>, VecDeque<(Hash, Extrinsic, Origin)>>,
    turns: VecDeque<Option<PeerId>>,
    queued: usize,
    bytes: usize,
    running: usize,
}

impl Intake {
    fn has_room(&self, transaction: &Extrinsic, quarters: usize) -> bool {
        self.queued < MAX_QUEUED / 4 * quarters
            && self.bytes + transaction.0.len() <= MAX_QUEUED_BYTES / 4 * quarters
    }

    fn push(&mut self, from: Option<PeerId>, item: (Hash, Extrinsic, Origin)) {
        self.queued += 1;
        self.bytes += item.1.0.len();
        let line = self.lines.entry(from).or_default();
        self.turns.extend(line.is_empty().then_some(from));
        line.push_back(item);
    }

    fn pop(&mut self) -> Option<(Hash, Extrinsic, Origin)> {
        let from = self.turns.pop_front()?;
        let line = self.lines.get_mut(&from)?;
        let item = line.pop_front()?;
        if line.is_empty() {
            self.lines.remove(&from);
        } else {
            self.turns.push_back(from);
        }
        self.queued -= 1;
        self.bytes -= item.1.0.len();
        Some(item)
    }
}

impl TransactionPool {
    pub(crate) fn on_submit(&mut self, transaction: Extrinsic, reply: Reply<Result<Hash, String>>) {
        let bytes = transaction.0.len();
        if bytes > MAX_BLOCK_BYTES {
            reply.send(Err(format!("it has {bytes} bytes, and a block holds {MAX_BLOCK_BYTES}")));
        } else if !self.intake.has_room(&transaction, 4) {
            reply.send(Err("too many transactions wait to be checked; try again".into()));
        } else {
            self.intake.push(None, (transaction.hash(), transaction, Origin::Client(reply)));
        }
    }

    pub(crate) fn on_transactions(&mut self, peer: PeerId, transactions: Vec<Extrinsic>) {
        for transaction in transactions.into_iter().take(MAX_QUEUED) {
            let line = self.intake.lines.get(&Some(peer)).map_or(0, VecDeque::len);
            if line >= MAX_QUEUED_PER_PEER || !self.intake.has_room(&transaction, PEER_QUARTERS) {
                break;
            }
            let hash = transaction.hash();
            if self.pool.get(&hash).is_none() && !self.seen.contains(&hash) {
                self.seen.insert(hash);
                self.intake.push(Some(peer), (hash, transaction, Origin::Peer(peer)));
            }
        }
    }

    pub(crate) fn validate_next(&mut self, ctx: &mut Context<Self>) {
        while self.intake.running < MAX_RUNNING
            && let Some(at) = self.best
            && let Some((hash, transaction, origin)) = self.intake.pop()
        {
            self.intake.running += 1;
            ctx.detach(
                self.validate(at, TransactionSource::External, transaction.clone()),
                move |actor, validity, ctx| {
                    actor.intake.running -= 1;
                    let from = if let Origin::Peer(peer) = origin { Some(peer) } else { None };
                    if let (Some(peer), Err(RuntimeError::Rejected(_))) = (from, &validity) {
                        // The peer's best block may differ from ours.
                        actor.buses.network.report(peer, PeerFault::benign("invalid_transaction"));
                    }
                    let admitted = match validity {
                        Ok(validity) => actor
                            .admit(hash, transaction, validity, at, from, ctx)
                            .map_err(|it| it.to_string()),
                        Err(RuntimeError::Rejected(reason)) => Err(reason),
                        Err(error) => Err(format!("this node cannot check it now: {error}")),
                    };
                    actor.metrics.refused.inc_by(admitted.is_err().into());
                    if let Origin::Client(reply) = origin {
                        reply.send(admitted.map(|()| hash));
                    }
                    actor.validate_next(ctx);
                },
            );
        }
    }
}
