//! Authorities, and reports of their offences.

use super::{WasmRuntime, instance::Program};
use baton_primitives::{
    Extrinsic, SessionIndex, babe,
    crypto::sr25519,
    grandpa,
    runtime::{AuthorityDiscoveryApi, BabeApi, GrandpaApi, Offence, OffenceApi, Result},
    state::State,
};

impl BabeApi for WasmRuntime {
    fn babe_configuration(&self, state: &mut dyn State) -> Result<babe::Configuration> {
        self.query(state, "BabeApi_configuration", ())
    }
}

impl GrandpaApi for WasmRuntime {
    fn grandpa_authorities(&self, state: &mut dyn State) -> Result<grandpa::AuthorityList> {
        self.query(state, "GrandpaApi_grandpa_authorities", ())
    }
}

impl AuthorityDiscoveryApi for WasmRuntime {
    fn discovery_keys(&self, state: &mut dyn State) -> Result<Vec<sr25519::Public>> {
        self.query(state, "AuthorityDiscoveryApi_authorities", ())
    }
}

/// A runtime proves ownership for its current session whatever it is asked, and then refuses that proof for an
/// offence of another session.
fn is_of_current_session(program: &Program, state: &mut dyn State, offence: &Offence) -> Result<bool> {
    Ok(match offence {
        Offence::Babe(proof) => {
            let epoch: babe::Epoch = program.query(state, "BabeApi_current_epoch", ())?;
            (epoch.start_slot..epoch.end_slot()).contains(&proof.slot)
        }
        Offence::Grandpa(proof) => {
            program.query::<grandpa::SetId>(state, "GrandpaApi_current_set_id", ())? == proof.set
        }
        Offence::DisputeLost(loss) => {
            program.query::<SessionIndex>(state, "ParachainHost_session_index_for_child", ())? == loss.session
        }
        _ => false,
    })
}

/// These runtimes have no report for seconding two candidates.
impl OffenceApi for WasmRuntime {
    fn prove_key_ownership(&self, state: &mut dyn State, offence: &Offence) -> Result<Option<Vec<u8>>> {
        let program = self.program(state)?;
        if !is_of_current_session(&program, state, offence)? {
            return Ok(None);
        }
        match offence {
            Offence::Babe(proof) => {
                program.query(state, "BabeApi_generate_key_ownership_proof", (proof.slot, proof.offender))
            }
            Offence::Grandpa(proof) => {
                program.query(state, "GrandpaApi_generate_key_ownership_proof", (proof.set, proof.offender))
            }
            Offence::DisputeLost(loss) => program.query(state, "ParachainHost_key_ownership_proof", loss.key),
            _ => Ok(None),
        }
    }

    fn report_offence(
        &self,
        state: &mut dyn State,
        offence: &Offence,
        ownership: &[u8],
    ) -> Result<Option<Extrinsic>> {
        let program = self.program(state)?;
        match offence {
            Offence::Babe(proof) => program.submission(
                state,
                "BabeApi_submit_report_equivocation_unsigned_extrinsic",
                (proof, ownership),
            ),
            Offence::Grandpa(proof) => program.submission(
                state,
                "GrandpaApi_submit_report_equivocation_unsigned_extrinsic",
                (proof, ownership),
            ),
            Offence::DisputeLost(loss) => {
                program.submission(state, "ParachainHost_submit_report_dispute_lost", (loss, ownership))
            }
            _ => Ok(None),
        }
    }
}
