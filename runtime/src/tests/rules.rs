use super::chain::*;
use crate::transaction::Body;
use serde_json::json;

const UPGRADE: Call = Call::UpgradeRules { rules: Rules::NEWEST };
const UNKNOWN: Rules = Rules(Rules::NEWEST.0 + 1);

#[test]
fn a_spec_without_rules_is_on_the_first_and_stays_without() {
    let mut spec = serde_json::to_value(development(4, 1)).unwrap();
    assert_eq!(spec.as_object_mut().unwrap().remove("rules"), Some(json!(Rules::NEWEST)));
    let mut old: Genesis = serde_json::from_value(spec.clone()).unwrap();
    assert_eq!((old.rules, serde_json::to_value(&old).unwrap()), (Rules::FIRST, spec));
    assert!(old.storage().unwrap().keys().all(|key| !key.starts_with(b"rules")));

    for (rules, reason) in [(Rules(0), "rules: 0 is not between"), (UNKNOWN, "newer than this release")] {
        old.rules = rules;
        assert!(old.validate().unwrap_err().to_string().contains(reason));
    }
}

#[test]
fn governance_moves_a_chain_up_from_the_next_block_and_never_down() {
    let mut chain = Chain::on_first_rules(4, 1);
    chain.assert_call_refused(1, UPGRADE, "governance");
    let early = Call::UpgradeCode { id: PARA, code: code("early") }.sign(pair(0), 1, chain.genesis_hash);
    assert_eq!(chain.submit(vec![chain.sign(0, UPGRADE), early]).extrinsics.len(), 4);
    assert_eq!((chain.summary().rules, chain.summary().pending_code), (Rules::NEWEST, vec![]));
    assert_eq!(BuiltIn.version(&mut chain.state).unwrap().spec_version, Rules::NEWEST.0);

    chain.call(0, Call::UpgradeCode { id: PARA, code: code("late") });
    assert_eq!(chain.summary().pending_code, [code("late").hash()]);
    chain.assert_call_refused(0, UPGRADE, "only move up");
    chain.assert_call_refused(0, Call::UpgradeRules { rules: Rules::FIRST }, "only move up");
}

#[test]
fn the_first_rules_refuse_the_transactions_that_they_could_not_read() {
    let mut chain = Chain::on_first_rules(4, 1);
    chain.call(0, Call::UpgradeCode { id: PARA, code: code("new") });
    let bound = Call::Chill.sign_bound(pair(1), 0, chain.genesis_hash, chain.tip.id());
    chain.assert_refused(bound, "under rules 1");
    let vote = chain.code_vote(0, "new", true);
    chain.assert_refused(vote, "waits for no vote");
}

#[test]
fn unknown_rules_are_never_proposed_and_blocks_under_them_are_not_called_invalid() {
    let mut chain = Chain::new(4, 1);
    let upgrade = chain.sign(0, Call::UpgradeRules { rules: UNKNOWN });
    assert_rejected(chain.validate(&upgrade), "newer than this release");
    let mut block = chain.submit(vec![upgrade.clone()]);
    assert_eq!(block.extrinsics.len(), 2);

    // As a block of a later release would.
    transaction::apply(&mut chain.state, &upgrade, 2, screening::Mode::Execute).unwrap();
    rules::enact(&mut chain.state).unwrap();
    assert_eq!(query::rules(&chain.state), Ok(UNKNOWN));
    block.extrinsics[1] = Extrinsic(vec![99].into());
    assert!(Body::of(&block.extrinsics[1]).is_err());
    let request = chain.request(ParachainsInherent::default(), Vec::new());
    for outcome in [chain.try_execute(&block), chain.build(request).map(drop)] {
        assert_eq!(outcome, Err(RuntimeError::Unavailable(UNKNOWN.unknown().unwrap())));
    }
}
