use super::*;
use crate::{
    compression::{self, MAX_EXPANDED_CODE_BYTES, MAX_EXPANDED_POV_BYTES, compress},
    validation::{Failure, LocalFault, cache::CodeCache},
};
use baton_primitives::parachain::CodeHash;
use parity_scale_codec::Encode;

#[test]
fn code_gets_its_params_in_imported_or_exported_memory() {
    let params = ValidationParams { parent_head: HeadData(vec![1, 2].into()), ..params([3, 4, 5]) };
    for memory in ["", r#"(import "env" "memory" (memory 1 1))"#] {
        let echo = code_with(memory, "(call $head (local.get $input) (local.get $len))");
        assert_eq!(head(in_process().validate(&echo, params.clone())), params.encode());
    }
}

#[test]
fn no_state_survives_a_call() {
    let body = "(i32.store (i32.const 0) (i32.add (i32.load (i32.const 0)) (i32.const 1)))
        (call $number (i32.load (i32.const 0)))";
    let (validator, code) = (in_process(), code_with(r#"(data (i32.const 0) "\07")"#, body));
    assert_eq!([(); 2].map(|()| number(validator.validate(&code, params([])))), [8, 8]);
}

#[test]
fn a_missing_import_traps_only_when_called() {
    let import = r#"(import "env" "ext_unheard_of" (func $missing))"#;
    assert_eq!(number(run(import, "(call $number (i32.const 5))")), 5);
    assert_invalid(run(import, "(call $missing) (call $number (i32.const 5))"), "ext_unheard_of");
}

#[test]
fn traps_and_bad_results_are_invalid() {
    for (body, words) in [
        ("unreachable", "unreachable"),
        ("(i64.load (i32.const -8))", "out of bounds"),
        ("(i64.div_u (i64.const 1) (local.get $x))", "divide by zero"),
        ("(i64.trunc_f32_u (f32.const nan))", "conversion"),
        ("(i64.const 0)", "malformed SCALE"),
        ("(i64.const 0x10_ffff_fff8)", "outside the memory"),
        ("(i64.const -1)", "over the limit"),
    ] {
        assert_invalid(run("", body), words);
    }
    assert_invalid(run("(table 1 funcref)", "(call_indirect (result i64) (i32.const 0))"), "uninitialized");
    assert_invalid(run(r#"(data (i32.const 65536) "x")"#, "(i64.const 0)"), "out of bounds");
}

#[test]
fn unusable_code_is_invalid_with_the_cause() {
    for (declarations, words) in [
        ("(func (drop (v128.const i64x2 0 0)))", "SIMD"),
        ("(memory 1 1 shared)", "threads"),
        ("(func $f (return_call $f))", "tail"),
        ("(func $f) (start $f)", "start function"),
        ("(table 65537 funcref)", "table"),
        ("(memory 4097)", "4096 pages"),
        (r#"(import "env" "g" (global i32))"#, "no function or memory"),
        (r#"(import "env" "ext_allocator_free_version_1" (func))"#, "ext_allocator_free"),
        // The index that the stack counter gets.
        ("(func (global.set 1 (i32.const 0)))", "unknown global"),
    ] {
        assert_invalid(run(declarations, "(call $number (i32.const 0))"), words);
    }
    let whole = measuring_code().0;
    for bytes in [&b""[..], b"junk", b"\0asm\x01\0\0\0", b"\0asm\x0d\0\x01\0", &whole[..whole.len() / 2]] {
        let outcome = in_process().prepare(&ValidationCode(bytes.to_vec().into()));
        assert!(matches!(outcome, Err(Failure::Invalid(Invalid::Code(_)))), "{outcome:?}");
    }
}

#[test]
fn code_that_never_halts_runs_out_of_fuel() {
    assert_eq!(in_process().validate(&endless_code(), params([])), Verdict::Invalid(Invalid::OutOfFuel));
    let filling = "(loop (memory.fill (i32.const 0) (i32.const 1) (i32.const 65536)) (br 0)) unreachable";
    assert_eq!(run("", filling), Verdict::Invalid(Invalid::OutOfFuel));
}

#[test]
fn the_stack_limit_is_exact() {
    // 7 units a frame, below the 8 of `validate_block`: (65,536 - 8) / 7 = 9,361 frames.
    let down = "(func $down (param i32) (if (local.get 0) (then (call $down (i32.sub (local.get 0) (i32.const 1))))))";
    let frames = |count: u32| {
        run(down, &format!("(call $down (i32.const {})) (call $number (i32.const 1))", count - 1))
    };
    assert_eq!(number(frames(9361)), 1);
    assert_eq!(frames(9362), Verdict::Invalid(Invalid::StackLimit));
    assert_eq!(in_process().validate(&recursing_code(), params([])), Verdict::Invalid(Invalid::StackLimit));
}

#[test]
fn every_way_out_of_a_function_releases_its_frame() {
    let exits = "(func $a (result i32) (block (loop (return (i32.const 1)))) (i32.const 0))
        (func $b (result i32) (block (br 1 (i32.const 2))) (i32.const 0))
        (func $c (result i32) (br_table 0 0 (i32.const 4) (i32.const 9)))";
    let sum = "(i32.add (call $a) (i32.add (call $b) (call $c)))";
    let body = format!(
        "(loop (drop {sum}) (br_if 0 (i64.ne (local.tee $x (i64.add (local.get $x) (i64.const 1))) (i64.const 99999))))
        (call $number {sum})"
    );
    assert_eq!(number(run(exits, &body)), 7);
}

#[test]
fn memory_grows_to_the_limit_and_no_further() {
    let grow = |pages: i32| number(run("", &format!("(call $number (memory.grow (i32.const {pages})))")));
    assert_eq!([4095, 4096, -1].map(grow), [1, u32::MAX, u32::MAX]);
}

#[test]
fn nans_have_one_form() {
    let body = "(f32.store (i32.const 0) (f32.const -nan:0x1234))
        (call $number (i32.reinterpret_f32 (f32.add (f32.load (i32.const 0)) (f32.const 1))))";
    assert_eq!(number(run("", body)), 0x7fc0_0000);
}

/// One zstd frame of 1 GiB of zeros that does not announce its size, in run-length blocks of 128 KiB.
pub(super) fn bomb() -> Vec<u8> {
    let block = |last: bool| [2 | u8::from(last), 0, 0x10, 0];
    let header = [0x28, 0xb5, 0x2f, 0xfd, 0, 0x88];
    compression::PREFIX
        .into_iter()
        .chain(header)
        .chain((1..=8192).flat_map(|nth| block(nth == 8192)))
        .collect()
}

#[test]
fn compression_limit() {
    let validator = in_process();
    let with_pov = |pov| validator.validate(&measuring_code(), params(pov));
    let zeros = |len| compress(&vec![0; len]).unwrap();
    assert_eq!(number(with_pov(zeros(MAX_EXPANDED_POV_BYTES))) as usize, MAX_EXPANDED_POV_BYTES + 41);
    assert_invalid(with_pov(zeros(MAX_EXPANDED_POV_BYTES + 1)), "PoV is unusable: it expands to more than");
    assert_invalid(with_pov(bomb()), "PoV is unusable: it expands to more than");
    assert_invalid(with_pov(zeros(1000)[..15].to_vec()), "damaged");

    let padded = |len: usize| {
        let mut wasm = measuring_code().0.to_vec();
        // A custom section without a name, whose size takes four bytes.
        let size = len - wasm.len() - 5;
        wasm.extend([
            0,
            size as u8 | 0x80,
            (size >> 7) as u8 | 0x80,
            (size >> 14) as u8 | 0x80,
            (size >> 21) as u8,
        ]);
        wasm.resize(len, 0);
        compress(&wasm).unwrap()
    };
    let with_code = |code: Vec<u8>| validator.validate(&ValidationCode(code.into()), params([]));
    assert_eq!(number(with_code(padded(MAX_EXPANDED_CODE_BYTES))), 38);
    assert_invalid(
        with_code(padded(MAX_EXPANDED_CODE_BYTES + 1)),
        "code is unusable: it expands to more than",
    );
    assert_invalid(with_code(bomb()), "code is unusable: it expands to more than");
}

#[test]
fn the_cache_drops_the_least_recently_used_and_keeps_no_local_fault() {
    let cache = CodeCache::new(20);
    let get = |key: u8, value: u8| cache.get_or_make(CodeHash([key; 32]), || Ok((value, 10))).unwrap();
    assert_eq!([get(1, 1), get(2, 2), get(1, 0), get(3, 3), get(1, 0), get(2, 0)], [1, 2, 1, 3, 1, 0]);
    assert!(cache.get_or_make(CodeHash([4; 32]), || Err(LocalFault::Deadline.into())).is_err());
    assert_eq!(get(4, 4), 4);
}
