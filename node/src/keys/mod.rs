//! Secret keys on disk. A session key is a file named by the hex of its role and public key, which holds its
//! secret URI as a JSON string, as in Substrate.

mod development;

pub(crate) use development::{DevelopmentKeys, refuse_development_key};

use crate::NodeError;
use baton_primitives::{
    crypto::{KeyType, Keystore},
    text,
};
use rand::{RngCore, rngs::OsRng};
use std::{
    borrow::Cow,
    fs::{self, DirBuilder, File},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt},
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

/// Writes a private file that must not exist yet.
pub(crate) fn write_new(path: &Path, bytes: &[u8]) -> Result<(), NodeError> {
    let file = File::options().write(true).create_new(true).mode(0o600).open(path);
    file.and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_all()))
        .map_err(|error| NodeError::at(path, error))
}

/// A mnemonic of 24 words.
pub(crate) fn new_phrase() -> Zeroizing<String> {
    let mut entropy = Zeroizing::new([0; 32]);
    OsRng.fill_bytes(&mut *entropy);
    let mnemonic = bip39::Mnemonic::from_entropy(&*entropy).expect("BIP-39 takes 256 bits");
    Zeroizing::new(mnemonic.words().collect::<Vec<_>>().join(" "))
}

fn key_file(dir: &Path, role: KeyType, public: &[u8]) -> PathBuf {
    dir.join(hex::encode([&role.0, public].concat()))
}

pub(crate) fn is_stored(dir: &Path, role: KeyType, public: &[u8]) -> bool {
    key_file(dir, role, public).exists()
}

/// Stores the key that `uri` gives for a role, and returns its public half.
pub(crate) fn insert(
    dir: &Path,
    role: KeyType,
    uri: &str,
    policy: DevelopmentKeys,
) -> Result<[u8; 32], NodeError> {
    let public =
        uri.parse().and_then(|uri| Keystore::default().insert(role, &uri)).map_err(NodeError::new)?;
    policy.check(uri, &public)?;
    let path = key_file(dir, role, &public);
    let json = Zeroizing::new(serde_json::to_vec(uri).map_err(NodeError::new)?);
    write_secret(&path, &json).map_err(|error| NodeError::at(&path, error))?;
    Ok(public)
}

/// Adds the session keys in `dir` to `keystore`. Other files are passed over.
pub(crate) fn load(dir: &Path, keystore: &Keystore, policy: DevelopmentKeys) -> Result<(), NodeError> {
    for entry in fs::read_dir(dir).map_err(|error| NodeError::at(dir, error))? {
        let path = entry.map_err(|error| NodeError::at(dir, error))?.path();
        let name = path.file_name().and_then(|name| text::array_from_hex::<36>(name.to_str()?).ok());
        let Some((role, public)) = name.as_ref().and_then(|name| name.split_first_chunk()) else { continue };
        if KeyType::SESSION.contains(&KeyType(*role)) {
            load_file(&path, KeyType(*role), public, keystore, policy)
                .map_err(|error| NodeError::at(&path, error))?;
        }
    }
    Ok(())
}

fn load_file(
    path: &Path,
    role: KeyType,
    public: &[u8],
    keystore: &Keystore,
    policy: DevelopmentKeys,
) -> Result<(), Box<dyn std::error::Error>> {
    let uri = uri_in_file(&Zeroizing::new(fs::read(path)?))?;
    let derived = keystore.insert(role, &uri.parse()?)?;
    if derived != public {
        return Err("the secret in it does not give the public key in its name".into());
    }
    if fs::metadata(path)?.permissions().mode() & 0o077 != 0 {
        tracing::warn!("Other users may read {}; give it mode 0600", path.display());
    }
    Ok(policy.check(&uri, &derived)?)
}

/// A secret URI in any Unicode encoding, as a JSON string or bare.
pub(crate) fn uri_in_file(bytes: &[u8]) -> Result<Zeroizing<String>, NodeError> {
    let text = Zeroizing::new(text::decode_file(bytes).map(Cow::into_owned).map_err(NodeError::new)?);
    match text.trim() {
        // serde's own message could quote the secret.
        quoted if quoted.starts_with('"') => serde_json::from_str(quoted)
            .map(Zeroizing::new)
            .map_err(|_| NodeError::new("it must hold one secret URI in double quotes")),
        bare => Ok(Zeroizing::new(bare.into())),
    }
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
