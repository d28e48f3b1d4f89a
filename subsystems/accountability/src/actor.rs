use crate::{archive::Archive, conflict};
use actix::{Actor, Context, Handler};
use baton_messages::{
    AccountabilityMessage, Audience, NetworkMessage, PeerFault, PeerId, Received, Recipient, Signal,
    Testimony, Voters,
    wire::{Conflict, GetJustification, Notice},
};
use baton_orchestrator::{Alarm, Detach, Edges, Sender, Work};
use baton_primitives::crypto::{KeyType, ed25519};
use baton_store::{Blocks, DiskError, Table};
use prometheus::IntGauge;
use rand::seq::IteratorRandom;
use rand_chacha::ChaCha20Rng;
use std::{collections::BTreeSet, sync::Arc, time::Duration};

const CONFLICT: Table<(), Conflict> = Table::new("accountability/conflict");
/// For claims, and again for proofs, which wait for no peer.
const MAX_INQUIRIES: usize = 8;
const SLOTS_PER_REPEAT: u32 = 4;

/// The buses that this subsystem sends on.
pub struct Buses {
    pub network: Sender<NetworkMessage>,
}

pub struct Accountability {
    slot_duration: Duration,
    buses: Buses,
    edges: Edges,
    archive: Archive,
    voters: Option<Arc<Voters>>,
    conflict: Option<Box<Conflict>>,
    /// Peers whose claim of another finalized fork is being looked into, each with whether it sent a proof.
    inquiries: BTreeSet<(PeerId, bool)>,
    /// Peers whose claim found no place since the last draw.
    passed_over: BTreeSet<PeerId>,
    draw: Alarm<Self>,
    rng: ChaCha20Rng,
    repeat: Alarm<Self>,
    alert: IntGauge,
    kept_rounds: IntGauge,
}

impl Accountability {
    /// Keeps the votes of the latest `window_rounds` rounds.
    pub fn new(window_rounds: u32, slot_duration: Duration, buses: Buses, edges: &Edges) -> Self {
        Self {
            slot_duration,
            buses,
            edges: edges.clone(),
            archive: Archive::new(edges.disk.db.clone(), window_rounds as usize),
            voters: None,
            conflict: None,
            inquiries: BTreeSet::new(),
            passed_over: BTreeSet::new(),
            draw: Alarm::new(&edges.clock, Self::draw),
            rng: edges.rng(),
            repeat: Alarm::new(&edges.clock, Self::warn_peers),
            alert: edges.metrics.gauge(
                "baton_conflicting_finality",
                "Whether two conflicting blocks are known to be finalized",
            ),
            kept_rounds: edges
                .metrics
                .gauge("baton_grandpa_kept_rounds", "Rounds whose votes are kept for an audit"),
        }
    }

    fn raise(&mut self, conflict: Conflict, ctx: &mut Context<Self>) {
        let (lower, higher) = (conflict.lower.target, conflict.higher.target);
        self.edges.record.halt(&format!(
            "the conflicting blocks {lower} and {higher} are both finalized; run `baton audit`"
        ));
        self.alert.set(1);
        self.conflict = Some(Box::new(conflict));
        self.warn_peers(ctx);
    }

    fn warn_peers(&mut self, ctx: &mut Context<Self>) {
        let Some(conflict) = self.conflict.clone() else { return };
        self.buses.network.send(NetworkMessage::Notify(Audience::Everyone, Notice::Conflict(conflict)));
        self.repeat.ring_within(self.slot_duration * SLOTS_PER_REPEAT, ctx);
    }

    fn has_place(&self, is_proof: bool) -> bool {
        self.inquiries.iter().filter(|(_, sent)| *sent == is_proof).count() < MAX_INQUIRIES
    }

    /// Silent peers can hold every place. So once a slot, one authority and one guest are asked without one.
    fn draw(&mut self, ctx: &mut Context<Self>) {
        let claimants = std::mem::take(&mut self.passed_over);
        let peers = self.buses.network.ask(self.slot_duration, NetworkMessage::Peers);
        ctx.detach(peers, move |actor, peers, ctx| {
            let peers = peers.unwrap_or_default();
            for of_authorities in [true, false] {
                let class = peers.iter().filter(|it| it.authority.is_some() == of_authorities);
                if let Some(drawn) = class.filter(|it| claimants.contains(&it.peer)).choose(&mut actor.rng) {
                    actor.inquire(drawn.peer, None, ctx);
                }
            }
        });
    }

