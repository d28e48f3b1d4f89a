//! Warp sync: a new node verifies each change of the voter set instead of each block, fetches the state of the last
//! finalized block, and goes on from there. Each step asks one peer, and whatever was proved is kept when the next
//! peer is asked, so a peer that lies or stalls costs only its own turn.

use crate::download::Fetcher;
use baton_messages::{
    ChainMessage, PeerFault, PeerId, Recipient, Voters, WarpTarget,
    wire::{GetTrieNodes, GetWarpSteps, MAX_TRIE_NODES_PER_REQUEST, WARP_RESPONSE_TARGET_BYTES, WarpStep},
};
use baton_orchestrator::{Edges, Work};
use baton_primitives::{
    BlockNumber, Header,
    grandpa::{self, ConsensusLog, SetId, VoterSet},
};
use baton_store::{Batch, Blocks, DownloadError, StateDownload, StateStore};
use prometheus::{IntCounter, IntGauge};

/// After this many useless answers in a row, the state may be pruned everywhere, so a newer block is proved.
const FAILURES_BEFORE_RETARGET: u32 = 4;
/// After this many the node syncs block by block. That is also the only way across a forced change of voters.
const FAILURES_BEFORE_GIVING_UP: u32 = 24;
/// A finalized block that is no more slots old than this is a target, whatever peers claim to have finalized. A
/// larger age would let one peer choose a block whose state the others have pruned.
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
    proved: IntGauge,
    nodes: IntCounter,
}

/// Takes the steps that hold, and returns the set in office after them.
fn follow(mut voters: Voters, steps: &mut Vec<WarpStep>) -> Voters {
    let mut held = 0;
    for WarpStep { header, justification } in steps.iter() {
        let advances = header.number > voters.base.number && justification.target == header.id();
        if !advances || justification.proven_final(voters.id, &voters.set).is_err() {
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
            proved: edges.metrics.gauge(
                "baton_warp_proved_block",
                "The finalized block up to which warp sync has verified the voter sets",
            ),
            nodes: edges
                .metrics
                .counter("baton_warp_trie_nodes_total", "Trie nodes that warp sync has fetched"),
        }
    }

    /// `goal` is a height that most peers claim to have finalized.
    pub(crate) async fn turn(mut self: Box<Self>, peer: PeerId, goal: BlockNumber) -> Turn {
        let useful = match self.download.take() {
            Some(download) => self.fetch_state(peer, download).await,
            None => self.prove(peer, goal).await,
        };
        self.failures = if useful.is_some() { 0 } else { self.failures + 1 };
        if self.failures >= FAILURES_BEFORE_GIVING_UP {
            tracing::warn!("No peer serves a warp sync that holds, so this node syncs block by block");
            return Turn::Over;
        }
        if self.failures > 0 && self.failures.is_multiple_of(FAILURES_BEFORE_RETARGET) {
            self.download = None;
        }
        let whole = self.download.as_ref().is_some_and(|download| download.wanted(1).is_empty());
        let Some(header) = self.target.clone().filter(|_| whole) else {
            return Turn::Continue(self, useful.is_some());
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

    fn is_far_enough(&self, header: &Header, goal: BlockNumber) -> bool {
        let age =
            self.fetcher.slot_of(header).map(|slot| self.fetcher.current_slot().0.saturating_sub(slot.0));
        header.number >= goal || age.is_some_and(|age| age <= RECENT_SLOTS)
    }

    async fn prove(&mut self, peer: PeerId, goal: BlockNumber) -> Option<()> {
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
            let (blocks, mut batch) = (Blocks::new(&disk), Batch::default());
            for (set, step) in (first.0..).map(SetId).zip(&steps) {
                blocks.put_header(&mut batch, &step.header);
                blocks.put_justification(&mut batch, set, &step.justification, 1).ok()?;
            }
            disk.db.write(batch).ok()?;
            Some((voters, steps.pop()?.header))
        };
        let (voters, header) = self.edges.compute.run(Work::Signatures, verify).await.ok()??;
        if self.target.as_ref().is_some_and(|known| known.number >= header.number && known.number < goal) {
            return None;
        }
        tracing::info!(block = %header.id(), set = %voters.id, "Warp sync has verified finality");
        self.proved.set(header.number.into());
        self.download = self
            .is_far_enough(&header, goal)
            .then(|| StateDownload::new(StateStore::new(&self.edges.disk), header.state_root));
        (self.voters, self.target) = (voters, Some(header));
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
