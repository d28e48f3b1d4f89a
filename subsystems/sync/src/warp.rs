//! Warp sync: a new node verifies each change of the voter set instead of each block, fetches the state of the last
//! finalized block, and goes on from there. Each step asks one peer, and whatever was proved is kept when the next
//! peer is asked, so a peer that lies or stalls costs only its own turn. No claim chooses the block: it is recent by our
//! clock, or the highest that any peer could prove.

use crate::download::Fetcher;
use baton_messages::{
    ChainMessage, PeerFault, PeerId, Recipient, Voters, WarpTarget,
    wire::{
        GetTrieNodes, GetWarpSteps, MAX_JUSTIFICATION_BYTES, MAX_TRIE_NODES_PER_REQUEST,
        WARP_RESPONSE_TARGET_BYTES, WarpStep,
    },
};
use baton_orchestrator::{Edges, Work};
use baton_primitives::{
    BlockNumber, Header, byzantine_threshold,
    grandpa::{self, ConsensusLog, Justification, SetId, VoterSet},
};
use baton_store::{Batch, Blocks, DownloadError, StateDownload, StateStore};
use parity_scale_codec::Encode;
use prometheus::{IntCounter, IntGauge};
use std::collections::BTreeSet;

/// After this many useless answers in a row, the state may be pruned everywhere, so a newer block is asked for.
/// From then on every peer is heard once, since strangers can give any number of such answers.
const FAILURES_BEFORE_RETARGET: u32 = 4;
/// After this many, and that hearing, the node syncs block by block.
const FAILURES_BEFORE_GIVING_UP: u32 = 24;
/// Authorities may be new themselves, so those that claim finality get this many turns against their word.
const FAILURES_BEFORE_DENIAL: u32 = 2;
/// A finalized block that is no more slots old than this is a target at once. A larger age would let one peer choose a
/// block whose state the others have pruned.
const RECENT_SLOTS: u64 = 64;
const NODES_PER_PROGRESS_LINE: u64 = 50_000;

pub(crate) enum Turn {
    /// With whether the peer was of use.
    Continue(Box<Warp>, bool),
    Over,
}

pub(crate) struct Warp {
    fetcher: Fetcher,
    edges: Edges,
    /// The set in office after `target`.
    voters: Voters,
    target: Option<Header>,
    download: Option<StateDownload>,
    failures: u32,
    /// The peers that the hearing has yet to come to; `None` while there is none.
    unheard: Option<BTreeSet<PeerId>>,
    /// A hearing has brought no recent block, so finality trails.
    takes_old_target: bool,
    proved: IntGauge,
    nodes: IntCounter,
}

/// Anyone can pad a justification and leave it valid, and we store it for good. An honest peer's has nothing to spare.
fn is_lean(justification: &Justification, voters: &VoterSet) -> bool {
    let Justification { precommits, ancestry, .. } = justification;
    justification.encoded_size() <= MAX_JUSTIFICATION_BYTES
        && precommits.len() <= 2 * voters.voters().len()
        && precommits.iter().all(|vote| voters.position(&vote.voter).is_some())
        && ancestry.iter().map(Header::hash).collect::<BTreeSet<_>>().len() == ancestry.len()
}

/// Takes the steps that hold, and returns the set in office after them.
fn follow(mut voters: Voters, steps: &mut Vec<WarpStep>) -> Voters {
    let mut held = 0;
    for WarpStep { header, justification } in steps.iter() {
        let advances = header.number > voters.base.number && justification.target == header.id();
        if !advances
            || !is_lean(justification, &voters.set)
            || justification.proven_final(voters.id, &voters.set).is_err()
        {
            break;
        }
        match header.consensus_logs(grandpa::ENGINE).next() {
            None => {
                held += 1;
                break;
            }
            Some(ConsensusLog::ScheduledChange(change)) if change.delay == 0 => {
                match VoterSet::new(&change.next_authorities) {
                    Some(set) => voters = Voters { id: SetId(voters.id.0 + 1), set, base: header.id() },
                    None => break,
                }
            }
            Some(_) => break,
        }
        held += 1;
    }
    steps.truncate(held);
    voters
}

impl Warp {
    pub(crate) fn new(fetcher: Fetcher, voters: Voters, edges: &Edges) -> Self {
        Self {
            fetcher,
            edges: edges.clone(),
            voters,
            target: None,
            download: None,
            failures: 0,
            unheard: None,
            takes_old_target: false,
            proved: edges.metrics.gauge(
                "baton_warp_proved_block",
                "The finalized block up to which warp sync has verified the voter sets",
            ),
            nodes: edges
                .metrics
                .counter("baton_warp_trie_nodes_total", "Trie nodes that warp sync has fetched"),
        }
    }

    /// Drops from the hearing the peers that no longer claim to have anything.
    pub(crate) fn keep_hearing(&mut self, claimants: &BTreeSet<PeerId>) {
        self.unheard.iter_mut().for_each(|unheard| unheard.retain(|peer| claimants.contains(peer)));
    }

    /// Whether to believe so many authorities that there is nothing to warp to. More than f include an honest one.
    pub(crate) fn is_refuted_by(&self, deniers: usize) -> bool {
        self.target.is_none()
            && self.failures >= FAILURES_BEFORE_DENIAL
            && deniers > byzantine_threshold(self.voters.set.voters().len())
    }

    /// During a hearing, nobody is asked twice.
    pub(crate) fn would_ask(&self, peer: &PeerId) -> bool {
        self.unheard.as_ref().is_none_or(|unheard| unheard.is_empty() || unheard.contains(peer))
    }

