use super::*;
use crate::table::{Imported, Table};

fn import(table: &mut Table, signed: &SignedStatement) -> Imported {
    let (CompactStatement::Seconded(hash) | CompactStatement::Valid(hash)) = signed.statement.compact();
    table.import(signed, hash)
}

fn backed(block: Arc<RelayBlock>, statements: &[SignedStatement]) -> Vec<BackedCandidate> {
    let mut table = Table::new(block);
    statements.iter().for_each(|signed| assert_eq!(import(&mut table, signed), Imported::New));
    table.backed()
}

#[test]
fn votes_count_in_any_order_and_are_listed_in_the_order_of_the_group() {
    let statements = [valid(3, 1), seconded(5, 1)];
    let votes = vec![
        ValidityAttestation::Valid(statements[0].signature),
        ValidityAttestation::Seconded(statements[1].signature),
    ];
    for core in [Some(CoreIndex(1)), None] {
        let expected = BackedCandidate::new(
            candidate(1, 1),
            votes.clone(),
            [true, false, true].into_iter().collect(),
            core,
        );
        assert_eq!(backed(block_with(&[], core.is_some()), &statements), [expected]);
    }
}

#[test]
fn repeated_foreign_and_disabled_votes_back_nothing() {
    assert_eq!(backed(block(), &[seconded(0, 1), valid(0, 1)]), []);
    assert_eq!(backed(block(), &[seconded(0, 1), sign(3, Statement::Valid(candidate(0, 1).hash()))]), []);
    assert_eq!(backed(block_with(&[1], true), &[seconded(0, 1), valid(1, 1)]), []);
    assert_eq!(backed(block_with(&[1], true), &[seconded(0, 1), valid(1, 1), valid(2, 1)])[0].votes.len(), 2);
}

#[test]
fn each_core_gets_its_best_candidate() {
    let statements =
        [seconded(3, 1), valid(4, 1), seconded(0, 1), seconded(1, 2), valid(1, 1), valid(0, 2), valid(2, 2)];
    let chosen: Vec<_> = backed(block(), &statements).into_iter().map(|backed| backed.candidate).collect();
    assert_eq!(chosen, [candidate(0, 2), candidate(1, 1)]);
}

#[test]
fn a_validator_can_make_us_hold_only_so_much() {
    let mut table = Table::new(block());
    let mut kept = |statement: fn(usize, u8) -> SignedStatement| {
        (0..20).filter(|&seed| import(&mut table, &statement(0, seed)) != Imported::Ignored).count()
    };
    assert_eq!((kept(seconded), kept(valid)), (2, 6));
}
