use crate::{
    Config, Genesis, GenesisState, Ledger,
    lineage::{Lineage, SetChange},
};
use baton_primitives::{
    Block, BlockId, Hash, Header, babe,
    crypto::ed25519::Public,
    grandpa::{Justification, RoundNumber, SetId, VoterSet},
};
use baton_store::{Disk, StateChanges};
use std::{sync::Arc, time::Duration};

fn no_changes() -> StateChanges {
    GenesisState::default().to_overlay().into_changes().unwrap()
}

fn voters(id: u8) -> VoterSet {
    VoterSet::new(&[(Public([id; 32]), 1)]).unwrap()
}

fn open(disk: &Disk) -> Ledger {
    let babe = babe::Configuration {
        slot_duration_ms: 6000,
        epoch_length: 100,
        c: (1, 4),
        authorities: Vec::new(),
        randomness: [0; 32],
        allowed_slots: babe::AllowedSlots::SecondaryVrf,
    };
    let genesis = Genesis { header: Header::default(), babe, voters: voters(0), changes: no_changes() };
    Ledger::open(disk, &genesis, Config::default()).unwrap()
}

/// Adds so many blocks, the last of which may force set 1 with the given voter. Returns that last one.
fn grow(ledger: &mut Ledger, parent: BlockId, blocks: u32, forced: Option<u8>) -> BlockId {
    (1..=blocks).fold(parent, |parent, added| {
        let (number, extrinsics_root) =
            (parent.number + 1, Hash::of(&ledger.tree.nodes().count().to_le_bytes()));
        let header = Header { parent_hash: parent.hash, number, extrinsics_root, ..Header::default() };
        let change = forced.filter(|_| added == blocks).map(|voter| {
            Arc::new(SetChange { id: SetId(1), voters: voters(voter), at: number, forced_from: Some(0) })
        });
        let block = Block { header, extrinsics: Vec::new() };
        ledger
            .insert(&block, Lineage { change, ..Lineage::genesis() }, no_changes(), Duration::ZERO)
            .unwrap();
        block.header.id()
    })
}

fn office(ledger: &Ledger) -> (u64, u8) {
    (ledger.voters.id.0, ledger.voters.set.voters()[0].0.0[0])
}

#[test]
fn the_forced_change_of_the_best_chain_is_in_office() {
    let (mut ledger, genesis) = (open(&Disk::in_memory()), Header::default().id());
    let main = grow(&mut ledger, genesis, 3, None);
    let side = grow(&mut ledger, genesis, 2, Some(7));
    assert_eq!(office(&ledger), (0, 0));
    grow(&mut ledger, side, 2, None);
    assert_eq!(office(&ledger), (1, 7));
    let forcing = grow(&mut ledger, main, 2, Some(8));
    assert_eq!(office(&ledger), (1, 8));
    ledger.revert(&[forcing.hash]).unwrap();
    assert_eq!(office(&ledger), (1, 7));
}

#[test]
fn the_old_set_returns_when_the_best_chain_has_long_forced_none_even_after_a_restart() {
    let (disk, genesis) = (Disk::in_memory(), Header::default().id());
    grow(&mut open(&disk), genesis, 2, Some(7));
    let mut ledger = open(&disk);
    let main = grow(&mut ledger, genesis, 17, None);
    assert_eq!(office(&ledger), (1, 7));
    grow(&mut ledger, main, 1, None);
    assert_eq!([office(&ledger), office(&open(&disk))], [(0, 0); 2]);
}

#[test]
fn a_forced_set_that_has_finalized_a_block_stays() {
    let (mut ledger, genesis) = (open(&Disk::in_memory()), Header::default().id());
    let target = grow(&mut ledger, genesis, 1, None);
    grow(&mut ledger, target, 1, Some(7));
    let justification =
        Justification { round: RoundNumber(1), target, precommits: Vec::new(), ancestry: Vec::new() };
    ledger.finalize(&justification).unwrap();
    grow(&mut ledger, target, 40, None);
    assert_eq!(office(&ledger), (1, 7));
}
