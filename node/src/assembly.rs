//! Which subsystems make a node, and which buses each may send on. Production and the simulator both use this.

use crate::{
    Parachain,
    informant::{Informant, InformantMessage},
    slash_reporter::{SlashReporter, SlashReporterMessage},
    spec::LoadedChain,
};
use baton_chain::Ledger;
use baton_executor::Validator;
use baton_messages::{
    AccountabilityMessage, ApprovalMessage, AuthorMessage, AvailabilityDistributionMessage,
    AvailabilityStoreMessage, BackingMessage, ChainMessage, CollatorMessage, DisputeMessage,
    DuplicateMessage, FishermanMessage, GrandpaMessage, NetworkMessage, PoolMessage, PrecheckerMessage,
    RecoveryMessage, RuntimeApiMessage, SyncMessage, ValidationMessage,
};
use baton_network_bridge::{Bootnode, NetworkBridge};
use baton_orchestrator::{
    Changes, Edges,
    OnFailure::{Exit, Restart},
    Overseer, OverseerBuilder, Wiring,
};
use baton_primitives::authoring::Authoring;
use baton_transport_quic::Link;
use std::{sync::Arc, time::Duration};

/// Everything that a node is made from.
pub(crate) struct Parts {
    pub(crate) chain: LoadedChain,
    pub(crate) ledger: Ledger,
    pub(crate) edges: Edges,
    pub(crate) link: Link,
    pub(crate) network: baton_network_bridge::Config,
    pub(crate) overseer: baton_orchestrator::Config,
    pub(crate) validator: Arc<dyn Validator>,
    pub(crate) collating: Option<Parachain>,
    pub(crate) fisherman: Option<baton_fisherman::Config>,
    /// Used on a chain with proof of work.
    pub(crate) mining: Option<baton_pow_miner::Config>,
    pub(crate) warp: bool,
}

/// On a development chain, a candidate's data is kept for this many slots after finality, to spare the disk.
const DEVELOPMENT_RETENTION_SLOTS: u64 = 160;

pub(crate) fn assemble(parts: Parts, changes: &Changes) -> std::io::Result<Overseer> {
    let Parts {
        chain,
        ledger,
        edges,
        link,
        network,
        overseer,
        validator,
        collating,
        fisherman,
        mining,
        warp,
    } = parts;
    // Set before any subsystem starts; the informant ends it.
    edges.record.set_listening(true);
    let slot = chain.slot_duration();
    let bootnodes = network.bootnodes.as_slice().into();
    let mut node = Overseer::builder(overseer, edges)
        .with::<NetworkMessage, _>(Exit, NetworkBridge::factory(network, link));
    node = node.with::<InformantMessage, _>(Restart, move |w| Informant::new(slot, w.edges()));
    if chain.wasm.is_some() {
        let (runtime, states) = (chain.runtime.clone(), ledger.states().clone());
        node = node.with::<SlashReporterMessage, _>(Restart, move |w| {
            SlashReporter::new(runtime.clone(), states.clone(), w.sender(), w.edges())
        });
    }
    node = following(node, &chain, ledger, bootnodes, warp);
    node = authoring(node, &chain, mining);
    node = finality(node, &chain);
    node = availability(node, &chain, slot);
    node = checking(node, validator, slot);
    if let Some(config) = fisherman {
        node = node.with::<FishermanMessage, _>(Restart, move |w| {
            let buses = baton_fisherman::Buses {
                recovery: w.sender(),
                validation: w.sender(),
                runtime: w.sender(),
                pool: w.sender(),
            };
            baton_fisherman::Fisherman::new(config.clone(), slot, buses, w.edges())
        });
    }
    if let Some(para) = collating {
        let (collator, coder) = (para.new_collator(), chain.coder);
        node = node.with::<CollatorMessage, _>(Restart, move |w| {
            let buses = baton_collator::Buses { network: w.sender(), runtime: w.sender() };
            baton_collator::CollatorActor::new(
                para.id,
                collator.clone(),
                coder.clone(),
                slot,
                buses,
                w.edges(),
            )
        });
    }
    node.start(changes)
}

fn following(
    node: OverseerBuilder,
    chain: &LoadedChain,
    ledger: Ledger,
    bootnodes: Arc<[Bootnode]>,
    warp: bool,
) -> OverseerBuilder {
    let (runtime, api_runtime, states) =
        (chain.runtime.clone(), chain.runtime.clone(), ledger.states().clone());
    let (slot, epoch_slots) = (chain.slot_duration(), chain.genesis.babe.epoch_length);
    node.with::<ChainMessage, _>(Exit, move |w| {
        let buses = baton_chain::Buses { runtime: w.sender(), pool: w.sender(), duplicates: w.sender() };
        baton_chain::Chain::new(ledger.clone(), runtime.clone(), buses, w.signals(), w.edges())
    })
    .with::<RuntimeApiMessage, _>(Restart, move |w| {
        baton_runtime_api::RuntimeApi::new(api_runtime.clone(), states.clone(), w.edges())
    })
    .with::<SyncMessage, _>(Restart, move |w| {
        let buses = baton_sync::Buses {
            network: w.sender(),
            chain: w.sender(),
            author: w.sender(),
            accountability: w.sender(),
        };
        let bootnodes = bootnodes.clone();
        let sync = baton_sync::ChainSync::new(slot, buses, w.edges())
            .with_bootnodes(move |it| bootnodes.iter().any(|bootnode| bootnode.is(it.peer, it.address)));
        if warp { sync.with_warp() } else { sync }
    })
    .with::<PoolMessage, _>(Restart, move |w| {
        let buses = baton_transaction_pool::Buses { network: w.sender(), runtime: w.sender() };
        baton_transaction_pool::TransactionPool::new(slot, buses, w.edges()).with_epoch_slots(epoch_slots)
    })
}

