//! Faulty validators that spend their allowances for large secondings at some nodes only.

use super::*;
use crate::support::play;
use baton::{
    Changes, Verdict,
    messages::{
        BackingMessage,
        wire::{Gossip, GossipBatch, GossipItem, Hop, SignedStatement, Stance, Statement},
    },
    primitives::parachain::{
        Collation, Collator, HeadData, PersistedValidationData, Pov, SigningContext, ValidationCode,
        ValidationResult,
    },
};
use parity_scale_codec::Encode;
use std::sync::{Arc, Mutex};

const VALIDATORS: usize = 24;
const ALLOWANCE_BYTES: usize = 6 << 20;

/// A para whose every candidate is large, for its upward message.
struct Talkative;

impl Talkative {
    fn result() -> ValidationResult {
        ValidationResult { upward_messages: vec![vec![0; 40_000]], ..Default::default() }
    }

    fn para() -> Parachain {
        let result = Self::result().encode();
        let text: String = result.iter().map(|byte| format!("\\{byte:02x}")).collect();
        let code = wat::parse_str(format!(
            r#"(module
              (memory (export "memory") 2)
              (global (export "__heap_base") i32 (i32.const 65536))
              (data (i32.const 0) "{text}")
              (func (export "validate_block") (param i32 i32) (result i64) (i64.const {})))"#,
            (result.len() as u64) << 32
        ));
        Parachain::new(PARA, ValidationCode(code.unwrap().into()), HeadData::default(), || Self)
    }
}

impl Collator for Talkative {
    fn collate(&mut self, _: &PersistedValidationData) -> Option<Collation> {
        Some(Collation { pov: Pov(vec![1].into()), result: Self::result() })
    }
}

/// Its secondings go to `held`, and it says nothing else about candidates, even as an author.
fn secretive(validator: usize, held: &Arc<Mutex<Vec<SignedStatement>>>) -> Changes {
    let held = held.clone();
    let silent = Changes::new().intercept_from::<BackingMessage, NetworkMessage, _>(move |_| {
        let held = held.clone();
        move |message| {
            let NetworkMessage::Publish(all) = message else { return Verdict::Pass(message) };
            for gossip in all {
                if let Gossip::Statement(it) = gossip
                    && it.validator.get() == validator
                    && matches!(it.statement, Statement::Seconded(_))
                {
                    held.lock().unwrap().push(it);
                }
            }
            Verdict::Drop
        }
    });
    silent.intercept(|_| {
        |message| match message {
            BackingMessage::Statements(_) => Verdict::Drop,
            other => Verdict::Pass(other),
        }
    })
}

fn show(network: &Network, seconding: SignedStatement, nodes: Range<usize>) {
    let (from, gossip) = (seconding.validator.get(), Gossip::Statement(seconding));
    let items = vec![GossipItem::Message(Hop::Relay, gossip.encode().into())];
    let batch = GossipBatch { stance: Stance { neighbour: true, wants_feed: false }, items }.encode();
    for node in nodes {
        assert!(network.inject(from, node, gossip.topic().protocol(), batch.clone()));
    }
}

/// Members 0 and 1 of a group of six take turns to second the collation first. Each shows the nodes outside the group
/// some ballast on the block before, where it seconded nothing, so that they refuse its seconding. That is no offence.
#[test]
fn a_seconder_without_an_allowance_outside_its_group_costs_the_para_no_block() {
    let mut scenario = Scenario::new(VALIDATORS, 1);
    (scenario.group_size, scenario.finality_delay_blocks) = (Some(6), 2);
    let held = Arc::new(Mutex::new(Vec::new()));
    let simulation = steady_with(&scenario.clone(), scenario, vec![Talkative::para()], |_| {});
    play(&(0..2).fold(simulation, |it, node| it.change(node, secretive(node, &held))), async |network| {
        (0..2).for_each(|node| network.mark_faulty(node));
        (2..VALIDATORS).for_each(|node| network.set_validation_delay(node, SLOT / 3));
        network.run_slots(5).await;
        let (context, before) = (context(network).await, summary(network));
        assert_eq!(context.session.group(context.cores[0].group), [0, 1, 2, 3, 4, 5].map(ValidatorIndex));
        held.lock().unwrap().clear();
        let (mut parent, mut turns) = (network.best(0).hash, 0);
        for _ in 0..20 * 24 {
            tokio::time::sleep(SLOT / 24).await;
            let is_next = |it: &SignedStatement| it.validator.get() == turns % 2 && it.relay_parent != parent;
            let Some(seconding) = held.lock().unwrap().drain(..).find(is_next) else { continue };
            let Statement::Seconded(mut ballast) = seconding.statement.clone() else { unreachable!() };
            // Repair has brought the others its last seconding a slot too late, and that is owed as well.
            let bytes = seconding.encoded_size() + size_of::<Vec<u8>>();
            let room =
                if turns < 2 { ALLOWANCE_BYTES - 4096 } else { ALLOWANCE_BYTES / VALIDATORS * 2 - bytes };
            let message = &mut ballast.commitments.upward_messages[0];
            message.resize(message.len() + room - bytes, 0);
            ballast.descriptor.relay_parent = parent;
            let statement = Statement::Seconded(ballast);
            let signing = SigningContext { session: SessionIndex(0), relay_parent: parent };
            let signature = key(turns % 2).sign(&statement.compact().payload(&signing));
            let ballast = SignedStatement { relay_parent: parent, statement, signature, ..seconding };
            (parent, turns) = (seconding.relay_parent, turns + 1);
            show(network, ballast, 6..VALIDATORS);
            show(network, seconding, 2..6);
        }
        let after = summary(network);
        let (blocks, included) =
            (after.block - before.block, after.paras[0].included - before.paras[0].included);
        assert!(turns >= 18 && blocks >= 18, "{turns} turns in {blocks} blocks");
        assert_eq!(slashes(network), []);
        // The faulty members back nothing in their own slots.
        assert!(included + 4 >= blocks.into(), "{included} candidates in {blocks} blocks");
    });
}
