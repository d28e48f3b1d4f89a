//! What an account can ask of the chain.

use crate::{
    AccountId, Balance, HostConfiguration, KeyProof, Nonce, Rules, SessionKeys, accounts, authorship,
    configuration, disputes, finality,
    parachains::{availability, registry, schedule::Schedule},
    reports, rules,
    screening::{ensure, rejected},
    staking,
    storage::Value,
    transaction::{Body, Signed},
};
use baton_primitives::{
    BlockId, BlockNumber, Extrinsic, Hash, ParaId,
    crypto::sr25519::Pair,
    parachain::{CandidateReport, HeadData, ValidationCode},
    runtime::Result,
    state::State,
};
use parity_scale_codec::{Decode, Encode};

pub(crate) const GOVERNANCE: Value<AccountId> = Value::new("governance");

/// Calls from index 32 on are for the governance account alone.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub enum Call {
    #[codec(index = 0)]
    Transfer { to: AccountId, amount: Balance },
    /// Adds to the signer's stake.
    #[codec(index = 1)]
    Bond { amount: Balance },
    /// Takes from the stake. The funds can be withdrawn once no dispute can reach them.
    #[codec(index = 2)]
    Unbond { amount: Balance },
    /// Returns unbonded funds to the balance.
    #[codec(index = 3)]
    Withdraw,
    /// The keys to use from the next election on.
    #[codec(index = 4)]
    SetSessionKeys { keys: SessionKeys, proof: Box<KeyProof> },
    /// Stands for election.
    #[codec(index = 5)]
    Validate,
    /// Stops standing for election.
    #[codec(index = 6)]
    Chill,
    /// Stakes the signer's whole bond on a complaint about a candidate, which then needs further approvals.
    #[codec(index = 7)]
    Report { report: CandidateReport },

    /// The para is scheduled from the session after its code is accepted.
    #[codec(index = 32)]
    RegisterPara { id: ParaId, code: ValidationCode, head: HeadData },
    /// The code applies from the session after it is accepted.
    #[codec(index = 33)]
    UpgradeCode { id: ParaId, code: ValidationCode },
    /// The configuration applies from the next session.
    #[codec(index = 34)]
    SetConfiguration { configuration: Box<HostConfiguration> },
    /// Lets parachains go on after an invalid candidate was finalized.
    #[codec(index = 35)]
    Unfreeze,
    /// Makes the session's validators the GRANDPA voters after `delay` blocks, without waiting for finality.
    #[codec(index = 36)]
    ForceGrandpaChange { delay: BlockNumber, last_finalized: BlockNumber },
    /// Replaces a para's head at once, such as one that an invalid candidate left.
    #[codec(index = 37)]
    SetParaHead { id: ParaId, head: HeadData },
    /// Ends the candidacy of a validator that is gone.
    #[codec(index = 38)]
    ForceChill { account: AccountId },
    /// Declares the blocks up to this one approved, unchecked: for a stall in which their checkers are gone.
    #[codec(index = 39)]
    ForceApprove { up_to: BlockNumber },
    /// Moves the chain to newer rules from the next block on. Nodes that do not know them can follow it no further.
    #[codec(index = 40)]
    UpgradeRules { rules: Rules },
}

impl Call {
    /// The transaction that makes this call as `signer`, on the chain with that genesis hash alone.
    pub fn sign(self, signer: &Pair, nonce: Nonce, genesis_hash: Hash) -> Extrinsic {
        Body::Signed(self.signed(signer, nonce, genesis_hash, None)).to_extrinsic()
    }

    /// As [`Self::sign`], but valid only in the 256 blocks that descend from `block`, so that nobody can replay it on
    /// a fork without that block. It needs rules 2.
    pub fn sign_bound(self, signer: &Pair, nonce: Nonce, genesis_hash: Hash, block: BlockId) -> Extrinsic {
        Body::Bound(block, self.signed(signer, nonce, genesis_hash, Some(block))).to_extrinsic()
    }

    fn signed(
        self,
        signer: &Pair,
        nonce: Nonce,
        genesis_hash: Hash,
        bound_to: Option<BlockId>,
    ) -> Box<Signed> {
        let signature = signer.sign(&self.payload(nonce, genesis_hash, bound_to));
        Box::new(Signed { signer: signer.public().into(), nonce, signature, call: self })
    }

    /// The bytes that a signer signs.
    pub(crate) fn payload(&self, nonce: Nonce, genesis_hash: Hash, bound_to: Option<BlockId>) -> Vec<u8> {
        let mut payload = (b"CALL", genesis_hash, nonce, Hash::of_encoded(self)).encode();
        bound_to.iter().for_each(|block| block.encode_to(&mut payload));
        payload
    }

    pub(crate) fn needs_governance(&self) -> bool {
        !matches!(
            self,
            Self::Transfer { .. }
                | Self::Bond { .. }
                | Self::Unbond { .. }
                | Self::Withdraw
                | Self::SetSessionKeys { .. }
                | Self::Validate
                | Self::Chill
                | Self::Report { .. }
        )
    }

    /// Makes the call in block `now`. The caller has checked the origin, and undoes the writes of a failure.
    pub(crate) fn dispatch(&self, state: &mut dyn State, signer: &AccountId, now: BlockNumber) -> Result<()> {
        match self {
            Self::Transfer { to, amount } => accounts::transfer(state, signer, to, *amount),
            Self::Bond { amount } => staking::bond(state, signer, *amount),
            Self::Unbond { amount } => staking::unbond(state, signer, *amount),
            Self::Withdraw => staking::withdraw(state, signer),
            Self::SetSessionKeys { keys, proof } => staking::set_keys(state, signer, keys, proof),
            Self::Validate => staking::validate(state, signer),
            Self::Chill => chill(state, signer),
            Self::Report { report } => reports::file(state, signer, report, now),
            Self::RegisterPara { id, code, head } => {
                ensure!(authorship::allows_paras(state)?, "{}", authorship::PARAS_NEED_BABE);
                registry::register(state, *id, code, head)
            }
            Self::UpgradeCode { id, code } => registry::schedule_upgrade(state, *id, code),
            Self::SetConfiguration { configuration } => {
                configuration.validate().map_err(|error| rejected!("{error}"))?;
                configuration::NEXT.put(state, configuration);
                Ok(())
            }
            Self::Unfreeze => disputes::unfreeze(state),
            Self::ForceGrandpaChange { delay, last_finalized } => {
                finality::force(state, now, *delay, *last_finalized)
            }
            Self::SetParaHead { id, head } => {
                registry::set_head(state, *id, head)?;
                // A waiting candidate builds on the old head, and would overwrite the new one.
                Schedule::load(state)?.core_of(*id).map_or(Ok(()), |core| availability::evict(state, core))
            }
            Self::ForceChill { account } => chill(state, account),
            Self::ForceApprove { up_to } => finality::force_approval(state, now, *up_to),
            Self::UpgradeRules { rules } => rules::schedule(state, *rules),
        }
    }
}

fn chill(state: &mut dyn State, who: &AccountId) -> Result<()> {
    ensure!(staking::chill(state, who)?, "{who} does not stand for election");
    Ok(())
}
