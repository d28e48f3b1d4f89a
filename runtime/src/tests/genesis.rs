use super::chain::*;
use crate::parachains::groups::{self, Checking};
use baton_primitives::crypto::{Keystore, development_uri};
use serde_json::json;

#[test]
fn development_validators_have_the_keys_of_their_keystores() {
    let mut chain = Chain::new(7, 3);
    let keystore = Keystore::with_session_keys(&development_uri(6).parse().unwrap()).unwrap();
    let encoded = parity_scale_codec::Encode::encode(&development(7, 0).validators[6].keys);
    let decoded =
        runtime::SessionKeys::decode_session_keys(&BuiltIn, &mut chain.state, &encoded).unwrap().unwrap();
    assert_eq!(decoded.iter().map(|(role, _)| *role).collect::<Vec<_>>(), crypto::KeyType::SESSION);
    for (role, key) in decoded {
        assert_eq!(keystore.public_keys(role)[0].to_vec(), key);
    }
    assert_eq!(chain.summary().validators, (0..7).map(who).collect::<Vec<_>>());
    assert_eq!(who(0).to_string(), "5GrwvaEF5zXb26Fz9rcQpDWS57CtERHpNehXCPcNoHGKutQY");
    assert!(chain.account(16).balance > 0 && chain.account(17).balance == 0);
}

#[test]
fn json_round_trips_and_takes_defaults_hex_and_ss58() {
    let genesis = development(4, 2);
    assert_eq!(serde_json::from_str::<Genesis>(&serde_json::to_string(&genesis).unwrap()).unwrap(), genesis);

    let (ss58, hex) = (who(0).to_string(), text::to_hex(who(0).0));
    let session_keys =
        json!({"grandpa": keys(0).grandpa, "babe": ss58, "para": hex, "assignment": ss58, "discovery": hex});
    let mut short = json!({"rules": 2, "governance": hex, "validators": [{"account": ss58, "stake": STAKE, "keys": session_keys}]});
    let expected = Genesis::new(who(0), vec![ValidatorGenesis::new(who(0), STAKE, keys(0))]);
    assert_eq!(serde_json::from_value::<Genesis>(short.clone()).unwrap(), expected);
    expected.validate().unwrap();

    short["configuration"] = json!({"group_sise": 3});
    assert!(serde_json::from_value::<Genesis>(short).unwrap_err().to_string().contains("group_sise"));
    assert!("0x12".parse::<AccountId>().unwrap_err().to_string().contains("expected 32 bytes"));
    assert!(ss58.replace('G', "H").parse::<AccountId>().unwrap_err().to_string().contains("checksum"));
}

#[test]
fn a_bad_genesis_names_its_field() {
    type Change = fn(&mut Genesis);
    let cases: [(Change, &str); 13] = [
        (|g| g.slot_duration_ms = 0, "slot_duration_ms"),
        (|g| g.epoch_length_slots = 0, "epoch_length_slots"),
        (|g| g.babe_c = (1, 0), "babe_c"),
        (|g| g.configuration.group_size = 0, "configuration.group_size"),
        (|g| g.validators.clear(), "validators"),
        (|g| g.validators[2].stake = 1, "validators[2].stake"),
        (|g| g.validators[3].account = who(1), "validators[3].account"),
        (|g| g.validators[3].keys.para = keys(1).babe, "validators[3].keys"),
        (|g| g.balances[1].account = who(0), "balances[1].account"),
        (|g| g.balances[0].balance = Balance::MAX, "balances"),
        (|g| g.seated_together = vec![vec![who(9)]], "seated_together"),
        (|g| g.paras[1].id = PARA, "paras[1].id"),
        (|g| g.paras[1].code = Bytes::new(), "paras[1]"),
    ];
    let sound = development(4, 2);
    for (change, field) in cases {
        let mut genesis = sound.clone();
        change(&mut genesis);
        assert_eq!(genesis.storage().unwrap_err().field, field);
    }
}

#[test]
fn development_groups_have_two_members_where_numbers_allow() {
    assert_eq!(Chain::new(4, 2).groups(), [vec![0, 1], vec![2, 3]]);
    assert_eq!(Chain::new(7, 3).groups(), [vec![0, 1, 2], vec![3, 4], vec![5, 6]]);
    let mut spare = Chain::new(4, 1);
    assert_eq!(
        spare.cores(),
        [CoreState::Scheduled(ScheduledCore { para_id: PARA, collator: None }), CoreState::Free]
    );
    assert_eq!([1, 2, 3, 4, 5, 6].map(groups::backing_threshold), [1, 2, 2, 3, 4, 4]);
}

#[test]
fn validators_seated_together_stay_alone_in_their_group() {
    let mut chain = Chain::with(7, 3, |genesis| {
        genesis.configuration.shuffle_groups = true;
        genesis.seat_together(&[5, 6]).unwrap();
        assert!(genesis.seat_together(&[7]).is_err() && genesis.seat_together(&[1, 5]).is_err());
    });
    let mut seen = std::collections::BTreeSet::new();
    for session in 0..5 {
        let mut groups = chain.groups();
        // Each session starts the groups one core further on.
        groups.rotate_right(session % 3);
        assert_eq!((groups.len(), &groups[0]), (3, &vec![5, 6]));
        seen.insert(groups);
        chain.next_session();
    }
    assert!(seen.len() > 1, "the others are shuffled");
}

#[test]
fn every_set_can_approve_with_f_validators_down() {
    let config = HostConfiguration::default();
    for validators in (1..=40).chain([300, 1000, 1024]) {
        for (paras, group_size) in [(0, 2), (1, 5), (3, 2), (200, 5), (2000, 1)] {
            let groups = groups::form(validators, paras, group_size, Vec::new(), Some([7; 32]));
            let mut members: Vec<_> = groups.iter().flatten().map(|index| index.get()).collect();
            members.sort();
            assert_eq!(members, (0..validators).collect::<Vec<_>>());
            assert!(groups.iter().all(|group| !group.is_empty()));
            assert!((paras.min(validators).min(256)..=256).contains(&groups.len()));

            let checking = Checking::new(&groups, &config);
            let up = supermajority(validators) - groups.iter().map(Vec::len).max().unwrap();
            assert_eq!(checking.needed_approvals as usize, if validators == 1 { 1 } else { up.min(30) });
            assert!(checking.needed_approvals >= 1 && checking.modulo_samples >= 1);
            assert!((1..=if validators <= 13 { 6 } else { 89 }).contains(&checking.delay_tranches));
        }
    }
}
