//! The log of signals that all subsystems read.
//!
//! One shared log is what orders signals and messages: a signal that a sender has seen is already in the log,
//! and a receiver reads the log after it takes a message and before it handles it.

use baton_messages::{ActiveLeaves, Finalized, Signal};
use baton_primitives::Hash;
use futures::task::AtomicWaker;
use parking_lot::Mutex;
use std::{
    collections::{BTreeSet, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

/// A subsystem that falls this many signals behind loses its place, and is treated as failed.
const MAX_UNREAD: usize = 16_384;

#[derive(Default)]
struct Log {
    signals: VecDeque<Signal>,
    /// The sequence number of the first of `signals`.
    first: u64,
    readers: Vec<Reader>,
    standing: Standing,
}

struct Reader {
    /// The sequence number of its next signal; `None` while its subsystem is down.
    next: Option<u64>,
    waker: Arc<AtomicWaker>,
}

/// What the signals so far add up to, for a subsystem that starts late.
#[derive(Default)]
struct Standing {
    finalized: Option<Arc<Finalized>>,
    blocks: Vec<Arc<ActiveLeaves>>,
    leaves: BTreeSet<Hash>,
    shutting_down: bool,
}

impl Standing {
    fn note(&mut self, signal: &Signal) {
        match signal {
            Signal::ActiveLeaves(update) => {
                self.leaves.retain(|leaf| !update.deactivated.contains(leaf));
                self.leaves.extend(update.activated.then_some(update.block.id.hash));
                self.blocks.push(update.clone());
            }
            Signal::BlockFinalized(update) => {
                let discarded: BTreeSet<_> = update.discarded.iter().collect();
                self.leaves.retain(|leaf| !discarded.contains(leaf));
                self.blocks.retain(|kept| {
                    let id = kept.block.id;
                    id == update.block || (id.number > update.block.number && !discarded.contains(&id.hash))
                });
                self.finalized = Some(update.clone());
            }
            _ => self.shutting_down = true,
        }
    }

    fn replay(&self) -> VecDeque<Signal> {
        let finalized = self.finalized.iter().map(|last| {
            let voters = last.voters.clone();
            Signal::BlockFinalized(Arc::new(Finalized {
                block: last.block,
                newly_final: vec![],
                discarded: vec![],
                voters,
            }))
        });
        let blocks = self.blocks.iter().map(|update| {
            let activated = self.leaves.contains(&update.block.id.hash);
            Signal::ActiveLeaves(Arc::new(ActiveLeaves {
                activated,
                deactivated: vec![],
                ..(**update).clone()
            }))
        });
        finalized.chain(blocks).chain(self.shutting_down.then_some(Signal::Shutdown)).collect()
    }
}

#[derive(Default)]
struct Shared {
    log: Mutex<Log>,
    /// How many signals were ever sent, so that readers can poll without the lock.
    sent: AtomicU64,
}

/// Broadcasts signals. The subsystem that imports blocks holds one.
#[derive(Clone, Default)]
pub struct SignalSender(Arc<Shared>);

impl SignalSender {
    pub fn broadcast(&self, signal: Signal) {
        let mut log = self.0.log.lock();
        log.standing.note(&signal);
        let end = log.first + log.signals.len() as u64;
        let slowest = log.readers.iter().filter_map(|reader| reader.next).min().unwrap_or(end);
        while log.first < slowest || log.signals.len() >= MAX_UNREAD {
            log.signals.pop_front();
            log.first += 1;
        }
        log.signals.push_back(signal);
        self.0.sent.store(end + 1, Ordering::Release);
        log.readers.iter().for_each(|reader| reader.waker.wake());
    }

    /// Whether some subsystem is so far behind that a sender who can wait, as in a long sync, should.
    pub fn is_congested(&self) -> bool {
        let log = self.0.log.lock();
        let slowest = log.readers.iter().filter_map(|reader| reader.next).min();
        slowest.is_some_and(|next| self.0.sent.load(Ordering::Relaxed) - next > MAX_UNREAD as u64 / 4)
    }

    /// A reader that first gets a replay of where the chain stands.
    pub(crate) fn subscribe(&self, waker: Arc<AtomicWaker>) -> SignalReader {
        let mut log = self.0.log.lock();
        let next = self.0.sent.load(Ordering::Relaxed);
        let reader = Reader { next: Some(next), waker };
        let index = log.readers.iter().position(|reader| reader.next.is_none()).unwrap_or(log.readers.len());
        match log.readers.get_mut(index) {
            Some(vacant) => *vacant = reader,
            None => log.readers.push(reader),
        }
        SignalReader { shared: self.0.clone(), index, next, replay: log.standing.replay() }
    }
}

/// A reader fell so far behind that signals are lost to it.
pub(crate) struct Overrun;

pub(crate) struct SignalReader {
    shared: Arc<Shared>,
    index: usize,
    next: u64,
    replay: VecDeque<Signal>,
}

impl SignalReader {
    pub(crate) fn next(&mut self) -> Result<Option<Signal>, Overrun> {
        if let Some(signal) = self.replay.pop_front() {
            return Ok(Some(signal));
        }
        if self.next == self.shared.sent.load(Ordering::Acquire) {
            return Ok(None);
        }
        let mut log = self.shared.log.lock();
        let position = self.next.checked_sub(log.first).ok_or(Overrun)?;
        self.next += 1;
        log.readers[self.index].next = Some(self.next);
        Ok(log.signals.get(position as usize).cloned())
    }
}

impl Drop for SignalReader {
    fn drop(&mut self) {
        self.shared.log.lock().readers[self.index].next = None;
    }
}
