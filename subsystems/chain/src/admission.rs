//! Which validly sealed blocks are worth storing, and what is done about an author with two in one slot.

use crate::{
    Chain, Ledger,
    claims::{Claim, Claims, Warrant},
    lineage::{Lineage, LineageError},
    rules::Gate,
};
use actix::Context;
use baton_messages::{DuplicateMessage, ImportError, PoolMessage, Reply, Trail, Voted, Vouched, Vouching};
use baton_orchestrator::{Detach, Work};
use baton_primitives::{
    BlockId, BlockNumber, Hash, Header, Slot,
    babe::EquivocationProof,
    crypto::{KeyType, sr25519::Public},
    runtime::Offence,
};
use parity_scale_codec::Encode;

/// A mined side fork is rationed once its difficulty is this many times lower than the best chain's.
const CHEAP_WORK_RATIO: u128 = 8;
const MAX_BARRED_PER_TRAIL: usize = 16_384;

/// What a verified header says of its block.
#[derive(Clone, Copy)]
pub(crate) struct Sealed {
    pub(crate) id: BlockId,
    pub(crate) claim: Claim,
    weight: u128,
    own_weight: u128,
    is_oversized: bool,
}

impl Gate {
    pub(crate) fn check_child(
        &self,
        (parent, lineage): (BlockId, &Lineage),
        header: &Header,
    ) -> Result<(Sealed, Lineage), LineageError> {
        if header.parent_hash != parent.hash || Some(header.number) != parent.number.checked_add(1) {
            return Err(LineageError::NotAChild);
        }
        let (child, author) = self.admit(lineage, header)?;
        let sealed = Sealed {
            id: header.id(),
            claim: Claim { slot: child.slot, author },
            weight: child.weight,
            own_weight: child.weight - lineage.weight,
            is_oversized: header.encoded_size() > self.max_header_bytes,
        };
        Ok((sealed, child))
    }

    /// Whether children of the two have the same authors in `slot`.
    fn elects_alike(&self, parents: [&Lineage; 2], slot: Slot) -> bool {
        let [one, other] = parents.map(|parent| self.epoch(parent, slot));
        (&one.authorities, one.randomness, one.config) == (&other.authorities, other.randomness, other.config)
    }
}

impl Ledger {
    /// Whether a key may author in this epoch or the next, as the finalized or the best block has it.
    fn is_authority(&self, key: &Public) -> bool {
        let lists = |authorities: &[(Public, u64)]| authorities.iter().any(|(it, _)| it == key);
        [self.tree.root(), self.tree.best()].iter().any(|node| match &node.lineage.epochs {
            Some(epochs) => epochs.iter().any(|epoch| lists(&epoch.authorities)),
            None => lists(&self.gate.genesis.authorities),
        })
    }

    fn is_outweighed_by(&self, block: &Sealed) -> bool {
        let best = self.tree.best();
        (block.weight, block.id.number) > (best.lineage.weight, best.id.number)
    }

    /// Work limits mined blocks, unless a fork has let its difficulty fall.
    fn is_rationed(&self, block: &Sealed) -> bool {
        self.gate.target(&self.tree.best().lineage).is_none_or(|target| {
            block.own_weight * CHEAP_WORK_RATIO < target.difficulty.0.into() && !self.is_outweighed_by(block)
        })
    }

    /// The claims of the stored blocks, so that a restart makes no new room.
    pub(crate) fn claims(&self) -> Claims {
        let mut claims = Claims::default();
        for node in self.tree.nodes() {
            let Some(parent) = self.tree.get(&node.header.parent_hash) else { continue };
            let (slot, author) = (node.lineage.slot, self.gate.author(&parent.lineage, &node.header));
            claims.take(Claim { slot, author }, node.id.hash);
            // A proof that comes of this was reported when its second block was imported.
            author.and_then(|author| claims.witness(&node.header, slot, author));
        }
        claims
    }
}

/// How far a chain of headers is verified, and which of its blocks have no room.
struct Progress {
    tip: BlockId,
    lineage: Lineage,
    /// The lineage of the stored block that it starts from.
    executed: Lineage,
    /// The first block whose authors only these headers have announced.
    presumed_from: Option<BlockNumber>,
    barred: Vec<(Claim, Hash)>,
    has_oversized: bool,
}

impl Chain {
    fn is_barred(&self, block: &Sealed) -> bool {
        let has_room = || {
            !self.ledger.is_rationed(block)
                || self.claims.has_room(block.claim, |key| self.ledger.is_authority(key))
        };
        !self.claims.has(block.claim, block.id.hash) && (block.is_oversized || !has_room())
    }

    /// Counts a block against its claim. One that `must_pass` is counted even if there is no room.
    pub(crate) fn ration(
        &mut self,
        header: &Header,
        block: &Sealed,
        must_pass: bool,
    ) -> Result<(), ImportError> {
        if !must_pass && self.is_barred(block) {
            self.metrics.barred.inc();
            return Err(ImportError::TooManyEquivocations);
        }
        if self.ledger.is_rationed(block) {
            self.claims.take(block.claim, block.id.hash);
        }
        if let Some(author) = block.claim.author.filter(|_| !block.is_oversized) {
            self.witness(header, block.claim.slot, author);
        }
        Ok(())
    }

