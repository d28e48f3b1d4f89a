//! Peers without keys: they connect to every honest node, and can be someone else at any time.

use super::{Spell, Stage};
use crate::{Move, Role};
use baton_orchestrator::Changes;
use baton_primitives::crypto::ed25519;
use futures::StreamExt;
use rand::Rng;

const KEYS_TRIED_IN_GRINDING: usize = 64;

/// The seed of a node key.
pub(super) fn node_key(stage: &mut Stage) -> [u8; 32] {
    let tries = if stage.plan.makes(Move::GrindKeys) { KEYS_TRIED_IN_GRINDING } else { 1 };
    let mut seeds: Vec<[u8; 32]> = (0..tries).map(|_| stage.rng.r#gen()).collect();
    seeds.sort_by_cached_key(|seed| ed25519::Pair::from_seed(seed).public());
    seeds[if stage.rng.gen_bool(0.8) { 0 } else { tries - 1 }]
}

pub(super) struct Strangers {
    slots_with_these_keys: u64,
}

impl Strangers {
    pub(super) fn new(stage: &mut Stage) -> Self {
        for _ in 0..stage.plan.strangers {
            let node = stage.network.add(Role::Follower, Changes::new());
            stage.network.mark_faulty(node);
            stage.strangers.push(node);
            Self::plug(stage, node);
        }
        Self { slots_with_these_keys: 0 }
    }

    fn plug(stage: &mut Stage, node: usize) {
        let key = node_key(stage);
        stage.network.set_node_key(node, key);
        let link = stage.tap.divert(node, stage.network.plug_in_alone(node));
        tokio::task::spawn_local(link.events.for_each(async |_| {}));
    }

    pub(super) fn dial(&self, stage: &Stage) {
        for transport in stage.strangers.iter().filter_map(|node| stage.tap.transport(*node)) {
            stage.honest.iter().for_each(|node| transport.dial(stage.network.address(*node), None));
        }
    }

    pub(super) fn reconnect(&mut self, stage: &mut Stage, spell: &Spell) {
        self.slots_with_these_keys += 1;
        if self.slots_with_these_keys < [1, 3, 8][spell.form(0, 3) as usize] {
            return;
        }
        self.slots_with_these_keys = 0;
        stage.strangers.clone().into_iter().for_each(|node| Self::plug(stage, node));
        self.dial(stage);
        for transport in stage.plan.validators.iter().filter_map(|node| stage.tap.transport(*node)) {
            spell.victims.iter().for_each(|node| transport.disconnect(stage.network.peer(*node)));
        }
    }
}
