//! The database folder of a chain: its format version, checking it, and removing it.

use crate::{NodeError, base_path::ChainDir};
use baton_chain::{FORMAT_VERSION, Genesis, Ledger, OpenError};
use baton_primitives::{
    BlockId, BlockNumber, Hash,
    state::{CHILD_ROOT_PREFIX, State, StateError, Trie},
    text,
};
use baton_store::{Blocks, Directory, Disk, DiskError, Files, SledDatabase};
use std::{fs, io, path::Path, sync::Arc, time::Duration};

const VERSION_FILE: &str = "version";
/// sled takes most damage to its log for an interrupted write, and silently drops all that follows. This file has a
/// finalized height that is known to have reached the disk, so that such a loss shows.
const WITNESS_FILE: &str = "finalized";
const WITNESS_PERIOD: Duration = Duration::from_secs(60);

/// Opening sled rewrites its files, so the version is also kept in a file that can be read without that.
pub(crate) fn refuse_newer(dir: &ChainDir) -> Result<(), NodeError> {
    let path = dir.all_data().join(VERSION_FILE);
    let bytes = match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        other => other.map_err(|error| NodeError::at(&path, error))?,
    };
    match text::decode_file(&bytes).ok().and_then(|text| text.trim().parse().ok()) {
        Some(..=FORMAT_VERSION) => Ok(()),
        Some(newer) => Err(NodeError::at(&dir.all_data(), OpenError::Newer(newer))),
        None => Err(explain(dir, DiskError::Corrupt(format!("its {VERSION_FILE} file holds no number")))),
    }
}

pub(crate) fn open(dir: &ChainDir) -> Result<(Arc<SledDatabase>, Disk), DiskError> {
    let version = format!("{FORMAT_VERSION}\n");
    let folder = Directory::open(&dir.all_data())?;
    if folder.read(VERSION_FILE)?.is_none_or(|stored| stored != version) {
        folder.write(VERSION_FILE, &[version.as_bytes()], true)?;
    }
    if !dir.database().exists() {
        folder.remove(WITNESS_FILE)?;
    }
    let db = Arc::new(SledDatabase::open(&dir.database())?);
    let disk = Disk::new(db.clone(), Arc::new(Directory::open(&dir.blobs())?));
    let witnessed =
        folder.read(WITNESS_FILE)?.and_then(|bytes| str::from_utf8(&bytes).ok()?.trim().parse().ok());
    let found = Blocks::new(&disk).finalized()?.unwrap_or_default().number;
    match witnessed.filter(|witnessed: &BlockNumber| *witnessed > found) {
        Some(lost) => Err(DiskError::Corrupt(format!(
            "block #{lost} was finalized, and the database now ends at #{found}"
        ))),
        None => Ok((db, disk)),
    }
}

/// Notes beside the database how far it has come.
#[derive(Clone)]
pub(crate) struct Witness {
    folder: Arc<Directory>,
    disk: Disk,
}

impl Witness {
    pub(crate) fn new(dir: &ChainDir, disk: &Disk) -> Result<Self, DiskError> {
        Ok(Self { folder: Arc::new(Directory::open(&dir.all_data())?), disk: disk.clone() })
    }

    /// Flushes the database first.
    pub(crate) fn note(&self) -> Result<(), DiskError> {
        let finalized = Blocks::new(&self.disk).finalized()?.unwrap_or_default().number;
        self.disk.db.flush()?;
        self.folder.write(WITNESS_FILE, &[format!("{finalized}\n").as_bytes()], true)
    }

    #[expect(clippy::disallowed_methods, reason = "only production has this file")]
    pub(crate) async fn keep_noting(self) {
        loop {
            tokio::time::sleep(WITNESS_PERIOD).await;
            let witness = self.clone();
            if let Ok(Err(error)) = tokio::task::spawn_blocking(move || witness.note()).await {
                tracing::warn!("Cannot note the finalized height: {error}");
            }
        }
    }
}

/// Adds the way back to a fault of the database.
pub(crate) fn explain(dir: &ChainDir, error: impl Into<OpenError>) -> NodeError {
    match error.into() {
        OpenError::Disk(error @ (DiskError::Corrupt(_) | DiskError::Io(_))) => {
            NodeError::at(&dir.all_data(), format_args!("{error}. {WAY_BACK}"))
        }
        other => NodeError::at(&dir.all_data(), other),
    }
}

