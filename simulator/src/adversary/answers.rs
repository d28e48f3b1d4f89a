//! How the adversary's peers answer requests: truly, never, slowly, in part, with stale data or with false.

use super::{Spells, Stage, votes};
use crate::{Move, edges::Question};
use baton_messages::wire::{CompletedRound, JustifiedBlock, Request};
use baton_primitives::{
    BlockId, Bytes, codec,
    grandpa::{Justification, RoundNumber, VoteKind},
    parachain::ErasureChunk,
};
use futures::{FutureExt, future::BoxFuture};
use parity_scale_codec::Encode;
use parking_lot::Mutex;
use rand::Rng;
use std::{collections::BTreeMap, sync::Arc, time::Duration};

/// Longer than any honest node waits.
const FOR_EVER: Duration = Duration::from_secs(120);
const STALE_BLOCKS: usize = 9;

#[derive(Default)]
pub(super) struct Answers {
    /// An early true answer to each kind of request, by the request's first byte.
    earlier: Arc<Mutex<BTreeMap<u8, Bytes>>>,
}

impl Answers {
    pub(super) fn give(&self, stage: &mut Stage, spells: &Spells, is_holding: bool, question: Question) {
        let Question { node, asker, protocol, payload, responder, truth } = question;
        let Ok(request) = codec::decode::<Request>(&payload) else { return };
        let (kind, asker, is_stranger) =
            (payload[0], stage.honest_node(asker), stage.strangers.contains(&node));
        let spell = |kind| asker.and_then(|asker| spells.aimed_at(kind, asker));
        let [never, partial, stale, is_false] =
            [Move::NoAnswers, Move::PartialAnswers, Move::StaleAnswers, Move::FalseAnswers]
                .map(|it| spell(it).is_some());
        let wants_collation = is_stranger && matches!(request, Request::Collation(_));
        let hides = asker.is_some() && is_holding && matches!(request, Request::Blocks(_));
        let delay = match spell(Move::SlowAnswers).map(|spell| spell.form(0, 4)) {
            _ if hides || (never && stage.rng.gen_bool(0.8)) || (wants_collation && !is_false) => FOR_EVER,
            None => Duration::ZERO,
            Some(0) => stage.slots(0.2),
            Some(1) => stage.slots(0.9),
            Some(2) => Duration::from_secs(9),
            Some(_) => Duration::from_secs(20),
        };

        let mut truth: BoxFuture<Option<Bytes>> = truth.map(Result::ok).boxed();
        // A stranger has nothing of its own, and passes on what an honest node tells it.
        if let Some(transport) = stage.tap.transport(node).filter(|_| is_stranger) {
            let source = if wants_collation { stage.honest[stage.honest.len() - 1] } else { stage.leader() };
            truth = transport
                .request(stage.network.peer(source), protocol, payload, FOR_EVER)
                .map(Result::ok)
                .boxed();
        }
        let made_up = asker.and_then(|asker| match &request {
            _ if is_false && stage.rng.gen_bool(0.5) => false_finality(stage, asker, &request),
            Request::Blocks(_) if stale => Some(known_blocks(stage, asker).encode().into()),
            Request::Blocks(_) if partial => Some(next_block(stage, asker).encode().into()),
            _ if stale => self.earlier.lock().get(&kind).cloned(),
            _ => None,
        });
        let (earlier, monitor, position) =
            (self.earlier.clone(), stage.network.monitor.clone(), stage.rng.r#gen());
        tokio::task::spawn_local(async move {
            let (mut answer, due) = (truth.await, tokio::time::Instant::now() + delay);
            if let Some(answer) = answer.as_ref().filter(|it| it.len() > 1) {
                earlier.lock().entry(kind).or_insert_with(|| answer.clone());
            }
            if made_up.is_some() {
                answer = made_up;
            } else if is_false {
                answer = answer.map(|answer| with_flipped_bit(&answer, position));
                if let (Request::Chunk(_), Some(answer), Some(watch)) =
                    (&request, &answer, &mut monitor.lock().watch)
                    && let Ok(Some(chunk)) = codec::decode::<Option<ErasureChunk>>(answer)
                {
                    watch.forgeries.insert(baton_primitives::Hash::of_encoded(&chunk));
                }
            } else if partial {
                answer = answer.and_then(|answer| in_part(&request, &answer));
            }
            tokio::time::sleep_until(due).await;
            answer.filter(|_| delay < FOR_EVER).map(|answer| responder.send(answer))
        });
    }
}

/// Somewhere in the first half, but past the lengths at the front, so that it mostly still decodes.
fn with_flipped_bit(answer: &[u8], position: usize) -> Bytes {
    let mut answer = answer.to_vec();
    let position = 8 + position % (answer.len() / 2).max(1);
    answer.get_mut(position).into_iter().for_each(|byte| *byte ^= 1);
    answer.into()
}

fn in_part(request: &Request, answer: &[u8]) -> Option<Bytes> {
    let answer = match request {
        Request::Justification(_) => {
            let mut justification = codec::decode::<Option<Justification>>(answer).ok()??;
            justification.precommits.pop();
            Some(justification).encode()
        }
        Request::CatchUp(_) => {
            let mut round = codec::decode::<Option<CompletedRound>>(answer).ok()??;
            round.precommits.pop();
            Some(round).encode()
        }
        // Every other response can say that there is nothing.
        _ => vec![0],
    };
    Some(answer.into())
}

fn chain_of(stage: &Stage, node: usize) -> impl Iterator<Item = JustifiedBlock> + use<> {
    let blocks = stage.network.blocks(node);
    let read = move |hash| blocks.block(&hash).ok().flatten().filter(|block| block.header.number > 0);
    std::iter::successors(read(stage.network.best(node).hash), move |child| read(child.header.parent_hash))
        .map(|block| JustifiedBlock { block, justification: None })
}

/// The newest blocks that the asker has already.
fn known_blocks(stage: &Stage, asker: usize) -> Vec<JustifiedBlock> {
    let mut blocks: Vec<_> = chain_of(stage, asker).take(STALE_BLOCKS).collect();
    blocks.reverse();
    blocks
}

/// The oldest block that the asker lacks, and no more.
fn next_block(stage: &Stage, asker: usize) -> Vec<JustifiedBlock> {
    let is_new = |it: &JustifiedBlock| stage.network.header(asker, it.block.header.hash()).is_none();
    chain_of(stage, stage.leader()).take_while(is_new).last().into_iter().collect()
}

/// A justification or a completed round that rests on the adversary's signatures alone.
fn false_finality(stage: &mut Stage, asker: usize, request: &Request) -> Option<Bytes> {
    let target: BlockId = stage.network.best(asker);
    let round = RoundNumber(stage.rng.gen_range(1..1000));
    let answer = match request {
        Request::Justification(asked) => {
            let precommits = votes::false_quorum(stage, asked.set, round, VoteKind::Precommit, target);
            Some(Justification { round, target, precommits, ancestry: Vec::new() }).encode()
        }
        Request::CatchUp(asked) => {
            let [prevotes, precommits] = [VoteKind::Prevote, VoteKind::Precommit]
                .map(|kind| votes::false_quorum(stage, asked.set, round, kind, target));
            Some(CompletedRound { round, base: stage.network.finalized(asker), prevotes, precommits })
                .encode()
        }
        _ => return None,
    };
    Some(answer.into())
}
