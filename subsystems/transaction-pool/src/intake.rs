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

#[derive(Default)]
struct Line {
    waiting: VecDeque<(Hash, Extrinsic, Origin)>,
    bytes: usize,
}

impl Line {
    /// How much of the queue it takes, by number or by size, in bytes.
    fn share(&self) -> usize {
        self.bytes.max(self.waiting.len() * (MAX_QUEUED_BYTES / MAX_QUEUED))
    }
}

/// One line for our clients (`None`) and one for each peer, served in turn, so that a flood delays only its sender.
#[derive(Default)]
pub(crate) struct Intake {
    lines: BTreeMap<Option<PeerId>, Line>,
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

    /// Drops the latest transaction of the peer with the largest share, if that is more than `peer`'s would be with
    /// `bytes` more.
    fn shed_for(&mut self, peer: PeerId, bytes: usize) -> Option<Hash> {
        let wanted = self.lines.get(&Some(peer)).map_or(0, Line::share) + bytes;
        let of_peers = self.lines.iter_mut().filter(|(from, _)| from.is_some_and(|from| from != peer));
        let (&from, line) = of_peers.max_by_key(|(_, line)| line.share())?;
        let is_larger = line.share() > wanted + MAX_QUEUED_BYTES / MAX_QUEUED;
        let (hash, transaction, _) = line.waiting.pop_back_if(|_| is_larger)?;
        if !self.note_removal(from, &transaction) {
            self.turns.retain(|turn| *turn != from);
        }
        Some(hash)
    }

    /// Returns whether the line goes on.
    fn note_removal(&mut self, from: Option<PeerId>, transaction: &Extrinsic) -> bool {
        self.queued -= 1;
        self.bytes -= transaction.0.len();
        let Some(line) = self.lines.get_mut(&from).filter(|line| !line.waiting.is_empty()) else {
            self.lines.remove(&from);
            return false;
        };
        line.bytes -= transaction.0.len();
        true
    }

    fn push(&mut self, from: Option<PeerId>, item: (Hash, Extrinsic, Origin)) {
        let line = self.lines.entry(from).or_default();
        self.queued += 1;
        self.bytes += item.1.0.len();
        line.bytes += item.1.0.len();
        self.turns.extend(line.waiting.is_empty().then_some(from));
        line.waiting.push_back(item);
    }

    fn pop(&mut self) -> Option<(Hash, Extrinsic, Origin)> {
        let from = self.turns.pop_front()?;
        let item = self.lines.get_mut(&from)?.waiting.pop_front()?;
        if self.note_removal(from, &item.1) {
            self.turns.push_back(from);
        }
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
            let hash = transaction.hash();
            if self.pool.get(&hash).is_some() || self.seen.contains(&hash) {
                continue;
            }
            if self.intake.lines.get(&Some(peer)).is_some_and(|it| it.waiting.len() >= MAX_QUEUED_PER_PEER) {
                return;
            }
            while !self.intake.has_room(&transaction, PEER_QUARTERS) {
                let Some(dropped) = self.intake.shed_for(peer, transaction.0.len()) else { return };
                // Or a stranger could be first with an honest transaction, and have it dropped.
                self.seen.remove(&dropped);
            }
            self.seen.insert(hash);
            self.intake.push(Some(peer), (hash, transaction, Origin::Peer(peer)));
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
