//! Validation code from a file, in the forms that people have it.

use crate::compression;
use baton_primitives::{
    parachain::ValidationCode,
    text::{self, EncodingError, HexError},
};

/// Why a file is not code.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    #[error("the code is empty")]
    Empty,
    #[error("the code is neither Wasm, compressed Wasm nor text: {0}")]
    NotText(#[from] EncodingError),
    #[error("the code is text, but neither WAT nor hex: {0}")]
    Hex(#[from] HexError),
    #[error("the code is hex, but not of Wasm or compressed Wasm")]
    HexOfSomethingElse,
    #[error("the code is malformed WAT: {0}")]
    Wat(String),
}

/// Reads Wasm, compressed Wasm, WAT, or hex of the first two. Compressed code stays compressed, since a chain
/// knows code by the hash of its stored form.
pub fn load_code(file: &[u8]) -> Result<ValidationCode, LoadError> {
    if is_binary_code(file) {
        return Ok(ValidationCode(file.to_vec().into()));
    }
    let text = text::decode_file(file)?;
    let code = match text.trim_start().chars().next() {
        None => return Err(LoadError::Empty),
        Some('(' | ';') => wat::parse_str(&text).map_err(|error| LoadError::Wat(error.to_string()))?,
        // An RPC answer is a JSON string, and is often saved with its quotes.
        Some(_) => text::from_hex(text.trim().trim_matches('"'))?,
    };
    if is_binary_code(&code) { Ok(ValidationCode(code.into())) } else { Err(LoadError::HexOfSomethingElse) }
}

fn is_binary_code(bytes: &[u8]) -> bool {
    bytes.starts_with(b"\0asm") || bytes.starts_with(&compression::PREFIX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_gives_the_same_code() {
        let wat = ";; é\r\n(module (memory 1))";
        let wasm = wat::parse_str(wat).unwrap();
        let hex = text::to_hex(&wasm);
        for text in [wat, &hex, &format!(" \"{}\"\r\n", hex.to_uppercase()), &hex[2..]] {
            let utf16: Vec<_> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
            assert_eq!(load_code(text.as_bytes()).unwrap().0, wasm);
            assert_eq!(load_code(&utf16).unwrap().0, wasm);
        }
        for binary in [compression::compress(&wasm).unwrap(), wasm] {
            assert_eq!(load_code(&binary).unwrap().0, binary);
        }
    }

    #[test]
    fn other_files_are_refused_with_the_cause() {
        assert_eq!(load_code(b" \n"), Err(LoadError::Empty));
        assert_eq!(load_code(b"0x1234"), Err(LoadError::HexOfSomethingElse));
        assert!(matches!(load_code(b"hello"), Err(LoadError::Hex(_))));
        assert!(matches!(load_code(b"(module (fun))"), Err(LoadError::Wat(_))));
        assert!(matches!(load_code(b"\x89PNG"), Err(LoadError::NotText(_))));
    }
}
