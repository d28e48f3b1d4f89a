use crate::{candidate::Builder, metrics::Metrics};
use actix::{Actor, AsyncContext, Context, Handler, SpawnHandle};
use baton_erasure::Coder;
use baton_messages::{
    Audience, CollatorMessage, Core, NetworkMessage, Recipient, RelayBlock, RuntimeApiMessage, Signal,
    wire::{Advertisement, Notice},
};
use baton_orchestrator::{Detach, Edges, RecentLeaves, Sender, Work};
use baton_primitives::{
    Bytes, CoreIndex, ParaId,
    crypto::sr25519::{Pair, Public},
    parachain::Collator,
};
use parity_scale_codec::Encode;
use parking_lot::Mutex;
use rand::Rng;
use std::{collections::BTreeMap, sync::Arc, time::Duration};

/// The first pause is an eighth of a slot, and each is twice the last.
const ADVERTISEMENT_REPEATS: u32 = 6;
const RUNTIME_TIMEOUT_SLOTS: u32 = 8;
/// Peers outside the backing group get each collation this often in all, so that they cannot use up our uplink.
pub(crate) const MAX_COPIES_FOR_OTHERS: usize = 4;

/// The buses that this subsystem sends on.
#[derive(Clone)]
pub struct Buses {
    pub network: Sender<NetworkMessage>,
    pub runtime: Sender<RuntimeApiMessage>,
}

struct Offer {
    /// Encoded once, for all requests.
    response: Bytes,
    group: Vec<Recipient>,
    copies_for_others: usize,
}

impl Offer {
    fn serve(&mut self, authority: Option<Public>) -> Option<Bytes> {
        if !authority.is_some_and(|key| self.group.contains(&Recipient::Authority(key))) {
            self.copies_for_others = self.copies_for_others.checked_sub(1)?;
        }
        Some(self.response.clone())
    }
}

#[derive(Default)]
struct Leaf {
    builds: Vec<SpawnHandle>,
    offers: BTreeMap<CoreIndex, Offer>,
}

pub struct CollatorActor {
    builder: Arc<Builder>,
    slot_duration: Duration,
    buses: Buses,
    edges: Edges,
    metrics: Metrics,
    leaves: RecentLeaves<Leaf>,
}

impl CollatorActor {
    pub fn new(
        para: ParaId,
        collator: Arc<Mutex<dyn Collator>>,
        coder: Coder,
        slot_duration: Duration,
        buses: Buses,
        edges: &Edges,
    ) -> Self {
        let key = Pair::from_seed(&edges.rng().r#gen());
        Self {
            builder: Arc::new(Builder { para, collator, coder, key }),
            slot_duration,
            buses,
            edges: edges.clone(),
            metrics: Metrics::new(&edges.metrics),
            leaves: RecentLeaves::default(),
        }
    }

    fn build(&self, block: &RelayBlock, core: &Core, ctx: &mut Context<Self>) -> SpawnHandle {
        let (relay_parent, para, session) = (block.id.hash, self.builder.para, block.context.session.clone());
        let place = Advertisement { relay_parent, core: core.index };
        let keys = session.group(core.group).iter().filter_map(|&member| session.discovery_key(member));
        let group: Vec<_> = keys.map(Recipient::Authority).collect();
        let inputs = self.buses.runtime.ask(self.slot_duration * RUNTIME_TIMEOUT_SLOTS, |reply| {
            RuntimeApiMessage::ValidationInputs { relay_parent, para, reply }
        });
        let (builder, compute) = (self.builder.clone(), self.edges.compute.clone());
        let built = async move {
            let inputs =
                inputs.await.map_err(|error| error.to_string())?.map_err(|error| error.to_string())?;
            let inputs = inputs.ok_or("the relay chain has no head or code for the para")?;
            let response = compute.run(Work::Validation, move || {
                let collation = builder.build(place, &session, inputs)?;
                Ok(collation.is_some().then(|| Bytes::from(collation.encode())))
            });
            response.await.map_err(|error| error.to_string())?
        };
        ctx.detach(built, move |actor, built: Result<_, String>, ctx| match built {
            Ok(None) => {}
            Ok(Some(response)) => {
                let Some(leaf) = actor.leaves.get_mut(&relay_parent) else { return };
                leaf.offers.insert(
                    place.core,
                    Offer { response, group: group.clone(), copies_for_others: MAX_COPIES_FOR_OTHERS },
                );
                actor.metrics.generated.inc();
                actor.advertise(place, group, 0, ctx);
            }
            Err(reason) => {
                actor.metrics.failed.inc();
                tracing::warn!(%para, %relay_parent, "Could not build a collation: {reason}");
            }
        })
    }

    fn advertise(
        &mut self,
        place: Advertisement,
        group: Vec<Recipient>,
        repeats: u32,
        ctx: &mut Context<Self>,
    ) {
        if !self.leaves.is_active(&place.relay_parent) {
            return;
        }
        self.metrics.advertised.inc();
        self.buses
            .network
            .send(NetworkMessage::Notify(Audience::Only(group.clone()), Notice::Advertisement(place)));
        if repeats < ADVERTISEMENT_REPEATS {
            let pause = self.edges.clock.sleep(self.slot_duration / 8 * (1 << repeats));
            ctx.detach(pause, move |actor, (), ctx| actor.advertise(place, group, repeats + 1, ctx));
        }
    }
}

impl Actor for CollatorActor {
    type Context = Context<Self>;
}

impl Handler<CollatorMessage> for CollatorActor {
    type Result = ();

    fn handle(&mut self, message: CollatorMessage, _: &mut Context<Self>) {
        let CollatorMessage::CollationRequest(incoming) = message else { return };
        let Advertisement { relay_parent, core } = incoming.request.0;
        let offer = self.leaves.get_mut(&relay_parent).and_then(|leaf| leaf.offers.get_mut(&core));
        match offer.and_then(|offer| offer.serve(incoming.authority)) {
            Some(response) => self.metrics.sent.inc_by(incoming.responder.send(response).is_ok().into()),
            None => incoming.respond(&None),
        }
    }
}

impl Handler<Signal> for CollatorActor {
    type Result = ();

    fn handle(&mut self, signal: Signal, ctx: &mut Context<Self>) {
        let mut useless: Vec<_> =
            self.leaves.follow(&signal).into_iter().flat_map(|(_, leaf)| leaf.builds).collect();
        if let Signal::ActiveLeaves(update) = signal {
            for hash in &update.deactivated {
                useless.extend(self.leaves.get_mut(hash).into_iter().flat_map(|leaf| leaf.builds.drain(..)));
            }
            if update.activated {
                let ours = update
                    .block
                    .context
                    .cores
                    .iter()
                    .filter(|core| core.next_para == Some(self.builder.para));
                let builds = ours.map(|core| self.build(&update.block, core, ctx)).collect();
                self.leaves.insert(update.block.id, Leaf { builds, ..Leaf::default() });
            }
        }
        for build in useless {
            ctx.cancel_future(build);
        }
    }
}
