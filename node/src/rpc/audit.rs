//! What `baton audit` asks of a node.

use super::{
    Hex, RpcResult,
    methods::{Caller, Registered, Registry},
};
use baton_messages::{AccountabilityMessage, Reply};
use baton_primitives::grandpa::{RoundNumber, SetId};
use parity_scale_codec::Encode;

pub(super) fn register(methods: &mut Registry) -> Registered {
    methods.method(&["baton_testimony"], |caller, params| async move {
        let (set, round): (SetId, RoundNumber) = params.parse()?;
        Ok(Hex(ask(&caller, |reply| AccountabilityMessage::Testify { set, round, reply }).await?.encode()))
    })?;
    methods.method(&["baton_conflict"], |caller, _| async move {
        let known = ask(&caller, AccountabilityMessage::KnownConflict).await?;
        Ok(known.map(|(conflict, voters)| {
            Hex((conflict.set, &voters.set, [conflict.lower, conflict.higher]).encode())
        }))
    })
}

async fn ask<T: Send + 'static>(
    caller: &Caller,
    question: impl FnOnce(Reply<T>) -> AccountabilityMessage,
) -> RpcResult<T> {
    let _turn = caller.turn().await?;
    caller.context.ask(question).await
}
