//! `baton key`.

use super::{Failure, Outcome, Report, config::ConfigFile, input::read_file};
use crate::{
    ChainSpec,
    base_path::ChainDir,
    keys::{self, DevelopmentKeys},
    spec::checked_id,
};
use baton_primitives::{
    crypto::{KeyType, Keystore, SecretUri, ed25519, sr25519, ss58},
    text::{self, to_hex},
};
use baton_runtime::{AccountId, SessionKeys};
use clap::{Subcommand, ValueEnum};
use parity_scale_codec::Encode;
use serde_json::json;
use std::{
    io::{BufRead, IsTerminal, Read},
    path::{Path, PathBuf},
};
use zeroize::Zeroizing;

const MAX_SECRET_BYTES: usize = 16 * 1024;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum Scheme {
    Sr25519,
    Ed25519,
}

#[derive(clap::Args)]
pub(super) struct KeyPlace {
    #[command(flatten)]
    config: ConfigFile,
    /// Where the keys and the database are kept
    #[arg(long, short = 'd', value_name = "DIR")]
    base_path: Option<PathBuf>,
    /// The chain spec
    #[arg(long, value_name = "SPEC")]
    chain: Option<PathBuf>,
    /// The id of a live chain whose spec is not written yet; it takes the place of --chain
    #[arg(long, value_name = "ID")]
    chain_id: Option<String>,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Make a validator's session keys and node key under a base path, and show their public halves
    ///
    /// Without a base path or a chain, make the secret phrase of one key, such as an account's.
    Generate {
        #[command(flatten)]
        place: KeyPlace,
        /// The validator's account, to be shown with the keys for `baton spec new`
        #[arg(long, value_name = "ADDRESS")]
        account: Option<AccountId>,
        /// Make new session keys although there are some; the old ones stay
        #[arg(long)]
        rotate: bool,
        /// Make one key, write its secret phrase to this new file, and show only its address
        #[arg(long, short, value_name = "FILE", conflicts_with_all = ["account", "rotate", "chain_id"])]
        out: Option<PathBuf>,
        /// The scheme of that one key
        #[arg(long, value_enum, ignore_case = true, default_value = "sr25519")]
        scheme: Scheme,
    },
    /// Store a session key, which the node uses from its next start
    Insert {
        #[command(flatten)]
        place: KeyPlace,
        /// gran, babe, para, asgn or audi
        #[arg(long, value_parser = role)]
        key_type: KeyType,
        /// A file with the secret URI, or the URI itself [default: standard input]
        #[arg(long)]
        suri: Option<String>,
        /// Checked if given: gran keys are ed25519, and the others sr25519
        #[arg(long, value_enum, ignore_case = true)]
        scheme: Option<Scheme>,
    },
    /// Show the public halves of the session keys and of the node key
    List(KeyPlace),
    /// Show the public key and address of a secret URI
    Inspect {
        /// A mnemonic or 0x seed, then //hard and /soft junctions and ///password; or @file [default: standard input]
        uri: Option<String>,
        #[arg(long, value_enum, ignore_case = true, default_value = "sr25519")]
        scheme: Scheme,
        /// The network of the address: 0 for Polkadot, 2 for Kusama
        #[arg(long, default_value_t = ss58::GENERIC_PREFIX)]
        ss58_prefix: u8,
    },
}

fn role(name: &str) -> Result<KeyType, String> {
    let role = KeyType::SESSION.into_iter().find(|role| role.0.eq_ignore_ascii_case(name.trim().as_bytes()));
    role.ok_or_else(|| format!("the key types are {:?}", KeyType::SESSION))
}

impl KeyPlace {
    fn is_given(&self) -> bool {
        self.base_path.is_some() || self.chain.is_some() || self.chain_id.is_some()
    }

