use super::chain::*;
use crate::transaction::Body;
use baton_primitives::{
    babe::{Epoch, PreDigest},
    crypto::Keystore,
    state::{State, StateError, Trie},
};
use baton_store::Overlay;
use parity_scale_codec::Encode;
use std::cell::Cell;

fn announced(block: &Block, epoch: &Epoch) -> Option<Epoch> {
    block.header.consensus_logs(babe::ENGINE).find_map(|log| match log {
        babe::ConsensusLog::NextEpoch { authorities, randomness } => Some(Epoch {
            index: epoch.index + 1,
            start_slot: epoch.end_slot(),
            authorities,
            randomness,
            ..*epoch
        }),
        _ => None,
    })
}

#[test]
fn a_client_that_follows_the_digests_verifies_every_block_across_skipped_epochs() {
    let mut chain = Chain::new(4, 0);
    let stores: Vec<_> =
        (0..4).map(|index| Keystore::with_session_keys(&keys::development_secret(index)).unwrap()).collect();
    let mut epoch = BuiltIn.babe_configuration(&mut chain.state).unwrap().first_epoch(Slot(FIRST_SLOT));
    let (mut next, mut contributions, mut entered) = (epoch.clone(), Vec::new(), Vec::new());
    for slot in (0..50).chain(125..165).map(|offset| Slot(FIRST_SLOT + offset)) {
        let mut expected_randomness = (chain.tip.number == 0).then_some([0; 32]);
        if slot >= epoch.end_slot() {
            epoch = next.skipped_to(slot);
            assert!(!contributions.is_empty());
            expected_randomness =
                Some(babe::next_randomness(&epoch.randomness, epoch.index + 1, &contributions));
            contributions.clear();
            entered.push(epoch.index);
        }
        let claims = stores.iter().filter_map(|store| epoch.claim(slot, store));
        let (claim, author) = claims.max_by_key(|(claim, _)| claim.is_primary()).unwrap();
        if claim.is_primary() {
            let output = author.vrf(babe::transcript(&epoch.randomness, slot, epoch.index));
            contributions.push(babe::randomness_contribution(&output));
        }
        chain.slot = slot.0;
        let request =
            BlockRequest { pre_digests: vec![claim.to_item()], ..chain.request(backing(vec![]), vec![]) };
        let mut block = chain.author(request);

        let announcement = announced(&block, &epoch);
        assert_eq!(announcement.as_ref().map(|next| next.randomness), expected_randomness);
        next = announcement.unwrap_or(next);
        assert_eq!(BuiltIn.call(&mut chain.state, "BabeApi_current_epoch", &[]), Ok(epoch.encode()));
        assert_eq!(chain.summary().session.0 as usize, entered.len());
        assert_eq!(block.header.consensus_logs::<grandpa::ConsensusLog>(grandpa::ENGINE).count(), 0);
        babe::seal(&mut block.header, &author);
        epoch.verify(&block.header).unwrap();
    }
    assert_eq!(entered, [1, 2, 6, 7, 8]);
}

#[test]
fn a_block_with_anything_wrong_is_rejected() {
    fn claim(authority_index: u32, slot: u64) -> DigestItem {
        PreDigest::SecondaryPlain { authority_index, slot: Slot(slot) }.to_item()
    }
    type Change = fn(&mut Block);
    let cases: [(Change, &str); 13] = [
        (|b| b.header.state_root.0[0] ^= 1, "state root"),
        (|b| b.header.extrinsics_root.0[0] ^= 1, "extrinsics root"),
        (|b| b.header.number += 1, "cannot follow"),
        (|b| b.header.digest.push(ConsensusLog::Revert(1).to_item()), "digest is not"),
        (|b| b.header.digest.clear(), "pre-digest"),
        (|b| b.header.digest[0] = claim(0, FIRST_SLOT), "not after"),
        (|b| b.header.digest[0] = claim(0, u64::MAX), "no timestamp"),
        (|b| b.header.digest[0] = claim(4, FIRST_SLOT + 1), "no authority 4"),
        (|b| b.header.digest.push(DigestItem::PreRuntime(*b"junk", vec![0; 1024])), "over 1024 bytes"),
        (
            |b| b.extrinsics[0] = Body::Timestamp(Timestamp((FIRST_SLOT + 2) * SLOT_MS)).to_extrinsic(),
            "outside",
        ),
        (|b| b.extrinsics.swap(0, 1), "does not start"),
        (|b| b.extrinsics.truncate(1), "lacks"),
        (|b| b.extrinsics.push(Extrinsic(vec![0; MAX_BLOCK_BYTES].into())), "over the limit"),
    ];
    let mut chain = Chain::new(4, 1);
    chain.step();
    let request = chain.request(backing(vec![]), vec![]);
    let sound = chain.build(BlockRequest { timestamp: Timestamp(0), ..request }).unwrap();
    chain.try_execute(&sound).unwrap();
    for (change, reason) in cases {
        let mut block = sound.clone();
        change(&mut block);
        assert_rejected(chain.try_execute(&block), reason);
    }
}

