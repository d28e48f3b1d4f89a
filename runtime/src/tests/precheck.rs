//! Votes on new code. There are 4 validators, so 3 votes accept and 2 reject.

use super::chain::*;
use crate::transaction::Body;

const NEWCOMER: ParaId = ParaId(200);

fn register(chain: &mut Chain, text: &str) {
    chain.call(0, Call::RegisterPara { id: NEWCOMER, code: code(text), head: head("0") });
}

fn scheduled(chain: &mut Chain) -> Vec<ParaId> {
    BuiltIn.claim_queue(&mut chain.state).unwrap().values().map(|claims| claims[0]).collect()
}

fn codes(chain: &Chain) -> Vec<CodeHash> {
    chain.summary().paras.iter().map(|para| para.code_hash).collect()
}

#[test]
fn a_para_is_scheduled_only_after_a_supermajority_of_one_session_has_accepted_its_code() {
    let mut chain = Chain::new(4, 1);
    register(&mut chain, "new");
    assert_eq!(BuiltIn.pvfs_require_precheck(&mut chain.state), Ok(vec![code("new").hash()]));
    chain.vote_on_code(0..2, "new", true);
    let stale = chain.code_vote(2, "new", true);
    chain.next_session();
    assert_eq!(scheduled(&mut chain), [PARA]);
    chain.assert_refused(stale, "is for session 0");

    chain.vote_on_code(3..4, "new", false);
    chain.vote_on_code(1..3, "new", true);
    assert_eq!(chain.summary().pending_code.len(), 1);
    chain.vote_on_code(0..1, "new", true);
    chain.next_session();
    assert_eq!((scheduled(&mut chain), chain.summary().pending_code), (vec![PARA, NEWCOMER], vec![]));

    chain.call(0, Call::UpgradeCode { id: PARA, code: code("new") });
    chain.next_session();
    assert_eq!(codes(&chain), [code("new").hash(); 2], "accepted code needs no second vote");
}

#[test]
fn code_that_is_voted_down_or_undecided_leaves_nothing_behind() {
    let endings: [fn(&mut Chain); 2] = [
        |chain| chain.vote_on_code(0..2, "bad", false),
        |chain| drop([chain.next_session(), chain.next_session()]),
    ];
    for end in endings {
        let mut chain = Chain::new(4, 1);
        register(&mut chain, "bad");
        chain.call(0, Call::UpgradeCode { id: PARA, code: code("bad") });
        chain.call(0, Call::UpgradeCode { id: NEWCOMER, code: code("other") });
        end(&mut chain);
        assert!(chain.summary().rejected_code.contains(&code("bad").hash()));
        assert_eq!(chain.summary().pending_code, []);
        chain.next_session();
        assert_eq!((scheduled(&mut chain), codes(&chain)), (vec![PARA], vec![code("code").hash()]));
        assert!(!chain.has_code("bad") && !chain.has_code("other"));
        register(&mut chain, "better");
    }
}

#[test]
fn a_vote_is_signed_by_its_validator_and_counts_once() {
    let mut chain = Chain::new(4, 1);
    register(&mut chain, "new");
    chain.vote_on_code(0..1, "new", true);
    let Ok(Body::CodeVote(statement, signature)) = Body::of(&chain.code_vote(1, "new", true)) else {
        panic!()
    };
    for (vote, reason) in [
        (chain.code_vote(0, "new", false), "voted already"),
        (chain.code_vote(4, "new", true), "no validator 4"),
        (chain.code_vote(1, "code", true), "waits for no vote"),
        (
            Body::CodeVote(PvfCheckStatement { accept: false, ..statement }, signature).to_extrinsic(),
            "signature",
        ),
    ] {
        chain.assert_refused(vote, reason);
    }
}

#[test]
fn a_para_pauses_for_the_vote_on_its_own_upgrade_and_goes_on_with_the_code_that_won() {
    for (voters, accept, winner) in [(3, true, "new"), (2, false, "code")] {
        let mut chain = Chain::new(4, 1);
        let mut upgrade = chain.collate(0);
        upgrade.commitments.new_validation_code = Some(code("new"));
        let backed = chain.back(0, upgrade);
        chain.offer(backing(vec![backed.clone()]));
        assert_eq!(scheduled(&mut chain), []);
        let available = chain.holding(0..4);
        chain.offer(available);
        assert_eq!((scheduled(&mut chain), codes(&chain)), (vec![], vec![code("code").hash()]));
        let mut next = backed.candidate;
        next.descriptor.relay_parent = chain.tip.hash();
        let offered = backing(vec![chain.back(0, next)]);
        assert_eq!(chain.screened(offered, "waits for the vote"), backing(vec![]));

        chain.vote_on_code(0..voters, "new", accept);
        chain.include();
        assert_eq!((codes(&chain), chain.summary().paras[0].included), (vec![code(winner).hash()], 2));
        assert_eq!(chain.has_code("new"), accept);
    }
}
