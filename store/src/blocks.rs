//! Headers, bodies and justifications. The chain subsystem writes them; anyone may read.

use crate::{Batch, Disk, DiskError, Table};
use baton_primitives::{
    Block, BlockId, BlockNumber, Extrinsic, Hash, Header, codec,
    grandpa::{Justification, SetId},
};
use parity_scale_codec::{Decode, Encode};

/// Larger bodies go into blob files.
const MAX_INLINE_BODY_BYTES: usize = 16 * 1024;

const HEADERS: Table<Hash, Header> = Table::new("block/header");
const BODIES: Table<Hash, Body> = Table::new("block/body");
const JUSTIFICATIONS: Table<Hash, Justification> = Table::new("block/justification");
const FINAL_HASHES: Table<BlockNumber, Hash> = Table::new("block/final");
const LAST_JUSTIFIED: Table<SetId, BlockId> = Table::new("block/last-justified");
const BEST: Table<(), BlockId> = Table::new("block/best");
const FINALIZED: Table<(), BlockId> = Table::new("block/finalized");

#[derive(Encode, Decode)]
enum Body {
    Inline(Vec<Extrinsic>),
    InBlob,
}

fn blob_name(block: &Hash) -> String {
    format!("body-{block}")
}

#[derive(Clone)]
pub struct Blocks(Disk);

impl Blocks {
    pub fn new(disk: &Disk) -> Self {
        Self(disk.clone())
    }

    pub fn header(&self, block: &Hash) -> Result<Option<Header>, DiskError> {
        HEADERS.get(&*self.0.db, block)
    }

    /// `None` if the block is unknown or its body is pruned.
    pub fn block(&self, block: &Hash) -> Result<Option<Block>, DiskError> {
        let extrinsics = match BODIES.get(&*self.0.db, block)? {
            Some(Body::Inline(extrinsics)) => Some(extrinsics),
            Some(Body::InBlob) => {
                let decoded =
                    self.0.blobs.get(&blob_name(block))?.map(|bytes| codec::decode(&bytes)).transpose();
                decoded.map_err(|error| DiskError::Corrupt(format!("body of {block}: {error}")))?
            }
            None => None,
        };
        Ok(self.header(block)?.zip(extrinsics).map(|(header, extrinsics)| Block { header, extrinsics }))
    }

    pub fn justification(&self, block: &Hash) -> Result<Option<Justification>, DiskError> {
        JUSTIFICATIONS.get(&*self.0.db, block)
    }

    /// The last block that `set` has finalized.
    pub fn last_justified(&self, set: SetId) -> Result<Option<BlockId>, DiskError> {
        LAST_JUSTIFIED.get(&*self.0.db, &set)
    }

    /// The finalized block at a height.
    pub fn final_hash(&self, number: BlockNumber) -> Result<Option<Hash>, DiskError> {
        FINAL_HASHES.get(&*self.0.db, &number)
    }

    /// `None` before genesis is written.
    pub fn best(&self) -> Result<Option<BlockId>, DiskError> {
        BEST.get(&*self.0.db, &())
    }

    /// `None` before genesis is written.
    pub fn finalized(&self) -> Result<Option<BlockId>, DiskError> {
        FINALIZED.get(&*self.0.db, &())
    }

    /// The hash of the best chain's block at a height.
    pub fn best_chain_hash(&self, number: BlockNumber) -> Result<Option<Hash>, DiskError> {
        if let Some(hash) = self.final_hash(number)? {
            return Ok(Some(hash));
        }
        let Some(mut block) = self.best()?.filter(|best| best.number >= number) else { return Ok(None) };
        while block.number > number {
            let Some(header) = self.header(&block.hash)? else { return Ok(None) };
            block = BlockId { hash: header.parent_hash, number: block.number - 1 };
        }
        Ok(Some(block.hash))
    }

    /// A large body is written at once, ahead of the batch that refers to it.
    pub fn put(&self, batch: &mut Batch, block: &Block) -> Result<(), DiskError> {
        let hash = block.header.hash();
        let body = if block.extrinsics.encoded_size() > MAX_INLINE_BODY_BYTES {
            self.0.blobs.put(&blob_name(&hash), &[&block.extrinsics.encode()], true)?;
            Body::InBlob
        } else {
            Body::Inline(block.extrinsics.clone())
        };
        HEADERS.put(batch, &hash, &block.header);
        BODIES.put(batch, &hash, &body);
        Ok(())
    }

    pub fn put_header(&self, batch: &mut Batch, header: &Header) {
        HEADERS.put(batch, &header.hash(), header);
    }

    pub fn remove_header(&self, batch: &mut Batch, block: &Hash) {
        HEADERS.remove(batch, block);
    }

    pub fn prune_body(&self, batch: &mut Batch, block: &Hash) -> Result<(), DiskError> {
        BODIES.remove(batch, block);
        self.0.blobs.remove(&blob_name(block))
    }

    pub fn set_best(&self, batch: &mut Batch, block: BlockId) {
        BEST.put(batch, &(), &block);
    }

    /// Marks blocks final; the last of them becomes the finalized block.
    pub fn set_final(&self, batch: &mut Batch, blocks: &[BlockId]) {
        for block in blocks {
            FINAL_HASHES.put(batch, &block.number, &block.hash);
            FINALIZED.put(batch, &(), block);
        }
    }

    /// Keeps the newest justification of `set`. The one before it stays only if it is the last in its span of
    /// `keep_every` blocks, which lets a syncing peer finalize as it goes.
    pub fn put_justification(
        &self,
        batch: &mut Batch,
        set: SetId,
        justification: &Justification,
        keep_every: BlockNumber,
    ) -> Result<(), DiskError> {
        let target = justification.target;
        let previous = self.last_justified(set)?;
        if let Some(previous) = previous.filter(|last| last.number / keep_every == target.number / keep_every)
        {
            JUSTIFICATIONS.remove(batch, &previous.hash);
        }
        JUSTIFICATIONS.put(batch, &target.hash, justification);
        LAST_JUSTIFIED.put(batch, &set, &target);
        Ok(())
    }
}
