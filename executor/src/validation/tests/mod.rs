mod execution;
mod fuel;
mod host_functions;
#[cfg(target_os = "linux")]
mod workers;

use super::{InProcess, Invalid, Limits, Validator, Verdict};
use baton_primitives::parachain::{HeadData, ValidationCode, ValidationParams};

const FUEL: u64 = 500_000_000;

/// Code whose `validate_block` runs `body`. `(call $head address length)` makes a result with that head data.
fn code_with(declarations: &str, body: &str) -> ValidationCode {
    let memory = if declarations.contains("(memory") { "" } else { r#"(memory (export "memory") 1)"# };
    let wat = format!(
        r#"(module {declarations} {memory}
          (global (export "__heap_base") i32 (i32.const 8193))
          (func $head (param $from i32) (param $len i32) (result i64)
            (if (i32.lt_u (local.get $len) (i32.const 64))
              (then (i32.store8 (i32.const 4097) (i32.shl (local.get $len) (i32.const 2))))
              (else (i32.store16 (i32.const 4096) (i32.add (i32.shl (local.get $len) (i32.const 2)) (i32.const 1)))))
            (memory.copy (i32.const 4098) (local.get $from) (local.get $len))
            (i64.or (i64.const 0x100_0000_1000) (i64.extend_i32_u (i32.lt_u (local.get $len) (i32.const 64)))))
          (func $number (param i32) (result i64)
            (i32.store (i32.const 4000) (local.get 0))
            (call $head (i32.const 4000) (i32.const 4)))
          (func (export "validate_block") (param $input i32) (param $len i32) (result i64) (local $x i64) {body}))"#
    );
    ValidationCode(wat::parse_str(wat).unwrap().into())
}

/// Its head data is the length of its input.
fn measuring_code() -> ValidationCode {
    code_with(r#"(data (i32.const 0) "some data")"#, "(call $number (local.get $len))")
}

fn endless_code() -> ValidationCode {
    code_with("", "(loop (br 0)) unreachable")
}

fn recursing_code() -> ValidationCode {
    code_with("(func $again (call $again))", "(call $again) unreachable")
}

fn params(block_data: impl Into<Vec<u8>>) -> ValidationParams {
    ValidationParams {
        parent_head: HeadData::default(),
        block_data: block_data.into().into(),
        relay_parent_number: 1,
        relay_parent_storage_root: Default::default(),
    }
}

fn in_process() -> InProcess {
    InProcess::new(Limits::default().with_fuel(FUEL))
}

fn run(declarations: &str, body: &str) -> Verdict {
    in_process().validate(&code_with(declarations, body), params([]))
}

#[track_caller]
fn head(verdict: Verdict) -> Vec<u8> {
    let Verdict::Valid(result) = verdict else { panic!("{verdict:?}") };
    result.head_data.0.into()
}

#[track_caller]
fn number(verdict: Verdict) -> u32 {
    u32::from_le_bytes(head(verdict).try_into().unwrap())
}

#[track_caller]
fn assert_invalid(verdict: Verdict, words: &str) {
    assert!(
        matches!(&verdict, Verdict::Invalid(reason) if reason.to_string().contains(words)),
        "{words}: {verdict:?}"
    );
}
