//! The whole `baton` command line, with a parachain of your own: a counter of one byte.

use baton::{
    Parachain, Program,
    primitives::{
        ParaId,
        parachain::{
            Collation, Collator, HeadData, PersistedValidationData, Pov, ValidationCode, ValidationResult,
        },
    },
};

/// Adds the PoV's byte to the head's. Its input is the SCALE of both, and then the relay parent's number.
const VALIDATE: &str = r#"(module
  (memory (export "memory") 1)
  (global (export "__heap_base") i32 (i32.const 64))
  ;; The result is the first 13 bytes: a head of one byte, no code, no messages, and the watermark.
  (data (i32.const 0) "\04")
  (func (export "validate_block") (param $input i32) (param i32) (result i64)
    (i32.store8 (i32.const 1)
      (i32.add (i32.load8_u offset=1 (local.get $input)) (i32.load8_u offset=3 (local.get $input))))
    (i32.store (i32.const 9) (i32.load offset=4 (local.get $input)))
    (i64.shl (i64.const 13) (i64.const 32))))"#;

struct Counter;

impl Collator for Counter {
    fn collate(&mut self, data: &PersistedValidationData) -> Option<Collation> {
        let head_data = HeadData(vec![data.parent_head.0.first()?.wrapping_add(1)].into());
        let result =
            ValidationResult { head_data, hrmp_watermark: data.relay_parent_number, ..Default::default() };
        Some(Collation { pov: Pov(vec![1].into()), result })
    }
}

pub(crate) fn counter() -> Parachain {
    let code = ValidationCode(wat::parse_str(VALIDATE).expect("the WAT is valid").into());
    Parachain::new(ParaId(3000), code, HeadData(vec![0].into()), || Counter)
}

fn main() -> std::process::ExitCode {
    Program::new().parachain(counter()).main()
}
