//! Honest voters against an adversary that owns the network for a while, and then falls silent.

use super::*;
use crate::voter::Due;
use VoteKind::{Precommit, Prevote};
use baton_messages::wire::CompletedRound;
use rand::{
    Rng, SeedableRng,
    seq::{IteratorRandom, SliceRandom},
};
use rand_chacha::ChaCha8Rng;

struct Node {
    index: u8,
    voter: Voter,
    tree: Tree,
    finalized: BlockId,
    /// The round of the justification that it has for `finalized`.
    justified_in: Option<RoundNumber>,
    /// What it passes on.
    published: Vec<GrandpaVote>,
}

impl Node {
    fn hear(&mut self, vote: GrandpaVote) {
        let mut intake = Intake::default();
        self.voter.import(vote, &self.tree, &mut intake);
        self.published.extend(intake.kept);
    }

    fn cast(&mut self, kind: VoteKind, target: BlockId, now: Duration) {
        if !self.voter.is_done(kind) {
            self.hear(vote(self.voter.number.0, kind, self.index, target));
            self.voter.set_done(kind, now);
        }
    }

    fn finalize(&mut self, round: RoundNumber, block: BlockId) {
        if block.number > self.finalized.number {
            assert!(self.tree.contains(block, self.finalized));
            (self.finalized, self.justified_in) = (block, Some(round));
        }
    }

    /// The steps of the actor. `best_above` is its fork choice.
    fn step(&mut self, now: Duration, best_above: impl FnOnce(BlockId) -> BlockId) {
        if let Some(round) = self.justified_in.filter(|_| self.voter.is_stuck(now)) {
            self.voter.follow_justification(round, self.finalized, now);
        }
        self.voter.unlock_if_stuck(now);
        let floor = self.voter.prevote_base(self.finalized);
        let target = if self.voter.has_ended() { floor } else { best_above(floor) };
        if self.voter.has_ended() || self.voter.prevote_due(target, self.finalized, now) == Due::Now {
            self.cast(Prevote, target, now);
        }
        if let Some((ghost, Due::Now)) = self.voter.precommit_due(now) {
            self.cast(Precommit, ghost, now);
        }
        if let Some((round, commit)) = self.voter.next_commit(self.finalized) {
            self.finalize(round, commit.target);
        }
        if self.voter.is_over() {
            self.voter.enter_after(self.voter.number, None, now);
        }
    }
}

struct World {
    rng: ChaCha8Rng,
    honest: Vec<Node>,
    voters: u8,
    /// The blocks that every node has.
    public: Tree,
    now: Duration,
}

impl World {
    fn publish_block(&mut self, parent: BlockId) -> BlockId {
        let fork = self.rng.r#gen();
        self.honest.iter_mut().for_each(|node| _ = node.tree.grow(parent, fork));
        self.public.grow(parent, fork)
    }

    fn some_block_above(&mut self, floor: BlockId) -> BlockId {
        let above = self.public.0.keys().filter(|block| self.public.contains(**block, floor));
        above.copied().choose(&mut self.rng).unwrap_or(floor)
    }

