//! Validators of different releases must run out of fuel on the same blocks, so these figures may never change.

use super::*;

const DECLARATIONS: &str = r#"(table 8 funcref) (elem $functions func $nothing $nothing $nothing) (data $bytes "12345")
    (func $nothing) (global $counter (mut i32) (i32.const 0))"#;

/// The least fuel with which `body` gets to the end.
fn least_fuel(body: &str) -> u64 {
    // Fuel is compared at the head of a loop.
    let code = code_with(DECLARATIONS, &format!("{body} (loop) (i64.const 0x100_0000_1000)"));
    let compiled = crate::validation::runner::Runner::new().unwrap().compile(&code).unwrap();
    let runs_out = |fuel: &u64| {
        compiled.validate(params([]), Limits::default().with_fuel(*fuel)) == Err(Invalid::OutOfFuel.into())
    };
    Vec::from_iter(0..1 << 14).partition_point(runs_out) as u64
}

#[test]
fn each_kind_of_instruction_has_its_fixed_cost() {
    let base = least_fuel("");
    let costs = [
        ("nop (block) (block (block))", 0),
        ("(drop (i32.const 1))", 1),
        ("(drop (i64.div_u (i64.const 9) (i64.const 3)))", 3),
        ("(drop (f64.sqrt (f64.const 2)))", 2),
        ("(drop (i32.extend8_s (i32.trunc_sat_f32_s (f32.const 1))))", 3),
        ("(local.set $x (i64.load (i32.const 0)))", 3),
        ("(i32.store (i32.const 0) (global.get $counter))", 3),
        ("(if (local.get $len) (then nop) (else nop))", 2),
        ("(block (br_table 0 0 (local.get $len)))", 2),
        ("(drop (memory.grow (i32.const 7)))", 2),
        ("(memory.fill (i32.const 0) (i32.const 0) (i32.const 1000))", 1004),
        ("(memory.copy (i32.const 0) (i32.const 1) (i32.const 500))", 504),
        ("(memory.init $bytes (i32.const 0) (i32.const 0) (i32.const 5))", 9),
        ("(table.init $functions (i32.const 0) (i32.const 0) (i32.const 3))", 7),
        ("(table.copy (i32.const 0) (i32.const 1) (i32.const 6))", 10),
        // With the instructions that count the stack.
        ("(call $nothing)", 14),
    ];
    assert_eq!(costs.map(|(body, _)| (body, least_fuel(body) - base)), costs);
}
