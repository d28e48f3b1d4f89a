//! Makes a runtime's memory its own, exported and without a maximum.
//!
//! Runtimes import their memory, and wasmtime then copies all their data into each new instance. A module's own
//! memory is mapped copy-on-write instead. Function bodies are not touched.

use wasm_encoder::{
    ExportKind, ExportSection, ImportSection, MemorySection, MemoryType, Module, RawSection, SectionId,
    reencode::{Reencode, RoundtripReencoder},
};
use wasmparser::{ExternalKind, Parser, Payload, TypeRef};
use wasmtime::{Result, ensure};

pub(super) const MEMORY: &str = "memory";

/// `wasm` must be valid, so that it has at most one memory.
pub(super) fn own_memory(wasm: &[u8]) -> Result<Vec<u8>> {
    let mut module = Module::new();
    let (mut initial_pages, mut defined) = (None, false);
    for payload in Parser::new(0).parse_all(wasm) {
        let payload = payload?;
        let Some((id, range)) = payload.as_section() else { continue };
        if id > SectionId::Memory as u8
            && let Some(minimum) = initial_pages.take()
        {
            let memory =
                MemoryType { minimum, maximum: None, memory64: false, shared: false, page_size_log2: None };
            module.section(MemorySection::new().memory(memory));
            defined = true;
        }
        match payload {
            Payload::CustomSection(_) => {}
            Payload::ImportSection(section) => {
                let mut imports = ImportSection::new();
                for import in section.into_imports() {
                    let import = import?;
                    if let TypeRef::Memory(memory) = import.ty {
                        initial_pages = Some(memory.initial);
                    } else {
                        imports.import(
                            import.module,
                            import.name,
                            RoundtripReencoder.entity_type(import.ty)?,
                        );
                    }
                }
                module.section(&imports);
            }
            Payload::MemorySection(section) => {
                for memory in section {
                    initial_pages = Some(memory?.initial);
                }
            }
            Payload::ExportSection(section) => {
                let mut exports = ExportSection::new();
                for export in section {
                    let export = export?;
                    if export.kind != ExternalKind::Memory && export.name != MEMORY {
                        RoundtripReencoder.parse_export(&mut exports, export)?;
                    }
                }
                module.section(exports.export(MEMORY, ExportKind::Memory, 0));
            }
            _ => {
                module.section(&RawSection { id, data: &wasm[range] });
            }
        }
    }
    ensure!(defined, "it has no memory");
    Ok(module.finish())
}
