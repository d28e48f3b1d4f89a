//! All that the emulated validators will say, and when.

use super::{
    Load, Result, WARM_UP_BLOCKS,
    chain::{Builder, Candidates},
    checkers::Checkers,
};
use baton_messages::wire::{BitfieldGossip, Gossip, GrandpaVote, SignedStatement, Statement};
use baton_primitives::{
    Block, BlockId, CoreIndex, ValidatorIndex,
    babe::Randomness,
    grandpa::{RoundNumber, SetId, Vote, VoteKind},
    parachain::{BackedCandidate, ParachainsInherent, ValidityAttestation},
};
use std::ops::Range;

/// The validator under test.
pub(super) const US: ValidatorIndex = ValidatorIndex(0);
/// Finality trails by this much, which leaves time to cover the no-shows.
const FINALITY_LAG_BLOCKS: usize = 6;

/// One gossip message.
pub(super) struct Cue {
    pub(super) origin: ValidatorIndex,
    /// In slots after the start of its block's slot.
    pub(super) after: f64,
    pub(super) message: Gossip,
}

impl Cue {
    /// Each validator has its own place within `window`, so that its messages keep their order.
    pub(super) fn new(origin: ValidatorIndex, after: f64, window: Range<f64>, message: Gossip) -> Self {
        let place = (f64::from(origin.0) * 0.618_034).fract();
        Self { origin, after: after + window.start + place * (window.end - window.start), message }
    }
}

/// One slot.
pub(super) struct Act {
    pub(super) block: Block,
    pub(super) story: Randomness,
    /// Those that are built on the block.
    pub(super) candidates: Candidates,
    pub(super) cues: Vec<Cue>,
}

pub(super) struct Script {
    pub(super) builder: Builder,
    pub(super) acts: Vec<Act>,
}

impl Script {
    pub(super) fn prepare(load: &Load) -> Result<Self> {
        let mut builder = Builder::new(load)?;
        let (mut acts, mut inherent) = (Vec::<Act>::new(), ParachainsInherent::default());
        for number in 1..=WARM_UP_BLOCKS + load.blocks {
            let (block, story) = builder.author(std::mem::take(&mut inherent))?;
            let candidates = builder.collate()?;
            inherent.backed_candidates = (0..)
                .map(CoreIndex)
                .zip(&candidates.receipts)
                .map(|(core, it)| builder.back(core, it))
                .collect();
            let mut cues = statements(&builder, &candidates, &inherent.backed_candidates);
            if number > 1 {
                inherent.bitfields = builder.bitfields();
                let relay_parent = builder.tip.hash();
                let gossip = |bitfield| Gossip::Bitfield(BitfieldGossip { relay_parent, bitfield });
                cues.extend(
                    inherent
                        .bitfields
                        .iter()
                        .map(|it| Cue::new(it.validator, 0.0, 0.2..0.45, gossip(it.clone()))),
                );
            }
            if let [.., included, _] = acts.as_slice() {
                cues.extend(Checkers { builder: &builder, story, included: &included.candidates }.cues());
            }
            let lagging =
                acts.len().checked_sub(FINALITY_LAG_BLOCKS).map(|position| &acts[position].block.header);
            cues.extend(votes(
                &builder,
                RoundNumber(number.into()),
                lagging.unwrap_or(&builder.chain.genesis.header).id(),
            ));
            cues.retain(|cue| cue.origin != US);
            acts.push(Act { block, story, candidates, cues });
        }
        Ok(Self { builder, acts })
    }
}

fn statements(builder: &Builder, candidates: &Candidates, backed: &[BackedCandidate]) -> Vec<Cue> {
    let (relay_parent, mut cues) = (builder.tip.hash(), Vec::new());
    for ((receipt, group), backed) in candidates.receipts.iter().zip(backed) {
        for (&validator, vote) in builder.session.group(*group).iter().zip(&backed.votes) {
            let (statement, window) = match vote {
                ValidityAttestation::Seconded(_) => {
                    (Statement::Seconded(Box::new(receipt.clone())), 0.2..0.35)
                }
                ValidityAttestation::Valid(_) => (Statement::Valid(receipt.hash()), 0.4..0.6),
            };
            let signed = SignedStatement { relay_parent, statement, validator, signature: vote.signature() };
            cues.push(Cue::new(validator, 0.0, window, Gossip::Statement(signed)));
        }
    }
    cues
}

fn votes(builder: &Builder, round: RoundNumber, target: BlockId) -> impl Iterator<Item = Cue> {
    let set = SetId(0);
    [(VoteKind::Prevote, 0.5..0.65), (VoteKind::Precommit, 0.7..0.85)].into_iter().flat_map(
        move |(kind, window)| {
            builder.keys.iter().enumerate().map(move |(index, keys)| {
                let vote = Vote { kind, target }.sign(round, set, &keys.grandpa);
                Cue::new(
                    ValidatorIndex::at(index),
                    0.0,
                    window.clone(),
                    Gossip::Vote(GrandpaVote { set, round, kind, vote }),
                )
            })
        },
    )
}
