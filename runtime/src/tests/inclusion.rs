use super::chain::*;

fn events(chain: &mut Chain) -> Vec<CandidateEvent> {
    BuiltIn.candidate_events(&mut chain.state).unwrap()
}

/// Builds blocks that include all that waits and back a candidate on each of the first `cores` cores.
fn advance(chain: &mut Chain, cores: u32, blocks: usize) {
    for _ in 0..blocks {
        let everyone = 0..chain.session().validator_count() as u32;
        let backed_candidates = (0..cores).map(|core| chain.backed(core)).collect();
        let inherent = ParachainsInherent { backed_candidates, ..chain.holding(everyone) };
        chain.offer(inherent);
    }
}

#[test]
fn paras_advance_with_every_block_through_rotations_and_sessions() {
    let mut chain = Chain::new(7, 3);
    advance(&mut chain, 3, 21);
    // Block 21 ended the session: its events and votes are of the old one, and its candidates are dropped.
    assert_eq!(chain.summary().session, SessionIndex(1));
    let votes = BuiltIn.on_chain_votes(&mut chain.state).unwrap().unwrap();
    assert_eq!((votes.session, votes.backing.len(), events(&mut chain).len()), (SessionIndex(0), 3, 6));
    assert!(chain.cores().iter().all(|core| matches!(core, CoreState::Scheduled(_))));

    advance(&mut chain, 3, 4);
    for para in chain.summary().paras {
        assert_eq!((para.backed, para.included, HeadData(para.head)), (25, 23, head("23")));
    }
}

#[test]
fn paras_that_share_a_core_take_turns_whatever_the_availability_delay() {
    let mut chain = Chain::new(2, 4);
    assert_eq!(BuiltIn.claim_queue(&mut chain.state).unwrap()[&CoreIndex(1)], [101, 103, 101].map(ParaId));
    for _ in 0..7 {
        advance(&mut chain, 2, 1);
        chain.step();
    }
    assert_eq!(chain.summary().paras.iter().map(|para| para.included).collect::<Vec<_>>(), [3; 4]);
}

#[test]
fn inclusion_takes_over_two_thirds_gathered_across_blocks() {
    let mut chain = Chain::new(6, 1);
    let backed = chain.backed(0);
    chain.offer(backing(vec![backed.clone()]));
    for validators in [0..3, 1..4] {
        let held = chain.holding(validators);
        chain.offer(held);
        assert_eq!(events(&mut chain), []);
    }
    let mut data =
        |assumption| BuiltIn.persisted_validation_data(&mut chain.state, PARA, assumption).unwrap();
    assert_eq!(data(OccupiedCoreAssumption::Free), None);
    assert_eq!(data(OccupiedCoreAssumption::TimedOut).unwrap().parent_head, head("0"));
    let early = backing(vec![chain.backed(0)]);
    assert_eq!(chain.screened(early, "core 0 is occupied"), backing(vec![]));

    let held = chain.holding([5]);
    chain.offer(held);
    let receipt = backed.candidate.to_receipt();
    let placed = PlacedCandidate { receipt, head: head("1"), core: CoreIndex(0), group: GroupIndex(0) };
    assert_eq!(events(&mut chain), [CandidateEvent::Included(placed)]);
}

#[test]
fn an_unavailable_candidate_times_out() {
    let mut chain = Chain::new(4, 1);
    let backed = chain.backed(0);
    chain.offer(backing(vec![backed.clone()]));
    for _ in 0..5 {
        assert!(matches!(&chain.cores()[0], CoreState::Occupied(core) if core.time_out_at == 6));
        chain.step();
    }
    assert_eq!(
        events(&mut chain),
        [CandidateEvent::TimedOut(backed.candidate.to_receipt(), head("1"), CoreIndex(0))]
    );
    assert_eq!(HeadData(chain.summary().paras[0].head.clone()), head("0"));
}

