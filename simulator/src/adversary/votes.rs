//! The faulty validators' GRANDPA votes, which the mind casts as it hears the honest ones.

use super::{Blocks, Spell, Spells, Stage};
use crate::Move;
use baton_messages::wire::{Gossip, GrandpaVote, Notice};
use baton_primitives::{
    BlockId,
    crypto::ed25519::{Pair, Public},
    grandpa::{RoundNumber, SetId, SignedVote, Vote, VoteKind},
};
use rand::Rng;
use std::{collections::BTreeSet, sync::Arc};

#[derive(Default)]
pub(super) struct Votes {
    /// The steps in which the adversary has voted; `true` stands for the precommit.
    cast: BTreeSet<(SetId, RoundNumber, bool)>,
}

/// The voters of a set, and those among them that are faulty, with their nodes.
fn voters(stage: &Stage, set: SetId) -> (Vec<Public>, Vec<(usize, Arc<Pair>)>) {
    let known = stage.network.monitor.lock().watch.as_ref().and_then(|watch| watch.voters.get(&set).cloned());
    let all: Vec<_> = known.iter().flat_map(|it| it.set.voters()).map(|(key, _)| *key).collect();
    let ours = stage
        .puppets
        .iter()
        .filter_map(|(node, keys)| Some((*node, all.iter().find_map(|it| keys.grandpa(it))?)));
    let ours = ours.collect();
    (all, ours)
}

/// Every faulty voter sends these nodes a vote like `model`, for `target`.
fn cast(stage: &Stage, to: &[usize], model: GrandpaVote, target: BlockId) {
    for (node, pair) in voters(stage, model.set).1 {
        let vote = Vote { kind: model.kind, target }.sign(model.round, model.set, &pair);
        stage.whisper(node, to, &Gossip::Vote(GrandpaVote { vote, ..model }));
    }
}

impl Votes {
    pub(super) fn hear(
        &mut self,
        stage: &mut Stage,
        spells: &Spells,
        blocks: &Blocks,
        node: usize,
        heard: &GrandpaVote,
    ) {
        let is_voting = stage.plan.makes(Move::OddVotes) || stage.plan.makes(Move::TwoVotes);
        let is_step = matches!(heard.kind, VoteKind::Prevote | VoteKind::Precommit);
        if !is_voting || !is_step || stage.network.keystore(node).grandpa(&heard.vote.voter).is_none() {
            return;
        }
        let twice = spells.get(Move::TwoVotes);
        // Telling each voter what it wants to hear is how two sides come to finalize two forks.
        if twice.is_some_and(|spell| spell.form(0, 3) == 0 || stage.network.is_split()) {
            return cast(stage, &[node], *heard, heard.vote.target);
        }
        if !self.cast.insert((heard.set, heard.round, heard.kind == VoteKind::Precommit)) {
            return;
        }
        match (twice, spells.get(Move::OddVotes)) {
            (Some(spell), _) => cast_several(stage, spell, blocks, *heard),
            (None, Some(spell)) => cast_odd(stage, spell, blocks, *heard),
            (None, None) => cast(stage, &stage.honest, *heard, heard.vote.target),
        }
    }
}

/// One vote in a step, which is no offence.
fn cast_odd(stage: &mut Stage, spell: &Spell, blocks: &Blocks, heard: GrandpaVote) {
    let target = match spell.form(0, 4) {
        0 => return,
        1 => heard.vote.target,
        _ => odd_target(stage, blocks, &spell.victims, heard.vote.target),
    };
    let round = RoundNumber(heard.round.0 + [0, 0, 0, 1][spell.form(1, 4) as usize]);
    cast(stage, &spell.victims, GrandpaVote { round, ..heard }, target);
}

fn cast_several(stage: &mut Stage, spell: &Spell, blocks: &Blocks, heard: GrandpaVote) {
    // The nodes that hear a vote which is out of line: one, or all the victims.
    let listeners = if spell.form(1, 2) == 0 { &spell.victims[..1] } else { &spell.victims[..] };
    for _ in 0..stage.rng.gen_range(1..=3) {
        let target = odd_target(stage, blocks, listeners, heard.vote.target);
        cast(stage, listeners, heard, target);
    }
    let others: Vec<_> = stage.honest.iter().copied().filter(|node| !listeners.contains(node)).collect();
    match spell.form(2, 3) {
        0 => {}
        1 => cast(stage, &others, heard, heard.vote.target),
        _ => cast(stage, &others[..others.len().min(1)], heard, heard.vote.target),
    }
}

/// A block below the base, on another fork, with a wrong number, that only `listeners` get, or that does not exist.
fn odd_target(stage: &mut Stage, blocks: &Blocks, listeners: &[usize], usual: BlockId) -> BlockId {
    let genesis = BlockId { hash: stage.network.chain.genesis, number: 0 };
    match stage.rng.gen_range(0..8) {
        0 => genesis,
        1 => BlockId { hash: stage.invented_hash(), ..usual },
        2 => BlockId { number: usual.number + 1, ..usual },
        3 | 4 if let Some((author, secret)) = blocks.newest_secret() => {
            stage.notify(author, &listeners[..1], &Notice::Block(secret.clone()));
            secret.header.id()
        }
        depth => {
            let recent = stage.recent_blocks(depth % 3);
            stage.pick(&recent).map_or(genesis, |block| block.id)
        }
    }
}

/// As many votes as there are voters, of which only the faulty ones are true: repeats, or signed in others' names.
pub(super) fn false_quorum(
    stage: &mut Stage,
    set: SetId,
    round: RoundNumber,
    kind: VoteKind,
    target: BlockId,
) -> Vec<SignedVote> {
    let (all, ours) = voters(stage, set);
    let form = stage.rng.gen_range(0..3);
    let vote = |(position, voter): (usize, Public)| {
        let outsider = Arc::new(Pair::from_seed(&[position as u8; 32]));
        let faulty = ours.get(position % ours.len().max(1)).map(|(_, pair)| pair);
        let signed = Vote { kind, target }.sign(round, set, faulty.filter(|_| form > 0).unwrap_or(&outsider));
        if form == 2 { SignedVote { voter, ..signed } } else { signed }
    };
    all.into_iter().enumerate().map(vote).collect()
}
