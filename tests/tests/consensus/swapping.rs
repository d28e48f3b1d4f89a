//! Each of the six main subsystems is replaced, and the network shows it.

use crate::support::{chain, change_each, play, simulation, summary};
use baton::{
    Changes,
    actix::{Actor, Context, Handler, Message},
    messages::{
        ApprovalMessage, AuthorMessage, AvailabilityStoreMessage, BackingMessage, Bus, DisputeMessage,
        GrandpaMessage,
    },
    primitives::{BlockId, babe::PreDigest},
    sim::Network,
};
use std::{any::Any, collections::BTreeSet, ops::Range};

const SLOTS: u64 = 14;

/// Hands the messages of its bus to a function, and ignores signals.
struct StandIn<M>(fn(M));

impl<M: Bus> Actor for StandIn<M> {
    type Context = Context<Self>;
}

impl<M: Bus, Input: Message<Result = ()> + 'static> Handler<Input> for StandIn<M> {
    type Result = ();

    fn handle(&mut self, input: Input, _: &mut Context<Self>) {
        (Box::new(input) as Box<dyn Any>).downcast().into_iter().for_each(|message| self.0(*message));
    }
}

fn replaced<M: Bus>(nodes: Range<usize>, handle: fn(M), check: impl FnOnce(&Network)) {
    let changes = Changes::new().replace::<M, _>(move |_| StandIn(handle));
    play(&change_each(simulation(4, 1), nodes, &changes), async |network| {
        network.run_slots(SLOTS).await;
        check(network);
    });
}

fn authors(network: &Network) -> BTreeSet<u32> {
    let headers = chain(network, 0, network.best(0));
    headers.iter().map(|header| PreDigest::of(header).unwrap().authority_index()).collect()
}

/// The candidates backed and included on the best chain.
fn candidates(network: &Network) -> (u64, u64) {
    let para = &summary(network, 0, network.best(0)).paras[0];
    (para.backed, para.included)
}

fn up_to(height: u32, chain: &[BlockId]) -> usize {
    chain.iter().take_while(|block| block.number <= height).count()
}

#[test]
fn with_nothing_replaced_all_goes_on() {
    replaced::<AuthorMessage>(0..0, drop, |network| {
        assert!(authors(network).len() > 1 && candidates(network).1 > 3 && network.finalized(0).number > 6);
    });
}

#[test]
fn replacing_babe_author_on_all_but_one_leaves_one_author() {
    replaced::<AuthorMessage>(1..4, drop, |network| assert_eq!(authors(network).len(), 1));
}

#[test]
fn replacing_grandpa_voter_on_half_stops_finality_and_not_blocks() {
    replaced::<GrandpaMessage>(2..4, drop, |network| {
        assert!(network.best(0).number > 6 && network.finalized(0).number == 0);
    });
}

#[test]
fn replacing_candidate_backing_stops_the_para_and_not_finality() {
    replaced::<BackingMessage>(0..4, drop, |network| {
        assert!(candidates(network) == (0, 0) && network.finalized(0).number > 6);
    });
}

#[test]
fn replacing_availability_store_with_one_that_keeps_nothing_stops_inclusion_and_not_backing() {
    let forget = |message| match message {
        AvailabilityStoreMessage::StoreData { reply, .. } => reply.send(Ok(())),
        AvailabilityStoreMessage::HasChunk { reply, .. } => reply.send(false),
        _ => {}
    };
    replaced(0..4, forget, |network| assert!(matches!(candidates(network), (1.., 0))));
}

#[test]
fn replacing_approval_voting_holds_finality_where_it_says() {
    let approve_two = |message| {
        if let ApprovalMessage::ApprovedPrefix { chain, reply } = message {
            reply.send(up_to(2, &chain));
        }
    };
    replaced(0..4, approve_two, |network| {
        assert!(network.finalized(0).number == 2 && candidates(network).1 > 3)
    });
}

#[test]
fn replacing_dispute_coordinator_holds_finality_where_it_says() {
    let clear_four = |message| {
        if let DisputeMessage::UndisputedPrefix { chain, reply } = message {
            reply.send(up_to(4, &chain));
        }
    };
    replaced(0..4, clear_four, |network| {
        assert!(network.finalized(0).number == 4 && candidates(network).1 > 3)
    });
}
