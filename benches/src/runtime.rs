//! A block of transfers on Paseo's runtime, built and then imported.

use crate::{seed, table::row, trie::stores};
use baton_executor::relay::{WasmRuntime, development_genesis};
use baton_primitives::{
    Block, Extrinsic, Hash, Header, Slot,
    babe::PreDigest,
    codec,
    crypto::{Keystore, development_uri, sr25519::Pair},
    runtime::{BabeApi, BlockBuilder, BlockRequest, Core, RuntimeVersion},
    state::CODE_KEY,
    text,
};
use parity_scale_codec::{Compact, Encode};
use sc_executor::WasmExecutor;
use sp_core::{
    Blake2Hasher,
    traits::{CallContext, RuntimeCode, WrappedRuntimeCode},
};
use sp_state_machine::{InMemoryBackend, OverlayedChanges, StateMachine};
use std::{collections::BTreeMap, time::Duration};

const TRANSFERS: u32 = 1000;
const AMOUNT: u128 = 50_000_000_000;

fn paseo_code() -> Vec<u8> {
    let folder = std::env::var("BATON_CHAIN_SPECS").expect("`benches/run` sets BATON_CHAIN_SPECS");
    let spec: serde_json::Value =
        serde_json::from_slice(&std::fs::read(format!("{folder}/paseo.json")).unwrap()).unwrap();
    text::from_hex(spec["genesis"]["raw"]["top"][text::to_hex(CODE_KEY)].as_str().unwrap()).unwrap()
}

/// `transfer_keep_alive` to a new account. It never expires, and has no tip.
fn transfer(sender: &Pair, nonce: u32, version: &RuntimeVersion, genesis: Hash) -> Extrinsic {
    let call = ([5u8, 3, 0], seed(nonce as usize), Compact(AMOUNT));
    let extra = (0u8, Compact(nonce), Compact(0u32));
    let implied = (version.spec_version, version.transaction_version, genesis, genesis);
    let signature = sender.sign(&(call, extra, implied).encode());
    Extrinsic(([0x84u8, 0], sender.public(), 1u8, signature, extra, call).encode().into())
}

struct Substrate<'a> {
    executor: WasmExecutor<sp_io::SubstrateHostFunctions>,
    backend: InMemoryBackend<Blake2Hasher>,
    code: RuntimeCode<'a>,
}

impl Substrate<'_> {
    fn call(
        &self,
        overlay: &mut OverlayedChanges<Blake2Hasher>,
        method: &str,
        arguments: impl Encode,
    ) -> Vec<u8> {
        let (arguments, extensions) = (arguments.encode(), &mut sp_externalities::Extensions::default());
        let context = CallContext::Onchain { import: method == "Core_execute_block" };
        StateMachine::new(
            &self.backend,
            overlay,
            &self.executor,
            method,
            &arguments,
            extensions,
            &self.code,
            context,
        )
        .execute()
        .unwrap()
    }

    /// The calls of Substrate's block builder, with a storage transaction around each extrinsic.
    fn build(&self, request: &BlockRequest) -> Block {
        let overlay = &mut OverlayedChanges::default();
        let (parent_hash, digest) = (request.parent.hash(), request.pre_digests.clone());
        let header = Header { parent_hash, number: request.parent.number + 1, digest, ..Header::default() };
        self.call(overlay, "Core_initialize_block", &header);
        let data = BTreeMap::from([
            (*b"timstap0", request.timestamp.encode()),
            (*b"babeslot", PreDigest::of(&header).unwrap().slot().encode()),
            (*b"parachn0", (&request.parachains, &request.parent).encode()),
        ]);
        overlay.start_transaction();
        let inherents = self.call(overlay, "BlockBuilder_inherent_extrinsics", data);
        overlay.rollback_transaction().unwrap();
        let extrinsics = [codec::decode(&inherents).unwrap(), request.transactions.clone()].concat();
        for extrinsic in &extrinsics {
            overlay.start_transaction();
            assert_eq!(self.call(overlay, "BlockBuilder_apply_extrinsic", extrinsic), [0, 0]);
            overlay.commit_transaction().unwrap();
        }
        Block {
            header: codec::decode(&self.call(overlay, "BlockBuilder_finalize_block", ())).unwrap(),
            extrinsics,
        }
    }
}

pub(crate) fn compare() {
    let (code, runtime) = (paseo_code().into(), WasmRuntime::new(None, Keystore::default()).unwrap());
    let genesis = development_genesis(&runtime, &code, 1, &[]).unwrap().main;
    let entries = genesis.into_iter().map(|(key, value)| (key, value.to_vec())).collect();
    let (states, root, backend) = stores(entries, runtime.layout_of(&code).unwrap());
    let (parent, version) = (Header::genesis(root), runtime.version(&mut states.at(root)).unwrap());

    let (alice, slot) = (development_uri(0).parse().unwrap(), Slot(290_000_000));
    let babe = runtime.babe_configuration(&mut states.at(root)).unwrap();
    let (claim, _) =
        babe.first_epoch(slot).claim(slot, &Keystore::with_session_keys(&alice).unwrap()).unwrap();
    let sender = Pair::from_uri(&development_uri(1).parse().unwrap());
    let request = BlockRequest {
        pre_digests: vec![claim.to_item()],
        timestamp: slot.start(Duration::from_millis(babe.slot_duration_ms)),
        parachains: Default::default(),
        transactions: (0..TRANSFERS).map(|nonce| transfer(&sender, nonce, &version, parent.hash())).collect(),
        parent,
    };

    let code_fetcher = &WrappedRuntimeCode(code.to_vec().into());
    let substrate = Substrate {
        executor: WasmExecutor::builder().with_allow_missing_host_functions(true).build(),
        backend,
        code: RuntimeCode { code_fetcher, heap_pages: None, hash: Hash::of(&code).encode() },
    };
    row(
        "Build and import 1,000 transfers on Paseo's runtime",
        "`sc-executor` 0.51",
        || {
            let block = runtime.build_block(&mut states.at(root), request.clone()).unwrap();
            runtime.execute_block(&mut states.at(root), &block).unwrap();
            block.header
        },
        || {
            let block = substrate.build(&request);
            substrate.call(&mut OverlayedChanges::default(), "Core_execute_block", &block);
            block.header
        },
    );
}
