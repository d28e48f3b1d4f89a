//! Secret keys on disk. A session key is a file named by the hex of its role and public key, which holds its
//! secret URI as a JSON string, as in Substrate.

use crate::NodeError;
use baton_primitives::{
    crypto::{KeyType, Keystore, SecretUri},
    text,
};
use rand::{RngCore, rngs::OsRng};
use std::{
    fs::{self, DirBuilder, File},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};
use zeroize::Zeroizing;

pub(crate) fn create_private_dir(dir: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(dir)
}

fn write_secret(path: &Path, secret: &[u8]) -> io::Result<()> {
    let dir = path.parent().unwrap_or(Path::new("."));
    create_private_dir(dir)?;
    let partial = path.with_extension("partial");
    let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&partial)?;
    file.write_all(secret)?;
    file.sync_all()?;
    fs::rename(partial, path)?;
    File::open(dir)?.sync_all()
}

fn key_file(dir: &Path, role: KeyType, public: &[u8]) -> PathBuf {
    dir.join(hex::encode([&role.0, public].concat()))
}

pub(crate) fn is_stored(dir: &Path, role: KeyType, public: &[u8]) -> bool {
    key_file(dir, role, public).exists()
}

/// Stores the key that `uri` gives for a role, and returns its public half.
pub(crate) fn insert(dir: &Path, role: KeyType, uri: &str) -> Result<[u8; 32], NodeError> {
    let public =
        uri.parse().and_then(|uri| Keystore::default().insert(role, &uri)).map_err(NodeError::new)?;
    let path = key_file(dir, role, &public);
    let json = Zeroizing::new(serde_json::to_vec(uri).map_err(NodeError::new)?);
    write_secret(&path, &json).map_err(|error| NodeError::at(&path, error))?;
    Ok(public)
}

/// Adds the session keys in `dir` to `keystore`. Other files are passed over.
pub(crate) fn load(dir: &Path, keystore: &Keystore) -> Result<(), NodeError> {
    for entry in fs::read_dir(dir).map_err(|error| NodeError::at(dir, error))? {
        let path = entry.map_err(|error| NodeError::at(dir, error))?.path();
        let name = path.file_name().and_then(|name| text::array_from_hex::<36>(name.to_str()?).ok());
        let Some((role, public)) = name.as_ref().and_then(|name| name.split_first_chunk()) else { continue };
        if KeyType::SESSION.contains(&KeyType(*role)) {
            let derived = read_uri(&path)
                .and_then(|uri| keystore.insert(KeyType(*role), &uri).map_err(|error| error.to_string()));
            if derived.map_err(|error| NodeError::at(&path, error))? != public {
                return Err(NodeError::at(
                    &path,
                    "the secret in it does not give the public key in its name",
                ));
            }
        }
    }
    Ok(())
}

fn read_uri(path: &Path) -> Result<SecretUri, String> {
    let bytes = Zeroizing::new(fs::read(path).map_err(|error| error.to_string())?);
    let text = Zeroizing::new(text::decode_file(&bytes).map_err(|error| error.to_string())?.into_owned());
    // serde's own message could quote the secret.
    let uri: Zeroizing<String> = serde_json::from_str(&text)
        .map(Zeroizing::new)
        .map_err(|_| "it must hold a secret URI in double quotes")?;
    uri.parse::<SecretUri>().map_err(|error| error.to_string())
}

/// The seed of the node key, made on first use. The file holds 32 bytes, or their hex.
pub(crate) fn node_key(path: &Path) -> Result<Zeroizing<[u8; 32]>, NodeError> {
    let bytes = match fs::read(path) {
        Ok(bytes) => Zeroizing::new(bytes),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            let mut seed = Zeroizing::new([0; 32]);
            OsRng.fill_bytes(&mut *seed);
            write_secret(path, Zeroizing::new(hex::encode(*seed)).as_bytes())
                .map_err(|error| NodeError::at(path, error))?;
            return Ok(seed);
        }
        Err(error) => return Err(NodeError::at(path, error)),
    };
    let seed = bytes
        .as_slice()
        .try_into()
        .ok()
        .or_else(|| text::array_from_hex(&text::decode_file(&bytes).ok()?).ok());
    seed.map(Zeroizing::new).ok_or_else(|| NodeError::at(path, "a node key is 32 bytes, or 64 hex digits"))
}
