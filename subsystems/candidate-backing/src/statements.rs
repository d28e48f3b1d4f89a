//! Statements from the network, on their way into the tables.

use crate::{
    CandidateBacking,
    allowances::statement_bytes,
    check::fits,
    table::{Imported, Seat},
};
use actix::Context;
use baton_messages::{
    NetworkMessage, PeerFault, PoolMessage, Received, RelayBlock,
    wire::{Gossip, SignedStatement, Statement},
};
use baton_orchestrator::{Detach, Work};
use baton_primitives::{
    Hash,
    crypto::{
        KeyType,
        sr25519::{self, Claim, Public},
    },
    parachain::{CandidateHash, CompactStatement},
    runtime::Offence,
};
use baton_store::Duty;
use std::{collections::BTreeSet, sync::Arc};

pub(crate) struct Pending {
    received: Received<SignedStatement>,
    block: Arc<RelayBlock>,
    seat: Seat,
    key: Public,
}

/// For each statement, the candidate that it is about or what is wrong with it.
fn verify(batch: Vec<Pending>) -> Vec<(Pending, Result<CandidateHash, PeerFault>)> {
    let claim = |Pending { received, block, key, .. }: &Pending| {
        let compact = received.message.statement.compact();
        let (CompactStatement::Seconded(candidate) | CompactStatement::Valid(candidate)) = compact;
        let message = compact.payload(&block.signing_context());
        (candidate, Claim { public: *key, message, signature: received.message.signature })
    };
    let (candidates, claims): (Vec<_>, Vec<_>) = batch.iter().map(claim).unzip();
    let judge = |((pending, candidate), holds): ((Pending, CandidateHash), bool)| {
        let verdict = match &pending.received.message.statement {
            _ if !holds => Err(PeerFault::malicious("bad_statement_signature")),
            Statement::Seconded(receipt) if !fits(&receipt.descriptor, &pending.block, pending.seat) => {
                Err(PeerFault::malicious("misplaced_candidate"))
            }
            _ => Ok(candidate),
        };
        (pending, verdict)
    };
    batch.into_iter().zip(candidates).zip(sr25519::verify_each(&claims)).map(judge).collect()
}

impl CandidateBacking {
    pub(crate) fn on_statements(
        &mut self,
        statements: Vec<Received<SignedStatement>>,
        ctx: &mut Context<Self>,
    ) {
        for received in statements {
            let Some(leaf) = self.leaves.get(&received.message.relay_parent) else { continue };
            let block = leaf.table.block.clone();
            let key = block.context.session.info.validators.get(received.message.validator.get()).copied();
            match (leaf.table.admit(&received.message), key) {
                (Err(fault), _) => self.buses.network.report(received.peer, fault),
                (Ok(Some(seat)), Some(key)) => {
                    let (peer, bytes) = (received.peer, statement_bytes(&received.message));
                    self.unverified.push(peer, bytes, Pending { received, block, seat, key });
                }
                _ => {}
            }
        }
        self.verify_next(ctx);
    }

    fn verify_next(&mut self, ctx: &mut Context<Self>) {
        let Some(batch) = self.unverified.start() else { return };
        ctx.detach(
            self.edges.compute.run(Work::Signatures, move || verify(batch)),
            |actor, verified, ctx| {
                actor.unverified.finish();
                let (mut news, mut changed) = (Vec::new(), BTreeSet::new());
                for (pending, verdict) in verified.into_iter().flatten() {
                    match verdict {
                        Ok(candidate) if actor.import(&pending, candidate) => {
                            changed.insert(pending.block.id.hash);
                            news.push(Gossip::Statement(pending.received.message));
                        }
                        Ok(_) => {}
                        Err(fault) => actor.buses.network.report(pending.received.peer, fault),
                    }
                }
                if !news.is_empty() {
                    actor.buses.network.send(NetworkMessage::Publish(news));
                }
                changed.into_iter().for_each(|leaf| actor.advance(leaf, ctx));
                actor.verify_next(ctx);
            },
        );
    }

    pub(crate) fn settle_loans(&mut self, block: &RelayBlock) {
        self.allowances.wane_until(block);
        for placed in &block.context.backed {
            let leaf = self.leaves.get_mut(&placed.receipt.descriptor.relay_parent);
            for loan in leaf.into_iter().flat_map(|leaf| &mut leaf.loans.made) {
                if !loan.is_repaid && loan.candidate == placed.receipt.hash() {
                    loan.is_repaid = true;
                    self.allowances.repay(loan.validator, loan.bytes);
                }
            }
        }
    }

    pub(crate) fn close_loans(&mut self, deactivated: &[Hash]) {
        for hash in self.leaves.active().iter().chain(deactivated) {
            if let Some(leaf) = self.leaves.get_mut(hash) {
                leaf.loans.are_closed |=
                    deactivated.contains(hash) || self.allowances.is_overtaken(&leaf.table.block);
            }
        }
    }

    /// Returns whether the statement is worth passing on.
    fn import(&mut self, Pending { received, block, key, .. }: &Pending, candidate: CandidateHash) -> bool {
        let Some(leaf) = self.leaves.get_mut(&block.id.hash) else { return false };
        let is_our_key = self.edges.keystore.sr25519(KeyType::PARA, key).is_some();
        if is_our_key && matches!(received.message.statement, Statement::Seconded(_)) {
            self.edges.record.observe(key.0, Duty::Second { relay_parent: block.id }, &candidate.0);
        }
        let (signed, bytes) = (&received.message, statement_bytes(&received.message));
        if !matches!(leaf.table.admit(signed), Ok(Some(_))) {
            return false;
        }
        let has_room = self.allowances.lend(&mut leaf.loans, *key, candidate, bytes);
        let proof = if !has_room {
            tracing::debug!(%candidate, validator = %signed.validator, "No room for a seconding of {bytes} bytes");
            leaf.table.witness_seconding(signed, candidate)
        } else if let Imported::DoubleSeconding(proof) = leaf.table.import(signed, candidate) {
            Some(proof)
        } else {
            None
        };
        if let Some(proof) = proof {
            tracing::warn!(validator = %proof.validator, relay_parent = %block.id, "A validator seconded two candidates");
            self.metrics.double_secondings.inc();
            if !is_our_key {
                self.buses
                    .pool
                    .send(PoolMessage::ReportOffence { offence: Offence::Backing(proof), at: block.id.hash });
            }
        }
        has_room
    }
}
