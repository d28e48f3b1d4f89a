//! The format of extrinsics, and the checks that a transaction passes in the pool and in a block.
//!
//! A transaction whose call fails is invalid: it never enters a block, pays nothing and changes nothing.

use crate::{
    Account, AccountId, Balance, Call, Nonce, Rules,
    accounts::ACCOUNTS,
    attestations, binding,
    block::{GENESIS_HASH, NUMBER},
    call::GOVERNANCE,
    configuration, offences,
    parachains::precheck,
    screening::{Mode, ensure, rejected},
};
use baton_primitives::{
    BlockId, BlockNumber, Extrinsic, Hash, Timestamp, codec,
    crypto::sr25519::{Public, Signature},
    parachain::{Attestation, MAX_CODE_BYTES, MAX_HEAD_BYTES, ParachainsInherent, PvfCheckStatement},
    runtime::{Offence, Result, ValidTransaction},
    state::State,
};
use parity_scale_codec::{Decode, Encode};

/// The largest transaction: it registers a para with the largest code and head.
pub const MAX_TRANSACTION_BYTES: usize = MAX_CODE_BYTES + MAX_HEAD_BYTES + 1024;
/// Reports pay no fee. This holds two headers that announce the largest validator set.
const MAX_REPORT_BYTES: usize = 256 * 1024;
/// A report has room for any two headers of this size. No valid block has a larger one.
pub const MAX_REPORTED_HEADER_BYTES: usize = MAX_REPORT_BYTES / 2 - 1024;
/// A transaction that waits for others has paid nothing yet, so one account can have only so many.
const MAX_NONCE_GAP: Nonce = 1024;
const LONGEVITY_BLOCKS: u64 = 256;

const REPORT_PRIORITY: u64 = u64::MAX;
const GOVERNANCE_PRIORITY: u64 = u64::MAX / 2;
/// A report on a candidate races its finality.
const COMPLAINT_PRIORITY: u64 = u64::MAX / 4;
/// A para may be waiting, and a validator has one vote on each code.
const CODE_VOTE_PRIORITY: u64 = u64::MAX / 8;
const ORDINARY_PRIORITY: u64 = 1;
/// Attestations pay no fee, and nothing waits for them.
const ATTESTATION_PRIORITY: u64 = 0;

#[derive(Encode, Decode)]
pub(crate) enum Body {
    #[codec(index = 0)]
    Timestamp(Timestamp),
    #[codec(index = 1)]
    Parachains(ParachainsInherent),
    #[codec(index = 2)]
    Signed(Box<Signed>),
    #[codec(index = 3)]
    Report(Offence),
    #[codec(index = 4)]
    Attestation(Attestation),
    /// A call that is valid only on the descendants of a block.
    #[codec(index = 5)]
    Bound(BlockId, Box<Signed>),
    #[codec(index = 6)]
    CodeVote(PvfCheckStatement, Signature),
}

impl Body {
    pub(crate) fn of(extrinsic: &Extrinsic) -> Result<Self> {
        codec::decode(&extrinsic.0).map_err(|error| rejected!("{error}"))
    }

    pub(crate) fn to_extrinsic(&self) -> Extrinsic {
        Extrinsic(self.encode().into())
    }
}

#[derive(Encode, Decode)]
pub(crate) struct Signed {
    pub(crate) signer: AccountId,
    pub(crate) nonce: Nonce,
    pub(crate) signature: Signature,
    pub(crate) call: Call,
}

impl Signed {
    /// Checks all that does not depend on the signer's earlier transactions. Returns its account, less the fee.
    fn admit(&self, state: &dyn State, genesis_hash: Hash, bound_to: Option<BlockId>) -> Result<Account> {
        let Self { signer, nonce, signature, call } = self;
        bound_to.map_or(Ok(()), |block| binding::check(state, block))?;
        let mut account = ACCOUNTS.or_default(state, signer)?;
        let next = account.nonce;
        ensure!(*nonce >= next, "nonce {nonce} is used up; the account's next is {next}");
        ensure!(
            nonce - next <= MAX_NONCE_GAP,
            "nonce {nonce} is too far ahead of the account's next, {next}"
        );
        ensure!(
            Public(signer.0).verify(&call.payload(*nonce, genesis_hash, bound_to), signature),
            "the signature is wrong, or was made for another chain"
        );
        if call.needs_governance() {
            // These calls are free, so no fee setting can lock governance out.
            ensure!(*signer == GOVERNANCE.load(state)?, "only the governance account can make this call");
        } else {
            let config = configuration::ACTIVE.load(state)?;
            let fee = config
                .byte_fee
                .saturating_mul(self.encoded_size() as Balance)
                .saturating_add(config.base_fee);
            account.debit(fee, "the fee")?;
        }
        Ok(account)
    }

    fn enact(&self, state: &mut dyn State, mut account: Account, now: BlockNumber) -> Result<()> {
        ensure!(
            self.nonce == account.nonce,
            "nonce {} is not the account's next, {}",
            self.nonce,
            account.nonce
        );
        account.nonce =
            self.nonce.checked_add(1).ok_or_else(|| rejected!("the account has no nonces left"))?;
        ACCOUNTS.put(state, &self.signer, &account);
        self.call.dispatch(state, &self.signer, now)
    }
}