    /// A vote to one node: for a real block, an invented one, one below every base, or a fork that only it gets.
    fn lie(&mut self) {
        let (to, kind) =
            (self.rng.gen_range(0..self.honest.len()), *[Prevote, Precommit].choose(&mut self.rng).unwrap());
        let base = self.honest[to].voter.current.base();
        let target = match (self.rng.gen_range(0..8), kind) {
            (0, _) => BlockId::default(),
            (1, _) => {
                BlockId { hash: Hash(self.rng.r#gen()), number: base.number + self.rng.gen_range(0..4) }
            }
            (2, _) => self.some_block_above(BASE),
            (3..6, Precommit) => (0..4).fold(base, |parent, _| self.honest[to].tree.grow(parent, u32::MAX)),
            _ => self.some_block_above(base),
        };
        let from = self.rng.gen_range(self.honest.len() as u8..self.voters);
        let round = self.honest[to].voter.number.0 - u64::from(self.rng.gen_bool(0.1));
        self.honest[to].hear(vote(round, kind, from, target));
    }

    fn turn_of_chaos(&mut self) {
        let [one, other] = [(); 2].map(|()| self.rng.gen_range(0..self.honest.len()));
        match self.rng.gen_range(0..20) {
            0 => {
                let parent = self.some_block_above(self.honest[one].finalized);
                self.publish_block(parent);
            }
            1 if self.rng.gen_bool(0.3) => self.forge_justification(one, other),
            1 => self.lie(),
            2 if self.rng.gen_bool(0.5) => self.forge_catch_up(one, other),
            2 => self.catch_up(one, other),
            3..10 => {
                self.now += GOSSIP_DELAY;
                let choice =
                    self.some_block_above(self.honest[one].voter.prevote_base(self.honest[one].finalized));
                self.honest[one].step(self.now, |_| choice);
            }
            _ => {
                let latest = self.honest[other].published.iter().rev().take(3 * usize::from(self.voters));
                let heard = latest.copied().choose_multiple(&mut self.rng, usize::from(self.voters) / 2);
                heard.into_iter().for_each(|vote| self.honest[one].hear(vote));
            }
        }
    }

    fn catch_up(&mut self, one: usize, other: usize) {
        let Some(completed) = self.honest[other].voter.completed_round() else { return };
        let (node, mut intake) = (&mut self.honest[one], Intake::default());
        node.voter.catch_up(&completed, node.finalized, &node.tree, self.now, &mut intake);
        node.published.extend(intake.kept);
    }

    /// Shows a node another's open round from the lowest base, with faulty votes for a fork that only it gets.
    fn forge_catch_up(&mut self, one: usize, other: usize) {
        let mut forged = CompletedRound { base: BASE, ..self.honest[other].voter.open_round() };
        let faulty = self.honest.len() as u8..self.voters;
        let (node, mut intake) = (&mut self.honest[one], Intake::default());
        let side = node.tree.grow(BASE, u32::MAX);
        forged.prevotes.extend(faulty.clone().map(|from| vote(0, Prevote, from, side).vote));
        forged.precommits.extend(faulty.map(|from| vote(0, Precommit, from, side).vote));
        node.voter.catch_up(&forged, node.finalized, &node.tree, self.now, &mut intake);
        node.published.extend(intake.kept);
    }

    /// Shows a node a justification from the honest precommits of another's round, and faulty ones that nobody else sees.
    fn forge_justification(&mut self, one: usize, other: usize) {
        let (Voter { number, voters, .. }, honest) = (&self.honest[other].voter, self.honest.len());
        let cast = self.honest.iter().filter_map(|node| {
            let is_own = |it: &&GrandpaVote| {
                (it.round, it.kind, it.vote.voter) == (*number, Precommit, key(node.index))
            };
            Some(node.published.iter().find(is_own)?.vote.target)
        });
        let (cast, needed) =
            (Vec::from_iter(cast), voters.threshold() as usize + honest - usize::from(self.voters));
        let is_proved =
            |block: &&BlockId| cast.iter().filter(|it| self.public.contains(**it, **block)).count() >= needed;
        let (round, proved) = (*number, self.public.0.keys().filter(is_proved).choose(&mut self.rng));
        proved.into_iter().for_each(|block| self.honest[one].finalize(round, *block));
    }

    /// A node serves the blocks that finality has not made it discard.
    fn fetch(&mut self, one: usize, other: usize) {
        let Node { tree, finalized, .. } = &self.honest[other];
        let is_news = |block: &BlockId| {
            !self.honest[one].tree.0.contains_key(block) && tree.contains(*block, *finalized)
        };
        let served: Vec<_> = tree
            .0
            .iter()
            .filter(|(block, _)| is_news(block))
            .map(|(block, parent)| (*block, *parent))
            .collect();
        let Node { tree, voter, .. } = &mut self.honest[one];
        tree.0.extend(served);
        voter.link_waiting(tree);
    }

    /// Gossip brings all that was passed on, and everyone takes the longest chain.
    fn turn_of_calm(&mut self) {
        self.now += GOSSIP_DELAY * 4;
        for one in 0..self.honest.len() {
            for other in 0..self.honest.len() {
                self.fetch(one, other);
                if let Node { justified_in: Some(round), finalized, .. } = self.honest[other] {
                    self.honest[one].finalize(round, finalized);
                }
                let oldest = self.honest[other].voter.number.0 - 1;
                self.honest[other].published.retain(|vote| vote.round.0 >= oldest);
                self.honest[other].published.clone().into_iter().for_each(|vote| self.honest[one].hear(vote));
                if self.honest[one].voter.is_stuck(self.now) {
                    self.catch_up(one, other);
                }
            }
            let public = &self.public;
            self.honest[one].step(self.now, |floor| {
                let above = public.0.keys().copied().filter(|block| public.contains(*block, floor));
                above.max_by_key(|block| block.number).unwrap_or(floor)
            });
        }
    }

    fn rounds(&self) -> impl Iterator<Item = u64> {
        self.honest.iter().map(|node| node.voter.number.0)
    }
}

#[test]
fn whatever_f_voters_have_said_to_whom_rounds_go_on_and_finality_never_forks() {
    let mut rounds_in_chaos = 0;
    for seed in 0..1500 {
        let (voters, honest) = [(4, 3), (4, 3), (5, 4), (7, 5)][seed as usize % 4];
        let node = |index| Node {
            index,
            voter: voter_among(voters),
            tree: Tree::default(),
            finalized: BASE,
            justified_in: None,
            published: Vec::new(),
        };
        let (rng, honest) = (ChaCha8Rng::seed_from_u64(seed), (0..honest).map(node).collect());
        let mut world = World { rng, honest, voters, public: Tree::default(), now: Duration::ZERO };
        (0..world.rng.gen_range(50..400)).for_each(|_| world.turn_of_chaos());
        let reached = world.rounds().max().unwrap();
        rounds_in_chaos += reached - 1;

        let went_on = (0..100).any(|_| {
            world.turn_of_calm();
            world.rounds().all(|round| round > reached + 1)
        });
        assert!(went_on, "seed {seed}: stuck in the rounds {:?}", Vec::from_iter(world.rounds()));
        let highest =
            world.honest.iter().map(|node| node.finalized).max_by_key(|block| block.number).unwrap();
        assert!(
            world.honest.iter().all(|node| world.public.contains(highest, node.finalized)),
            "seed {seed}"
        );
    }
    assert!(rounds_in_chaos > 1500, "the cases are too tame: {rounds_in_chaos}");
}
