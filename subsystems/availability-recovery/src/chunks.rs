//! Recovery from chunks.

use crate::recovery::Recovery;
use baton_erasure::{Error, verify_chunk};
use baton_messages::{AvailabilityStoreMessage, PeerFault, Recovered, wire::GetChunk};
use baton_orchestrator::Work;
use baton_primitives::{
    ValidatorIndex,
    parachain::{ErasureChunk, MAX_HEAD_BYTES, MAX_POV_BYTES},
};
use futures::{
    StreamExt,
    future::{Either, select},
    stream::FuturesUnordered,
};
use rand::seq::SliceRandom;
use rand_chacha::ChaCha20Rng;
use std::collections::BTreeMap;

/// Room for the length prefixes, the small fields and the padding.
const CHUNK_OVERHEAD_BYTES: usize = 1024;

impl Recovery {
    pub(crate) async fn try_chunks(&self, rng: ChaCha20Rng) -> Option<Recovered> {
        let (validators, root) = (self.session.validator_count(), self.descriptor.erasure_root);
        let needed = self.coder.systematic_chunks(validators).ok()?;
        let max_chunk_bytes = (MAX_POV_BYTES + MAX_HEAD_BYTES) / needed + CHUNK_OVERHEAD_BYTES;
        let mut unasked = self.asking_order(needed, rng).into_iter();
        let (mut chunks, mut open) = (BTreeMap::new(), FuturesUnordered::new());
        // Requests beyond those that would just suffice. They double each time our patience runs out.
        let mut spare = 0;
        let mut impatience = self.clock.sleep(self.patience());
        while chunks.len() < needed {
            let missing = needed - chunks.len();
            let room = (missing + spare).saturating_sub(open.len());
            open.extend(unasked.by_ref().take(room).map(|validator| self.proven_chunk(validator)));
            if open.len() < missing {
                return None;
            }
            match select(open.next(), &mut impatience).await {
                Either::Left((answer, _)) => {
                    let Some(chunk) = answer.flatten() else { continue };
                    if chunk.chunk.len() > max_chunk_bytes || chunk.index.get() >= validators {
                        // The root commits to it, and no data within the limits has such a chunk.
                        return Some(Recovered::BadEncoding);
                    }
                    chunks.insert(chunk.index, chunk);
                }
                Either::Right(_) => {
                    spare = (spare * 2 + missing).min(validators);
                    impatience = self.clock.sleep(self.patience());
                }
            }
        }
        drop(open);
        let coder = self.coder.clone();
        match self
            .compute
            .run(Work::Coding, move || coder.recover(validators, chunks.values(), root))
            .await
            .ok()?
        {
            Ok(data) => Some(Recovered::Data(data)),
            Err(Error::BadEncoding) => Some(Recovered::BadEncoding),
            Err(_) => None,
        }
    }

    /// The holders of systematic chunks, which need no decoding; then we; then the rest at random.
    fn asking_order(&self, needed: usize, mut rng: ChaCha20Rng) -> Vec<ValidatorIndex> {
        let core = self.core.or((!self.session.features.chunk_mapping()).then(Default::default));
        let is_systematic =
            |validator| core.is_some_and(|core| self.session.chunk_index(validator, core).get() < needed);
        let mut order: Vec<_> = (0..self.session.validator_count()).map(ValidatorIndex::at).collect();
        order.shuffle(&mut rng);
        order.sort_by_key(|&validator| (!is_systematic(validator), Some(validator) != self.us));
        order
    }

    /// Any chunk with a proof will do: which one a validator holds depends on the core, which may differ by fork.
    async fn proven_chunk(&self, validator: ValidatorIndex) -> Option<ErasureChunk> {
        let (candidate, root, timeout) =
            (self.candidate, self.descriptor.erasure_root, self.request_timeout());
        let (peer, chunk) = if Some(validator) == self.us {
            let own = self.buses.store.ask(timeout, |reply| AvailabilityStoreMessage::Chunk {
                candidate,
                validator,
                reply,
            });
            (None, own.await.ok()??)
        } else {
            let request = GetChunk { candidate, validator };
            let (peer, chunk) =
                self.buses.network.request(self.recipient(validator)?, request, timeout).await.ok()?;
            (Some(peer), chunk?)
        };
        let proven =
            self.compute.run(Work::Coding, move || verify_chunk(root, &chunk).then_some(chunk)).await.ok()?;
        if let (None, Some(peer)) = (&proven, peer) {
            self.buses.network.report(peer, PeerFault::malicious("bad_chunk_proof"));
        }
        proven
    }
}
