//! `baton audit`: finds out who is to blame for conflicting finality, and verifies such findings offline.

use super::{
    Failure, Outcome, Report,
    input::{read_file, scale_argument, text_argument, write_file},
    inspect::parse_voters,
    tx::host_and_port,
};
use crate::rpc::{Client, Hex};
use baton_accountability::{Evidence, audit};
use baton_messages::Testimony;
use baton_primitives::{
    codec,
    crypto::{
        SecretUri,
        sr25519::{Pair, Public, Signature},
    },
    grandpa::{Justification, RoundNumber, SetId, VoterSet},
    text,
};
use futures::future::join_all;
use parity_scale_codec::{Decode, Encode};
use rand::{Rng, rngs::OsRng};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::{
    path::{Path, PathBuf},
    time::Duration,
};
use zeroize::Zeroizing;

const FORMAT_VERSION: u32 = 1;
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

type Case = (SetId, VoterSet, [Justification; 2]);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Two conflicting justifications, as hex or @file; without them, the conflict that a node has seen
    #[arg(value_name = "HEX", num_args = 2, requires_all = ["set_id", "authorities"])]
    justifications: Vec<String>,
    #[arg(long)]
    set_id: Option<u64>,
    /// The voters' ed25519 keys, each with an optional :WEIGHT; or @file. With --verify, the set to insist on
    #[arg(long, value_name = "KEY,KEY,...")]
    authorities: Option<String>,
    /// The RPC addresses of the validators
    #[arg(long, num_args = 1.., value_delimiter = ',', value_parser = host_and_port, required_unless_present = "verify")]
    url: Vec<String>,
    /// The auditor's secret URI, or @file; without it, a key made for this audit signs
    #[arg(long, value_name = "URI")]
    signer: Option<String>,
    /// Write the evidence here, besides printing it
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Check a file of evidence, offline
    #[arg(long, value_name = "FILE", conflicts_with_all = ["url", "justifications", "signer", "out"])]
    verify: Option<PathBuf>,
}

/// The fields of the output that count. The others spell out `evidence` for readers, and are worked out again.
#[derive(Serialize, Deserialize)]
struct Signed {
    format_version: u32,
    evidence: Hex,
    auditor: Public,
    signature: Signature,
}

fn payload(evidence: &Hex) -> Vec<u8> {
    (b"baton-audit", &evidence.0).encode()
}

fn describe(signed: &Signed, evidence: &Evidence) -> Report {
    let guilty = evidence.guilty.iter().map(|it| {
        json!({ "voter": it.offender, "round": it.round, "vote": format!("{:?}", it.kind), "blocks": [it.first.0.hash, it.second.0.hash] })
    });
    let unanswered =
        evidence.unanswered.iter().map(|(voter, round)| json!({ "voter": voter, "round": round }));
    let mut json = json!(signed);
    json["set_id"] = json!(evidence.set);
    json["guilty"] = guilty.collect();
    json["unanswered"] = unanswered.collect();
    let [first, second] =
        evidence.justifications.each_ref().map(|it| format!("{} in round {}", it.target, it.round));
    let mut lines =
        vec![format!("Set {} finalized {first} and {second}. Auditor: {}", evidence.set, signed.auditor)];
    lines.extend(
        evidence
            .guilty
            .iter()
            .map(|it| format!("guilty      {}  two {:?}s in round {}", it.offender, it.kind, it.round)),
    );
    lines.extend(
        evidence.unanswered.iter().map(|(voter, round)| format!("unanswered  {voter}  round {round}")),
    );
    lines.extend(evidence.guilty.is_empty().then(|| "Nobody is proved guilty.".to_owned()));
    Report { json, text: Some(lines.join("\n") + "\n"), holds: !evidence.guilty.is_empty() }
}

async fn call<T: Decode>(node: &Client, method: &str, params: Value) -> Option<T> {
    let answer = node.call::<Option<Hex>>(method, params).await;
    codec::decode(&answer.inspect_err(|error| tracing::warn!("{error}")).ok()??.0).ok()
}

