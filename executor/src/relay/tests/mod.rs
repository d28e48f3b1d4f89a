mod loading;
mod newer;
mod storage;

use super::{
    WasmRuntime,
    version::{REQUIRED_APIS, api_id},
};
use baton_primitives::{
    Bytes,
    crypto::Keystore,
    state::{CODE_KEY, State, Trie},
};
use baton_store::Overlay;
use parity_scale_codec::Encode;

fn runtime() -> WasmRuntime {
    WasmRuntime::new(None, Keystore::default()).unwrap()
}

fn escaped(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("\\{byte:02x}")).collect()
}

/// A runtime in WAT, put together piece by piece.
#[derive(Clone)]
struct Guest {
    imports: String,
    items: String,
    data: Vec<u8>,
    apis: Vec<(&'static str, u32)>,
    spec_version: u32,
}

impl Guest {
    fn new() -> Self {
        let (imports, items, data) = Default::default();
        Self { imports, items, data, apis: REQUIRED_APIS.to_vec(), spec_version: 1 }
    }

    fn api(&mut self, name: &'static str, version: u32) -> &mut Self {
        self.apis.retain(|(known, _)| *known != name);
        self.apis.push((name, version));
        self
    }

    /// Imports `ext_{name}` as `$name`.
    fn import(&mut self, name: &str, signature: &str) -> &mut Self {
        self.imports += &format!(r#"(import "env" "ext_{name}" (func ${name} {signature}))"#);
        self
    }

    /// Puts `bytes` into the memory, and gives the instruction that pushes their span.
    fn span(&mut self, bytes: impl AsRef<[u8]>) -> String {
        let span = self.data.len() as u64 | (bytes.as_ref().len() as u64) << 32;
        self.data.extend(bytes.as_ref());
        format!("(i64.const {span})")
    }

    fn entry(&mut self, name: &str, body: &str) -> &mut Self {
        self.items += &format!(r#"(func (export "{name}") (param i32 i32) (result i64) {body})"#);
        self
    }

    fn answer(&mut self, name: &str, answer: impl Encode) -> &mut Self {
        let span = self.span(answer.encode());
        self.entry(name, &span)
    }

    fn version(&self) -> Vec<u8> {
        let apis: Vec<_> = self.apis.iter().map(|(name, version)| (api_id(name), *version)).collect();
        ("test", "wat", 1u32, self.spec_version, 0u32, apis, 1u32, 1u8).encode()
    }

    fn code_with(&self, sections: &str) -> Bytes {
        let Self { imports, items, data, .. } = self;
        let wat = format!(
            r#"(module {imports} (import "env" "memory" (memory 1)) {items} {sections}
              (global (export "__heap_base") i32 (i32.const 32768)) (data (i32.const 0) "{}"))"#,
            escaped(data)
        );
        wat::parse_str(wat).unwrap().into()
    }

    fn code(&self) -> Bytes {
        self.code_with(&format!(r#"(@custom "runtime_version" "{}")"#, escaped(&self.version())))
    }

    fn state(&self) -> Overlay {
        let mut state = super::empty_state();
        state.set(Trie::Main, CODE_KEY, Some(self.code()));
        state
    }
}
