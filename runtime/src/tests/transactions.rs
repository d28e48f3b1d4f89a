use super::chain::*;
use crate::transaction::Body;
use baton_primitives::grandpa::{ConsensusLog, ScheduledChange, SetId};

fn pay(to: usize, amount: Balance) -> Call {
    Call::Transfer { to: who(to), amount }
}

/// Registers `claimed`, with the proof that the keys of `holder` give for `owner`.
fn set_keys(claimed: SessionKeys, holder: usize, owner: usize) -> Call {
    let keystore = crypto::Keystore::with_session_keys(&crate::keys::development_secret(holder)).unwrap();
    Call::SetSessionKeys {
        keys: claimed,
        proof: Box::new(keys(holder).prove(&keystore, &who(owner)).unwrap()),
    }
}

fn join(chain: &mut Chain, index: usize, amount: Balance) {
    for call in [Call::Bond { amount }, set_keys(keys(index), index, index), Call::Validate] {
        chain.call(index, call);
    }
}

fn changes(block: &Block) -> Vec<ConsensusLog> {
    block.header.consensus_logs(grandpa::ENGINE).collect()
}

fn change_to(voters: &[usize], delay: BlockNumber) -> ScheduledChange {
    ScheduledChange {
        next_authorities: voters.iter().map(|&index| (keys(index).grandpa, 1)).collect(),
        delay,
    }
}

#[test]
fn a_transfer_moves_funds_and_costs_a_fee_from_the_genesis_state_on() {
    let mut chain = Chain::new(4, 0);
    let (funded, transfer) = (chain.account(1).balance, chain.sign(1, pay(19, 70)));
    chain.apply(transfer.clone());
    let fee = 1000 + transfer.0.len() as Balance - 1;
    assert_eq!((chain.account(1).balance, chain.account(1).nonce), (funded - 70 - fee, 1));
    assert_eq!(chain.account(19).balance, 70);
    chain.assert_refused(transfer, "used up");
    chain.call(1, pay(1, 500));
    assert_eq!(chain.account(1).balance, funded - 70 - 2 * fee);
}

#[test]
fn a_future_nonce_waits_for_the_one_before() {
    let mut chain = Chain::new(4, 0);
    let [first, second] = [0, 1].map(|nonce| pay(2, 1).sign(pair(1), nonce, chain.genesis_hash));
    let (ready, waiting) = (chain.validate(&first).unwrap(), chain.validate(&second).unwrap());
    assert_eq!((ready.requires, &waiting.requires), (vec![], &ready.provides));
    let block = chain.submit(vec![second.clone(), first.clone(), second.clone(), first.clone()]);
    assert_eq!(block.extrinsics[2..], [first, second]);
}

#[test]
fn an_invalid_transaction_is_refused_with_its_reason_and_changes_nothing() {
    let mut chain = Chain::new(4, 1);
    let broken = Box::new(HostConfiguration { group_size: 0, ..HostConfiguration::default() });
    let calls = [
        (1, pay(2, Balance::MAX), "too low for a transfer"),
        (1, pay(2, 0), "zero"),
        (19, pay(2, 1), "too low for the fee"),
        (5, Call::Bond { amount: Balance::MAX }, "too low for a bond"),
        (5, Call::Validate, "needs 1000000 bonded"),
        (1, Call::Validate, "already stands"),
        (5, Call::Chill, "does not stand"),
        // A newcomer's own proof, copied from the pool, and a key of a newcomer among one's own.
        (5, set_keys(keys(6), 6, 6), "the gran key has signed"),
        (
            5,
            set_keys(SessionKeys { discovery: keys(6).discovery, ..keys(5) }, 5, 5),
            "the audi key has signed",
        ),
        (5, set_keys(SessionKeys { para: keys(1).para, ..keys(5) }, 5, 5), "para key belongs to"),
        (1, Call::Unbond { amount: STAKE }, "chill first"),
        (1, Call::Unbond { amount: STAKE + 1 }, "is bonded"),
        (1, Call::Withdraw, "nothing is unbonding"),
        (1, Call::ForceChill { account: who(2) }, "governance"),
        (1, Call::ForceApprove { up_to: 0 }, "governance"),
        (0, Call::ForceApprove { up_to: 1_000_000 }, "does not exist yet"),
        (1, Call::UpgradeCode { id: PARA, code: code("x") }, "governance"),
        (0, Call::UpgradeCode { id: ParaId(1), code: code("x") }, "not registered"),
        (0, Call::RegisterPara { id: PARA, code: code("x"), head: head("0") }, "already registered"),
        (0, Call::SetParaHead { id: PARA, head: head(&"x".repeat(20 * 1024 + 1)) }, "over the limit"),
        (0, Call::SetConfiguration { configuration: broken }, "group_size"),
        (0, Call::ForceGrandpaChange { delay: 0, last_finalized: 1 }, "does not exist"),
    ];
    for (signer, call, reason) in calls {
        chain.assert_call_refused(signer, call, reason);
    }
    chain.assert_refused(pay(2, 1).sign(pair(1), 0, Hash([1; 32])), "another chain");
    chain.assert_refused(pay(2, 1).sign(pair(1), 1025, chain.genesis_hash), "too far ahead");
    chain.assert_refused(Body::Timestamp(Timestamp(1)).to_extrinsic(), "not a transaction");
    chain.assert_refused(Extrinsic(Bytes::new()), "malformed");
    chain.call(5, Call::Bond { amount: STAKE });
    chain.assert_call_refused(5, Call::Validate, "no session keys");
}