    fn resolve(&self) -> Result<(ChainDir, DevelopmentKeys), Failure> {
        let base_path =
            self.base_path.as_ref().ok_or_else(|| Failure::unusable("give --base-path, or --config"))?;
        let (id, policy) = match (&self.chain_id, &self.chain) {
            (Some(id), _) => (checked_id(id).map_err(Failure::unusable)?, DevelopmentKeys::Refused),
            (None, Some(path)) => {
                let spec = ChainSpec::read(path).map_err(Failure::unusable)?;
                (spec.id, spec.chain_type.into())
            }
            (None, None) => {
                return Err(Failure::unusable("give --chain, or --chain-id if there is no spec yet"));
            }
        };
        Ok((ChainDir::new(base_path, &id), policy))
    }
}

impl Command {
    pub(super) fn execute(self) -> Outcome {
        match self {
            Self::Generate { place, account, rotate, out: None, .. }
                if place.is_given() || account.is_some() || rotate =>
            {
                generate_session_keys(&place.resolve()?.0, account, rotate)
            }
            Self::Generate { out, scheme, .. } => generate_one(out.as_deref(), scheme),
            Self::Insert { place, key_type, suri, scheme } => {
                if scheme.is_some_and(|scheme| (scheme == Scheme::Ed25519) != (key_type == KeyType::GRANDPA))
                {
                    return Err(Failure::with("--scheme", "gran keys are ed25519, and all others sr25519"));
                }
                let ((dir, policy), uri) = (place.resolve()?, secret(suri)?);
                let public =
                    keys::insert(&dir.keystore(), key_type, &uri, policy).map_err(Failure::unusable)?;
                Ok(Report::fields(json!({ "type": key_type.to_string(), "public": to_hex(public) })))
            }
            Self::List(place) => list(&place.resolve()?.0),
            Self::Inspect { uri, scheme, ss58_prefix } => describe(&secret(uri)?, scheme, ss58_prefix),
        }
    }
}

/// A secret URI from the argument, the file that it names, or standard input.
fn secret(argument: Option<String>) -> Result<Zeroizing<String>, Failure> {
    let bytes = Zeroizing::new(match argument {
        Some(text) if text.starts_with('@') => read_file(Path::new(&text[1..]))?,
        Some(text) if Path::new(&text).is_file() => read_file(Path::new(&text))?,
        // As a URI this would be a soft junction on the development phrase, which nobody means.
        Some(text)
            if text.starts_with('/')
                && !text.starts_with("//")
                && Path::new(&text).parent().is_some_and(|it| it != "/" && it.is_dir()) =>
        {
            return Err(Failure::with(text, "there is no such file"));
        }
        Some(text) => return Ok(Zeroizing::new(text)),
        None => read_standard_input().map_err(|error| Failure::with("standard input", error))?,
    });
    keys::uri_in_file(&bytes).map_err(Failure::unusable)
}

fn read_standard_input() -> std::io::Result<Vec<u8>> {
    // With all its room from the start, the buffer leaves no copies behind as it grows.
    let mut bytes = Vec::with_capacity(MAX_SECRET_BYTES + 1);
    let mut input = std::io::stdin().lock().take(MAX_SECRET_BYTES as u64);
    if std::io::stdin().is_terminal() {
        eprint!("Secret URI (it will show as you type): ");
        input.read_until(b'\n', &mut bytes)?;
    } else {
        input.read_to_end(&mut bytes)?;
    }
    Ok(bytes)
}

fn describe(uri: &str, scheme: Scheme, ss58_prefix: u8) -> Outcome {
    let uri: SecretUri = uri.parse().map_err(Failure::unusable)?;
    let public = match scheme {
        Scheme::Sr25519 => sr25519::Pair::from_uri(&uri).public().0,
        Scheme::Ed25519 => ed25519::Pair::from_uri(&uri).map_err(Failure::unusable)?.public().0,
    };
    Ok(Report::fields(json!({ "public": text::to_hex(public), "ss58": ss58::encode(&public, ss58_prefix) })))
}

