use super::chain::*;
use crate::transaction::Body;

fn bound(chain: &Chain, block: BlockId) -> Extrinsic {
    Call::Transfer { to: who(2), amount: 1 }.sign_bound(
        pair(1),
        chain.account(1).nonce,
        chain.genesis_hash,
        block,
    )
}

#[test]
fn a_bound_call_cannot_be_replayed_on_a_side_fork_nor_freed_of_its_block() {
    let (mut main, mut side) = (Chain::new(4, 0), Chain::new(4, 0));
    side.slot += 1;
    let (on_main, on_side) = (main.step().header.id(), side.step().header.id());
    let force = Call::ForceGrandpaChange { delay: 1, last_finalized: 0 };
    let transaction = force.sign_bound(pair(0), 0, main.genesis_hash, on_main);
    side.assert_refused(transaction.clone(), "not a recent block of this chain");

    let signed = || match Body::of(&transaction) {
        Ok(Body::Bound(_, signed)) => signed,
        _ => panic!("not bound"),
    };
    side.assert_refused(Body::Signed(signed()).to_extrinsic(), "signature");
    side.assert_refused(Body::Bound(on_side, signed()).to_extrinsic(), "signature");
    main.apply(transaction);
}

#[test]
fn a_bound_call_lasts_256_blocks() {
    let mut chain = Chain::new(4, 0);
    let genesis = chain.tip.id();
    chain.apply(bound(&chain, genesis));
    chain.assert_refused(bound(&chain, BlockId { number: 256, ..genesis }), "not a recent block");
    while chain.tip.number < 255 {
        chain.step();
    }
    chain.apply(bound(&chain, genesis));
    chain.assert_refused(bound(&chain, genesis), "expired with block #256");
}