#[test]
fn no_bit_of_a_transaction_can_be_changed() {
    let mut chain = Chain::new(4, 0);
    let sound = chain.sign(1, pay(2, 1)).0;
    for position in 0..sound.len() {
        let mut bytes = sound.to_vec();
        bytes[position] ^= 1 << (position % 8);
        assert_rejected(chain.validate(&Extrinsic(bytes.into())), "");
    }
}

#[test]
fn the_set_changes_a_session_after_its_election_and_announcement() {
    let mut chain = Chain::new(4, 1);
    join(&mut chain, 4, STAKE);
    chain.call(1, Call::Chill);
    let next = [0, 2, 3, 4];

    let block = chain.next_session();
    let Some(babe::ConsensusLog::NextEpoch { authorities, .. }) =
        block.header.consensus_logs(babe::ENGINE).next()
    else {
        panic!("no epoch was announced")
    };
    assert_eq!(authorities, next.map(|index| (keys(index).babe, 1)));
    assert_eq!((changes(&block), chain.summary().validators), (vec![], [0, 1, 2, 3].map(who).into()));
    assert_eq!(
        BuiltIn.discovery_keys(&mut chain.state).unwrap(),
        [0, 1, 2, 3, 4].map(|index| keys(index).discovery)
    );

    assert_eq!(changes(&chain.next_session()), [ConsensusLog::ScheduledChange(change_to(&next, 0))]);
    assert_eq!(chain.summary().validators, next.map(who));
    assert_eq!(BuiltIn.babe_configuration(&mut chain.state).unwrap().authorities, authorities);
    chain.include();
    assert_eq!((chain.summary().paras[0].included, changes(&chain.next_session())), (1, vec![]));
}

#[test]
fn the_largest_stakes_are_elected_and_nobody_standing_keeps_the_set() {
    let mut chain = Chain::with(4, 0, |genesis| genesis.configuration.max_validators = 4);
    join(&mut chain, 4, STAKE);
    join(&mut chain, 5, STAKE + 1);
    chain.next_session();
    assert_eq!(chain.summary().next_validators, [0, 1, 2, 5].map(who));
    for index in 0..6 {
        chain.call(0, Call::ForceChill { account: who(index) });
    }
    chain.next_session();
    assert_eq!(chain.summary().next_validators, [0, 1, 2, 5].map(who));
}

#[test]
fn unbonded_funds_return_once_their_last_session_is_out_of_reach() {
    let mut chain = Chain::with(4, 0, |genesis| genesis.configuration.dispute_period_sessions = 1);
    let funded = chain.account(3).balance;
    chain.call(3, Call::Chill);
    chain.call(3, Call::Unbond { amount: STAKE });
    for _ in 0..3 {
        chain.assert_call_refused(3, Call::Withdraw, "until session 3");
        chain.next_session();
    }
    assert_eq!(BuiltIn.session(&mut chain.state, SessionIndex(1)), Ok(None));
    chain.call(3, Call::Withdraw);
    let account = chain.account(3);
    assert!(account.unbonding == 0 && account.balance > funded + STAKE - 4000);
}

#[test]
fn a_configuration_applies_from_the_next_session() {
    let mut chain = Chain::new(6, 1);
    let configuration = HostConfiguration { group_size: 3, ..query::configuration(&chain.state).unwrap() };
    chain.call(0, Call::SetConfiguration { configuration: Box::new(configuration.clone()) });
    assert_eq!((chain.groups().len(), query::next_configuration(&chain.state)), (3, Ok(configuration)));
    chain.next_session();
    assert_eq!(chain.groups().len(), 2);
}

#[test]
fn a_forced_change_replaces_those_that_stalled_and_holds_back_later_ones() {
    let mut chain = Chain::new(7, 0);
    for gone in [6, 5, 4] {
        chain.call(0, Call::ForceChill { account: who(gone) });
        chain.next_session();
    }
    assert_eq!(finality::SET_ID.load(&chain.state), Ok(SetId(2)));

    let force = Call::ForceGrandpaChange { delay: 2, last_finalized: 1 };
    assert_eq!(
        changes(&chain.call(0, force.clone())),
        [ConsensusLog::ForcedChange(1, change_to(&[0, 1, 2, 3, 4], 2))]
    );
    assert_eq!(finality::SET_ID.load(&chain.state), Ok(SetId(3)));
    chain.assert_call_refused(0, force, "under way");
    assert_eq!((changes(&chain.next_session()), changes(&chain.step())), (vec![], vec![]));
    assert_eq!(changes(&chain.step()), [ConsensusLog::ScheduledChange(change_to(&[0, 1, 2, 3], 0))]);
    assert_eq!(finality::session_of(&chain.state, SetId(4)), Ok(Some(SessionIndex(4))));
}
