//! What we say ourselves: drawing and announcing assignments, signing approvals, and keeping both for a restart.

use crate::{
    ApprovalVoting,
    block::Block,
    candidate::Check,
    inclusion::Ticket,
    ledger::{Place, Voice},
};
use actix::Context;
use baton_messages::wire::{Approval, ApprovalGossip, Assignment, AssignmentKind, Gossip};
use baton_orchestrator::{Detach, Work};
use baton_primitives::{
    Bitfield, BlockId, BlockNumber, Hash, ValidatorIndex,
    crypto::{KeyType, Keystore, sr25519::Pair},
    parachain::{CandidateHash, MAX_COALESCED_APPROVALS, Session, approval_payload},
};
use baton_store::{Batch, DiskError, Refusal, Table};
use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

/// Our messages about each unfinalized block, in the order in which they were made.
const SAID: Table<(BlockNumber, Hash), Vec<ApprovalGossip>> = Table::new("approval-voting/said");

const BLOCKS_PER_DRAW: usize = 16;
/// The part of a slot that an approval waits at most for others to share its signature.
const COALESCING_SHARE: u32 = 6;

#[derive(Default)]
pub(crate) struct Duties {
    pub(crate) undrawn: VecDeque<Hash>,
    drawing: bool,
    /// Blocks with approvals to sign, each with the uptime until which they may wait.
    unsigned: BTreeMap<Hash, Duration>,
    /// Approvals of ours that the chain has yet to be offered.
    pub(crate) unrecorded: Vec<(BlockId, Approval)>,
    pub(crate) said: BTreeMap<(BlockNumber, Hash), Vec<ApprovalGossip>>,
}

/// Our index in a session, if we hold both keys that a checker needs.
pub(crate) fn our_index(keystore: &Keystore, session: &Session) -> Option<ValidatorIndex> {
    let (index, _) = keystore.find(KeyType::PARA, &session.info.validators)?;
    keystore.sr25519(KeyType::ASSIGNMENT, session.info.assignment_keys.get(index)?)?;
    Some(ValidatorIndex::at(index))
}

/// The job that gives our tickets for each candidate of a block.
fn draw(
    block: &Block,
    us: ValidatorIndex,
    pair: Arc<Pair>,
) -> impl FnOnce() -> Vec<Vec<Ticket>> + Send + use<> {
    let (story, hash, session, equivocated) =
        (block.story, block.id.hash, block.session.clone(), block.equivocated);
    let cores: Vec<_> = block
        .inclusions
        .iter()
        .map(|it| (!session.group(it.group).contains(&us)).then_some(it.core))
        .collect();
    move || {
        let ticket = |kind: AssignmentKind| {
            let output = Arc::new(pair.vrf(kind.input(&story, &hash)));
            let (tranche, cores) = kind.assigns(&output, &session.info);
            (Ticket { tranche, kind, output }, cores)
        };
        let (modulo, sampled) = ticket(AssignmentKind::Modulo);
        let tickets = |core| {
            let first =
                if sampled.contains(&core) { modulo.clone() } else { ticket(AssignmentKind::Delay(core)).0 };
            let second = equivocated.then(|| ticket(AssignmentKind::Equivocation(core)).0);
            [first].into_iter().chain(second).collect()
        };
        cores.into_iter().map(|core| core.map(tickets).unwrap_or_default()).collect()
    }
}

impl ApprovalVoting {
    pub(crate) fn load_duties(&mut self) -> Result<(), DiskError> {
        self.duties.said = SAID.all(&*self.edges.disk.db)?.into_iter().collect();
        Ok(())
    }

    pub(crate) fn forget_duties(&mut self, finalized: BlockNumber) -> Result<(), DiskError> {
        let mut batch = Batch::default();
        for (key, _) in self.duties.said.extract_if(..=(finalized, Hash([u8::MAX; 32])), |_, _| true) {
            SAID.remove(&mut batch, &key);
        }
        if batch.0.is_empty() { Ok(()) } else { self.edges.disk.db.write(batch) }
    }

    /// Takes up a new block, and repeats what we said about it before a restart.
    pub(crate) fn begin_duties(&mut self, number: BlockNumber, hash: Hash) {
        self.duties.undrawn.push_back(hash);
        for message in self.duties.said.get(&(number, hash)).cloned().unwrap_or_default() {
            match &message {
                ApprovalGossip::Assignment(ours) => {
                    let output = self.ledger.blocks.get(&hash).and_then(|block| {
                        let key = block.session.info.assignment_keys.get(ours.validator.get())?;
                        key.claimed_vrf_output(ours.kind.input(&block.story, &hash), ours.vrf.pre_output)
                    });
                    output.into_iter().for_each(|output| _ = self.count_assignment(ours, &output));
                }
                ApprovalGossip::Approval(ours) => _ = self.ledger.approve(ours),
                _ => {}
            }
            self.outbox.push(Gossip::Approval(message));
        }
    }

    fn assignment_key(&self, block: &Block) -> Option<(ValidatorIndex, Arc<Pair>)> {
        let key = block.session.info.assignment_keys.get(block.us?.get())?;
        block.us.zip(self.edges.keystore.sr25519(KeyType::ASSIGNMENT, key))
    }

