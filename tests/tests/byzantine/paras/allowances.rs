//! Faulty validators that spend allowances for large secondings: their own at some nodes only, or those of others.

use super::*;
use crate::support::{play, within};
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
use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, Ordering},
};

const VALIDATORS: usize = 24;
const ALLOWANCE_BYTES: usize = 6 << 20;
const MESSAGE_BYTES: usize = 1 << 20;

/// A para whose every candidate is large, for its upward messages of so many bytes in all.
#[derive(Clone, Copy)]
struct Talkative(usize);

impl Talkative {
    fn result(self) -> ValidationResult {
        let upward_messages = vec![0; self.0].chunks(MESSAGE_BYTES).map(<[u8]>::to_vec).collect();
        ValidationResult { upward_messages, ..Default::default() }
    }

    fn simulation(self, scenario: Scenario) -> Simulation {
        let result = self.result().encode();
        // Fresh memory has the zeros already.
        let others = result.iter().enumerate().filter(|(_, byte)| **byte != 0);
        let data: String =
            others.map(|(at, byte)| format!(r#"(data (i32.const {at}) "\{byte:02x}")"#)).collect();
        let code = wat::parse_str(format!(
            r#"(module
              (memory (export "memory") 65)
              (global (export "__heap_base") i32 (i32.const 4194304))
              {data}
              (func (export "validate_block") (param i32 i32) (result i64) (i64.const {})))"#,
            (result.len() as u64) << 32
        ));
        let para =
            Parachain::new(PARA, ValidationCode(code.unwrap().into()), HeadData::default(), move || self);
        steady_with(&scenario.clone(), scenario, vec![para], |genesis| {
            genesis.configuration.max_upward_message_bytes = MESSAGE_BYTES as u32;
        })
    }
}

impl Collator for Talkative {
    fn collate(&mut self, _: &PersistedValidationData) -> Option<Collation> {
        Some(Collation { pov: Pov(vec![1].into()), result: self.result() })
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

fn show(network: &Network, from: usize, seconding: SignedStatement, nodes: Range<usize>) {
    let gossip = Gossip::Statement(seconding);
    let items = vec![GossipItem::Message(Hop::Relay, gossip.encode().into())];
    let batch = GossipBatch { stance: Stance { neighbour: true, wants_feed: false }, items }.encode();
    for node in nodes {
        assert!(network.inject(from, node, gossip.topic().protocol(), batch.clone()));
    }
}

/// Members 0 and 1 of a group of six take turns to second the collation first. Each shows the nodes outside the group
/// some ballast in the other's turn, so that they refuse its next seconding. That is no offence.
#[test]
fn a_seconder_without_an_allowance_outside_its_group_costs_the_para_no_block() {
    let mut scenario = Scenario::new(VALIDATORS, 1);
    (scenario.group_size, scenario.finality_delay_blocks) = (Some(6), 2);
    let held = Arc::new(Mutex::new(Vec::new()));
    const BYTES: usize = 300_000;
    // Stands for ballast that is timed to reach the members only after the next block.
    let spared = Changes::new().intercept(|_| {
        |mut message| {
            if let BackingMessage::Statements(all) = &mut message {
                all.retain(|it| it.message.encoded_size() < BYTES + 4096);
            }
            Verdict::Pass(message)
        }
    });
    let simulation =
        (2..6).fold(Talkative(BYTES).simulation(scenario), |it, node| it.change(node, spared.clone()));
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
            // It fills the other's allowance. What that regains in a slot is less than the next candidate needs.
            let (other, bytes) = ((turns + 1) % 2, seconding.encoded_size() + size_of::<Vec<u8>>());
            let room = if turns < 2 { ALLOWANCE_BYTES - 4096 } else { ALLOWANCE_BYTES / VALIDATORS * 2 };
            let message = &mut ballast.commitments.upward_messages[0];
            message.resize(message.len() + room - bytes, 0);
            let statement = Statement::Seconded(ballast);
            let signing = SigningContext { session: SessionIndex(0), relay_parent: seconding.relay_parent };
            let signature = key(other).sign(&statement.compact().payload(&signing));
            let ballast =
                SignedStatement { statement, signature, validator: ValidatorIndex::at(other), ..seconding };
            (parent, turns) = (seconding.relay_parent, turns + 1);
            show(network, ballast.validator.get(), ballast, 6..VALIDATORS);
            show(network, seconding.validator.get(), seconding, 2..6);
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

/// Its own secondings are copied to `heard`.
fn overheard(validator: usize, heard: &Arc<Mutex<Vec<SignedStatement>>>) -> Changes {
    let heard = heard.clone();
    Changes::new().intercept_from::<BackingMessage, NetworkMessage, _>(move |_| {
        let heard = heard.clone();
        move |message| {
            if let NetworkMessage::Publish(all) = &message {
                for gossip in all {
                    if let Gossip::Statement(it) = gossip
                        && it.validator.get() == validator
                        && matches!(it.statement, Statement::Seconded(_))
                    {
                        heard.lock().unwrap().push(it.clone());
                    }
                }
            }
            Verdict::Pass(message)
        }
    })
}

/// The group is honest. Faulty authors leave its candidate out until the members have no allowance, and then stop. From
/// then on, each new block is followed by a replay of the secondings on the block before, which needs no key.
#[test]
fn replayed_secondings_do_not_keep_honest_members_without_an_allowance() {
    const VALIDATORS: usize = 16;
    const HONEST: usize = 11;
    let mut scenario = Scenario::new(VALIDATORS, 1);
    (scenario.group_size, scenario.finality_delay_blocks) = (Some(2), 2);
    let (heard, has_omitted) = (Arc::new(Mutex::new(Vec::new())), Arc::new(AtomicBool::new(false)));
    let flag = has_omitted.clone();
    let omitting = Changes::new().intercept(move |_| {
        let has_omitted = flag.clone();
        move |message| match message {
            BackingMessage::Backed { reply, .. } if !has_omitted.load(Ordering::Relaxed) => {
                reply.send(Vec::new());
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    });
    let simulation = Talkative(3 << 20).simulation(scenario);
    let simulation = (0..2).fold(simulation, |it, node| it.change(node, overheard(node, &heard)));
    play(
        &(HONEST..VALIDATORS).fold(simulation, |it, node| it.change(node, omitting.clone())),
        async |network| {
            (HONEST..VALIDATORS).for_each(|node| network.mark_faulty(node));
            (0..2).for_each(|node| network.set_validation_delay(node, SLOT / 3));
            let backed =
                || query::summary(&network.state(0, network.best(0).hash).unwrap()).unwrap().paras[0].backed;
            within!(network, 10, backed() > 0);
            let context = context(network).await;
            assert_eq!(context.session.group(context.cores[0].group), [0, 1].map(ValidatorIndex));
            within!(network, 20, u64::from(network.best(0).number) > backed() + 2);
            has_omitted.store(true, Ordering::Relaxed);
            let (first, before, mut replays) = (network.best(0).number, backed(), 0);
            heard.lock().unwrap().clear();
            for _ in 0..24 * 12 {
                tokio::time::sleep(SLOT / 12).await;
                let best = network.best(0).hash;
                let old: Vec<_> =
                    heard.lock().unwrap().extract_if(.., |it| it.relay_parent != best).collect();
                replays += old.len();
                old.into_iter().for_each(|seconding| show(network, HONEST, seconding, 0..HONEST));
            }
            let (blocks, backed) = (u64::from(network.best(0).number - first), backed() - before);
            assert!(replays >= 30 && blocks >= 22, "{replays} replays in {blocks} blocks");
            // An allowance of 6 MiB regains the 3 MiB in 9 slots.
            assert!(backed + 9 >= blocks, "{backed} candidates in {blocks} blocks");
        },
    );
}
