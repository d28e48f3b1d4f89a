//! Fetching from one peer and handing the result to the chain.

use crate::{Buses, peers::Download};
use baton_messages::{
    BlockOrigin, ChainMessage, FinalityError, ImportError, PeerFault, PeerId, Recipient,
    wire::{GetBlocks, GetJustification, JustifiedBlock, MAX_BLOCKS_PER_RESPONSE},
};
use baton_orchestrator::Clock;
use baton_primitives::{
    Block, BlockId,
    grandpa::{Justification, SetId},
};
use std::{sync::Arc, time::Duration};

/// Long enough for an early block to wait for its slot.
const IMPORT_PATIENCE_SLOTS: u32 = 20;
const REQUEST_PATIENCE_SLOTS: u32 = 4;
/// A full response must be able to arrive however short the slots are.
const MIN_REQUEST_PATIENCE: Duration = Duration::from_secs(5);

/// What came of asking for a justification.
pub(crate) enum Justified {
    Imported,
    /// It is for a block that we must fetch first.
    Needs(Box<Justification>),
    Nothing,
}

#[derive(Clone)]
pub(crate) struct Fetcher {
    pub(crate) buses: Buses,
    pub(crate) slot_duration: Duration,
    pub(crate) clock: Clock,
}

impl Fetcher {
    pub(crate) fn import_patience(&self) -> Duration {
        self.slot_duration * IMPORT_PATIENCE_SLOTS
    }

    pub(crate) fn request_patience(&self) -> Duration {
        (self.slot_duration * REQUEST_PATIENCE_SLOTS).max(self.clock.real(MIN_REQUEST_PATIENCE))
    }

    /// Offers a peer's block to the chain, and reports the peer if it is invalid.
    pub(crate) async fn import(
        &self,
        peer: PeerId,
        block: Arc<Block>,
        origin: BlockOrigin,
    ) -> Result<(), ImportError> {
        let patience = self.import_patience();
        let imported =
            self.buses.chain.ask(patience, |reply| ChainMessage::Import { block, origin, reply }).await;
        let imported = imported.unwrap_or_else(|error| Err(ImportError::Unavailable(error.to_string())));
        if let Err(ImportError::Invalid(reason)) = &imported {
            tracing::debug!(%peer, "A peer sent an invalid block: {reason}");
            self.buses.network.report(peer, PeerFault::malicious("invalid_block"));
        }
        imported
    }

    async fn import_justification(&self, justification: Justification) -> Option<Result<(), FinalityError>> {
        let justification = Box::new(justification);
        let import = |reply| ChainMessage::ImportJustification { justification, reply };
        self.buses.chain.ask(self.request_patience(), import).await.ok()
    }

    /// Fetches and imports one batch. Returns its last block and its length, if all went well.
    pub(crate) async fn blocks(self, download: Download) -> Option<(BlockId, usize)> {
        let position = self.buses.chain.ask(self.request_patience(), ChainMessage::Position).await.ok()?;
        let locator = download.cursor.into_iter().chain(position.locator).collect();
        let request = GetBlocks { head: download.head.hash, locator };
        let response =
            self.buses.network.request(Recipient::Peer(download.peer), request, self.request_patience());
        let (peer, batch) = response.await.ok()?;
        let linked = batch
            .array_windows()
            .all(|[parent, child]| child.block.header.parent_hash == parent.block.header.hash());
        if !linked || batch.len() > MAX_BLOCKS_PER_RESPONSE {
            self.buses.network.report(peer, PeerFault::malicious("invalid_block_response"));
            return None;
        }
        let reached = (batch.last()?.block.header.id(), batch.len());
        for JustifiedBlock { block, justification } in batch {
            let announced = block.header.number >= download.head.number && !download.needed;
            let origin = if announced { BlockOrigin::Announced } else { BlockOrigin::Needed };
            match self.import(peer, Arc::new(block), origin).await {
                Ok(()) | Err(ImportError::BelowFinality) => {}
                Err(_) => return None,
            }
            if let Some(justification) = justification {
                // It does not say which set signed it, so a failure proves nothing against the peer.
                self.import_justification(justification).await;
            }
        }
        Some(reached)
    }

    /// Fetches and imports the last justification of `set`, which must be for a block above `finalized`.
    pub(crate) async fn justification(self, peer: PeerId, set: SetId, finalized: BlockId) -> Justified {
        let response = self.buses.network.request(
            Recipient::Peer(peer),
            GetJustification { set },
            self.request_patience(),
        );
        let justification = response.await.ok().and_then(|(_, justification)| justification);
        let Some(justification) = justification.filter(|it| it.target.number > finalized.number) else {
            return Justified::Nothing;
        };
        self.apply(peer, set, justification).await
    }

    /// Imports what a peer gave as a justification of `set`.
    pub(crate) async fn apply(self, peer: PeerId, set: SetId, justification: Justification) -> Justified {
        match self.import_justification(justification.clone()).await {
            Some(Ok(())) => Justified::Imported,
            Some(Err(FinalityError::UnknownBlock)) => Justified::Needs(Box::new(justification)),
            Some(Err(FinalityError::Invalid(_))) => {
                // A forced change may have put another set in office meanwhile.
                let position = self.buses.chain.ask(self.request_patience(), ChainMessage::Position).await;
                if position.is_ok_and(|position| position.status.set == set) {
                    self.buses.network.report(peer, PeerFault::malicious("invalid_justification"));
                }
                Justified::Nothing
            }
            _ => Justified::Nothing,
        }
    }
}
