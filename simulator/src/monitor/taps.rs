//! How the monitor listens to a node: an extra reader of its signals, and interceptors that change nothing.

use super::{BlockRecord, Invariant, Monitor, Observations};
use actix::{Actor, Context, Handler};
use baton_messages::{
    AvailabilityStoreMessage, Bus, ChainMessage, NetworkMessage, Overflow, RelayBlock, Severity, Signal,
    wire::{ApprovalGossip, Gossip, Notice, Request, Statement},
};
use baton_orchestrator::{Changes, Edges, Verdict};
use baton_primitives::{
    BlockId, Hash, Header,
    authoring::SlotClaim,
    babe,
    crypto::{KeyType, Keystore, sr25519},
};
use baton_store::Duty;

/// The bus of the monitor's actor, on which nothing is ever sent.
#[derive(Debug)]
enum Unused {}

impl actix::Message for Unused {
    type Result = ();
}

impl Bus for Unused {
    const SUBSYSTEM: &'static str = "monitor";

    fn overflow(&self) -> Overflow {
        Overflow::Drop
    }
}

struct Listener {
    monitor: Monitor,
    node: usize,
    edges: Edges,
}

impl Actor for Listener {
    type Context = Context<Self>;
}

impl Handler<Unused> for Listener {
    type Result = ();

    fn handle(&mut self, _: Unused, _: &mut Context<Self>) {}
}

impl Handler<Signal> for Listener {
    type Result = ();

    fn handle(&mut self, signal: Signal, _: &mut Context<Self>) {
        let mut seen = self.monitor.lock();
        match signal {
            Signal::ActiveLeaves(update) => {
                seen.note_block(&update.block);
                seen.watch_import(self.node, &update);
            }
            Signal::BlockFinalized(update) if seen.subjects[self.node].honest => {
                seen.watch_finality(self.node, &update);
                // A node that has warped names only the block that it starts from.
                let finalized = update.newly_final.iter().chain([&update.block]);
                finalized.for_each(|block| seen.note_finalized(self.node, &self.edges.disk, *block));
            }
            _ => {}
        }
    }
}

impl Monitor {
    pub(crate) fn taps(&self, node: usize) -> Changes {
        let monitor = self.clone();
        let listener = Changes::new().replace::<Unused, _>(move |wiring| Listener {
            monitor: monitor.clone(),
            node,
            edges: wiring.edges().clone(),
        });
        listener
            .and(self.further_taps(node))
            .and(self.tap(move |seen, keystore, message| seen.note_outgoing(node, keystore, message)))
            .and(self.tap(move |seen, _, message| seen.note_stored(node, message)))
            .and(self.tap(|seen, _, message| {
                if let ChainMessage::Revert(blocks) = message {
                    for block in blocks {
                        seen.history.blocks.entry(*block).and_modify(|it| it.reverted = true);
                    }
                }
            }))
    }

    pub(super) fn tap<M: Bus>(
        &self,
        note: impl Fn(&mut Observations, &Keystore, &M) + Copy + Send + Sync + 'static,
    ) -> Changes {
        let monitor = self.clone();
        Changes::new().intercept(move |wiring| {
            let (monitor, keystore) = (monitor.clone(), wiring.edges().keystore.clone());
            move |message| {
                note(&mut monitor.lock(), &keystore, &message);
                Verdict::Pass(message)
            }
        })
    }
}

impl Observations {
    fn note_block(&mut self, block: &RelayBlock) {
        if self.history.blocks.contains_key(&block.id.hash) {
            return;
        }
        let (now, context) = (self.now(), &block.context);
        for (candidates, is_inclusion) in [(&context.backed, false), (&context.included, true)] {
            for candidate in candidates {
                let record = self.history.candidates.entry(candidate.receipt.hash()).or_default();
                record.para = candidate.receipt.descriptor.para_id;
                if is_inclusion { &mut record.included } else { &mut record.backed }.get_or_insert(now);
            }
        }
        let record = BlockRecord {
            number: block.id.number,
            parent: block.header.parent_hash,
            seen: now,
            author: babe::PreDigest::of(&block.header)
                .ok()
                .map(|claim| (claim.authority_index(), claim.is_primary())),
            included: context.included.iter().map(|candidate| candidate.receipt.hash()).collect(),
            finalized: (block.id.number == 0).then_some(0.0),
            reverted: false,
        };
        self.history.blocks.insert(block.id.hash, record);
        self.sessions.insert(block.id.hash, context.session.clone());
    }

