//! Fetching from one peer and handing the result to the chain.

use crate::{
    Buses,
    pace::{Pace, Room},
    planner::{Download, Yield},
};
use baton_messages::{
    BlockOrigin, ChainMessage, FinalityError, ImportError, PeerFault, PeerId, Recipient, Voted, Vouched,
    Vouching,
    wire::{
        BLOCKS_RESPONSE_TARGET_BYTES, GetBlocks, GetJustification, JustifiedBlock, MAX_BLOCKS_PER_RESPONSE,
    },
};
use baton_orchestrator::Clock;
use baton_primitives::{
    Block, BlockId, DigestItem, Hash, Header, Slot,
    authoring::SlotClaim,
    grandpa::{Justification, SetId},
    pow,
};
use baton_store::Blocks;
use parity_scale_codec::Encode;
use std::{collections::VecDeque, sync::Arc, time::Duration};

/// Long enough for an early block to wait for its slot.
pub(crate) const IMPORT_PATIENCE_SLOTS: u32 = 20;
const REQUEST_PATIENCE_SLOTS: u32 = 4;
/// A full response must be able to arrive however short the slots are.
const MIN_REQUEST_PATIENCE: Duration = Duration::from_secs(5);

/// What came of asking for a justification.
pub(crate) enum Justified {
    Imported,
    /// It holds, and is for a block that we must fetch first.
    Needs(Box<Justification>),
    Nothing,
}

/// A response on its way into the chain.
#[derive(Default)]
pub(crate) struct Batch {
    rest: VecDeque<(Arc<Block>, Option<Justification>)>,
    pub(crate) got: Yield,
    /// The chain has no room for the first block of the rest.
    pub(crate) is_barred: bool,
    /// Blocks whose slots have not begun. No download waits for those.
    pub(crate) early: Vec<Arc<Block>>,
}

impl Batch {
    fn headers(&self) -> Vec<Header> {
        self.rest.iter().map(|(block, _)| block.header.clone()).collect()
    }
}

#[derive(Clone)]
pub(crate) struct Fetcher {
    pub(crate) buses: Buses,
    pub(crate) slot_duration: Duration,
    pub(crate) clock: Clock,
    pub(crate) blocks: Blocks,
}

impl Fetcher {
    pub(crate) fn import_patience(&self) -> Duration {
        self.slot_duration * IMPORT_PATIENCE_SLOTS
    }

    pub(crate) fn request_patience(&self) -> Duration {
        (self.slot_duration * REQUEST_PATIENCE_SLOTS).max(self.clock.real(MIN_REQUEST_PATIENCE))
    }

    pub(crate) fn is_stored(&self, block: &Hash) -> bool {
        self.blocks.header(block) != Ok(None)
    }

    pub(crate) fn current_slot(&self) -> Slot {
        Slot::at(self.clock.now(), self.slot_duration)
    }

    /// A valid block may carry digests of other engines too, so its seal says which one counts.
    pub(crate) fn slot_of(&self, header: &Header) -> Option<Slot> {
        match *header.digest.last()? {
            DigestItem::Seal(pow::ENGINE, _) => {
                header.sole_pre_runtime(pow::ENGINE).map(|time| Slot::at(time, self.slot_duration))
            }
            DigestItem::Seal(engine, _) => {
                SlotClaim::of(header).filter(|claim| claim.engine == engine).map(|claim| claim.slot)
            }
            _ => None,
        }
    }

    fn is_early(&self, header: &Header) -> bool {
        self.slot_of(header) > Some(self.current_slot())
    }

    fn blame(&self, peer: PeerId, reason: &str) {
        tracing::debug!(%peer, "A peer sent an invalid block: {reason}");
        self.buses.network.report(peer, PeerFault::malicious("invalid_block"));
    }

    /// Offers a peer's block to the chain, and reports the peer if it is invalid. Returns whether it was new.
    pub(crate) async fn import(&self, peer: PeerId, block: Arc<Block>) -> Result<bool, ImportError> {
        let (is_new, origin) = (!self.is_stored(&block.header.hash()), BlockOrigin::Announced);
        let imported = self
            .buses
            .chain
            .ask(self.import_patience(), |reply| ChainMessage::Import { block, origin, reply })
            .await;
        let imported = imported.unwrap_or_else(|error| Err(ImportError::Unavailable(error.to_string())));
        if let Err(ImportError::Invalid(reason)) = &imported {
            self.blame(peer, reason);
        }
        imported.map(|()| is_new)
    }

    async fn import_justification(&self, justification: Justification) -> Option<Result<(), FinalityError>> {
        let justification = Box::new(justification);
        let import = |reply| ChainMessage::ImportJustification { justification, reply };
        self.buses.chain.ask(self.request_patience(), import).await.ok()
    }

    /// The peer's answer, which is empty if it gives none.
    pub(crate) async fn request(self, download: Download) -> Batch {
        self.try_request(download).await.unwrap_or_default()
    }

    fn new_pace(&self, room: Room) -> Pace {
        Pace::new(self.slot_duration, self.request_patience(), room)
    }

    /// One request of a turn that takes several. `None` also if the peer has been too slow to earn it.
    async fn paced_request(&self, download: Download, pace: &mut Pace) -> Option<Batch> {
        if !pace.earns_a_request() {
            return None;
        }
        let asked = self.clock.uptime();
        let batch = self.try_request(download).await;
        pace.note_wait(self.clock.uptime().saturating_sub(asked));
        batch
    }

