//! `baton tx`: signs a call of the built-in runtime, submits it, and waits until it is final.

mod binding;
mod call;

pub(super) use call::rules;

use super::{Failure, Outcome, Report, input::text_argument};
use crate::rpc::{CallError, Client, Hex, NodeSummary, Progress, Standing};
use baton_primitives::{
    BlockNumber, Hash,
    crypto::{SecretUri, sr25519::Pair},
};
use baton_runtime::{Account, AccountId, Call, Nonce};
use hyper::Uri;
use parity_scale_codec::Encode;
use serde_json::json;
use std::time::Duration;
use zeroize::Zeroizing;

const CALL_TIMEOUT: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub(super) struct Args {
    /// The node's JSON-RPC address
    #[arg(long, global = true, default_value = "http://127.0.0.1:9944", value_parser = host_and_port)]
    url: String,
    /// The secret URI of the account, or @file with it; other users of this machine can see arguments
    #[arg(long, global = true, value_name = "URI", env = "BATON_SIGNER", hide_env_values = true)]
    signer: Option<String>,
    /// [default: the account's next]
    #[arg(long, global = true)]
    nonce: Option<Nonce>,
    /// How long to wait for finality
    #[arg(long, global = true, value_name = "SECONDS", default_value_t = 600)]
    timeout: u32,
    #[command(flatten)]
    binding: binding::Binding,
    #[command(subcommand)]
    call: call::Command,
}

/// A node serves HTTP and WebSocket on one port, so both schemes name it.
pub(super) fn host_and_port(url: &str) -> Result<String, String> {
    let usage = "write http://HOST:PORT or ws://HOST:PORT; for TLS, use a tunnel";
    let url: Uri = url.trim().parse().map_err(|_| usage)?;
    match (url.scheme_str(), url.host()) {
        (None | Some("http" | "ws"), Some(host)) => Ok(format!("{host}:{}", url.port_u16().unwrap_or(80))),
        _ => Err(usage.into()),
    }
}

impl From<CallError> for Failure {
    fn from(error: CallError) -> Self {
        Self::invalid(error)
    }
}

impl Args {
    pub(super) fn execute(self) -> Outcome {
        let signer = self.signer.as_deref();
        let signer =
            signer.ok_or_else(|| Failure::with("--signer", "give a secret URI, or @file with one"))?;
        let uri = Zeroizing::new(text_argument(signer)?);
        let uri: SecretUri = uri.trim().parse().map_err(|error| Failure::with("--signer", error))?;
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Failure::invalid)?;
        runtime.block_on(self.send(&Pair::from_uri(&uri)))
    }

    async fn send(self, signer: &Pair) -> Outcome {
        let (node, account) = (Client::new(&self.url, CALL_TIMEOUT), AccountId::from(signer.public()));
        // A node on a Wasm runtime refuses this, and says why.
        let _: Account = node.call("baton_account", json!([account])).await?;
        let call = self.call.build(&node, account).await?;
        let genesis: Hash = node.call("chain_getBlockHash", json!([0])).await?;
        let nonce = match self.nonce {
            Some(nonce) => nonce,
            None => node.call("system_accountNextIndex", json!([account])).await?,
        };
        let mut fields = json!({ "signer": account, "nonce": nonce });
        if let Call::SetSessionKeys { keys, .. } = &call {
            fields["keys"] = json!(Hex(keys.encode()));
        }
        let transaction = match self.binding.block(&node, &call).await? {
            Some(block) => {
                fields["bound_to"] = json!(block.hash);
                call.sign_bound(signer, nonce, genesis, block)
            }
            None => call.sign(signer, nonce, genesis),
        };
        let transaction = Hex(transaction.encode());
        let start = node.call::<NodeSummary>("baton_summary", json!([])).await?.finalized;
        let hash: Hash = match node.call("author_submitExtrinsic", json!([transaction])).await {
            Err(CallError::Refused(reason)) => return Err(refused(&reason)),
            other => other?,
        };
        tracing::info!("Submitted {hash}; waiting for finality");
        let unsettled =
            |why: String| Failure::invalid(format!("{why}; transaction {hash} may still take effect"));
        let limit = Duration::from_secs(self.timeout.into());
        let settled = tokio::time::timeout(limit, settle(&node, &transaction, start)).await;
        let settled = settled.map_err(|_| unsettled(format!("not final after {} seconds", self.timeout)))?;
        let (block, number) =
            settled.map_err(|error| unsettled(error.to_string()))?.map_err(|it| refused(&it))?;
        (fields["hash"], fields["block"], fields["number"]) = (json!(hash), json!(block), json!(number));
        Ok(Report::fields(fields))
    }
}

fn refused(reason: &str) -> Failure {
    Failure::invalid(format_args!("the transaction is refused: {reason}"))
}

/// The finalized block that holds the transaction, or why none will.
async fn settle(
    node: &Client,
    transaction: &Hex,
    mut after: BlockNumber,
) -> Result<Result<(Hash, BlockNumber), String>, CallError> {
    loop {
        let Progress { standing, searched } =
            node.call("baton_transactionStatus", json!([transaction, after])).await?;
        match standing {
            Standing::Finalized(block) => return Ok(Ok((block, searched))),
            Standing::Invalid(reason) => return Ok(Err(reason)),
            _ => after = searched,
        }
        tokio::time::sleep(POLL).await;
    }
}