    /// `claimants` are the peers that claim to have finalized anything.
    pub(crate) async fn turn(mut self: Box<Self>, peer: PeerId, claimants: BTreeSet<PeerId>) -> Turn {
        let is_useful = self.ask(peer).await;
        if is_useful {
            (self.failures, self.unheard) = (0, None);
        } else {
            self.failures += 1;
        }
        if self.failures >= FAILURES_BEFORE_RETARGET {
            self.unheard.get_or_insert(claimants).remove(&peer);
        }
        if self.unheard.as_ref().is_some_and(BTreeSet::is_empty) {
            if self.target.is_some() && !self.takes_old_target {
                (self.takes_old_target, self.failures, self.unheard) = (true, 0, None);
                self.begin_download();
            } else if self.failures >= FAILURES_BEFORE_GIVING_UP {
                tracing::warn!("No peer serves a warp sync that holds, so this node syncs block by block");
                return Turn::Over;
            }
        }
        let whole = self.download.as_ref().is_some_and(|download| download.wanted(1).is_empty());
        let Some(header) = self.target.clone().filter(|_| whole) else {
            return Turn::Continue(self, is_useful);
        };
        let (block, target) = (header.id(), Box::new(WarpTarget { header, voters: self.voters.clone() }));
        let started = self
            .fetcher
            .buses
            .chain
            .ask(self.fetcher.import_patience(), |reply| ChainMessage::Warp { target, reply });
        match started.await.map_err(|error| error.to_string()).flatten() {
            Ok(()) => tracing::info!(%block, nodes = self.nodes.get(), "Warp sync is done"),
            Err(reason) => tracing::warn!("Cannot warp, so this node syncs block by block: {reason}"),
        }
        Turn::Over
    }

    /// Returns whether the peer proved a change of set or delivered state. Old justifications come without end.
    async fn ask(&mut self, peer: PeerId) -> bool {
        let set = self.voters.id;
        let needs_proof = self.download.is_none() || self.failures >= FAILURES_BEFORE_RETARGET;
        if needs_proof && self.prove(peer).await.is_none() {
            return false;
        }
        self.begin_download();
        let has_delivered = match self.download.take() {
            Some(download) => self.fetch_state(peer, download).await.is_some(),
            None => false,
        };
        has_delivered || self.voters.id > set
    }

    fn begin_download(&mut self) {
        let Some(target) = self.target.as_ref().filter(|_| self.download.is_none()) else { return };
        let age =
            self.fetcher.slot_of(target).map(|slot| self.fetcher.current_slot().0.saturating_sub(slot.0));
        if self.takes_old_target || age.is_some_and(|age| age <= RECENT_SLOTS) {
            self.download = Some(StateDownload::new(StateStore::new(&self.edges.disk), target.state_root));
        }
    }

    /// Takes the highest block that the peer can prove, if it is above the target. `None` if it gives no answer.
    async fn prove(&mut self, peer: PeerId) -> Option<()> {
        let known = self.target.as_ref().map_or(0, |target| target.number);
        let (first, voters, disk) = (self.voters.id, self.voters.clone(), self.edges.disk.clone());
        let request = self.fetcher.buses.network.request(
            Recipient::Peer(peer),
            GetWarpSteps { first },
            self.fetcher.request_patience(),
        );
        let (_, mut steps) = request.await.ok()?;
        // The steps are stored so that this node can serve them in its turn.
        let verify = move || {
            let voters = follow(voters, &mut steps);
            steps.last().filter(|step| step.header.number > known)?;
            let (blocks, mut batch) = (Blocks::new(&disk), Batch::default());
            for (set, step) in (first.0..).map(SetId).zip(&steps) {
                blocks.put_header(&mut batch, &step.header);
                blocks.put_justification(&mut batch, set, &step.justification, BlockNumber::MAX).ok()?;
            }
            disk.db.write(batch).ok()?;
            Some((voters, steps.pop()?.header))
        };
        let Ok(Some((voters, header))) = self.edges.compute.run(Work::Signatures, verify).await else {
            return Some(());
        };
        tracing::info!(block = %header.id(), set = %voters.id, "Warp sync has verified finality");
        self.proved.set(header.number.into());
        (self.voters, self.target, self.download) = (voters, Some(header), None);
        Some(())
    }

    async fn fetch_state(&mut self, peer: PeerId, mut download: StateDownload) -> Option<()> {
        let wanted = download.wanted(MAX_TRIE_NODES_PER_REQUEST);
        let (asked, network) = (wanted.len(), &self.fetcher.buses.network);
        let response = network
            .request(Recipient::Peer(peer), GetTrieNodes(wanted), self.fetcher.request_patience())
            .await;
        let nodes = response.map(|(_, nodes)| nodes).unwrap_or_default();
        let (count, bytes) = (nodes.len(), nodes.iter().map(|node| node.len()).sum::<usize>());
        let (accepted, download) =
            self.edges.compute.run(Work::Disk, move || (download.accept(nodes), download)).await.ok()?;
        match &accepted {
            Err(DownloadError::WrongNode) => network.report(peer, PeerFault::malicious("wrong_trie_node")),
            Err(error) => self.edges.fatal.raise(error),
            Ok(()) => {}
        }
        self.download = Some(download);
        accepted.ok()?;
        self.nodes.inc_by(count as u64);
        if self.nodes.get() % NODES_PER_PROGRESS_LINE < count as u64 {
            tracing::info!(nodes = self.nodes.get(), "Warp sync is fetching the state");
        }
        // A peer that drips one node at a time must not keep the turn.
        (count == asked || bytes >= WARP_RESPONSE_TARGET_BYTES).then_some(())
    }
}
