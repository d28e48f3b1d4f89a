//! `baton erasure`. A coded file is a folder with one file for each chunk, and a manifest.

use super::{
    Failure, Outcome, Report,
    input::{read_file, write_file},
};
use baton_erasure::{Code, Coder};
use baton_primitives::{ChunkIndex, Hash, parachain::ErasureChunk, text};
use clap::Subcommand;
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::path::{Path, PathBuf};

const MANIFEST: &str = "manifest.json";

#[derive(Subcommand)]
pub(super) enum Command {
    /// Code a file into one chunk for each validator
    Encode {
        file: PathBuf,
        #[arg(long)]
        validators: usize,
        /// polkadot or matrix
        #[arg(long, default_value = "polkadot")]
        code: Code,
        /// Write the chunks and a manifest into this folder
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
    /// Recover a file from whichever chunks are left in a folder
    Recover {
        dir: PathBuf,
        /// Write the file here; without it, the data is printed as hex
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
        /// Must agree with the manifest, if given
        #[arg(long)]
        validators: Option<usize>,
        /// Must agree with the manifest, if given
        #[arg(long)]
        code: Option<Code>,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Manifest {
    code: Code,
    /// The file's length, which the chunks do not record.
    len: usize,
    root: Hash,
    /// One for each validator. They tell a damaged chunk from a good one.
    chunk_hashes: Vec<Hash>,
}

fn chunk_path(dir: &Path, index: ChunkIndex) -> PathBuf {
    dir.join(format!("chunk-{:05}", index.0))
}

impl Command {
    pub(super) fn execute(self) -> Outcome {
        match self {
            Self::Encode { file, validators, code, out } => {
                encode(&read_file(&file)?, validators, code, out.as_deref())
            }
            Self::Recover { dir, out, validators, code } => {
                let manifest = read_manifest(&dir.join(MANIFEST))?;
                let count = manifest.chunk_hashes.len();
                if validators.is_some_and(|it| it != count) || code.is_some_and(|it| it != manifest.code) {
                    return Err(Failure::with(
                        dir.display(),
                        format_args!("it has the {} code for {count} validators", manifest.code),
                    ));
                }
                recover(&dir, &manifest, out.as_deref())
            }
        }
    }
}

fn encode(data: &[u8], validators: usize, code: Code, out: Option<&Path>) -> Outcome {
    let coder = Coder::new(code);
    let needed = coder.systematic_chunks(validators).map_err(Failure::unusable)?;
    let encoded = coder.encode_bytes(validators, data).map_err(Failure::unusable)?;
    if let Some(dir) = out {
        std::fs::create_dir_all(dir).map_err(|error| Failure::with(dir.display(), error))?;
        let mut manifest = Manifest { code, len: data.len(), root: encoded.root(), chunk_hashes: Vec::new() };
        for chunk in encoded.chunks() {
            write_file(&chunk_path(dir, chunk.index), &chunk.chunk)?;
            manifest.chunk_hashes.push(Hash::of(&chunk.chunk));
        }
        write_file(&dir.join(MANIFEST), format!("{:#}\n", json!(manifest)))?;
    }
    Ok(Report::fields(
        json!({ "root": encoded.root(), "chunk_len": encoded.chunk_len(), "chunks_needed": needed }),
    ))
}

fn read_manifest(path: &Path) -> Result<Manifest, Failure> {
    let bytes = read_file(path)?;
    let text = text::decode_file(&bytes).map_err(|error| Failure::with(path.display(), error))?;
    serde_json::from_str(&text).map_err(|error| Failure::with(path.display(), error))
}

fn recover(dir: &Path, manifest: &Manifest, out: Option<&Path>) -> Outcome {
    let (coder, validators) = (Coder::new(manifest.code), manifest.chunk_hashes.len());
    let needed = coder.systematic_chunks(validators).map_err(Failure::unusable)?;
    let intact = (0..).map(ChunkIndex).zip(&manifest.chunk_hashes).filter_map(|(index, hash)| {
        let chunk = read_file(&chunk_path(dir, index)).ok()?;
        if Hash::of(&chunk) != *hash {
            tracing::warn!("Chunk {index} is damaged, and is left out");
            return None;
        }
        Some(ErasureChunk { chunk: chunk.into(), index, proof: Vec::new() })
    });
    let chunks: Vec<_> = intact.take(needed).collect();
    let mut data = coder.recover_bytes(validators, &chunks).map_err(Failure::invalid)?;
    data.truncate(manifest.len);
    if data.len() != manifest.len
        || coder.encode_bytes(validators, &data).map(|encoded| encoded.root()) != Ok(manifest.root)
    {
        return Err(Failure::invalid("the recovered data does not encode to the manifest's root"));
    }
    let mut fields = json!({ "root": manifest.root, "len": data.len() });
    match out {
        Some(path) => write_file(path, data)?,
        None => fields["data"] = text::to_hex(data).into(),
    }
    Ok(Report::fields(fields))
}
