//! Aura and proof of work in BABE's place, with and without GRANDPA.

use crate::support::{chain, count, play, summary, within};
use baton::{
    Changes, Misbehaviour,
    primitives::{
        aura,
        authoring::{self, Authoring, SlotClaim},
        crypto::sr25519::Public,
    },
    runtime::AccountId,
    sim::{self, Role, Scenario, Simulation},
};

fn network_of(authoring: Authoring, adjust: impl FnOnce(Scenario) -> Scenario) -> Simulation {
    let mut scenario = Scenario::new(4, 0);
    (scenario.authoring, scenario.epoch_slots) = (authoring, Some(8));
    sim::simulation(adjust(scenario)).unwrap()
}

#[test]
fn aura_authors_in_turn_and_grandpa_finalizes_across_sessions() {
    play(&network_of(Authoring::Aura, |it| it), async |network| {
        within!(network, 30, network.finalized(0).number >= 20);
        for header in chain(network, 0, network.finalized(0)) {
            let turn = SlotClaim::of(&header).unwrap().slot.0 as usize % 4;
            assert!(authoring::is_sealed_by(&header, aura::ENGINE, &Public(AccountId::development(turn).0)));
        }
    });
}

#[test]
fn an_aura_author_of_two_blocks_is_slashed_and_leaves_the_rotation() {
    play(
        &network_of(Authoring::Aura, |it| it.misbehave(&[2], Misbehaviour::EquivocateBlocks)),
        async |network| {
            within!(network, 60, summary(network, 0, network.finalized(0)).validators.len() == 3);
            assert_eq!(network.slashed(), [2]);
            let from = network.best(0).number;
            network.run_slots(6).await;
            assert_eq!(network.best(0).number, from + 6);
            network.expect_progress(10).await;
        },
    );
}

#[test]
fn anyone_can_mine_and_the_difficulty_follows_the_hash_rate() {
    play(&network_of(Authoring::Pow, |it| it), async |network| {
        within!(network, 80, network.finalized(0).number >= 15);
        let before = count(network, 0, "baton_pow_difficulty");
        let miners: Vec<_> = (0..12).map(|_| network.add(Role::Miner, Changes::new())).collect();
        miners.iter().for_each(|miner| network.start(*miner));
        within!(network, 60, count(network, 0, "baton_pow_difficulty") > 2 * before.max(4096));
        assert!(
            miners.iter().map(|miner| count(network, *miner, "baton_blocks_authored_total")).sum::<u64>() > 5
        );
        network.expect_progress(30).await;
    });
}

#[test]
fn without_grandpa_the_fork_with_the_most_work_wins() {
    let without_grandpa = |mut scenario: Scenario| {
        scenario.grandpa = false;
        scenario
    };
    play(&network_of(Authoring::Pow, without_grandpa), async |network| {
        network.partition(&[3], false);
        within!(
            network,
            100,
            network.best(3).number >= 2 && network.best(0).number >= network.best(3).number + 4
        );
        let (weak, strong) = (network.best(3), network.best(0));
        assert_eq!(network.finalized(0).number, 0);
        network.heal();
        within!(network, 10, chain(network, 3, network.best(3)).iter().any(|header| header.id() == strong));
        assert!(chain(network, 3, network.best(3)).iter().all(|header| header.id() != weak));
        within!(network, 100, network.finalized(3).number > 0);
        assert_eq!(count(network, 0, "substrate_finality_grandpa_prevotes_total"), 0);
    });
}

#[test]
fn parachains_are_refused_without_babes_vrf() {
    let mut spec =
        sim::spec_for(&Scenario::new(4, 1), &[baton::Parachain::sample(Default::default(), 0)]).unwrap();
    spec.built_in_genesis().unwrap().authoring = Authoring::Aura;
    let error = sim::simulation_of(Scenario::new(4, 0), &spec, Vec::new()).err().unwrap();
    assert!(error.to_string().contains("drawn by BABE's VRF"), "{error}");
}

#[test]
fn a_finality_delay_keeps_finality_behind_the_tip() {
    let delayed = |mut scenario: Scenario| {
        scenario.finality_delay_blocks = 3;
        scenario
    };
    play(&network_of(Authoring::Babe, delayed), async |network| {
        within!(network, 30, network.finalized(0).number >= 10);
        assert_eq!(network.lag().last(), Some(&3));
    });
}
