//! Chains that began on the runtime's first rules.

use super::{disputes::dispute_each_waiting_candidate, *};
use crate::support::{play, within};
use baton::{ChainSpec, Node, NodeConfig, Validation, runtime::Rules, store::Blocks};

/// Of the spec that the first release writes for `baton spec new --validators 4 --paras 0`.
const RELEASED_GENESIS: &str = "0x7908ffa2ba248df4ab4d1d5830d34d470942c5159fa483775edf2eba7fbc9fd6";

#[test]
fn a_program_that_makes_its_spec_anew_resumes_the_chain_that_it_began_on_older_rules() {
    let genesis_in = |folder: &tempfile::TempDir, rules| {
        let mut spec = ChainSpec::development(4, &[], SLOT);
        spec.built_in_genesis().unwrap().rules = rules;
        let mut config = NodeConfig::new(ChainSpec::parse(spec.to_json().as_bytes()).unwrap(), folder.path());
        (config.listen, config.prometheus, config.rpc) = (([127, 0, 0, 1], 0).into(), None, None);
        config.validation = Validation::InProcess;
        let node = Node::start(config).unwrap();
        let genesis = Blocks::new(&node.wiring().edges().disk).final_hash(0).unwrap().unwrap();
        node.run_until(async {}).unwrap();
        genesis.to_string()
    };
    let [old, new] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    assert_eq!(genesis_in(&old, Rules::FIRST), RELEASED_GENESIS);
    assert_ne!(genesis_in(&new, Rules::NEWEST), RELEASED_GENESIS);
    assert_eq!(genesis_in(&old, Rules::NEWEST), RELEASED_GENESIS);
}

#[test]
fn false_disputes_halt_the_paras_under_the_first_rules_until_governance_moves_the_chain_up() {
    play(&steady(Scenario::new(10, 1), |genesis| genesis.rules = Rules::FIRST), async |network| {
        let gain_under_attack = async || {
            dispute_each_waiting_candidate(network, 4).await;
            let before = included(network)[0];
            dispute_each_waiting_candidate(network, 10).await;
            included(network)[0] - before
        };
        network.run_slots(4).await;
        let halted = gain_under_attack().await;
        govern(network, [Call::UpgradeRules { rules: Rules::NEWEST }]).await;
        network.run_slots(3).await;
        let going = gain_under_attack().await;
        assert!(halted <= 3 && going >= 6, "{halted}, then {going}");

        let newcomer = network.add(sim::Role::Follower, Default::default());
        network.start(newcomer);
        let (target, rules) = (network.finalized(0).number, summary(network).rules);
        within!(network, 5, network.finalized(newcomer).number >= target && rules == Rules::NEWEST);
    });
}
