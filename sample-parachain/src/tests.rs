use crate::{
    ledger::{Ledger, Transfer},
    *,
};
use baton_executor::{InProcess, Invalid, Limits, Validator, Verdict, compression::compress};
use baton_primitives::parachain::{Collator, MAX_POV_BYTES, PersistedValidationData, ValidationParams};

const PARA: ParaId = ParaId(2000);

fn on(parent_head: HeadData) -> PersistedValidationData {
    PersistedValidationData {
        parent_head,
        relay_parent_number: 41,
        max_pov_size: u32::MAX,
        ..Default::default()
    }
}

fn on_state(state: &Ledger) -> PersistedValidationData {
    let (parent_hash, pov_hash) = Default::default();
    on(Head { number: state.number, parent_hash, state_root: state.root(), pov_hash }.into())
}

fn params(data: &PersistedValidationData, pov: &[u8]) -> ValidationParams {
    ValidationParams {
        parent_head: data.parent_head.clone(),
        block_data: pov.to_vec().into(),
        relay_parent_number: data.relay_parent_number,
        relay_parent_storage_root: data.relay_parent_storage_root,
    }
}

fn validator() -> impl Fn(&PersistedValidationData, &[u8]) -> Verdict {
    let (validator, code) = (InProcess::default(), validation_code());
    move |data, pov| validator.validate(&code, params(data, pov))
}

fn traps(verdict: Verdict) -> bool {
    matches!(verdict, Verdict::Invalid(Invalid::Trap(_)))
}

#[test]
fn a_chain_validates_and_any_head_can_be_built_on_again() {
    let (validate, mut collator) = (validator(), SampleCollator::new(PARA, 0));
    let mut data = on(genesis_head(PARA));
    let mut built = Vec::new();
    for _ in 0..150 {
        let block = collator.collate(&data).unwrap();
        assert_eq!(validate(&data, &block.pov.0), Verdict::Valid(block.result.clone()));
        assert_eq!(block.result.hrmp_watermark, 41);
        built.push((std::mem::replace(&mut data, on(block.result.head_data.clone())), block));
    }
    for (data, block) in built.iter().rev().step_by(7) {
        assert_eq!(collator.collate(data).as_ref(), Some(block));
        assert_eq!(SampleCollator::new(PARA, 0).collate(data).as_ref(), Some(block));
    }
    assert_ne!(genesis_head(PARA), genesis_head(ParaId(2001)));
}

#[test]
fn a_late_head_is_reached_by_replay_and_no_token_is_made_or_lost() {
    let mut state = Ledger::genesis(PARA);
    let supply: u64 = state.balances.iter().sum();
    while state.number < 500_000 {
        state.advance();
    }
    assert_eq!(state.balances.iter().sum::<u64>(), supply);
    let block = SampleCollator::new(PARA, 0).collate(&on_state(&state)).unwrap();
    assert_eq!(validator()(&on_state(&state), &block.pov.0), Verdict::Valid(block.result));
}

#[test]
fn povs_have_the_size_asked_for_within_the_limits() {
    let validate = validator();
    for (asked, max_pov_size, expected) in [
        (0, u32::MAX, MIN_POV_BYTES),
        (1001, u32::MAX, 1001),
        (100_003, u32::MAX, 100_003),
        (100_003, 5000, 4998),
        (usize::MAX, u32::MAX, MAX_POV_BYTES - 4),
    ] {
        let data = PersistedValidationData { max_pov_size, ..on(genesis_head(PARA)) };
        let block = SampleCollator::new(PARA, asked).collate(&data).unwrap();
        assert_eq!(block.pov.0.len(), expected);
        assert!(compress(&block.pov.0).unwrap().len() > expected - MIN_POV_BYTES);
        assert_eq!(validate(&data, &block.pov.0), Verdict::Valid(block.result));
    }
    let cramped = PersistedValidationData { max_pov_size: MIN_POV_BYTES as u32, ..on(genesis_head(PARA)) };
    assert_eq!(SampleCollator::new(PARA, 0).collate(&cramped), None);
}

#[test]
fn no_byte_of_a_pov_can_change_unnoticed() {
    let (validate, data) = (validator(), on(genesis_head(PARA)));
    let block = SampleCollator::new(PARA, MIN_POV_BYTES + 10).collate(&data).unwrap();
    for position in 0..block.pov.0.len() {
        let mut pov = block.pov.0.to_vec();
        pov[position] ^= 0x40;
        let verdict = validate(&data, &pov);
        if position >= MIN_POV_BYTES {
            assert!(matches!(verdict, Verdict::Valid(result) if result.head_data != block.result.head_data));
        } else {
            assert!(traps(verdict), "byte {position}");
        }
    }
    for len in [0, 3, MIN_POV_BYTES - 1] {
        assert!(traps(validate(&data, &block.pov.0[..len])));
    }
    assert!(traps(validate(&on(HeadData::default()), &block.pov.0)));
}

#[test]
fn a_sender_can_spend_all_it_has_and_no_more() {
    let mut state = Ledger::genesis(PARA);
    (state.balances[0], state.balances[2]) = (10, u64::MAX);
    let (validate, data) = (validator(), on_state(&state));
    let send = |recipient, amount| {
        let block =
            SampleCollator::new(PARA, 0).build(&data, &state, &[Transfer { sender: 0, recipient, amount }]);
        validate(&data, &block.unwrap().pov.0)
    };
    assert!(matches!((send(1, 10), send(0, 10)), (Verdict::Valid(_), Verdict::Valid(_))));
    assert!(traps(send(1, 11)));
    assert!(traps(send(2, 1)));
}

#[test]
fn a_forged_block_traps_and_is_not_built_on() {
    let (mut collator, data) = (SampleCollator::new(PARA, 2000), on(genesis_head(PARA)));
    let forged = collator.collate_forged(&data).unwrap();
    assert!(traps(validator()(&data, &forged.pov.0)));
    assert_eq!(collator.collate(&on(forged.result.head_data)), None);
    assert_eq!(collator.collate(&on(HeadData(vec![1, 2, 3].into()))), None);
    assert_eq!(collator.collate(&data), SampleCollator::new(PARA, 2000).collate(&data));
}

#[test]
fn the_never_halting_code_runs_out_of_fuel() {
    let validator = InProcess::new(Limits::default().with_fuel(1_000_000));
    let verdict = validator.validate(&never_halting_code(), params(&on(genesis_head(PARA)), &[]));
    assert_eq!(verdict, Verdict::Invalid(Invalid::OutOfFuel));
}
