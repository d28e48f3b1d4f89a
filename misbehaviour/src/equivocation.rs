//! Validators that sign twice, behind the back of their signing record.

use crate::PATIENCE;
use baton_messages::{
    AuthorMessage, BlockOrigin, ChainMessage, GrandpaMessage, NetworkMessage, Reply, SyncMessage,
    wire::{Gossip, GrandpaVote},
};
use baton_orchestrator::{Changes, Verdict, Wiring};
use baton_primitives::{
    Hash, Header, Timestamp, aura,
    authoring::{self, SlotClaim},
    crypto::KeyType,
    grandpa::{Vote, VoteKind},
    runtime::BlockRequest,
};
use std::sync::Arc;

pub(crate) fn blocks() -> Changes {
    Changes::new().intercept_from::<AuthorMessage, ChainMessage, _>(|wiring| {
        let wiring = wiring.clone();
        move |message| {
            if let ChainMessage::Build { request, .. } = &message {
                let twin =
                    BlockRequest { timestamp: Timestamp(request.timestamp.0 + 1), ..(**request).clone() };
                tokio::task::spawn_local(author(wiring.clone(), twin));
            }
            Verdict::Pass(message)
        }
    })
}

async fn author(wiring: Wiring, request: BlockRequest) -> Option<()> {
    let chain = wiring.sender::<ChainMessage>();
    let claim = SlotClaim::of(&Header { digest: request.pre_digests.clone(), ..Header::default() })?;
    let base =
        chain.ask(PATIENCE, |reply| ChainMessage::AuthoringBase { slot: claim.slot, reply }).await.ok()?;
    let turn = aura::author_index(claim.slot, base.epoch.authorities.len());
    let (key, _) = base.epoch.authorities.get(claim.authority_index.map(|index| index as usize).or(turn)?)?;
    let pair = wiring.edges().keystore.sr25519(KeyType::BABE, key)?;
    let mut block = chain
        .ask(PATIENCE, |reply| ChainMessage::Build { request: Box::new(request), reply })
        .await
        .ok()?
        .ok()?;
    authoring::seal(&mut block.header, claim.engine, &pair);
    let block = Arc::new(block);
    wiring.sender().send(SyncMessage::Authored(block.clone()));
    chain.send(ChainMessage::Import { block, origin: BlockOrigin::Authored, reply: Reply::channel().0 });
    Some(())
}

pub(crate) fn votes() -> Changes {
    Changes::new().intercept_from::<GrandpaMessage, NetworkMessage, _>(|wiring| {
        let keystore = wiring.edges().keystore.clone();
        let twin = move |gossip: &Gossip| {
            let Gossip::Vote(own @ GrandpaVote { kind: VoteKind::Prevote | VoteKind::Precommit, .. }) =
                *gossip
            else {
                return None;
            };
            let mut target = own.vote.target;
            target.hash = Hash::of(target.hash.as_ref());
            let vote = Vote { kind: own.kind, target }.sign(
                own.round,
                own.set,
                &*keystore.grandpa(&own.vote.voter)?,
            );
            Some(Gossip::Vote(GrandpaVote { vote, ..own }))
        };
        move |mut message| {
            if let NetworkMessage::Publish(gossip) = &mut message {
                let twins: Vec<_> = gossip.iter().filter_map(&twin).collect();
                gossip.extend(twins);
            }
            Verdict::Pass(message)
        }
    })
}
