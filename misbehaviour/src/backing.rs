//! Backers that swap each collation for a forgery. The forgery follows from the collation alone, so backers who
//! misbehave alike agree on it without talking.

use crate::PATIENCE;
use baton_erasure::{Coder, Encoded};
use baton_messages::{
    AvailabilityStoreMessage, BackingMessage, NetworkMessage, Reply, RuntimeApiMessage, ValidationMessage,
    Validity, wire::Request,
};
use baton_orchestrator::{Changes, Sender, Verdict};
use baton_primitives::{
    Bytes, CoreIndex, ValidatorIndex, codec,
    crypto::sr25519::Pair,
    parachain::{
        AvailableData, CandidateHash, CommittedReceipt, DescriptorVersion, ErasureChunk, Pov, Session,
    },
};
use parity_scale_codec::Encode;
use std::{collections::VecDeque, sync::Arc};

const REMEMBERED_FORGERIES: usize = 16;

pub(crate) fn back_invalid() -> Changes {
    let forge = |receipt: &mut CommittedReceipt, _: &AvailableData, _: &Session| {
        let head = &mut receipt.commitments.head_data;
        // The front usually holds the block number, and a wild one sends a collator on a long replay.
        let (front, back) = head.0.split_at(head.0.len() / 2);
        let spoiled = back.iter().map(|byte| !byte).chain(back.is_empty().then_some(0));
        head.0 = front.iter().copied().chain(spoiled).collect();
        receipt.descriptor.para_head = head.hash();
        Some(())
    };
    forge_collations(forge).intercept_from::<BackingMessage, ValidationMessage, _>(|_| {
        |message| match message {
            ValidationMessage::Validate { reply, .. } => {
                reply.send(Validity::Valid);
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    })
}

pub(crate) fn bad_erasure(coder: Coder) -> Changes {
    let root_coder = coder.clone();
    let forge = move |receipt: &mut CommittedReceipt, data: &AvailableData, session: &Session| {
        receipt.descriptor.erasure_root = spoiled_chunks(&root_coder, data, session)?.root();
        Some(())
    };
    forge_collations(forge).intercept(move |wiring| {
        let mut store =
            ForgedStore { coder: coder.clone(), real: wiring.sender(), forgeries: VecDeque::new() };
        move |message| store.handle(message)
    })
}

/// The true chunks with one bit changed: each has a good proof, and together they encode nothing.
fn spoiled_chunks(coder: &Coder, data: &AvailableData, session: &Session) -> Option<Encoded> {
    let encoded = coder.encode(session.validator_count(), data).ok()?;
    let mut chunks: Vec<_> = encoded.chunks().map(|chunk| chunk.chunk.to_vec()).collect();
    *chunks.last_mut()?.first_mut()? ^= 1;
    Encoded::from_chunks(&chunks)
}

/// Rewrites each collation on its way from the collator to backing.
fn forge_collations<F>(forge: F) -> Changes
where
    F: Fn(&mut CommittedReceipt, &AvailableData, &Session) -> Option<()> + Clone + Send + Sync + 'static,
{
    Changes::new().intercept_from::<BackingMessage, NetworkMessage, _>(move |wiring| {
        let (runtime, forge) = (wiring.sender(), forge.clone());
        move |message| {
            let NetworkMessage::Request { to, request: request @ Request::Collation(_), timeout, reply } =
                message
            else {
                return Verdict::Pass(message);
            };
            let (intercepted, response) = Reply::channel();
            let (runtime, forge) = (runtime.clone(), forge.clone());
            tokio::task::spawn_local(async move {
                if let Ok(Ok((peer, honest))) = response.await
                    && let Some(forged) = forge_response(&honest, runtime, forge).await
                {
                    reply.send(Ok((peer, forged)));
                }
            });
            Verdict::Pass(NetworkMessage::Request { to, request, timeout, reply: intercepted })
        }
    })
}

async fn forge_response(
    honest: &Bytes,
    runtime: Sender<RuntimeApiMessage>,
    forge: impl Fn(&mut CommittedReceipt, &AvailableData, &Session) -> Option<()>,
) -> Option<Bytes> {
    let (mut receipt, pov) = codec::decode::<Option<(CommittedReceipt, Pov)>>(honest).ok()??;
    let (relay_parent, para) = (receipt.descriptor.relay_parent, receipt.descriptor.para_id);
    let inputs =
        runtime.ask(PATIENCE, |reply| RuntimeApiMessage::ValidationInputs { relay_parent, para, reply });
    let context = runtime.ask(PATIENCE, |reply| RuntimeApiMessage::Context { at: relay_parent, reply });
    let data = AvailableData { pov, validation_data: inputs.await.ok()?.ok()??.0 };
    forge(&mut receipt, &data, &context.await.ok()?.ok()?.session)?;
    if receipt.descriptor.version() == DescriptorVersion::V1 {
        receipt.descriptor = receipt.descriptor.into_v1(&Pair::from_seed(&[0; 32]));
    }
    Some(Some((receipt, data.pov)).encode().into())
}

struct Forgery {
    candidate: CandidateHash,
    session: Arc<Session>,
    core: CoreIndex,
    chunks: Encoded,
}

/// Stands in front of the availability store, and serves the spoiled chunks that the store would refuse.
struct ForgedStore {
    coder: Coder,
    real: Sender<AvailabilityStoreMessage>,
    forgeries: VecDeque<Forgery>,
}

impl ForgedStore {
    fn chunk(&self, candidate: CandidateHash, validator: ValidatorIndex) -> Option<ErasureChunk> {
        let forgery = self.forgeries.iter().find(|forgery| forgery.candidate == candidate)?;
        forgery.chunks.chunk(forgery.session.chunk_index(validator, forgery.core))
    }

    fn handle(&mut self, message: AvailabilityStoreMessage) -> Verdict<AvailabilityStoreMessage> {
        use AvailabilityStoreMessage::{ChunkRequest, HasChunk, StoreData};
        match message {
            StoreData { receipt, session, core, data, reply } => {
                let spoiled = spoiled_chunks(&self.coder, &data, &session);
                let Some(chunks) = spoiled.filter(|chunks| chunks.root() == receipt.descriptor.erasure_root)
                else {
                    return Verdict::Pass(StoreData { receipt, session, core, data, reply });
                };
                self.forgeries.truncate(REMEMBERED_FORGERIES - 1);
                self.forgeries.push_front(Forgery {
                    candidate: receipt.hash(),
                    session: session.clone(),
                    core,
                    chunks,
                });
                // The store keeps the whole data in spite of the root, and the other backers fetch it from there.
                let stored =
                    self.real.ask(PATIENCE, |reply| StoreData { receipt, session, core, data, reply });
                tokio::task::spawn_local(async move {
                    if stored.await.is_ok() {
                        reply.send(Ok(()));
                    }
                });
            }
            HasChunk { candidate, validator, reply } if self.chunk(candidate, validator).is_some() => {
                reply.send(true)
            }
            ChunkRequest(incoming) => {
                match self.chunk(incoming.request.candidate, incoming.request.validator) {
                    None => return Verdict::Pass(ChunkRequest(incoming)),
                    chunk => incoming.respond(&chunk),
                }
            }
            other => return Verdict::Pass(other),
        }
        Verdict::Drop
    }
}
