//! Checks validation code and rewrites it before it is compiled.
//!
//! - Every function adds the cost of its frame to a new global on entry, traps if that passes the limit, and takes
//!   it off on exit. The size of native frames differs between compilers and CPUs, so it must not decide anything.
//! - An imported memory becomes the module's own, so both forms run alike and data is mapped copy-on-write.
//! - The exports become exactly the four that the host uses, and custom sections go.

use super::{Invalid, MAX_STACK_UNITS, MAX_TABLE_ELEMENTS};
use crate::engine::FEATURES;
use std::convert::Infallible;
use wasm_encoder::{
    BlockType, CodeSection, ConstExpr, ExportKind, ExportSection, GlobalSection, GlobalType, ImportSection,
    MemorySection, MemoryType, Module, SectionId, ValType,
    reencode::{self, Reencode, utils},
};
use wasmparser::{
    BinaryReaderError, ExternalKind, FuncValidator, FunctionBody, Operator, Parser, Payload, TypeRef,
    ValidPayload, Validator, ValidatorResources,
};

pub(super) const ENTRY_POINT: &str = "validate_block";
pub(super) const HEAP_BASE: &str = "__heap_base";
pub(super) const MEMORY: &str = "memory";
pub(super) const STACK_DEPTH: &str = "stack_depth";

/// Even a function without locals has a return address and saved registers.
const FRAME_UNITS: u32 = 4;
/// An optimizer may keep the result of any instruction in the frame, so length counts too.
const INSTRUCTIONS_PER_UNIT: u32 = 128;

type Reencoded = Result<(), reencode::Error<Infallible>>;

pub(super) fn instrument(wasm: &[u8]) -> Result<Vec<u8>, Invalid> {
    let mut rewriter = survey(wasm)?;
    let mut module = Module::new();
    rewriter.parse_core_module(&mut module, Parser::new(0), wasm).map_err(Invalid::code)?;
    let rewritten = module.finish();
    // The additions can take a module over one of Wasm's size limits, as they then do on every machine.
    Validator::new_with_features(FEATURES).validate_all(&rewritten).map_err(Invalid::code)?;
    Ok(rewritten)
}

struct Frame {
    units: u32,
    result: Option<wasmparser::ValType>,
}

struct Rewriter {
    frames: std::vec::IntoIter<Frame>,
    initial_pages: u64,
    imports_memory: bool,
    entry_point: u32,
    heap_base: u32,
    /// The index of the new global.
    depth: u32,
}

/// Validates the module and gathers what rewriting needs.
fn survey(wasm: &[u8]) -> Result<Rewriter, Invalid> {
    let mut validator = Validator::new_with_features(FEATURES);
    let (mut frames, mut imports_memory, mut entry_point, mut heap_base) = (Vec::new(), false, None, None);
    let mut all_types = None;
    for payload in Parser::new(0).parse_all(wasm) {
        let payload = payload.map_err(Invalid::code)?;
        match validator.payload(&payload).map_err(Invalid::code)? {
            ValidPayload::Func(function, body) => {
                frames.push(
                    measure(function.into_validator(Default::default()), &body).map_err(Invalid::code)?,
                );
            }
            ValidPayload::End(types) => all_types = Some(types),
            _ => {}
        }
        match payload {
            Payload::StartSection { .. } => return Err(Invalid::code("it has a start function")),
            Payload::ImportSection(imports) => {
                for import in imports.into_imports().flatten() {
                    match import.ty {
                        TypeRef::Func(_) => {}
                        TypeRef::Memory(_) => imports_memory = true,
                        _ => {
                            return Err(Invalid::code(format!(
                                "import {:?} is no function or memory",
                                import.name
                            )));
                        }
                    }
                }
            }
            Payload::ExportSection(exports) => {
                for export in exports.into_iter().flatten() {
                    match (export.name, export.kind) {
                        (ENTRY_POINT, ExternalKind::Func) => entry_point = Some(export.index),
                        (HEAP_BASE, ExternalKind::Global) => heap_base = Some(export.index),
                        _ => {}
                    }
                }
            }
            _ => {}
        }
    }
    let types = all_types.ok_or_else(|| Invalid::code("it ends early"))?;
    let types = types.as_ref();
    let entry_point = entry_point.filter(|&index| {
        use wasmparser::ValType::{I32, I64};
        let signature = types[types.core_function_at(index)].unwrap_func();
        signature.params() == [I32, I32] && signature.results() == [I64]
    });
    let entry_point =
        entry_point.ok_or_else(|| Invalid::code("it exports no validate_block(i32, i32) -> i64"))?;
    let heap_base =
        heap_base.filter(|&index| types.global_at(index).content_type == wasmparser::ValType::I32);
    let heap_base = heap_base.ok_or_else(|| Invalid::code("it exports no i32 global __heap_base"))?;
    if types.memory_count() == 0 {
        return Err(Invalid::code("it has no memory"));
    }
    if (0..types.table_count()).any(|table| types.table_at(table).initial > MAX_TABLE_ELEMENTS) {
        return Err(Invalid::code(format!("its table has over {MAX_TABLE_ELEMENTS} elements")));
    }
    let (initial_pages, depth) = (types.memory_at(0).initial, types.global_count());
    Ok(Rewriter { frames: frames.into_iter(), initial_pages, imports_memory, entry_point, heap_base, depth })
}

