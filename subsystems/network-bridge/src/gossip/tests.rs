//! Many gossipers on a network that exists only in a queue. Each has a subsystem that publishes what it is given.

use super::{store::Limits, *};
use baton_messages::wire::{BitfieldGossip, GrandpaVote, MAX_GOSSIP_BATCH_BYTES, Occasion, Summary};
use baton_primitives::{
    Bitfield, Hash, ValidatorIndex,
    crypto::{ed25519::Public, sr25519::Signature},
    grandpa::{RoundNumber, SetId, SignedVote, VoteKind},
    parachain::SignedBitfield,
};
use parity_scale_codec::Encode;
use rand::SeedableRng;
use rand_chacha::ChaCha20Rng;
use std::collections::BTreeSet;

const TICK_MS: u64 = 125;
const SLOT_MS: u64 = TICK_MS * TICKS_PER_SLOT;
const LATENCY_MS: u64 = 5;

fn id(node: usize) -> PeerId {
    Public([node as u8; 32])
}

fn topic(number: u32) -> Topic {
    message(number, 0).topic()
}

pub(crate) fn message(topic: u32, number: usize) -> Gossip {
    let (bits, validator) = (Bitfield::default(), ValidatorIndex::at(number));
    let bitfield = SignedBitfield { bits, validator, signature: Signature::default() };
    Gossip::Bitfield(BitfieldGossip { relay_parent: Hash::of_encoded(&topic), bitfield })
}

struct Network {
    nodes: Vec<Gossiper<ChaCha20Rng>>,
    delivered: Vec<Vec<Gossip>>,
    in_flight: BTreeMap<(u64, u64), (usize, usize, GossipBatch)>,
    rng: ChaCha20Rng,
    now_ms: u64,
    batches: u64,
    summaries: usize,
    loss: f64,
    duplication: f64,
    jitter_ms: u64,
    /// Nothing gets through from the first to the second.
    cut: BTreeSet<(usize, usize)>,
    /// Nodes whose subsystem sheds what it is given.
    shedding: BTreeSet<usize>,
}

