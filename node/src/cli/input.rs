//! Arguments that several commands take.

use super::Failure;
use crate::Misbehaviour;
use baton_primitives::{codec, text};
use parity_scale_codec::Decode;
use std::{fs::File, io::Read, path::Path, str::FromStr};

/// No input of any command comes near this, and a device such as `/dev/zero` has no end.
const MAX_FILE_BYTES: u64 = 256 * 1024 * 1024;

pub(crate) fn read_file(path: &Path) -> Result<Vec<u8>, Failure> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    match read.map_err(|error| Failure::with(path.display(), error))? as u64 {
        ..=MAX_FILE_BYTES => Ok(bytes),
        _ => Err(Failure::with(path.display(), "it is larger than 256 MiB")),
    }
}

pub(crate) fn write_file(path: &Path, bytes: impl AsRef<[u8]>) -> Result<(), Failure> {
    std::fs::write(path, bytes).map_err(|error| Failure::with(path.display(), error))
}

/// The argument itself, or the text of the file that `@file` names.
pub(crate) fn text_argument(argument: &str) -> Result<String, Failure> {
    let Some(path) = argument.strip_prefix('@') else { return Ok(argument.into()) };
    Ok(text::decode_file(&read_file(Path::new(path))?)
        .map_err(|error| Failure::with(path, error))?
        .into_owned())
}

/// Hex, or `@file` with hex in it.
pub(crate) fn hex_argument(name: &str, argument: &str) -> Result<Vec<u8>, Failure> {
    text::from_hex(&text_argument(argument)?).map_err(|error| Failure::with(name, error))
}

/// A SCALE value in a hex argument.
pub(crate) fn scale_argument<T: Decode>(name: &str, argument: &str) -> Result<T, Failure> {
    codec::decode(&hex_argument(name, argument)?).map_err(|error| Failure::with(name, error))
}

/// Reads sizes such as `4096`, `64KiB` and `5MiB`.
pub(crate) fn parse_size(text: &str) -> Result<usize, String> {
    let text = text.trim();
    let (number, unit) =
        text.split_at(text.find(|character: char| !character.is_ascii_digit()).unwrap_or(text.len()));
    let factor = match unit.trim().to_ascii_lowercase().as_str() {
        "" | "b" => Some(1),
        "kb" => Some(1000),
        "mb" => Some(1_000_000),
        "k" | "kib" => Some(1 << 10),
        "m" | "mib" => Some(1 << 20),
        _ => None,
    };
    let size =
        number.parse::<usize>().ok().zip(factor).and_then(|(number, factor)| number.checked_mul(factor));
    let size = size.ok_or("write a whole number of bytes, KiB or MiB, such as 5MiB")?;
    if size > baton_primitives::parachain::MAX_POV_BYTES {
        Err("a PoV has at most 10MiB".into())
    } else {
        Ok(size)
    }
}

/// `5,6=back-invalid`.
#[derive(Clone, Debug)]
pub(crate) struct MisbehaviourList {
    pub(crate) validators: Vec<usize>,
    pub(crate) kind: Misbehaviour,
}

impl FromStr for MisbehaviourList {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let usage = "write validator indices and a misbehaviour, such as 5,6=back-invalid";
        let (validators, kind) = text.split_once('=').ok_or(usage)?;
        let validators = validators
            .split(',')
            .map(|index| index.trim().parse())
            .collect::<Result<_, _>>()
            .map_err(|_| usage)?;
        Ok(Self { validators, kind: kind.parse::<Misbehaviour>().map_err(|error| error.to_string())? })
    }
}