fn measure(
    mut validator: FuncValidator<ValidatorResources>,
    body: &FunctionBody<'_>,
) -> Result<Frame, BinaryReaderError> {
    use wasmparser::WasmModuleResources;
    let resources = validator.resources();
    let signature = resources.type_id_of_function(validator.index()).map(|id| resources.sub_type_at_id(id));
    let result = signature.and_then(|signature| signature.unwrap_func().results().first().copied());
    validator.read_locals(&mut body.get_binary_reader())?;
    let mut operators = body.get_operators_reader()?;
    let (mut height, mut instructions) = (0, 0);
    while !operators.eof() {
        let (operator, offset) = operators.read_with_offset()?;
        validator.op(offset, &operator)?;
        height = height.max(validator.operand_stack_height());
        instructions += 1;
    }
    operators.finish()?;
    Ok(Frame {
        units: FRAME_UNITS + validator.len_locals() + height + instructions / INSTRUCTIONS_PER_UNIT,
        result,
    })
}

impl Rewriter {
    /// The host enforces the maximum, so the module's own is dropped.
    fn memory(&self) -> MemoryType {
        MemoryType {
            minimum: self.initial_pages,
            maximum: None,
            memory64: false,
            shared: false,
            page_size_log2: None,
        }
    }
}

impl Reencode for Rewriter {
    type Error = Infallible;

    fn parse_import_section(
        &mut self,
        out: &mut ImportSection,
        section: wasmparser::ImportSectionReader<'_>,
    ) -> Reencoded {
        for import in section.into_imports() {
            let import = import?;
            if !matches!(import.ty, TypeRef::Memory(_)) {
                out.import(import.module, import.name, self.entity_type(import.ty)?);
            }
        }
        Ok(())
    }

    fn parse_memory_section(
        &mut self,
        out: &mut MemorySection,
        _: wasmparser::MemorySectionReader<'_>,
    ) -> Reencoded {
        // A module that imports its memory may still have this section, empty.
        self.imports_memory = false;
        out.memory(self.memory());
        Ok(())
    }

    /// The global section is always there, since it holds `__heap_base`.
    fn intersperse_section_hook(
        &mut self,
        out: &mut Module,
        _: Option<SectionId>,
        next: Option<SectionId>,
    ) -> Reencoded {
        if self.imports_memory && next == Some(SectionId::Global) {
            out.section(MemorySection::new().memory(self.memory()));
        }
        Ok(())
    }

    fn parse_global_section(
        &mut self,
        out: &mut GlobalSection,
        section: wasmparser::GlobalSectionReader<'_>,
    ) -> Reencoded {
        utils::parse_global_section(self, out, section)?;
        out.global(
            GlobalType { val_type: ValType::I32, mutable: true, shared: false },
            &ConstExpr::i32_const(0),
        );
        Ok(())
    }

    fn parse_export_section(
        &mut self,
        out: &mut ExportSection,
        _: wasmparser::ExportSectionReader<'_>,
    ) -> Reencoded {
        out.export(ENTRY_POINT, ExportKind::Func, self.entry_point)
            .export(HEAP_BASE, ExportKind::Global, self.heap_base)
            .export(MEMORY, ExportKind::Memory, 0)
            .export(STACK_DEPTH, ExportKind::Global, self.depth);
        Ok(())
    }

    fn parse_custom_section(&mut self, _: &mut Module, _: wasmparser::CustomSectionReader<'_>) -> Reencoded {
        Ok(())
    }

    fn parse_function_body(&mut self, out: &mut CodeSection, body: FunctionBody<'_>) -> Reencoded {
        let frame = self.frames.next().expect("the survey measured every body");
        let (depth, units) = (self.depth, frame.units.cast_signed());
        let result =
            frame.result.map(|ty| self.val_type(ty)).transpose()?.map_or(BlockType::Empty, BlockType::Result);
        let mut function = self.new_function_with_parsed_locals(&body)?;
        function.instructions().global_get(depth).i32_const(units).i32_add().global_set(depth);
        function.instructions().global_get(depth).i32_const(MAX_STACK_UNITS.cast_signed()).i32_gt_u();
        function.instructions().if_(BlockType::Empty).unreachable().end();
        // This block takes the place of the function's own label, and the body's last `end` closes it.
        function.instructions().block(result);
        let mut operators = body.get_operators_reader()?;
        let mut nesting = 0u32;
        while !operators.eof() {
            let mut operator = operators.read()?;
            match operator {
                Operator::Block { .. } | Operator::Loop { .. } | Operator::If { .. } => nesting += 1,
                Operator::End => nesting = nesting.saturating_sub(1),
                Operator::Return => operator = Operator::Br { relative_depth: nesting },
                _ => {}
            }
            function.instruction(&self.instruction(operator)?);
        }
        function.instructions().global_get(depth).i32_const(units).i32_sub().global_set(depth).end();
        out.function(&function);
        Ok(())
    }
}