    /// Checks what `peer` sent, or else what it has as its last justification.
    fn inquire(&mut self, peer: PeerId, sent: Option<Conflict>, ctx: &mut Context<Self>) {
        let voters = self
            .voters
            .clone()
            .filter(|voters| sent.as_ref().is_none_or(|conflict| conflict.set == voters.id));
        let Some(voters) = voters.filter(|_| self.conflict.is_none()) else { return };
        let inquiry = (peer, sent.is_some());
        if !self.inquiries.insert(inquiry) {
            return;
        }
        let (network, compute, blocks) =
            (self.buses.network.clone(), self.edges.compute.clone(), Blocks::new(&self.edges.disk));
        let patience = self.slot_duration * SLOTS_PER_REPEAT;
        let proved = async move {
            let theirs = match sent {
                Some(_) => None,
                None => {
                    network
                        .request(Recipient::Peer(peer), GetJustification { set: voters.id }, patience)
                        .await
                        .ok()?
                        .1
                }
            };
            let check = move || {
                let conflict = sent.or_else(|| conflict::against_ours(theirs?, &voters, &blocks).ok()?)?;
                Some((conflict::holds(&conflict, &voters), conflict))
            };
            let (holds, conflict) = compute.run(Work::Signatures, check).await.ok()??;
            if !holds {
                network.report(peer, PeerFault::malicious("bad_conflict_proof"));
            }
            holds.then_some(conflict)
        };
        ctx.detach(proved, move |actor, conflict, ctx| {
            actor.inquiries.remove(&inquiry);
            if let Some(conflict) = conflict.filter(|_| actor.conflict.is_none()) {
                let db = &actor.edges.disk.db;
                if let Err(error) = CONFLICT.write(&**db, &(), &conflict).and_then(|()| db.flush()) {
                    actor.edges.fatal.raise(error);
                }
                actor.raise(conflict, ctx);
            }
        });
    }

    fn dispatch(&mut self, message: AccountabilityMessage, ctx: &mut Context<Self>) -> Result<(), DiskError> {
        match message {
            AccountabilityMessage::Votes(votes) => {
                self.archive.keep(&votes)?;
                self.kept_rounds.set(self.archive.rounds() as i64);
            }
            AccountabilityMessage::Diverged(peer) if self.has_place(false) => self.inquire(peer, None, ctx),
            AccountabilityMessage::Diverged(peer) => {
                self.passed_over.insert(peer);
                self.draw.ring_within(self.slot_duration, ctx);
            }
            AccountabilityMessage::Conflict(Received { peer, message }) if self.has_place(true) => {
                self.inquire(peer, Some(*message), ctx)
            }
            AccountabilityMessage::KnownConflict(reply) => {
                reply.send(self.conflict.clone().zip(self.voters.clone()))
            }
            AccountabilityMessage::Testify { set, round, reply } => {
                let votes = self.archive.votes((set, round))?;
                let keys = self.edges.keystore.public_keys(KeyType::GRANDPA);
                let witnesses =
                    keys.into_iter().filter_map(|key| self.edges.keystore.grandpa(&ed25519::Public(key)));
                reply.send(Testimony::sign(set, round, votes, witnesses));
            }
            _ => {}
        }
        Ok(())
    }
}

impl Actor for Accountability {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        match self.archive.load().and_then(|()| CONFLICT.get(&*self.edges.disk.db, &())) {
            Ok(Some(conflict)) => self.raise(conflict, ctx),
            Ok(None) => {}
            Err(error) => self.edges.fatal.raise(error),
        }
    }
}

impl Handler<AccountabilityMessage> for Accountability {
    type Result = ();

    fn handle(&mut self, message: AccountabilityMessage, ctx: &mut Context<Self>) {
        if let Err(error) = self.dispatch(message, ctx) {
            self.edges.fatal.raise(error);
        }
    }
}

impl Handler<Signal> for Accountability {
    type Result = ();

    fn handle(&mut self, signal: Signal, _: &mut Context<Self>) {
        match signal {
            Signal::ActiveLeaves(update) => self.voters = Some(update.voters.clone()),
            Signal::BlockFinalized(update) => self.voters = Some(update.voters.clone()),
            _ => {}
        }
    }
}
