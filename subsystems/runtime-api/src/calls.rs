//! The blocking side: each function makes the runtime calls behind one message.

use baton_messages::{BlockContext, Core};
use baton_primitives::{
    CoreIndex, Extrinsic, Hash, Header, ParaId, SessionIndex,
    crypto::sr25519::Public,
    parachain::{
        CandidateEvent, CodeHash, CoreState, OccupiedCoreAssumption, PersistedValidationData, Session,
    },
    runtime::{Offence, Result, Runtime, RuntimeError},
    state::State,
};
use baton_store::{Blocks, Overlay, StateStore};
use std::sync::Arc;

/// What a block's children share until the session changes.
#[derive(Clone)]
pub(crate) struct SessionFacts {
    pub(crate) session: Arc<Session>,
    pub(crate) authorities: Arc<Vec<Public>>,
}

#[derive(Clone)]
pub(crate) struct Calls {
    pub(crate) runtime: Arc<dyn Runtime>,
    pub(crate) blocks: Blocks,
    pub(crate) states: StateStore,
}

fn unavailable(reason: impl ToString) -> RuntimeError {
    RuntimeError::Unavailable(reason.to_string())
}

impl Calls {
    pub(crate) fn header(&self, block: &Hash) -> Result<Header> {
        self.blocks
            .header(block)
            .map_err(unavailable)?
            .ok_or_else(|| unavailable(format!("block {block:#} is unknown")))
    }

    pub(crate) fn state(&self, block: &Hash) -> Result<Overlay> {
        Ok(self.states.at(self.header(block)?.state_root))
    }

    /// The first answer that the state of the finalized block, the best block or one of `leaves` gives.
    pub(crate) fn search<T>(
        &self,
        leaves: Vec<Hash>,
        call: impl Fn(&dyn Runtime, &mut dyn State) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let tips = [self.blocks.finalized().map_err(unavailable)?, self.blocks.best().map_err(unavailable)?];
        let mut outcome = Ok(None);
        for block in tips.into_iter().flatten().map(|tip| tip.hash).chain(leaves) {
            match self.state(&block).and_then(|mut state| call(&*self.runtime, &mut state)) {
                Ok(None) => {}
                Err(error) => outcome = Err(error),
                found => return found,
            }
        }
        outcome
    }

    fn session_facts(&self, state: &mut dyn State, index: SessionIndex) -> Result<SessionFacts> {
        let session = self.runtime.session(state, index)?.unwrap_or(Session { index, ..Session::default() });
        Ok(SessionFacts {
            session: Arc::new(session),
            authorities: Arc::new(self.runtime.discovery_keys(state)?),
        })
    }

    pub(crate) fn context(&self, header: &Header, parent: Option<SessionFacts>) -> Result<BlockContext> {
        let runtime = &*self.runtime;
        let state = &mut self.states.at(header.state_root);
        let index = runtime.session_index_for_child(state)?;
        let facts = match &parent {
            Some(facts) if facts.session.index == index => facts.clone(),
            _ => self.session_facts(state, index)?,
        };
        let own_session = match parent {
            Some(parent) => parent.session,
            None => self.own_session(header, state, &facts.session)?,
        };
        let (core_states, rotation) = (runtime.availability_cores(state)?, runtime.group_rotation(state)?);
        let (claims, count) = (runtime.claim_queue(state)?, core_states.len());
        let cores = core_states.into_iter().enumerate().map(|(position, core)| {
            let index = CoreIndex::at(position);
            let occupied = if let CoreState::Occupied(occupied) = core { Some(*occupied) } else { None };
            let next_para = claims.get(&index).and_then(|queue| queue.first().copied());
            Core { index, occupied, next_para, group: rotation.group_for_core(index, count) }
        });
        let mut context = BlockContext {
            session: facts.session,
            authorities: facts.authorities,
            own_session,
            cores: cores.collect(),
            votes: runtime.on_chain_votes(state)?.unwrap_or_default(),
            extra_checking: runtime.extra_checking(state)?,
            disabled: runtime.disabled_validators(state)?,
            ..BlockContext::default()
        };
        for event in runtime.candidate_events(state)? {
            match event {
                CandidateEvent::Backed(candidate) => context.backed.push(candidate),
                CandidateEvent::Included(candidate) => context.included.push(candidate),
                CandidateEvent::TimedOut(receipt, ..) => context.timed_out.push(receipt),
            }
        }
        context.included.sort_by_key(|candidate| candidate.core);
        Ok(context)
    }

    fn own_session(
        &self,
        header: &Header,
        state: &mut dyn State,
        of_children: &Arc<Session>,
    ) -> Result<Arc<Session>> {
        // Genesis has no parent, and a block that the node warped to has none here. Both are final.
        if self.blocks.header(&header.parent_hash).map_err(unavailable)?.is_none() {
            return Ok(of_children.clone());
        }
        match self.runtime.session_index_for_child(&mut self.state(&header.parent_hash)?)? {
            index if index == of_children.index => Ok(of_children.clone()),
            index => Ok(self.session_facts(state, index)?.session),
        }
    }

    pub(crate) fn validation_inputs(
        &self,
        at: &Hash,
        para: ParaId,
    ) -> Result<Option<(PersistedValidationData, CodeHash)>> {
        let assumption = OccupiedCoreAssumption::Included;
        // Each call enacts the pending candidate in the state that it is given, so each gets its own.
        let data = self.runtime.persisted_validation_data(&mut self.state(at)?, para, assumption)?;
        Ok(data.zip(self.runtime.validation_code_hash(&mut self.state(at)?, para, assumption)?))
    }

    /// The offence may belong to the session of `at`, or to that of its child, which a later state knows.
    pub(crate) fn offence_report(&self, at: Hash, offence: &Offence) -> Result<Option<Extrinsic>> {
        let prove =
            |runtime: &dyn Runtime, state: &mut dyn State| runtime.prove_key_ownership(state, offence);
        let ownership = match self.state(&at).and_then(|mut state| prove(&*self.runtime, &mut state)) {
            Ok(Some(ownership)) => Some(ownership),
            _ => self.search(Vec::new(), prove)?,
        };
        let Some((ownership, best)) = ownership.zip(self.blocks.best().map_err(unavailable)?) else {
            return Ok(None);
        };
        self.runtime.report_offence(&mut self.state(&best.hash)?, offence, &ownership)
    }
}