pub(crate) const WAY_BACK: &str = "`baton db check` examines the database; `baton purge-chain` removes it so that \
    the node syncs again, and keeps the keys and the signing record";

/// What a sound database holds.
pub(crate) struct Contents {
    pub(crate) entries: usize,
    pub(crate) blobs: usize,
    pub(crate) best: BlockId,
    pub(crate) finalized: BlockId,
    pub(crate) final_headers: u32,
    pub(crate) state_keys: usize,
}

/// Reads every entry and blob, the finalized chain, and the whole state of the finalized block.
pub(crate) fn check(dir: &ChainDir, genesis: &Genesis) -> Result<Contents, OpenError> {
    let (db, disk) = open(dir)?;
    let (entries, blobs) = (db.verify()?, disk.blobs.list("")?);
    blobs.iter().try_for_each(|name| disk.blobs.get(name).map(drop))?;
    let ledger = Ledger::open(&disk, genesis, baton_chain::Config::default())?;
    let blocks = Blocks::new(&disk);
    let (best, finalized) = (blocks.best()?.unwrap_or_default(), blocks.finalized()?.unwrap_or_default());
    let (final_headers, state_root) = check_final_chain(&blocks, finalized)?;
    let state_keys = count_keys(&ledger.states().at(state_root), Trie::Main)
        .map_err(|error| DiskError::Corrupt(error.to_string()))?;
    Ok(Contents { entries, blobs: blobs.len(), best, finalized, final_headers, state_keys })
}

/// Follows the parents of `finalized` down to genesis, or to where warp sync began. Returns how many headers
/// there are, and the newest state root.
fn check_final_chain(blocks: &Blocks, finalized: BlockId) -> Result<(u32, Hash), DiskError> {
    let damaged = |number| DiskError::Corrupt(format!("finalized block #{number} is missing or wrong"));
    let state_root = blocks.header(&finalized.hash)?.ok_or_else(|| damaged(finalized.number))?.state_root;
    let (mut hash, mut count) = (finalized.hash, 0);
    for number in (0..=finalized.number).rev() {
        let Some(indexed) = blocks.final_hash(number)? else { break };
        let header =
            blocks.header(&hash)?.filter(|header| indexed == hash && header.id() == BlockId { hash, number });
        blocks.block(&hash)?;
        (hash, count) = (header.ok_or_else(|| damaged(number))?.parent_hash, count + 1);
    }
    if count == 0 { Err(damaged(finalized.number)) } else { Ok((count, state_root)) }
}

fn count_keys(state: &impl State, trie: Trie<'_>) -> Result<usize, StateError> {
    let (mut key, mut count) = (Vec::new(), 0);
    while let Some(next) = state.next_key(trie, &key)? {
        state.get(trie, &next)?;
        let child = next.strip_prefix(CHILD_ROOT_PREFIX).filter(|_| trie == Trie::Main);
        count += 1 + child.map_or(Ok(0), |name| count_keys(state, Trie::Child(name)))?;
        key = next;
    }
    Ok(count)
}

/// Removes all that can be fetched or compiled again. Returns whether there was a database.
pub(crate) fn purge(dir: &ChainDir) -> Result<bool, NodeError> {
    let remove = |path: &Path| match fs::remove_dir_all(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(NodeError::at(path, error)),
        _ => Ok(()),
    };
    // An interrupted purge must not leave half a database where a node would open it. The folder itself stays
    // where it is, since it may be a link or a mount point.
    let (existed, doomed) = (dir.database().exists(), dir.all_data().join("purged"));
    remove(&doomed)?;
    if existed {
        fs::rename(dir.database(), &doomed).map_err(|error| NodeError::at(&dir.database(), error))?;
    }
    [doomed, dir.blobs(), dir.compiled_code(), dir.compiled_runtimes()]
        .iter()
        .try_for_each(|path| remove(path))?;
    let forget =
        |folder: Directory| [WITNESS_FILE, VERSION_FILE].iter().try_for_each(|name| folder.remove(name));
    Directory::open(&dir.all_data())
        .and_then(forget)
        .map_err(|error| NodeError::at(&dir.all_data(), error))?;
    Ok(existed)
}
