//! Executing and building blocks.

use super::{
    WasmRuntime, decode_answer,
    instance::{Instance, Program},
    rejected, transact,
    transactions::Refusal,
    version::{CORE, PARACHAIN_HOST},
};
use baton_primitives::{
    Block, Extrinsic, Header, Timestamp,
    babe::PreDigest,
    parachain::{DisputeStatement, ParachainsInherent, ValidKind},
    runtime::{BlockBuilder, BlockRequest, Core, MAX_BLOCK_BYTES, Result, RuntimeError, RuntimeVersion},
    state::State,
};
use parity_scale_codec::Encode;
use std::collections::BTreeMap;

const APPLY: &str = "BlockBuilder_apply_extrinsic";
/// After this many transactions in a row that do not fit, the block counts as full.
const MAX_TOO_LARGE: usize = 8;
/// Each call leaks its input and its answer, so an instance is replaced once its heap has grown by this much.
const MAX_HEAP_GROWTH_BYTES: u64 = 4 * 1024 * 1024;
/// The `ParachainHost` version that brought approvals of several candidates.
const COALESCED_APPROVALS: u32 = 10;
/// What `Core_initialize_block` answers, from version 5, while a migration runs.
const ONLY_INHERENTS: [u8; 1] = [1];

impl Core for WasmRuntime {
    fn version(&self, state: &mut dyn State) -> Result<RuntimeVersion> {
        Ok(self.program(state)?.compiled.version.clone())
    }

    fn execute_block(&self, state: &mut dyn State, block: &Block) -> Result<()> {
        self.block_program(state)?.instance()?.call_typed(state, "Core_execute_block", block)
    }

    fn call(&self, state: &mut dyn State, method: &str, arguments: &[u8]) -> Result<Vec<u8>> {
        self.program(state)?.instance()?.call(state, method, arguments)
    }
}

impl BlockBuilder for WasmRuntime {
    fn build_block(&self, state: &mut dyn State, request: BlockRequest) -> Result<Block> {
        let BlockRequest { parent, pre_digests, timestamp, parachains, transactions } = request;
        let program = self.block_program(state)?;
        let number = parent.number.checked_add(1).ok_or_else(|| rejected("block numbers have run out"))?;
        let header = Header { parent_hash: parent.hash(), number, digest: pre_digests, ..Header::default() };
        let mut draft = Draft { program, instance: None, extrinsics: Vec::new(), bytes: 0 };

        let mode = draft.call(state, "Core_initialize_block", &header)?;
        let inherents = inherent_data(&draft.program, &header, &parent, timestamp, parachains)?;
        // Making the parachains inherent tries it out, and those writes must not stay.
        let method = "BlockBuilder_inherent_extrinsics";
        let inherents = transact(state, |state| draft.call(state, method, inherents), |_| false)?;
        for inherent in decode_answer::<Vec<Extrinsic>>(method, &inherents)? {
            draft
                .apply(state, inherent)?
                .map_err(|refusal| rejected(format_args!("an inherent fails: {refusal}")))?;
        }
        if draft.program.api_version(CORE) < 5 || mode != ONLY_INHERENTS {
            draft.fill(state, transactions);
        }
        let method = "BlockBuilder_finalize_block";
        let header = decode_answer(method, &draft.call(state, method, ())?)?;
        Ok(Block { header, extrinsics: draft.extrinsics })
    }
}

fn inherent_data(
    program: &Program,
    header: &Header,
    parent: &Header,
    timestamp: Timestamp,
    mut parachains: ParachainsInherent,
) -> Result<BTreeMap<[u8; 8], Vec<u8>>> {
    if program.api_version(PARACHAIN_HOST) < COALESCED_APPROVALS {
        // One such vote would make the whole inherent unreadable.
        for dispute in &mut parachains.disputes {
            dispute.votes.retain(|vote| {
                !matches!(vote.statement, DisputeStatement::Valid(ValidKind::ApprovalOfSeveral(_)))
            });
        }
    }
    Ok(BTreeMap::from([
        (*b"timstap0", timestamp.encode()),
        (*b"babeslot", PreDigest::of(header).map_err(rejected)?.slot().encode()),
        (*b"parachn0", (parachains, parent).encode()),
    ]))
}

/// A block in the making. Its calls share an instance, as all of a block does when it is executed.
struct Draft {
    program: Program,
    /// With the top of its heap when it was new.
    instance: Option<(Instance, u64)>,
    extrinsics: Vec<Extrinsic>,
    bytes: usize,
}

impl Draft {
    fn call(&mut self, state: &mut dyn State, method: &str, arguments: impl Encode) -> Result<Vec<u8>> {
        let (mut instance, heap_base) = match self.instance.take() {
            Some(used) => used,
            None => self.program.instance().map(|instance| {
                let heap_base = instance.heap_top();
                (instance, heap_base)
            })?,
        };
        let answer = instance.call(state, method, &arguments.encode())?;
        if instance.heap_top() - heap_base < MAX_HEAP_GROWTH_BYTES {
            self.instance = Some((instance, heap_base));
        }
        Ok(answer)
    }

    /// Adds `extrinsic`, or leaves no trace of it. One whose call fails still belongs in the block, and pays.
    fn apply(
        &mut self,
        state: &mut dyn State,
        extrinsic: Extrinsic,
    ) -> Result<std::result::Result<(), Refusal>> {
        let bytes = self.bytes + extrinsic.encoded_size();
        if bytes > MAX_BLOCK_BYTES {
            return Ok(Err(Refusal::NO_ROOM));
        }
        let apply = |state: &mut dyn State| match self.call(state, APPLY, &extrinsic)?.as_slice() {
            // The call's own outcome follows, in a form that differs between runtimes.
            [0, ..] => Ok::<_, RuntimeError>(Ok(())),
            refusal => decode_answer(APPLY, refusal),
        };
        let outcome = transact(state, apply, |outcome| matches!(outcome, Ok(Ok(()))))?;
        if outcome.is_ok() {
            self.bytes = bytes;
            self.extrinsics.push(extrinsic);
        }
        Ok(outcome)
    }

    /// No transaction can stop the block, whatever it does to the runtime.
    fn fill(&mut self, state: &mut dyn State, transactions: Vec<Extrinsic>) {
        let mut too_large = 0;
        for transaction in transactions {
            match self.apply(state, transaction) {
                Ok(Ok(())) => too_large = 0,
                Ok(Err(Refusal::NO_ROOM)) => too_large += 1,
                Ok(Err(refusal)) => tracing::debug!("A transaction is left out: {refusal}"),
                Err(error) => tracing::debug!("A transaction is left out: {error}"),
            }
            if too_large == MAX_TOO_LARGE {
                break;
            }
        }
    }
}