fn authoring(
    node: OverseerBuilder,
    chain: &LoadedChain,
    mining: Option<baton_pow_miner::Config>,
) -> OverseerBuilder {
    let slot = chain.slot_duration();
    let buses = |w: &Wiring| baton_babe_author::Buses {
        chain: w.sender(),
        sync: w.sender(),
        backing: w.sender(),
        availability: w.sender(),
        disputes: w.sender(),
        pool: w.sender(),
    };
    match (chain.authoring, mining) {
        (Authoring::Babe, _) => node.with::<AuthorMessage, _>(Restart, move |w| {
            baton_babe_author::BabeAuthor::new(slot, buses(w), w.edges())
        }),
        (Authoring::Aura, _) => node.with::<AuthorMessage, _>(Restart, move |w| {
            baton_aura_author::AuraAuthor::new(slot, buses(w), w.edges())
        }),
        (_, Some(mining)) => node.with::<AuthorMessage, _>(Restart, move |w| {
            baton_pow_miner::PowMiner::new(mining.clone(), buses(w), w.edges())
        }),
        (_, None) => node,
    }
}

fn finality(mut node: OverseerBuilder, chain: &LoadedChain) -> OverseerBuilder {
    let (slot, window) = (chain.slot_duration(), chain.consensus.vote_window_rounds);
    if !chain.consensus.grandpa {
        return node;
    }
    if let Some(threshold) = chain.duplicate_threshold_percent() {
        let max_header_bytes = chain.max_header_bytes();
        node = node.with::<DuplicateMessage, _>(Restart, move |w| {
            let buses =
                baton_duplicate_blocks::Buses { network: w.sender(), chain: w.sender(), sync: w.sender() };
            baton_duplicate_blocks::DuplicateBlocks::new(threshold, slot, buses, w.edges())
                .with_max_header_bytes(max_header_bytes)
        });
    }
    node.with::<GrandpaMessage, _>(Restart, move |w| {
        let buses = baton_grandpa_voter::Buses {
            network: w.sender(),
            chain: w.sender(),
            sync: w.sender(),
            approvals: w.sender(),
            disputes: w.sender(),
            pool: w.sender(),
            duplicates: w.sender(),
            accountability: w.sender(),
        };
        baton_grandpa_voter::GrandpaVoter::new(slot, buses, w.edges())
    })
    .with::<AccountabilityMessage, _>(Restart, move |w| {
        baton_accountability::Accountability::new(
            window,
            slot,
            baton_accountability::Buses { network: w.sender() },
            w.edges(),
        )
    })
}

fn availability(node: OverseerBuilder, chain: &LoadedChain, slot: Duration) -> OverseerBuilder {
    let (coder, recovery_coder, development) = (chain.coder.clone(), chain.coder.clone(), chain.development);
    node.with::<AvailabilityStoreMessage, _>(Restart, move |w| {
        let store = baton_availability_store::AvailabilityStore::new(coder.clone(), slot, w.edges());
        if development { store.with_retention(DEVELOPMENT_RETENTION_SLOTS) } else { store }
    })
    .with::<AvailabilityDistributionMessage, _>(Restart, move |w| {
        let buses = baton_availability_distribution::Buses { network: w.sender(), store: w.sender() };
        baton_availability_distribution::AvailabilityDistribution::new(slot, buses, w.edges())
    })
    .with::<RecoveryMessage, _>(Restart, move |w| {
        let buses = baton_availability_recovery::Buses { network: w.sender(), store: w.sender() };
        baton_availability_recovery::AvailabilityRecovery::new(recovery_coder.clone(), slot, buses, w.edges())
    })
}

fn checking(node: OverseerBuilder, validator: Arc<dyn Validator>, slot: Duration) -> OverseerBuilder {
    node.with::<ValidationMessage, _>(Restart, move |w| {
        let buses = baton_candidate_validation::Buses { runtime: w.sender() };
        baton_candidate_validation::CandidateValidation::new(validator.clone(), buses, w.edges())
    })
    .with::<PrecheckerMessage, _>(Restart, move |w| {
        let buses =
            baton_code_prechecker::Buses { runtime: w.sender(), validation: w.sender(), pool: w.sender() };
        baton_code_prechecker::CodePrechecker::new(buses, w.edges())
    })
    .with::<BackingMessage, _>(Restart, move |w| {
        let buses = baton_candidate_backing::Buses {
            network: w.sender(),
            runtime: w.sender(),
            validation: w.sender(),
            store: w.sender(),
            disputes: w.sender(),
            pool: w.sender(),
        };
        baton_candidate_backing::CandidateBacking::new(slot, buses, w.edges())
    })
    .with::<ApprovalMessage, _>(Restart, move |w| {
        let buses = baton_approval_voting::Buses {
            network: w.sender(),
            recovery: w.sender(),
            validation: w.sender(),
            disputes: w.sender(),
            grandpa: w.sender(),
            runtime: w.sender(),
            pool: w.sender(),
        };
        baton_approval_voting::ApprovalVoting::new(slot, buses, w.edges())
            .with_way_out(w.sender(), w.sender())
    })
    .with::<DisputeMessage, _>(Restart, move |w| {
        let buses = baton_dispute_coordinator::Buses {
            network: w.sender(),
            runtime: w.sender(),
            chain: w.sender(),
            recovery: w.sender(),
            validation: w.sender(),
            approvals: w.sender(),
            grandpa: w.sender(),
        };
        baton_dispute_coordinator::DisputeCoordinator::new(slot, buses, w.edges()).with_store(w.sender())
    })
}