#[test]
fn bad_bitfields_are_left_out_or_reject_the_block() {
    let mut chain = Chain::new(4, 1);
    let backed = chain.backed(0);
    chain.offer(backing(vec![backed]));
    let sound = chain.holding(0..2);
    type Change = fn(&mut SignedBitfield);
    let cases: [(Change, &str); 4] = [
        (|b| b.signature.0[0] ^= 1, "signature"),
        (|b| b.validator = ValidatorIndex(4), "no such validator"),
        (|b| b.bits.push(true), "one bit a core"),
        (|_| {}, "repeated"),
    ];
    for (change, reason) in cases {
        let (mut offered, mut extra) = (sound.clone(), sound.bitfields[1].clone());
        change(&mut extra);
        offered.bitfields.insert(1, extra);
        assert_eq!(chain.screened(offered, reason), sound);
    }
    let reversed = chain.holding([1, 0]);
    assert_eq!(chain.screened(reversed, "out of order"), sound);
}

#[test]
fn bad_candidates_are_left_out_or_reject_the_block() {
    type Change = fn(&mut CommittedReceipt);
    let cases: [(Change, &str); 13] = [
        (|c| c.descriptor.relay_parent.0[0] ^= 1, "relay parent"),
        (|c| c.descriptor.para_id = ParaId(101), "no claim"),
        (|c| c.descriptor = c.descriptor.clone().into_v2(CoreIndex(1), SessionIndex(0)), "another core"),
        (|c| c.descriptor = c.descriptor.clone().into_v2(CoreIndex(0), SessionIndex(1)), "or session"),
        (|c| c.descriptor.signature.0[0] = 1, "collator's signature"),
        (|c| c.descriptor.validation_code_hash.0[0] ^= 1, "other code"),
        (|c| c.descriptor.persisted_validation_data_hash.0[0] ^= 1, "validation data"),
        (|c| c.commitments.head_data = head("2"), "another head"),
        (|c| c.commitments.new_validation_code = Some(code("")), "code is empty"),
        (|c| c.commitments.upward_messages = vec![vec![]; 17], "too many upward"),
        (
            |c| c.commitments.horizontal_messages = vec![HorizontalMessage { recipient: PARA, data: vec![] }],
            "channel",
        ),
        (|c| c.commitments.processed_downward_messages = 1, "downward"),
        (|c| c.commitments.hrmp_watermark = 1, "watermark"),
    ];
    let mut chain = Chain::new(4, 2);
    let other = chain.backed(1);
    for (change, reason) in cases {
        let mut candidate = chain.collate(0);
        change(&mut candidate);
        let offered = backing(vec![chain.back(0, candidate), other.clone()]);
        assert_eq!(chain.screened(offered, reason), backing(vec![other.clone()]));
    }
    let twice = backing(vec![other.clone(), other.clone()]);
    assert_eq!(chain.screened(twice, "repeated"), backing(vec![other]));

    let mut version_1 = chain.collate(0);
    version_1.descriptor = version_1.descriptor.into_v1(pair(9));
    let offered = backing(vec![chain.back(0, version_1)]);
    assert_eq!(inherent_of(&chain.offer(offered.clone())), offered);
}

#[test]
fn a_candidate_needs_enough_real_votes_from_the_cores_group() {
    let mut chain = Chain::new(7, 3);
    let sound = chain.backed(0);
    let with = |votes: &[ValidityAttestation], voters: &[bool]| {
        let voters = voters.iter().copied().collect();
        backing(vec![BackedCandidate::new(
            sound.candidate.clone(),
            votes.to_vec(),
            voters,
            Some(CoreIndex(0)),
        )])
    };
    let [first, second, third] = sound.votes[..] else { panic!("the group has three members") };
    let nothing = backing(vec![]);
    let one_forged = with(&[first, first, third], &[true; 3]);
    assert_eq!(chain.screened(one_forged, "signature"), with(&[first, third], &[true, false, true]));
    assert_eq!(chain.screened(with(&[first], &[true, false, false]), "too few"), nothing);
    assert_eq!(chain.screened(with(&[first, second], &[true; 2]), "voter bit"), nothing);
    assert_eq!(chain.screened(with(&[first, second], &[true; 3]), "one vote for each"), nothing);
    let other_group = chain.back(1, sound.candidate.clone()).votes;
    assert_eq!(chain.screened(with(&other_group, &[true, true, false]), "signature"), nothing);
}

