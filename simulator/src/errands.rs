//! What honest users and governance ask of the chain during a run.

use crate::{Errand, FaultKind, Network, Scenario};
use baton_messages::{PoolMessage, Reply};
use baton_primitives::{BlockNumber, Extrinsic, crypto::KeyType};
use baton_store::Overlay;
use rand::Rng;

pub(crate) struct Errands<'a> {
    network: &'a Network,
    scenario: &'a Scenario,
    /// The forced change, and the height at which finality stood when it was signed.
    forced: Option<(Extrinsic, BlockNumber)>,
}

impl<'a> Errands<'a> {
    /// Never returns.
    pub(crate) async fn run(network: &'a Network, scenario: &'a Scenario) {
        let has_errands = scenario.transfers_per_slot > 0
            || scenario
                .faults
                .iter()
                .any(|it| matches!(it.kind, FaultKind::Retirement | FaultKind::Departure));
        if !has_errands {
            return std::future::pending().await;
        }
        let mut errands = Self { network, scenario, forced: None };
        tokio::time::sleep(network.chain.slot_duration / 2).await;
        loop {
            errands.once();
            tokio::time::sleep(network.chain.slot_duration).await;
        }
    }

    /// Each call is offered anew in each slot, to any honest node. The chain refuses those that it has already.
    fn once(&mut self) -> Option<()> {
        let (network, scenario) = (self.network, self.scenario);
        let usable =
            |node: &usize| network.is_running(*node) && network.monitor.lock().subjects[*node].honest;
        let nodes: Vec<_> = (0..scenario.validators).filter(usable).collect();
        let node = *nodes.get(network.trace.draw(|rng| rng.gen_range(0..nodes.len().max(1))))?;
        let state = &mut network.state(node, network.best(node).hash)?;

        let mut errands: Vec<_> =
            (0..scenario.transfers_per_slot).map(|user| Errand::Transfer { user }).collect();
        errands.extend(scenario.struck_by(FaultKind::Retirement, network.slot()).map(Errand::Chill));
        let gone: Vec<_> = scenario.struck_by(FaultKind::Departure, network.slot()).collect();
        errands.extend(gone.iter().copied().map(Errand::ForceChill));
        let mut transactions: Vec<_> =
            errands.into_iter().filter_map(|errand| network.blueprint.transaction(errand, state)).collect();
        if !gone.is_empty() {
            transactions.extend(self.forced_change(&gone, state));
        }
        let pool = network.wiring(node)?.sender();
        for transaction in transactions {
            pool.send(PoolMessage::Submit { transaction, reply: Reply::channel().0 });
        }
        Some(())
    }

    /// One change, as soon as those who are gone have left the set, and only while finality stands still.
    fn forced_change(&mut self, gone: &[usize], state: &mut Overlay) -> Option<Extrinsic> {
        let (network, runtime) = (self.network, &self.network.chain.runtime);
        let last_finalized = network.monitor.lock().highest_finalized().number;
        if self.forced.is_none() {
            let index = runtime.session_index_for_child(state).ok()?;
            let session = runtime.session(state, index).ok()??;
            let sits = |node: &usize| {
                network.keystore(*node).find(KeyType::PARA, &session.info.validators).is_some()
            };
            (!gone.iter().any(sits)).then_some(())?;
            let transaction = network.blueprint.transaction(Errand::ForceChange { last_finalized }, state)?;
            network.note("governance forces a change of voters".into());
            self.forced = Some((transaction, last_finalized));
        }
        self.forced.clone().filter(|(_, stalled_at)| *stalled_at == last_finalized).map(|(call, _)| call)
    }
}