enum Transaction {
    Signed(Box<Signed>, Option<BlockId>),
    Report(Offence),
    Attestation(Attestation),
    CodeVote(PvfCheckStatement, Signature),
}

impl Transaction {
    fn of(extrinsic: &Extrinsic, mode: Mode) -> Result<Self> {
        let transaction = Self::decode(extrinsic)?;
        if let (Self::Signed(signed, _), Mode::Build) = (&transaction, mode)
            && let Call::UpgradeRules { rules } = signed.call
        {
            rules.refuse_unknown()?;
        }
        Ok(transaction)
    }

    fn decode(extrinsic: &Extrinsic) -> Result<Self> {
        let bytes = extrinsic.0.len();
        ensure!(
            bytes <= MAX_TRANSACTION_BYTES,
            "it has {bytes} bytes, over the limit of {MAX_TRANSACTION_BYTES}"
        );
        match Body::of(extrinsic)? {
            Body::Signed(signed) => Ok(Self::Signed(signed, None)),
            Body::Bound(block, signed) => Ok(Self::Signed(signed, Some(block))),
            Body::CodeVote(statement, signature) => Ok(Self::CodeVote(statement, signature)),
            Body::Report(_) if bytes > MAX_REPORT_BYTES => {
                Err(rejected!("the report has {bytes} bytes, over the limit of {MAX_REPORT_BYTES}"))
            }
            Body::Report(offence) => Ok(Self::Report(offence)),
            Body::Attestation(attestation) => Ok(Self::Attestation(attestation)),
            Body::Timestamp(_) | Body::Parachains(_) => Err(rejected!("an inherent is not a transaction")),
        }
    }
}

/// Applies a transaction in block `now`, wholly or not at all.
pub(crate) fn apply(
    state: &mut dyn State,
    extrinsic: &Extrinsic,
    now: BlockNumber,
    mode: Mode,
) -> Result<()> {
    let transaction = Transaction::of(extrinsic, mode)?;
    let genesis_hash = GENESIS_HASH.load(state)?;
    state.begin();
    let outcome = match transaction {
        Transaction::CodeVote(statement, signature) => {
            precheck::vote(state, &statement, &signature).map(drop)
        }
        Transaction::Signed(signed, bound_to) => {
            signed.admit(state, genesis_hash, bound_to).and_then(|account| signed.enact(state, account, now))
        }
        Transaction::Report(offence) => offences::report(state, &offence).map(drop),
        Transaction::Attestation(attestation) => attestations::record(state, &attestation).map(drop),
    };
    if outcome.is_ok() {
        state.commit();
    } else {
        state.rollback();
    }
    outcome
}

/// Tries a transaction on the state after block `at`, and undoes it.
pub(crate) fn validate(state: &mut dyn State, at: Hash, extrinsic: &Extrinsic) -> Result<ValidTransaction> {
    Rules::load(state)?;
    let transaction = Transaction::of(extrinsic, Mode::Build)?;
    state.begin();
    let verdict = rehearse(state, at, transaction);
    state.rollback();
    verdict
}

fn rehearse(state: &mut dyn State, at: Hash, transaction: Transaction) -> Result<ValidTransaction> {
    let (priority, provides, requires) = match transaction {
        Transaction::Report(offence) => (REPORT_PRIORITY, offences::report(state, &offence)?.encode(), None),
        Transaction::Attestation(attestation) => {
            attestations::open_child(state, at)?;
            (ATTESTATION_PRIORITY, attestations::record(state, &attestation)?, None)
        }
        Transaction::CodeVote(statement, signature) => {
            (CODE_VOTE_PRIORITY, precheck::vote(state, &statement, &signature)?, None)
        }
        Transaction::Signed(signed, bound_to) => {
            bound_to.map_or(Ok(()), |_| binding::open_child(state, at))?;
            // Only the genesis state lacks the genesis hash, since it cannot hold its own.
            let account = signed.admit(state, GENESIS_HASH.get(state)?.unwrap_or(at), bound_to)?;
            let tag = |nonce: Nonce| (signed.signer, nonce).encode();
            let requires = (signed.nonce > account.nonce).then(|| tag(signed.nonce - 1));
            if requires.is_none() {
                let now = NUMBER.load(state)?.saturating_add(1);
                signed.enact(state, account, now)?;
            }
            let priority = match signed.call {
                ref call if call.needs_governance() => GOVERNANCE_PRIORITY,
                // One that waits for a nonce was not tried, so it may have no bond behind it.
                Call::Report { .. } if requires.is_none() => COMPLAINT_PRIORITY,
                _ => ORDINARY_PRIORITY,
            };
            (priority, tag(signed.nonce), requires)
        }
    };
    Ok(ValidTransaction {
        priority,
        requires: requires.into_iter().collect(),
        provides: vec![provides],
        longevity: LONGEVITY_BLOCKS,
        propagate: true,
    })
}