#[test]
fn under_rules_1_a_para_upgrades_its_own_code_on_inclusion_and_then_cools_down() {
    let mut chain = Chain::on_first_rules(4, 1);
    let mut upgrade = chain.collate(0);
    upgrade.commitments.new_validation_code = Some(code("new"));
    let allowed =
        |chain: &mut Chain| BuiltIn.check_validation_outputs(&mut chain.state, PARA, &upgrade.commitments);
    assert_eq!(allowed(&mut chain), Ok(true));
    let backed = chain.back(0, upgrade.clone());
    chain.offer(backing(vec![backed]));
    assert!(chain.has_code("new"));
    assert_eq!(allowed(&mut chain), Ok(false));

    advance(&mut chain, 1, 9);
    let para = chain.summary().paras.remove(0);
    assert_eq!((para.code_hash, para.included), (code("new").hash(), 9));
    assert_eq!(allowed(&mut chain), Ok(false));
    chain.step();
    assert_eq!(allowed(&mut chain), Ok(true));
}

#[test]
fn governance_upgrades_at_a_session_change_and_old_code_lasts_the_dispute_period() {
    upgrade_by_governance(Chain::on_first_rules(4, 1), 0);
    upgrade_by_governance(Chain::new(4, 1), 3);
}

fn upgrade_by_governance(mut chain: Chain, voters: usize) {
    chain.call(0, Call::UpgradeCode { id: PARA, code: code("superseded") });
    chain.call(0, Call::UpgradeCode { id: PARA, code: code("new") });
    chain.call(0, Call::RegisterPara { id: ParaId(7), code: code("new"), head: head("0") });
    chain.vote_on_code(0..voters, "new", true);
    assert!(chain.has_code("new") && !chain.has_code("superseded"));
    assert_eq!(chain.collate(0).descriptor.validation_code_hash, code("code").hash());
    assert_eq!(chain.cores()[1], CoreState::Free);

    chain.next_session();
    advance(&mut chain, 2, 2);
    assert!(
        chain.summary().paras.iter().all(|para| para.included == 1 && para.code_hash == code("new").hash())
    );
    for session in 2..=7 {
        chain.next_session();
        let disputable = BuiltIn.session(&mut chain.state, SessionIndex(0)).unwrap().is_some();
        assert_eq!((disputable, chain.has_code("code")), (session <= 6, session <= 6));
    }
}

#[test]
fn a_thousand_validators_fill_two_hundred_cores() {
    let mut chain = Chain::with(1, 200, |genesis| {
        genesis.configuration = HostConfiguration { max_validators: 1000, ..HostConfiguration::default() };
        genesis.validators.extend((1..1000).map(|index| {
            let key = pair(index).public();
            let grandpa = crypto::ed25519::Public(key.0);
            let keys = SessionKeys { grandpa, babe: key, para: key, assignment: key, discovery: key };
            ValidatorGenesis::new(who(index), STAKE, keys)
        }));
    });
    assert!(chain.groups().iter().map(Vec::len).eq([5; 200]));
    let backed = (0..200).map(|core| chain.backed(core)).collect();
    chain.offer(backing(backed));
    for (validators, included) in [(0..666, 0), (666..667, 200)] {
        let held = chain.holding(validators);
        chain.offer(held);
        assert_eq!(chain.summary().paras.iter().map(|para| para.included).sum::<u64>(), included);
    }
}