    async fn try_request(&self, download: Download) -> Option<Batch> {
        let position = self.buses.chain.ask(self.request_patience(), ChainMessage::Position).await.ok()?;
        let locator = download.cursor.into_iter().chain(position.locator).collect();
        let request = GetBlocks { head: download.head.hash, locator };
        let response =
            self.buses.network.request(Recipient::Peer(download.peer), request, self.request_patience());
        let (peer, blocks) = response.await.ok()?;
        if blocks.len() > MAX_BLOCKS_PER_RESPONSE
            || blocks
                .array_windows()
                .any(|[parent, child]| child.block.header.parent_hash != parent.block.header.hash())
        {
            self.buses.network.report(peer, PeerFault::malicious("invalid_block_response"));
            return None;
        }
        let is_full =
            blocks.len() == MAX_BLOCKS_PER_RESPONSE || blocks.encoded_size() >= BLOCKS_RESPONSE_TARGET_BYTES;
        let rest = blocks
            .into_iter()
            .map(|JustifiedBlock { block, justification }| (Arc::new(block), justification));
        Some(Batch { rest: rest.collect(), got: Yield { is_full, ..Yield::default() }, ..Batch::default() })
    }

    /// Imports a batch as far as the chain takes it.
    pub(crate) async fn absorb(self, peer: PeerId, mut batch: Batch) -> Batch {
        let mut justifications_hold = true;
        batch.is_barred = false;
        while let Some((block, _)) = batch.rest.front() {
            let id = block.header.id();
            if self.is_early(&block.header) {
                batch.early = batch.rest.drain(..).map(|(block, _)| block).collect();
                break;
            }
            match self.import(peer, block.clone()).await {
                Ok(is_new) => (batch.got.last, batch.got.has_news) = (Some(id), batch.got.has_news || is_new),
                Err(ImportError::BelowFinality) => {}
                Err(error) => {
                    batch.is_barred = error == ImportError::TooManyEquivocations;
                    break;
                }
            }
            let attached = batch.rest.pop_front().and_then(|(_, justification)| justification);
            if let Some(justification) = attached.filter(|it| justifications_hold && it.target == id) {
                // It does not say which set signed it, so a failure proves nothing against the peer.
                let imported = self.import_justification(justification).await;
                justifications_hold = !matches!(imported, Some(Err(FinalityError::Invalid(_))));
            }
        }
        batch
    }

    /// Imports the rest of a barred batch, as far as its descendants make the case for it.
    pub(crate) async fn plead(self, download: Download, batch: Batch, room: Room) -> Batch {
        self.plead_with(download, None, batch, &mut self.new_pace(room)).await
    }

    async fn plead_with(
        &self,
        download: Download,
        voted: Option<&Voted>,
        mut batch: Batch,
        pace: &mut Pace,
    ) -> Batch {
        while batch.is_barred && self.vouch(download, voted, &batch, pace).await.is_some() {
            let waiting = batch.rest.len();
            batch = self.clone().absorb(download.peer, batch).await;
            if batch.rest.len() == waiting {
                break;
            }
        }
        batch
    }

    /// Shows the chain headers until it admits the barred block. Only full batches, at the pace, earn a further request.
    async fn vouch(
        &self,
        download: Download,
        voted: Option<&Voted>,
        batch: &Batch,
        pace: &mut Pace,
    ) -> Option<()> {
        let (mut headers, mut is_full, mut trail) = (batch.headers(), batch.got.is_full, None);
        loop {
            let last = headers.last()?.id();
            let vouching = Box::new(Vouching { headers, trail, voted: voted.cloned() });
            let vouched =
                self.buses.chain.ask(self.import_patience(), |reply| ChainMessage::Vouch { vouching, reply });
            match vouched.await.ok()? {
                Vouched::Admitted => return Some(()),
                Vouched::NotYet(notes) if is_full && last != download.head => trail = Some(notes),
                Vouched::Invalid(reason) => {
                    self.blame(download.peer, &reason);
                    return None;
                }
                _ => return None,
            }
            pace.note_height(last.number);
            let next = self.paced_request(Download { cursor: Some(last), ..download }, pace).await?;
            (headers, is_full) = (next.headers(), next.got.is_full);
            // An honest peer starts elsewhere if we have come by those blocks meanwhile.
            headers.first().filter(|first| first.parent_hash == last.hash)?;
        }
    }

    /// Fetches the chain to a block that is wished for, for as long as full batches advance at the pace.
    pub(crate) async fn pursue(self, peer: PeerId, voted: Voted, room: Room) -> Batch {
        let mut download = Download { peer, head: voted.block, cursor: None };
        let mut pace = self.new_pace(room);
        loop {
            let batch = self.paced_request(download, &mut pace).await.unwrap_or_default();
            let batch = self.clone().absorb(peer, batch).await;
            let batch = self.plead_with(download, Some(&voted), batch, &mut pace).await;
            if let Some(last) = batch.got.last {
                pace.note_height(last.number);
            }
            if !batch.got.is_full
                || !batch.got.advances(download.cursor)
                || self.is_stored(&download.head.hash)
            {
                return batch;
            }
            download.cursor = batch.got.last;
        }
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