#[test]
fn a_builder_stops_at_the_size_of_a_block() {
    let mut chain = Chain::new(4, 0);
    let register = |nonce: u32| {
        let code = ValidationCode(vec![nonce as u8; MAX_CODE_BYTES].into());
        Call::RegisterPara { id: ParaId(nonce), code, head: head("0") }.sign(
            pair(0),
            nonce,
            chain.genesis_hash,
        )
    };
    let (first, second, small) = (register(0), register(1), chain.sign(1, Call::Chill));
    let block = chain.submit(vec![first.clone(), second, small.clone()]);
    assert!(block.extrinsics[2..] == [first, small]);
}

/// A state in which one read fails.
struct Flaky<'a> {
    inner: &'a mut Overlay,
    reads_before_failure: Cell<isize>,
}

impl Flaky<'_> {
    fn read(&self) -> std::result::Result<(), StateError> {
        let left = self.reads_before_failure.replace(self.reads_before_failure.get() - 1);
        if left == 0 { Err(StateError("bad sector".into())) } else { Ok(()) }
    }
}

impl State for Flaky<'_> {
    fn get(&self, trie: Trie<'_>, key: &[u8]) -> std::result::Result<Option<Bytes>, StateError> {
        self.read().and_then(|()| self.inner.get(trie, key))
    }

    fn set(&mut self, trie: Trie<'_>, key: &[u8], value: Option<Bytes>) {
        self.inner.set(trie, key, value);
    }

    fn next_key(&self, trie: Trie<'_>, key: &[u8]) -> std::result::Result<Option<Vec<u8>>, StateError> {
        self.read().and_then(|()| self.inner.next_key(trie, key))
    }

    fn append(&mut self, key: &[u8], item: &[u8]) -> std::result::Result<(), StateError> {
        self.read().and_then(|()| self.inner.append(key, item))
    }

    fn begin(&mut self) {
        self.inner.begin();
    }

    fn commit(&mut self) -> bool {
        self.inner.commit()
    }

    fn rollback(&mut self) -> bool {
        self.inner.rollback()
    }

    fn root(&mut self, trie: Trie<'_>, layout: trie::Layout) -> std::result::Result<Hash, StateError> {
        self.read().and_then(|()| self.inner.root(trie, layout))
    }
}

#[test]
fn a_failed_read_is_never_a_verdict_and_never_filters() {
    let mut chain = Chain::new(4, 2);
    let first = chain.backed(0);
    chain.offer(backing(vec![first]));
    chain.slot += 20;
    let inherent = ParachainsInherent {
        backed_candidates: vec![chain.backed(0)],
        disputes: vec![super::disputes::votes(0, super::disputes::REMOTE, &[0, 1, 2], &[3])],
        ..chain.holding(0..4)
    };
    let request = chain.request(inherent, vec![chain.sign(1, Call::Transfer { to: who(2), amount: 5 })]);
    let block = chain.build(request.clone()).unwrap();
    assert_eq!((inherent_of(&block), block.extrinsics.len()), (request.parachains.clone(), 3));

    type Run<'a> = &'a dyn Fn(&mut dyn State) -> Result<()>;
    let runs: [Run<'_>; 2] = [&|state| BuiltIn.execute_block(state, &block), &|state| {
        BuiltIn.build_block(state, request.clone()).map(drop)
    }];
    for run in runs {
        for reads in 0.. {
            chain.state.begin();
            let mut flaky = Flaky { inner: &mut chain.state, reads_before_failure: Cell::new(reads) };
            let outcome = run(&mut flaky);
            let failed = flaky.reads_before_failure.get() < 0;
            chain.state.rollback();
            if !failed {
                assert!(outcome.is_ok() && reads > 50);
                break;
            }
            assert!(matches!(outcome, Err(RuntimeError::Unavailable(_))), "read {reads}: {outcome:?}");
        }
    }
}

#[test]
fn entry_points_answer_by_name() {
    let mut chain = Chain::new(4, 1);
    chain.call(1, Call::Chill);
    let info = chain.session().info;
    let mut call = |method, arguments: &[u8]| BuiltIn.call(&mut chain.state, method, arguments);
    assert_eq!(call("AccountNonceApi_account_nonce", &who(1).0), Ok(vec![1, 0, 0, 0]));
    assert_eq!(call("ParachainHost_session_info", &[0; 4]), Ok(Some(info).encode()));
    assert_eq!(call("ParachainHost_validation_code", &[100, 0, 0, 0, 0]), Ok(Some(code("code")).encode()));
    let version = call("Core_version", &[]).unwrap();
    assert!(version.starts_with(&"baton".encode()) && version.ends_with(&[1, 0, 0, 0, 1]));
    let core_api = text::from_hex("df6acb689907609b").unwrap();
    assert!(version.windows(8).any(|id| id == core_api));
    assert_rejected(call("Metadata_metadata\n", &[]), r#"no method "Metadata_metadata\n""#);
    assert_rejected(call("ParachainHost_session_info", &[0]), "bad arguments");
}

#[test]
fn a_block_holds_at_most_1024_transactions() {
    let mut chain = Chain::new(4, 0);
    let pay = |nonce| Call::Transfer { to: who(2), amount: 1 }.sign(pair(1), nonce, chain.genesis_hash);
    let transfers: Vec<_> = (0..1025).map(pay).collect();
    let request = chain.request(backing(vec![]), transfers.clone());
    let mut block = chain.build(request).unwrap();
    assert!(block.extrinsics[2..] == transfers[..1024]);
    block.extrinsics.push(transfers[1024].clone());
    assert_rejected(chain.try_execute(&block), "over 1024 transactions");
}
