//! `baton pvf`.

use super::{
    Failure, Outcome, Report,
    input::{hex_argument, read_file},
};
use baton_executor::{InProcess, Validator, Verdict};
use baton_primitives::{
    BlockNumber, Hash,
    parachain::{HeadData, ValidationParams},
    text::to_hex,
};
use clap::Subcommand;
use serde_json::json;
use std::path::PathBuf;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Run validate_block under a validator's limits
    Run {
        /// A file of Wasm, WAT, compressed Wasm, or hex
        code: PathBuf,
        /// As hex or @file
        #[arg(long, value_name = "HEX")]
        parent_head: String,
        /// The PoV, plain or compressed, as hex or @file
        #[arg(long, value_name = "HEX")]
        block_data: String,
        #[arg(long, default_value_t = 0)]
        relay_parent_number: BlockNumber,
        #[arg(long, value_name = "HEX")]
        relay_parent_storage_root: Option<Hash>,
    },
}

impl Command {
    pub(super) fn execute(self) -> Outcome {
        let Self::Run { code: path, parent_head, block_data, relay_parent_number, relay_parent_storage_root } =
            self;
        let inline = path.to_str().filter(|text| text.starts_with(['0', '@']) && !path.exists());
        let file = inline.map_or_else(|| read_file(&path), |argument| hex_argument("CODE", argument))?;
        let code = baton_executor::load_code(&file).map_err(|error| Failure::with("CODE", error))?;
        let params = ValidationParams {
            parent_head: HeadData(hex_argument("--parent-head", &parent_head)?.into()),
            block_data: hex_argument("--block-data", &block_data)?.into(),
            relay_parent_number,
            relay_parent_storage_root: relay_parent_storage_root.unwrap_or_default(),
        };
        let result = match InProcess::default().validate(&code, params) {
            Verdict::Valid(result) => result,
            Verdict::Invalid(reason) => return Err(Failure::invalid(format_args!("invalid: {reason}"))),
            Verdict::CouldNotCheck(fault) => return Err(Failure::with("could not check", fault)),
        };
        let horizontal = result
            .horizontal_messages
            .iter()
            .map(|it| json!({ "recipient": it.recipient, "data": to_hex(&it.data) }));
        Ok(Report::fields(json!({
            "head_data": to_hex(result.head_data.0),
            "new_validation_code": result.new_validation_code.map(|code| to_hex(code.0)),
            "upward_messages": result.upward_messages.iter().map(to_hex).collect::<Vec<_>>(),
            "horizontal_messages": horizontal.collect::<Vec<_>>(),
            "processed_downward_messages": result.processed_downward_messages,
            "hrmp_watermark": result.hrmp_watermark,
        })))
    }
}