    fn note_stored(&mut self, node: usize, message: &AvailabilityStoreMessage) {
        let honest = self.subjects[node].honest;
        match message {
            AvailabilityStoreMessage::StoreData { receipt, data, .. } => {
                let holdings = self.holdings.entry(receipt.hash()).or_default();
                holdings.data.get_or_insert_with(|| data.clone());
                holdings.honest_holder_of_all |= honest;
            }
            AvailabilityStoreMessage::StoreChunk { candidate, validator, .. } if honest => {
                self.holdings.entry(*candidate).or_default().honest_chunk_holders.insert(*validator);
            }
            _ => {}
        }
    }

    fn note_outgoing(&mut self, node: usize, keystore: &Keystore, message: &NetworkMessage) {
        match message {
            NetworkMessage::Publish(gossip) => {
                gossip.iter().for_each(|item| self.note_gossip(node, keystore, item))
            }
            NetworkMessage::Notify(_, Notice::Block(block)) => self.note_authored(node, &block.header),
            NetworkMessage::Request { request: Request::Dispute(dispute), .. } => {
                let (now, candidate, session) = (self.now(), dispute.receipt.hash(), dispute.session);
                self.history
                    .candidates
                    .entry(candidate)
                    .and_modify(|record| record.disputed = record.disputed.or(Some(now)));
                let Some(own) = keystore.public_keys(KeyType::PARA).first().copied().map(sr25519::Public)
                else {
                    return;
                };
                let keys = self
                    .sessions
                    .values()
                    .find(|known| known.index == session)
                    .map(|known| known.info.validators.clone());
                for vote in [&dispute.valid, &dispute.invalid] {
                    if keys.as_ref().and_then(|keys| keys.get(vote.validator.get())) == Some(&own) {
                        self.note_signature(
                            node,
                            Duty::Dispute { session, candidate },
                            Hash::of_encoded(&vote.statement.is_valid()),
                        );
                    }
                }
            }
            NetworkMessage::Report(peer, fault)
                if fault.severity == Severity::Malicious && self.subjects[node].honest =>
            {
                if let Some(accused) =
                    self.subjects.iter().position(|subject| subject.peer == *peer && subject.honest)
                {
                    self.violate(
                        Invariant::HonestNodeBanned,
                        format!("node {node} accuses node {accused} of {}", fault.reason),
                    );
                }
            }
            _ => {}
        }
    }

    fn note_authored(&mut self, node: usize, header: &Header) {
        if let Some(claim) = SlotClaim::of(header) {
            self.note_signature(node, Duty::Block { slot: claim.slot }, header.hash());
        }
    }

    fn note_gossip(&mut self, node: usize, keystore: &Keystore, gossip: &Gossip) {
        let now = self.now();
        match gossip {
            Gossip::Vote(it) if keystore.grandpa(&it.vote.voter).is_some() => {
                self.note_signature(
                    node,
                    Duty::Vote { set: it.set, round: it.round, kind: it.kind },
                    it.vote.target.hash,
                );
            }
            Gossip::Statement(signed) => {
                let Statement::Seconded(receipt) = &signed.statement else { return };
                let candidate = receipt.hash();
                let record = self.history.candidates.entry(candidate).or_default();
                (record.para, record.seconded) = (receipt.descriptor.para_id, record.seconded.or(Some(now)));
                let key = self
                    .sessions
                    .get(&signed.relay_parent)
                    .and_then(|session| session.info.validators.get(signed.validator.get()));
                if key.is_some_and(|key| keystore.sr25519(KeyType::PARA, key).is_some()) {
                    let relay_parent = BlockId { hash: signed.relay_parent, number: 0 };
                    self.note_signature(node, Duty::Second { relay_parent }, Hash(candidate.0));
                }
            }
            Gossip::Approval(ApprovalGossip::Approval(approval)) => {
                let Some(block) = self.history.blocks.get(&approval.block) else { return };
                for candidate in
                    approval.candidates.ones().filter_map(|position| block.included.get(position))
                {
                    if let Some(record) = self.history.candidates.get_mut(candidate)
                        && record.approvers.insert(approval.validator)
                    {
                        record.last_approval = Some(now);
                    }
                }
            }
            _ => {}
        }
    }

    fn note_signature(&mut self, node: usize, duty: Duty, content: Hash) {
        let Some(validator) =
            self.subjects[node].validator.filter(|validator| self.is_honest_validator(*validator))
        else {
            return;
        };
        if *self.signatures.entry((validator, duty)).or_insert(content) != content {
            self.violate(Invariant::DoubleSignature, format!("validator {validator} signed {duty} twice"));
        }
    }
}