fn generate_one(out: Option<&Path>, scheme: Scheme) -> Outcome {
    let phrase = keys::new_phrase();
    let mut report = describe(&phrase, scheme, ss58::GENERIC_PREFIX)?;
    match out {
        Some(path) => keys::write_new(path, phrase.as_bytes()).map_err(Failure::unusable)?,
        None => report.json["secret_phrase"] = phrase.as_str().into(),
    }
    Ok(report)
}

fn stored(dir: &ChainDir) -> Result<Vec<(KeyType, [u8; 32])>, Failure> {
    let keystore = Keystore::default();
    if dir.keystore().exists() {
        keys::load(&dir.keystore(), &keystore, DevelopmentKeys::Allowed).map_err(Failure::unusable)?;
    }
    let of_role = |role| keystore.public_keys(role).into_iter().map(move |key| (role, key));
    Ok(KeyType::SESSION.into_iter().flat_map(of_role).collect())
}

fn node_key(dir: &ChainDir) -> Result<String, Failure> {
    let seed = keys::node_key(&dir.node_key()).map_err(Failure::unusable)?;
    Ok(to_hex(ed25519::Pair::from_seed(&seed).public().0))
}

fn generate_session_keys(dir: &ChainDir, account: Option<AccountId>, rotate: bool) -> Outcome {
    let folder = dir.keystore();
    if !rotate && !stored(dir)?.is_empty() {
        let advice = "it already has session keys; `baton key list` shows them, and --rotate makes new ones";
        return Err(Failure::with(folder.display(), advice));
    }
    let keystore = Keystore::default();
    let new = |role| {
        let phrase = keys::new_phrase();
        keystore.insert(role, &phrase.parse().map_err(Failure::unusable)?).map_err(Failure::unusable)?;
        keys::insert(&folder, role, &phrase, DevelopmentKeys::Refused).map_err(Failure::unusable)
    };
    let keys = SessionKeys {
        grandpa: ed25519::Public(new(KeyType::GRANDPA)?),
        babe: sr25519::Public(new(KeyType::BABE)?),
        para: sr25519::Public(new(KeyType::PARA)?),
        assignment: sr25519::Public(new(KeyType::ASSIGNMENT)?),
        discovery: sr25519::Public(new(KeyType::DISCOVERY)?),
    };
    let (node_key, encoded) = (node_key(dir)?, to_hex(keys.encode()));
    let proof =
        account.and_then(|account| keys.prove(&keystore, &account)).map(|proof| to_hex(proof.encode()));
    let mut text = listing(&keys.by_role(), Some(&node_key)) + &format!("\nSession keys: {encoded}\n");
    text.extend(proof.iter().map(|proof| format!("Their proof for the account: {proof}\n")));
    Ok(Report::with_text(
        json!({ "account": account, "keys": keys, "session_keys": encoded, "proof": proof, "node_key": node_key }),
        text,
    ))
}

fn list(dir: &ChainDir) -> Outcome {
    let (stored, node_key) = (stored(dir)?, dir.node_key().exists().then(|| node_key(dir)).transpose()?);
    if stored.is_empty() && node_key.is_none() {
        return Err(Failure::with(
            dir.keystore().display(),
            "there are no keys here; `baton key generate` makes them",
        ));
    }
    let keys: Vec<_> =
        stored.iter().map(|(role, key)| json!({ "type": role.to_string(), "public": to_hex(key) })).collect();
    Ok(Report::with_text(
        json!({ "keys": keys, "node_key": node_key }),
        listing(&stored, node_key.as_deref()),
    ))
}

fn listing(keys: &[(KeyType, [u8; 32])], node_key: Option<&str>) -> String {
    let lines = keys.iter().map(|(role, key)| format!("{role}  {}\n", to_hex(key)));
    lines.chain(node_key.map(|key| format!("node  {key}\n"))).collect()
}