    pub(crate) fn draw_tickets(&mut self, ctx: &mut Context<Self>) {
        let mut jobs = Vec::new();
        while !self.duties.drawing
            && jobs.len() < BLOCKS_PER_DRAW
            && let Some(hash) = self.duties.undrawn.pop_front()
        {
            let Some(block) = self.ledger.blocks.get(&hash) else { continue };
            match self.assignment_key(block) {
                Some((us, pair)) => jobs.push((hash, draw(block, us, pair))),
                None => self.ledger.give_tickets(hash, vec![Vec::new(); block.inclusions.len()]),
            }
        }
        if jobs.is_empty() {
            return;
        }
        self.duties.drawing = true;
        let blocks: Vec<_> = jobs.iter().map(|(hash, _)| *hash).collect();
        let draw_all = move || jobs.into_iter().map(|(hash, draw)| (hash, draw())).collect::<Vec<_>>();
        ctx.detach(self.edges.compute.run(Work::Signatures, draw_all), |actor, drawn, ctx| {
            actor.duties.drawing = false;
            let Ok(drawn) = drawn else {
                actor.duties.undrawn.extend(blocks);
                return actor.alarm.ring_within(actor.slot_duration / 2, ctx);
            };
            drawn.into_iter().for_each(|(hash, tickets)| actor.ledger.give_tickets(hash, tickets));
            actor.progress(ctx);
        });
    }

    /// Tells the ledger whether we may sign.
    pub(crate) fn check_voice(&mut self) {
        let voice = match self.edges.record.may_sign() {
            Ok(()) => Voice::Speaking,
            Err(Refusal::Listening) => Voice::Listening,
            Err(refusal @ Refusal::Disk(_)) => {
                self.edges.fatal.raise(refusal);
                Voice::Halted
            }
            Err(_) => Voice::Halted,
        };
        self.ledger.set_voice(voice, self.edges.clock.now());
    }

    pub(crate) fn announce(&mut self, place: Place, kind: AssignmentKind) {
        let Some(block) = self.ledger.blocks.get(&place.0) else { return };
        // The ticket is gone if the same certificate was just announced for another core.
        let ticket = block.inclusions.get(place.1).and_then(|inclusion| inclusion.ticket(kind).cloned());
        let Some((Ticket { output, .. }, (validator, pair))) = ticket.zip(self.assignment_key(block)) else {
            return;
        };
        let assignment =
            Assignment { block: place.0, validator, kind, vrf: pair.prove_batchable_vrf(&output) };
        self.metrics.assignments.inc();
        self.count_assignment(&assignment, &output);
        self.say(ApprovalGossip::Assignment(assignment));
    }

    /// We found a candidate valid, so each block in which we are its checker needs an approval.
    pub(crate) fn plan_approvals(&mut self, candidate: CandidateHash) {
        let deadline = self.edges.clock.uptime() + self.slot_duration / COALESCING_SHARE;
        for (block, _) in self.ledger.candidates.get(&candidate).into_iter().flat_map(|it| &it.places) {
            self.duties.unsigned.entry(*block).or_insert(deadline);
        }
    }

    /// Signs the approvals that are due, and returns the uptime at which the next may be.
    pub(crate) fn sign_approvals(&mut self) -> Option<Duration> {
        if self.ledger.voice == Voice::Halted {
            self.duties.unsigned.clear();
        }
        if self.ledger.voice != Voice::Speaking {
            return None;
        }
        let now = self.edges.clock.uptime();
        for (hash, deadline) in std::mem::take(&mut self.duties.unsigned) {
            let (valid, more_to_come) = self.owed_approvals(&hash);
            if more_to_come && now < deadline && valid.len() < MAX_COALESCED_APPROVALS {
                self.duties.unsigned.insert(hash, deadline);
                continue;
            }
            for positions in valid.chunks(MAX_COALESCED_APPROVALS) {
                if let Some(approval) = self.sign_approval(hash, positions) {
                    self.ledger.approve(&approval);
                    self.say(ApprovalGossip::Approval(approval));
                }
            }
        }
        self.duties.unsigned.values().min().copied()
    }

    /// The positions that we can approve in a block, and whether other checks of it are underway.
    fn owed_approvals(&self, hash: &Hash) -> (Vec<usize>, bool) {
        let (mut valid, mut more_to_come) = (Vec::new(), false);
        let Some(block @ Block { us: Some(us), .. }) = self.ledger.blocks.get(hash) else {
            return (valid, false);
        };
        for (position, inclusion) in block.inclusions.iter().enumerate() {
            if inclusion.has_approved(*us) == Some(false) {
                let check = self.ledger.candidates.get(&inclusion.candidate).map(|candidate| candidate.check);
                valid.extend((check == Some(Check::Valid)).then_some(position));
                more_to_come |= matches!(check, Some(Check::Queued | Check::Underway));
            }
        }
        (valid, more_to_come)
    }

    fn sign_approval(&self, hash: Hash, positions: &[usize]) -> Option<Approval> {
        let block = self.ledger.blocks.get(&hash)?;
        let validator = block.us?;
        let pair = self
            .edges
            .keystore
            .sr25519(KeyType::PARA, block.session.info.validators.get(validator.get())?)?;

        let candidates: Bitfield =
            (0..block.inclusions.len()).map(|position| positions.contains(&position)).collect();
        let mut approval = Approval { block: hash, validator, candidates, signature: Default::default() };
        approval.signature = pair.sign(&approval_payload(&block.named_by(&approval)?, block.session.index));
        Some(approval)
    }

    /// No flush is needed: if a crash loses the write, gossip brings the message back, and we honour it then.
    fn say(&mut self, message: ApprovalGossip) {
        let Some(block) = self.ledger.blocks.get(&message.block()) else { return };
        let key = (block.id.number, block.id.hash);
        let said = self.duties.said.entry(key).or_default();
        said.push(message.clone());
        if let ApprovalGossip::Approval(approval) = &message
            && block.records_approvals
        {
            self.duties.unrecorded.push((block.id, approval.clone()));
        }
        match SAID.write(&*self.edges.disk.db, &key, said) {
            Ok(()) => self.outbox.push(Gossip::Approval(message)),
            Err(error) => self.edges.fatal.raise(error),
        }
    }
}