impl Network {
    /// The first `authorities` of `size` nodes form the grid. None is connected yet.
    fn new(size: usize, authorities: usize, seed: u64) -> Self {
        let mut rng = ChaCha20Rng::seed_from_u64(seed);
        let members: Vec<_> = (0..authorities).map(|node| Some(id(node))).collect();
        let nodes = (0..size).map(|node| {
            let mut gossiper = Gossiper::new(id(node), ChaCha20Rng::from_seed(rng.r#gen()));
            gossiper.set_grid(Grid::new(&members, (node < authorities).then_some(node)));
            gossiper
        });
        Self {
            nodes: nodes.collect(),
            delivered: vec![Vec::new(); size],
            in_flight: BTreeMap::new(),
            rng,
            now_ms: 0,
            batches: 0,
            summaries: 0,
            loss: 0.0,
            duplication: 0.0,
            jitter_ms: 0,
            cut: BTreeSet::new(),
            shedding: BTreeSet::new(),
        }
    }

    /// Links the pairs that `is_linked` picks, has all join topic 0, and lets that settle.
    fn linked(mut self, is_linked: impl Fn(usize, usize) -> bool) -> Self {
        let size = self.nodes.len();
        let pairs = (0..size).flat_map(|b| (0..b).map(move |a| (a, b)));
        pairs.filter(|(a, b)| is_linked(*a, *b)).for_each(|(a, b)| self.connect(a, b));
        self.nodes.iter_mut().for_each(|node| node.join(topic(0)));
        self.run(TICK_MS);
        self
    }

    fn full(size: usize) -> Self {
        Self::new(size, size, 0).linked(|_, _| true)
    }

    fn connect(&mut self, a: usize, b: usize) {
        self.nodes[a].connected(id(b));
        self.nodes[b].connected(id(a));
    }

    fn publish(&mut self, node: usize, message: Gossip) {
        self.nodes[node].publish(&message);
        self.delivered[node].push(message);
    }

    fn end_turn(&mut self, from: usize) {
        for Received { message, .. } in Vec::from_iter(self.nodes[from].take_deliveries(|| true)) {
            if !self.shedding.contains(&from) {
                self.publish(from, message);
            }
        }
        self.nodes[from].flush(|to, _, batch| {
            assert!(batch.encoded_size() <= MAX_GOSSIP_BATCH_BYTES);
            let to = to.0[0] as usize;
            self.summaries +=
                batch.items.iter().filter(|item| matches!(item, GossipItem::Summary(_))).count();
            for _ in 0..1 + usize::from(self.rng.gen_bool(self.duplication)) {
                self.batches += 1;
                if !self.rng.gen_bool(self.loss) && !self.cut.contains(&(from, to)) {
                    let arrival = self.now_ms + LATENCY_MS + self.rng.gen_range(0..=self.jitter_ms);
                    self.in_flight.insert((arrival, self.batches), (from, to, batch.clone()));
                }
            }
        });
    }

    fn run(&mut self, duration_ms: u64) {
        (0..self.nodes.len()).for_each(|node| self.end_turn(node));
        for _ in 0..duration_ms {
            self.now_ms += 1;
            let mut busy = BTreeSet::new();
            while let Some(entry) = self.in_flight.first_entry().filter(|entry| entry.key().0 <= self.now_ms)
            {
                let (from, to, batch) = entry.remove();
                self.nodes[to].handle_batch(id(from), batch).unwrap();
                busy.insert(to);
            }
            for node in
                (0..self.nodes.len()).filter(|node| (self.now_ms + 37 * *node as u64).is_multiple_of(TICK_MS))
            {
                self.nodes[node].tick();
                busy.insert(node);
            }
            busy.into_iter().for_each(|node| self.end_turn(node));
        }
    }

    /// Every node publishes one message on topic 0, numbered from `first`.
    fn all_publish(&mut self, first: usize) {
        (0..self.nodes.len()).for_each(|node| self.publish(node, message(0, first + node)));
    }

    /// The nodes whose subsystem has not had exactly `count` messages, each once.
    fn lacking(&self, count: usize) -> Vec<usize> {
        let distinct =
            |messages: &[Gossip]| messages.iter().map(Encode::encode).collect::<BTreeSet<_>>().len();
        let is_complete = |messages: &[Gossip]| messages.len() == count && distinct(messages) == count;
        (0..self.nodes.len()).filter(|node| !is_complete(&self.delivered[*node])).collect()
    }

    fn copies(&mut self) -> usize {
        self.nodes.iter_mut().map(|node| node.take_tally().received as usize).sum()
    }
}

const NONE: [usize; 0] = [];

#[test]
fn a_message_reaches_all_in_two_hops_with_at_most_two_copies_each() {
    for size in [2, 4, 10, 13, 23, 100] {
        let mut network = Network::full(size);
        network.all_publish(0);
        network.run(2 * LATENCY_MS);
        assert_eq!(network.lacking(size), NONE, "{size} nodes");
        network.run(SLOT_MS);
        let copies = network.copies();
        assert!(copies <= 2 * size * (size - 1), "{copies} copies among {size} nodes");
    }
}

#[test]
fn a_validator_that_is_down_costs_no_extra_copies() {
    let mut network = Network::new(10, 10, 0).linked(|_, b| b != 9);
    for round in 0..4 {
        network.all_publish(10 * round);
        network.run(SLOT_MS);
    }
    assert_eq!(network.lacking(36), [9]);
    assert_eq!(network.copies(), 36 * 8);
}

#[test]
fn any_connected_topology_delivers_everything_once_despite_loss() {
    for seed in 0..30 {
        let mut rng = ChaCha20Rng::seed_from_u64(seed);
        let size = rng.gen_range(3..=24);
        let density = [0.0, 0.1, 0.5, 0.9][seed as usize % 4];
        let tree: Vec<_> = (0..size).map(|node| rng.gen_range(0..node.max(1))).collect();
        let extra: Vec<_> = (0..size * size).map(|_| rng.gen_bool(density)).collect();
        let network = Network::new(size, size - rng.gen_range(0..=size / 3), seed);
        let network = Network { loss: 0.2, duplication: 0.1, jitter_ms: 40, ..network };
        let mut network = network.linked(|a, b| tree[b] == a || extra[a * size + b]);
        network.all_publish(0);
        network.run(8 * SLOT_MS);
        assert_eq!(network.lacking(size), NONE, "seed {seed}");
    }
}

#[test]
fn a_line_a_star_and_guests_are_served_without_waiting_for_repair() {
    let line = Network::new(16, 16, 0).linked(|a, b| a + 1 == b);
    let star = Network::new(16, 16, 0).linked(|a, _| a == 0);
    let guests = Network::new(16, 13, 0).linked(|a, _| a < 13);
    for mut network in [line, star, guests] {
        network.all_publish(0);
        network.run(15 * LATENCY_MS);
        assert_eq!(network.lacking(16), NONE);
        assert!(network.nodes.iter_mut().all(|node| node.take_tally().repaired == 0));
    }
}

#[test]
fn a_missing_link_is_bridged_by_a_feeder_after_the_first_repair() {
    let mut network = Network::new(7, 7, 0).linked(|a, b| (a, b) != (0, 1));
    network.all_publish(0);
    network.run(SLOT_MS);
    assert_eq!(network.lacking(7), NONE);
    network.all_publish(7);
    network.run(2 * LATENCY_MS);
    assert_eq!(network.lacking(14), NONE);
}

#[test]
fn loss_is_healed_within_two_slots() {
    for (size, seed) in [4, 10, 30].into_iter().flat_map(|size| (0..5).map(move |seed| (size, seed))) {
        let mut network = Network { loss: 0.2, ..Network::new(size, size, seed) }.linked(|_, _| true);
        network.all_publish(0);
        network.run(2 * SLOT_MS);
        assert_eq!(network.lacking(size), NONE, "{size} nodes, seed {seed}");
    }
}

#[test]
fn round_trips_longer_than_a_slot_deliver_once_with_few_copies() {
    let mut network = Network { jitter_ms: 2 * SLOT_MS, ..Network::new(4, 4, 0) }.linked(|_, _| true);
    network.run(6 * SLOT_MS);
    network.all_publish(0);
    network.run(10 * SLOT_MS);
    assert_eq!(network.lacking(4), NONE);
    assert!(network.copies() <= 3 * 12);
}

#[test]
fn a_late_joiner_gets_nothing_before_and_all_in_order_after() {
    let mut network = Network::full(4);
    let published: Vec<_> = (0..2000).map(|number| message(1, number)).collect();
    network.nodes[0].join(topic(1));
    published.iter().for_each(|message| network.publish(0, message.clone()));
    network.run(SLOT_MS);
    assert_eq!(network.copies(), 0);
    network.nodes[1].join(topic(1));
    network.run(2 * LATENCY_MS);
    assert!(network.delivered[1] == published);

    network.nodes[1].join(topic(1));
    assert!(network.nodes[1].take_deliveries(|| true).map(|again| again.message).eq(published));
}

#[test]
fn a_shed_message_is_not_passed_on_and_comes_again() {
    let mut network = Network::new(3, 3, 0).linked(|a, b| a + 1 == b);
    network.shedding.insert(1);
    network.publish(0, message(0, 0));
    network.run(TICK_MS);
    assert_eq!(network.lacking(1), [1, 2]);
    network.shedding.clear();
    network.run(SLOT_MS);
    assert_eq!(network.lacking(1), NONE);
}

#[test]
fn a_message_that_is_never_published_is_fetched_ever_more_rarely() {
    let mut network = Network::full(4);
    network.shedding.insert(1);
    network.publish(0, message(0, 0));
    network.run(100 * SLOT_MS);
    assert!(network.nodes[1].take_tally().received < 50);
}

#[test]
fn a_copy_that_came_within_a_flood_keeps_out_no_other() {
    for (flood, is_published, copies) in [(0, false, 0), (5000, false, 1), (5000, true, 0)] {
        let mut node = Network::new(4, 3, 0).linked(|_, _| true).nodes.remove(0);
        let mut hear = |from, message: &Gossip, is_published| {
            node.handle_message(id(from), Hop::Row, &message.encode()).unwrap();
            let delivered = node.take_deliveries(|| true).count();
            if is_published {
                node.publish(message);
            }
            delivered
        };
        assert_eq!(hear(3, &message(0, 0), false), 1);
        (1..=flood).for_each(|number| _ = hear(3, &message(0, number), is_published));
        assert_eq!(hear(3, &message(0, 0), false), 0);
        assert_eq!(hear(1, &message(0, 0), false), copies, "{flood} others, published: {is_published}");
    }
}

#[test]
fn a_one_way_partition_heals_within_two_slots() {
    let mut network = Network::full(7);
    network.cut = (0..3).flat_map(|from| (3..7).map(move |to| (from, to))).collect();
    for number in 1..=20 {
        network.nodes.iter_mut().for_each(|node| node.join(topic(number)));
        network.publish(0, message(number, 0));
        network.run(SLOT_MS);
    }
    assert_eq!(network.lacking(20), [3, 4, 5, 6]);
    network.cut.clear();
    network.run(2 * SLOT_MS);
    assert_eq!(network.lacking(20), NONE);
}

#[test]
fn five_thousand_old_topics_are_repaired_at_a_capped_rate() {
    let mut network = Network::full(2);
    network.cut.insert((0, 1));
    for number in 1..=5000 {
        network.nodes.iter_mut().for_each(|node| node.join(topic(number)));
        if number % 100 == 0 {
            network.publish(0, message(number, 0));
        }
    }
    network.run(40 * SLOT_MS);
    network.cut.clear();
    network.summaries = 0;
    network.run(45 * SLOT_MS);
    assert_eq!(network.lacking(50), NONE);
    let per_node_and_tick = network.summaries / (2 * 45 * TICKS_PER_SLOT as usize);
    assert!(per_node_and_tick <= 64, "{per_node_and_tick}");
}

#[test]
fn a_topic_too_large_for_one_list_is_repaired_in_parts() {
    let mut network = Network::full(2);
    network.cut.insert((0, 1));
    (0..8000).for_each(|number| network.publish(0, message(0, number)));
    network.run(1);
    network.cut.clear();
    network.run(3 * SLOT_MS);
    assert_eq!(network.lacking(8000), NONE);
}

#[test]
fn the_store_stays_within_its_limits_and_still_passes_messages_on() {
    let mut network = Network::full(2);
    network.nodes[0].store.limits = Limits { topics: 4, messages_per_topic: 10, bytes: 4000, rumours: 8 };
    for number in 1..=6 {
        network.nodes.iter_mut().for_each(|node| node.join(topic(number)));
        network.run(TICK_MS);
        (0..20).for_each(|count| network.publish(0, message(number, count)));
        assert!(network.nodes[0].stored_bytes() <= 4000 && network.nodes[0].topics() <= 4);
        network.run(TICK_MS);
    }
    assert_eq!(network.lacking(120), NONE);
    let node = &mut network.nodes[0];
    assert!(node.store.shelves.values().map(|shelf| shelf.rumours.len()).sum::<usize>() <= 8);
    (0..=6).for_each(|number| node.leave(topic(number)));
    assert_eq!((node.topics(), node.stored_bytes()), (0, 0));
}

#[test]
fn the_votes_of_a_stalled_round_outlast_a_full_store() {
    let vote = SignedVote { target: Default::default(), signature: Default::default(), voter: id(0) };
    let vote =
        Gossip::Vote(GrandpaVote { set: SetId(0), round: RoundNumber(1), kind: VoteKind::Prevote, vote });
    let mut network = Network::full(2);
    network.nodes[0].store.limits.bytes = 4000;
    network.nodes[0].join(vote.topic());
    network.publish(0, vote.clone());
    network.run(SLOT_MS);
    (0..50).for_each(|number| network.publish(0, message(0, number)));
    assert!(network.nodes[0].stored_bytes() <= 4000);
    network.nodes[1].join(vote.topic());
    network.run(3 * SLOT_MS);
    assert!(network.delivered[1].contains(&vote));
}

#[test]
fn a_greedy_peer_gets_no_more_than_its_credit() {
    let mut network = Network::full(2);
    (0..1000).for_each(|number| network.publish(0, message(0, number)));
    network.run(TICK_MS);
    let ids = (0..1000).map(|number| MessageId::of(&message(0, number).encode())).collect();
    let summary = Summary { topic: topic(0), occasion: Occasion::Old, count: 0, sums: Vec::new() };
    let demands = [
        GossipItem::Want(topic(0), ids),
        GossipItem::Leave(topic(0)),
        GossipItem::Join(topic(0)),
        GossipItem::Summary(summary),
    ];
    let items = demands.iter().cycle().take(400).cloned().collect();
    network.nodes[0].handle_batch(id(1), GossipBatch { items, ..GossipBatch::default() }).unwrap();
    let mut bytes = 0;
    network.nodes[0].flush(|_, _, batch| bytes += batch.encoded_size() as i64);
    assert!((CREDIT_PER_TICK / 2..CREDIT_PER_TICK * 11 / 10).contains(&bytes), "{bytes}");
}

#[test]
fn a_peer_that_offers_and_withholds_does_not_block_repair() {
    let mut network = Network::full(3);
    network.cut = [(0, 1), (0, 2), (1, 2)].into();
    network.publish(0, message(0, 0));
    network.run(1);
    network.cut.remove(&(0, 1));
    let offer = GossipItem::Have(topic(0), vec![MessageId::of(&message(0, 0).encode())]);
    for _ in 0..2 * SLOT_MS {
        network.nodes[1]
            .handle_batch(id(2), GossipBatch { items: vec![offer.clone()], ..GossipBatch::default() })
            .unwrap();
        network.run(1);
    }
    assert_eq!(network.lacking(1), [2]);
}

#[test]
fn votes_whose_ids_give_equal_sums_are_repaired() {
    let votes = [0, 1].map(|voter| {
        let vote = SignedVote { target: Default::default(), signature: Default::default(), voter: id(voter) };
        Gossip::Vote(GrandpaVote { set: SetId(0), round: RoundNumber(1), kind: VoteKind::Prevote, vote })
    });
    let (mut network, round) = (Network::full(2), votes[0].topic());
    network.nodes.iter_mut().for_each(|node| node.join(round));
    network.run(SLOT_MS);
    network.cut.extend([(0, 1), (1, 0)]);
    for (node, vote) in votes.into_iter().enumerate() {
        network.publish(node, vote);
        // Stands for the grinding.
        network.nodes[node].store.shelves.get_mut(&round).unwrap().sums.fill(7);
    }
    network.run(SLOT_MS);
    network.cut.clear();
    network.run(16 * SLOT_MS);
    assert_eq!(network.lacking(2), [0; 0]);
}

#[test]
fn silent_strangers_do_not_slow_repair_between_authorities() {
    const AUTHORITIES: usize = 4;
    const FAULTY: usize = 3;
    let mut network = Network::new(AUTHORITIES + 200, AUTHORITIES, 0).linked(|a, _| a < AUTHORITIES);
    let silent = FAULTY..network.nodes.len();
    network.cut = silent.flat_map(|from| (0..FAULTY).map(move |to| (from, to))).collect();
    for number in 0..4 {
        // The faulty authority tells one node, by a hop that calls for no relaying.
        let items = vec![GossipItem::Message(Hop::Relay, message(0, number).encode().into())];
        let stance = network.nodes[0].mesh.peers[&id(FAULTY)].theirs;
        network.nodes[0].handle_batch(id(FAULTY), GossipBatch { stance, items }).unwrap();
        network.run(2 * SLOT_MS);
        assert_eq!([0, 1, 2].map(|node| network.delivered[node].len()), [number + 1; 3]);
    }
}
