//! What each instruction costs. Fuel decides validity, so the costs are ours and do not follow wasmtime's defaults.

use wasmtime::{OperatorCost, VariableOperatorCost};

macro_rules! every_instruction_at_one {
    ($(@$proposal:ident $name:ident $({ $($argument:ident: $type:ty),* })? => $visit:ident ($($arity:tt)*))*) => {{
        let mut costs = OperatorCost::new();
        $(costs.$name = 1;)*
        costs
    }};
}

/// An instruction costs 1, unless it compiles to nothing. One that works on a range costs 1 more for each byte or
/// element. The instructions that [`FEATURES`](crate::engine::FEATURES) leaves out need no price.
pub(super) fn costs() -> OperatorCost {
    let flat = wasmparser::for_each_operator!(every_instruction_at_one);
    let variable = VariableOperatorCost {
        memory_copy_per_byte: 1,
        memory_fill_per_byte: 1,
        memory_init_per_byte: 1,
        memory_grow_per_page: 0,
        table_copy_per_element: 1,
        table_init_per_element: 1,
        ..flat.variable.clone()
    };
    OperatorCost {
        Nop: 0,
        Drop: 0,
        Block: 0,
        Loop: 0,
        Unreachable: 0,
        Return: 0,
        Else: 0,
        End: 0,
        variable,
        ..flat
    }
}