impl Args {
    pub(super) fn execute(self) -> Outcome {
        let voters =
            self.authorities.as_deref().map(|list| parse_voters(&text_argument(list)?)).transpose()?;
        if let Some(path) = &self.verify {
            return verify(path, self.set_id.map(SetId), voters);
        }
        let given = match (self.justifications.as_slice(), self.set_id.zip(voters)) {
            ([first, second], Some((set, voters))) => Some((
                SetId(set),
                voters,
                [
                    scale_argument("first justification", first)?,
                    scale_argument("second justification", second)?,
                ],
            )),
            _ => None,
        };
        let auditor = match &self.signer {
            Some(signer) => {
                let uri: Result<SecretUri, _> = Zeroizing::new(text_argument(signer)?).trim().parse();
                Pair::from_uri(&uri.map_err(|error| Failure::with("--signer", error))?)
            }
            None => Pair::from_seed(&OsRng.r#gen()),
        };
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Failure::invalid)?;
        let evidence = runtime.block_on(self.question(given))?;
        let encoded = Hex(evidence.encode());
        let signature = auditor.sign(&payload(&encoded));
        let report = describe(
            &Signed {
                format_version: FORMAT_VERSION,
                evidence: encoded,
                auditor: auditor.public(),
                signature,
            },
            &evidence,
        );
        self.out.iter().try_for_each(|path| write_file(path, format!("{:#}\n", report.json)))?;
        Ok(report)
    }

    async fn question(&self, given: Option<Case>) -> Result<Evidence, Failure> {
        let nodes: Vec<_> = self.url.iter().map(|url| Client::new(url, CALL_TIMEOUT)).collect();
        let case = match given {
            Some(case) => Some(case),
            None => most_reported(
                join_all(nodes.iter().map(|node| call(node, "baton_conflict", json!([])))).await,
            ),
        };
        let (set, voters, justifications) = case.ok_or_else(|| {
            Failure::unusable("no node knows of conflicting finality; give two justifications")
        })?;
        let ask = async |round: RoundNumber| {
            tracing::info!("Asking about round {round}");
            let answers = join_all(
                nodes.iter().map(|node| call::<Testimony>(node, "baton_testimony", json!([set, round]))),
            )
            .await;
            answers.into_iter().flatten().collect()
        };
        audit(set, voters, justifications, ask).await.map_err(Failure::invalid)
    }
}

/// A faulty node could report a conflict among voters of its own invention, so the set that most name is taken.
fn most_reported(reports: Vec<Option<Case>>) -> Option<Case> {
    let holds = |(set, voters, justifications): &Case| {
        justifications.iter().all(|it| it.proven_final(*set, voters).is_ok())
    };
    let cases: Vec<_> = reports.into_iter().flatten().filter(holds).collect();
    cases
        .iter()
        .max_by_key(|case| cases.iter().filter(|other| (other.0, &other.1) == (case.0, &case.1)).count())
        .cloned()
}

fn verify(path: &Path, set: Option<SetId>, voters: Option<VoterSet>) -> Outcome {
    let unusable = |error: &dyn std::fmt::Display| Failure::with(path.display(), error);
    let file = read_file(path)?;
    let signed: Signed = serde_json::from_str(&text::decode_file(&file).map_err(|error| unusable(&error))?)
        .map_err(|error| unusable(&error))?;
    if signed.format_version > FORMAT_VERSION {
        return Err(unusable(&format_args!(
            "format version {} is newer than this release reads",
            signed.format_version
        )));
    }
    if !signed.auditor.verify(&payload(&signed.evidence), &signed.signature) {
        return Err(Failure::invalid("the auditor's signature does not hold"));
    }
    let evidence: Evidence = codec::decode(&signed.evidence.0).map_err(|error| unusable(&error))?;
    if set.is_some_and(|set| set != evidence.set) || voters.is_some_and(|voters| voters != evidence.voters) {
        return Err(Failure::invalid("the evidence is about another voter set"));
    }
    evidence.verify().map_err(Failure::invalid)?;
    Ok(describe(&signed, &evidence))
}