    /// A block that cannot be imported may still be its author's second.
    pub(crate) fn witness_stray(&mut self, header: &Header, slot: Slot) {
        if header.encoded_size() <= self.ledger.gate.max_header_bytes
            && let Some(author) = self.claims.second_sealer(header)
        {
            self.witness(header, slot, author);
        }
    }

    pub(crate) fn is_our_key(&self, author: &Public) -> bool {
        self.edges.keystore.sr25519(KeyType::BABE, author).is_some()
    }

    fn witness(&mut self, header: &Header, slot: Slot, author: Public) {
        let proof = self.claims.witness(header, slot, author);
        let Some(proof) = proof.filter(|_| !self.is_our_key(&author)).map(Box::new) else { return };
        tracing::warn!(%author, %slot, "An author sealed two blocks for one slot");
        self.metrics.equivocations.inc();
        self.buses.duplicates.send(DuplicateMessage::Found(proof.clone()));
        self.accuse(proof);
    }

    /// Reports a proof if the best chain can punish it. Any other is free to make, and could only push out a real one.
    pub(crate) fn accuse(&self, proof: Box<EquivocationProof>) {
        let Ledger { blocks, tree, .. } = &self.ledger;
        let is_stored = |header: &&Header| matches!(blocks.header(&header.hash()), Ok(Some(_)));
        let stored = [&proof.first, &proof.second].into_iter().find(is_stored);
        // An older release kept no former authors, so below finality a stored block also speaks for a seat.
        let was_seated = stored.is_some() && proof.slot <= tree.root().lineage.slot;
        if (was_seated || self.ledger.is_seated(&proof.offender, proof.slot))
            && !self.is_our_key(&proof.offender)
        {
            let at = stored.map_or(tree.best_before(proof.slot).id.hash, |header| header.parent_hash);
            self.buses.pool.send(PoolMessage::ReportOffence { offence: Offence::Babe(proof), at });
        }
    }

    pub(crate) fn vouch(&mut self, vouching: Vouching, reply: Reply<Vouched>, ctx: &mut Context<Self>) {
        let Vouching { headers, trail, voted } = vouching;
        let begin = || {
            let parent = self.ledger.tree.get(&headers.first()?.parent_hash)?;
            let (tip, lineage) = (parent.id, parent.lineage.clone());
            let executed = lineage.clone();
            Some(Progress {
                tip,
                lineage,
                executed,
                presumed_from: None,
                barred: Vec::new(),
                has_oversized: false,
            })
        };
        let Some(mut progress) = trail.map_or_else(begin, Trail::open) else {
            return reply.send(Vouched::Refused);
        };
        let gate = self.ledger.gate.clone();
        let verified = self.edges.compute.run(Work::Block, move || {
            let mut blocks = Vec::new();
            for header in &headers {
                let (sealed, lineage) = gate.check_child((progress.tip, &progress.lineage), header)?;
                if !gate.elects_alike([&progress.executed, &progress.lineage], lineage.slot) {
                    progress.presumed_from.get_or_insert(sealed.id.number);
                }
                (progress.tip, progress.lineage) = (sealed.id, lineage);
                blocks.push(sealed);
            }
            Ok::<_, LineageError>((progress, blocks))
        });
        ctx.detach(verified, move |chain, verified, _| {
            reply.send(match verified {
                Ok(Ok((progress, blocks))) => chain.judge(progress, &blocks, voted.as_ref()),
                Ok(Err(error)) => Vouched::Invalid(error.to_string()),
                Err(_) => Vouched::Refused,
            });
        });
    }

    fn judge(&mut self, mut progress: Progress, blocks: &[Sealed], voted: Option<&Voted>) -> Vouched {
        let now = Slot::at(self.edges.clock.now(), self.ledger.slot_duration());
        for block in blocks {
            // Slots that have not begun would lend a fork weight that it does not have yet.
            if block.claim.slot > now || progress.barred.len() >= MAX_BARRED_PER_TRAIL {
                return Vouched::Refused;
            }
            if self.is_barred(block) {
                progress.barred.push((block.claim, block.id.hash));
                progress.has_oversized |= block.is_oversized;
            }
            let is_final = progress.barred.is_empty() || self.justified.contains(&block.id);
            // Votes bring in no oversized header, so a voter that took one for its weight would vote for what others
            // cannot fetch.
            let may_weigh = !progress.has_oversized || self.ledger.config.settle_depth.is_some();
            let is_presumed = progress.presumed_from.is_some_and(|from| from <= block.id.number);
            let outweighs = if is_presumed { Warrant::MayOutweigh } else { Warrant::Outweighs };
            let weight =
                (may_weigh && self.ledger.is_outweighed_by(block)).then(|| match block.claim.author {
                    None => Some(Warrant::Conclusive),
                    Some(author) => {
                        self.ledger.is_authority(&author).then_some(outweighs(block.claim, block.id.hash))
                    }
                });
            // No proof with an oversized header fits in a block, so its author's own vote must not bring it in.
            let votes = voted.filter(|voted| voted.block == block.id && !progress.has_oversized);
            let warrants = [
                is_final.then_some(Warrant::Conclusive),
                weight.flatten(),
                votes.map(|voted| Warrant::Votes(&voted.voters)),
            ];
            if warrants.iter().flatten().any(|warrant| self.claims.lift(&progress.barred, warrant, now)) {
                return Vouched::Admitted;
            }
        }
        Vouched::NotYet(Trail::new(progress))
    }
}
