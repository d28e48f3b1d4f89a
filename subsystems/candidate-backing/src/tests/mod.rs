//! A session of two groups: validators 0 to 2 back para 0 on core 0, and 3 to 5 back para 1 on core 1.

mod actor;
mod plan;
mod table;

use baton_messages::{wire::*, *};
use baton_orchestrator::Harness;
use baton_primitives::{
    CoreIndex, GroupIndex, ParaId, Slot, ValidatorIndex,
    crypto::{
        SecretUri, development_uri, ed25519,
        sr25519::{Pair, Public},
    },
    parachain::*,
};
use std::sync::{Arc, LazyLock};

static KEYS: LazyLock<Vec<Pair>> = LazyLock::new(|| (0..7).map(|at| Pair::from_uri(&uri(at))).collect());

fn uri(validator: usize) -> SecretUri {
    development_uri(validator).parse().unwrap()
}

fn peer(id: u8) -> PeerId {
    ed25519::Public([id; 32])
}

fn block_with(disabled: &[u32], core_in_voter_bits: bool) -> Arc<RelayBlock> {
    let info = SessionInfo {
        validators: KEYS.iter().map(Pair::public).collect(),
        discovery_keys: (0..7).map(|at| Public([at; 32])).collect(),
        validator_groups: [0..3, 3..6].map(|group| group.map(ValidatorIndex).collect()).to_vec(),
        ..Default::default()
    };
    let features = NodeFeatures([false, core_in_voter_bits, false, true].into_iter().collect());
    let session = Arc::new(Session { info, features, backing_thresholds: vec![2, 2], ..Default::default() });
    let core = |at| Core {
        index: CoreIndex(at),
        occupied: None,
        next_para: Some(ParaId(at)),
        group: GroupIndex(at),
    };
    let disabled = disabled.iter().copied().map(ValidatorIndex).collect();
    Harness::block(
        1,
        Slot(1),
        BlockContext { session, cores: vec![core(0), core(1)], disabled, ..Default::default() },
    )
}

fn block() -> Arc<RelayBlock> {
    block_with(&[], true)
}

fn data(seed: u8) -> AvailableData {
    AvailableData { pov: Pov(vec![seed; 100].into()), validation_data: Default::default() }
}

fn candidate(core: u32, seed: u8) -> CommittedReceipt {
    let descriptor = CandidateDescriptor {
        para_id: ParaId(core),
        relay_parent: block().id.hash,
        pov_hash: data(seed).pov.hash(),
        persisted_validation_data_hash: data(seed).validation_data.hash(),
        ..Default::default()
    };
    CommittedReceipt {
        descriptor: descriptor.into_v2(CoreIndex(core), Default::default()),
        ..Default::default()
    }
}

fn sign(validator: usize, statement: Statement) -> SignedStatement {
    let signature = KEYS[validator].sign(&statement.compact().payload(&block().signing_context()));
    SignedStatement {
        relay_parent: block().id.hash,
        statement,
        validator: ValidatorIndex::at(validator),
        signature,
    }
}

fn seconded(validator: usize, seed: u8) -> SignedStatement {
    sign(validator, Statement::Seconded(Box::new(candidate(validator as u32 / 3, seed))))
}

fn valid(validator: usize, seed: u8) -> SignedStatement {
    sign(validator, Statement::Valid(candidate(validator as u32 / 3, seed).hash()))
}
