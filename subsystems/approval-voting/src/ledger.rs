//! The unfinalized blocks, their candidates, and all that was announced and approved about them.

use crate::{
    inclusion::{Inclusion, Ticket},
    tranches::{Progress, Quorum, Timetable},
};
use baton_messages::{
    RelayBlock, UnapprovedCandidate,
    wire::{Approval, AssignmentKind},
};
use baton_primitives::{
    BlockId, BlockNumber, CoreIndex, GroupIndex, Hash, ParaId, Slot, Timestamp, ValidatorIndex,
    babe::Randomness,
    crypto::sr25519::{Signature, VrfOutput},
    parachain::{CandidateHash, CandidateReceipt, DisputeStatement, DisputeVote, Session, ValidKind},
};
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

/// A candidate's approvals outlive its blocks by this many finalized blocks, for a dispute that is still going on,
/// and for as long as it can be reported.
const AFTERLIFE_BLOCKS: BlockNumber = 16;

/// A block, and a position among the candidates that it included.
pub(crate) type Place = (Hash, usize);

/// How far our own check of a candidate has come. It is shared by all forks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Check {
    Unwanted,
    /// Queued or running.
    Underway,
    /// It failed for now and will be tried again.
    Resting,
    Valid,
    Invalid,
}

struct SignedApproval {
    validator: ValidatorIndex,
    candidates: Vec<CandidateHash>,
    signature: Signature,
}

pub(crate) struct Candidate {
    pub(crate) receipt: CandidateReceipt,
    pub(crate) session: Arc<Session>,
    pub(crate) core: CoreIndex,
    pub(crate) group: GroupIndex,
    pub(crate) places: Vec<Place>,
    pub(crate) number: BlockNumber,
    pub(crate) check: Check,
    pub(crate) attempts: u32,
    needed_approvals: usize,
    /// The most that reports on any fork have demanded.
    pub(crate) extra_approvals: usize,
    /// One for each approver and fork. Only a dispute reads them, so they are left in the order in which they came.
    approvals: Vec<Arc<SignedApproval>>,
    was_approved: bool,
}

impl Candidate {
    fn quorum(&self) -> Quorum {
        let validators = self.session.validator_count();
        Quorum {
            needed_approvals: self.needed_approvals,
            extra_approvals: self.extra_approvals,
            validators,
            non_backers: validators.saturating_sub(self.session.group(self.group).len()),
            backing_threshold: self
                .session
                .backing_threshold(self.group)
                .min(self.session.group(self.group).len()),
        }
    }

    pub(crate) fn votes(&self) -> Vec<DisputeVote> {
        let votes = self.approvals.iter().map(|signed| {
            let SignedApproval { validator, ref candidates, signature } = **signed;
            let kind = match candidates.as_slice() {
                [_] => ValidKind::Approval,
                several => ValidKind::ApprovalOfSeveral(several.to_vec()),
            };
            DisputeVote { statement: DisputeStatement::Valid(kind), validator, signature }
        });
        let mut votes: Vec<_> = votes.collect();
        votes.sort_by_key(|vote| vote.validator);
        votes.dedup_by_key(|vote| vote.validator);
        votes
    }
}

pub(crate) struct Block {
    pub(crate) id: BlockId,
    pub(crate) parent: Hash,
    slot: Slot,
    pub(crate) story: Randomness,
    /// Whether another block has the same story.
    pub(crate) equivocated: bool,
    pub(crate) records_approvals: bool,
    pub(crate) session: Arc<Session>,
    pub(crate) times: Timetable,
    pub(crate) inclusions: Vec<Inclusion>,
    /// The core of each inclusion again, since every assignment looks through them.
    pub(crate) cores: Vec<CoreIndex>,
    /// Our index in the session, if we hold its keys.
    pub(crate) us: Option<ValidatorIndex>,
    pub(crate) certificates: BTreeSet<(ValidatorIndex, AssignmentKind)>,
    unapproved: usize,
}

impl Block {
    /// The candidates that an approval names; `None` if its bits do not fit this block.
    pub(crate) fn named_by(&self, approval: &Approval) -> Option<Vec<CandidateHash>> {
        let named = approval.candidates.ones().map(|position| Some(self.inclusions.get(position)?.candidate));
        (approval.candidates.len() == self.inclusions.len()).then(|| named.collect())?
    }

    pub(crate) fn is_news(&self, approval: &Approval) -> bool {
        !self.holds_for_all(approval, |inclusion| inclusion.is_approver(approval.validator))
    }

    fn is_assigned(&self, approval: &Approval) -> bool {
        self.holds_for_all(approval, |inclusion| inclusion.has_approved(approval.validator).is_some())
    }

    fn holds_for_all(&self, approval: &Approval, test: impl Fn(&Inclusion) -> bool) -> bool {
        approval.candidates.ones().all(|at| self.inclusions.get(at).is_some_and(&test))
    }
}

/// What a review brought.
#[derive(Default)]
pub(crate) struct Findings {
    pub(crate) block_approved: bool,
    /// The para of each candidate that is approved for the first time.
    pub(crate) approved: Vec<ParaId>,
    pub(crate) no_shows: usize,
    /// Where our assignment must be announced now.
    pub(crate) called: Vec<(Place, AssignmentKind)>,
}

#[derive(Default)]
pub(crate) struct Ledger {
    pub(crate) blocks: BTreeMap<Hash, Block>,
    pub(crate) candidates: BTreeMap<CandidateHash, Candidate>,
    pub(crate) unapproved: usize,
    /// Blocks that the runtime has declared approved.
    pub(crate) forced: BTreeSet<Hash>,
    /// The first block that told each story. It outlives a discarded block, whose twin may yet come.
    stories: BTreeMap<(Slot, Randomness), Hash>,
    report_window_blocks: BlockNumber,
    changed: BTreeSet<Place>,
    reviews: BTreeSet<(Timestamp, Place)>,
    retired: BTreeSet<(BlockNumber, CandidateHash)>,
}

impl Ledger {
    pub(crate) fn add_block(
        &mut self,
        block: &RelayBlock,
        us: Option<ValidatorIndex>,
        slot_duration: Duration,
        now: Timestamp,
    ) {
        let (id, session) = (block.id, &block.context.own_session);
        self.report_window_blocks = block.context.extra_checking.report_window_blocks;
        let mut inclusions = Vec::new();
        for (position, placed) in block.context.included.iter().enumerate() {
            let (hash, core, group) = (placed.receipt.hash(), placed.core, placed.group);
            let candidate = self.candidates.entry(hash).or_insert_with(|| Candidate {
                receipt: placed.receipt.clone(),
                session: session.clone(),
                core,
                group,
                places: Vec::new(),
                number: id.number,
                check: Check::Unwanted,
                attempts: 0,
                needed_approvals: session.info.needed_approvals as usize,
                extra_approvals: 0,
                approvals: Vec::new(),
                was_approved: false,
            });
            if block.story.is_none() {
                // The block's hash stands in for the story. Its author can choose that, so no sample is trusted.
                candidate.needed_approvals =
                    candidate.needed_approvals.max(session.validator_count() / 3 + 1);
            }
            candidate.places.push((id.hash, position));
            self.changed.insert((id.hash, position));
            inclusions.push(Inclusion::new(hash, core, group));
        }
        let times = Timetable {
            start: block.slot.start(slot_duration),
            seen: now,
            slot_duration,
            no_show: slot_duration.saturating_mul(session.info.no_show_slots.max(1)),
            last_tranche: session.info.n_delay_tranches.saturating_sub(1),
        };
        self.unapproved += inclusions.len();
        let block = Block {
            id,
            parent: block.header.parent_hash,
            slot: block.slot,
            equivocated: false,
            records_approvals: block.context.extra_checking.records_approvals,
            story: block.story.unwrap_or(id.hash.0),
            session: session.clone(),
            times,
            unapproved: inclusions.len(),
            cores: block.context.included.iter().map(|placed| placed.core).collect(),
            inclusions,
            us,
            certificates: BTreeSet::new(),
        };
        self.blocks.insert(id.hash, block);
    }

    pub(crate) fn remove_block(&mut self, hash: &Hash) -> Option<Block> {
        self.forced.remove(hash);
        let block = self.blocks.remove(hash)?;
        self.unapproved -= block.unapproved;
        for (position, inclusion) in block.inclusions.iter().enumerate() {
            if let Some(time) = inclusion.review_at {
                self.reviews.remove(&(time, (*hash, position)));
            }
            if let Some(candidate) = self.candidates.get_mut(&inclusion.candidate) {
                candidate.places.retain(|(block, _)| block != hash);
                self.retired.insert((block.id.number, inclusion.candidate));
            }
        }
        Some(block)
    }

    /// No block of the finalized block's slot, or of an earlier one, can become final any more.
    pub(crate) fn forget_stories(&mut self, finalized: &Hash) {
        let Some(block) = self.blocks.get(finalized) else { return };
        self.stories.extract_if(..=(block.slot, [u8::MAX; 32]), |_, _| true).for_each(drop);
    }

    pub(crate) fn prune(&mut self, finalized: BlockNumber) {
        let afterlife = AFTERLIFE_BLOCKS.max(self.report_window_blocks);
        let horizon = (finalized.saturating_sub(afterlife), CandidateHash::default());
        for (_, hash) in self.retired.extract_if(..horizon, |_| true) {
            if self.candidates.get(&hash).is_some_and(|candidate| candidate.places.is_empty()) {
                self.candidates.remove(&hash);
            }
        }
    }

    pub(crate) fn is_approved(&self, block: &Hash) -> bool {
        self.blocks.get(block).is_some_and(|known| known.unapproved == 0 || self.forced.contains(block))
    }

    pub(crate) fn unapproved_in(&self, block: &Hash) -> Vec<UnapprovedCandidate> {
        let inclusions = self.blocks.get(block).into_iter().flat_map(|block| &block.inclusions);
        let describe = |inclusion: &Inclusion| {
            let candidate = self.candidates.get(&inclusion.candidate)?;
            Some(UnapprovedCandidate {
                candidate: inclusion.candidate,
                para: candidate.receipt.descriptor.para_id,
                approvals: inclusion.approvals(),
                needed: candidate
                    .needed_approvals
                    .saturating_add(candidate.extra_approvals)
                    .min(candidate.quorum().non_backers),
                silent: inclusion.silent(),
            })
        };
        inclusions.filter(|inclusion| !inclusion.approved).filter_map(describe).collect()
    }

    /// Counts a verified assignment, and returns the candidates that it makes its validator a checker of.
    pub(crate) fn assign(
        &mut self,
        hash: Hash,
        validator: ValidatorIndex,
        kind: AssignmentKind,
        output: &VrfOutput,
        now: Timestamp,
    ) -> Vec<CandidateHash> {
        let Some(block) = self.blocks.get_mut(&hash) else { return Vec::new() };
        let (tranche, cores) = kind.assigns(output, &block.session.info);
        block.certificates.insert((validator, kind));
        let mut assigned = Vec::new();
        for (position, (inclusion, core)) in block.inclusions.iter_mut().zip(&block.cores).enumerate() {
            if cores.contains(core) && !block.session.group(inclusion.group).contains(&validator) {
                inclusion.assign(validator, kind, tranche, block.us == Some(validator), now);
                self.changed.insert((hash, position));
                assigned.push(inclusion.candidate);
            }
        }
        assigned
    }

    /// Counts a verified approval, unless it says nothing new or one of its assignments is missing.
    pub(crate) fn approve(&mut self, approval: &Approval) -> bool {
        let Some(block) = self.blocks.get_mut(&approval.block) else { return false };
        let counts = block.is_news(approval) && block.is_assigned(approval);
        let Some(candidates) = block.named_by(approval).filter(|_| counts) else { return false };
        let Approval { validator, signature, .. } = *approval;
        let signed = Arc::new(SignedApproval { validator, candidates, signature });
        for position in approval.candidates.ones() {
            let Some(inclusion) = block.inclusions.get_mut(position) else { continue };
            let is_first = inclusion.approve(validator);
            self.changed.insert((approval.block, position));
            if let Some(candidate) = self.candidates.get_mut(&inclusion.candidate) {
                candidate.approvals.extend(is_first.then(|| signed.clone()));
                if block.us == Some(validator) {
                    candidate.check = Check::Valid;
                }
            }
        }
        true
    }

    pub(crate) fn give_tickets(&mut self, hash: Hash, tickets: Vec<Vec<Ticket>>) {
        let Some(Block { us: Some(us), inclusions, .. }) = self.blocks.get_mut(&hash) else { return };
        for (position, (inclusion, tickets)) in inclusions.iter_mut().zip(tickets).enumerate() {
            tickets.into_iter().for_each(|ticket| inclusion.give_ticket(*us, ticket));
            self.changed.insert((hash, position));
        }
    }

    /// Notes a block's story. If another block has told it, both get a second draw; returns those for which that is new.
    pub(crate) fn note_story(&mut self, block: &RelayBlock, now: Timestamp) -> Vec<Hash> {
        let Some(story) = block.story else { return Vec::new() };
        let first = *self.stories.entry((block.slot, story)).or_insert(block.id.hash);
        let mut redrawn = Vec::new();
        for hash in [first, block.id.hash].into_iter().filter(|_| first != block.id.hash) {
            let Some(twin) = self.blocks.get_mut(&hash).filter(|twin| !twin.equivocated) else { continue };
            twin.equivocated = true;
            (0..twin.inclusions.len()).for_each(|position| self.reopen((hash, position), now));
            redrawn.push(hash);
        }
        redrawn
    }

    /// Raises the approvals that a candidate needs, on every fork. Returns whether the demand is news.
    pub(crate) fn demand(&mut self, hash: CandidateHash, extra_approvals: usize, now: Timestamp) -> bool {
        let known = self.candidates.get_mut(&hash);
        let Some(candidate) = known.filter(|it| it.extra_approvals < extra_approvals) else { return false };
        candidate.extra_approvals = extra_approvals;
        candidate.places.clone().into_iter().for_each(|place| self.reopen(place, now));
        true
    }

    fn reopen(&mut self, place: Place, now: Timestamp) {
        let Some(block) = self.blocks.get_mut(&place.0) else { return };
        let Some(inclusion) = block.inclusions.get_mut(place.1) else { return };
        inclusion.reopened = Some(now);
        if std::mem::take(&mut inclusion.approved) {
            block.unapproved += 1;
            self.unapproved += 1;
        }
        self.changed.insert(place);
    }

    /// Looks at `place` again at `time`, if not sooner.
    pub(crate) fn review_by(&mut self, place: Place, time: Timestamp) {
        let Some(inclusion) = self.blocks.get_mut(&place.0).and_then(|it| it.inclusions.get_mut(place.1))
        else {
            return;
        };
        if inclusion.review_at.is_none_or(|planned| time < planned) {
            if let Some(later) = inclusion.review_at.replace(time) {
                self.reviews.remove(&(later, place));
            }
            self.reviews.insert((time, place));
        }
    }

    pub(crate) fn next_review(&self) -> Option<Timestamp> {
        self.reviews.first().map(|(time, _)| *time)
    }

    /// Assesses the inclusions that have changed or whose time has come, and no others.
    pub(crate) fn review(&mut self, now: Timestamp) -> Findings {
        while let Some(&(_, place)) = self.reviews.first().filter(|(time, _)| *time <= now) {
            self.reviews.pop_first();
            self.changed.insert(place);
        }
        let mut findings = Findings::default();
        for place in std::mem::take(&mut self.changed) {
            if let Some(time) = self.review_one(place, now, &mut findings) {
                self.review_by(place, time);
            }
        }
        findings
    }

    fn review_one(&mut self, place: Place, now: Timestamp, findings: &mut Findings) -> Option<Timestamp> {
        let block = self.blocks.get_mut(&place.0)?;
        if let Some(planned) = block.inclusions.get_mut(place.1)?.review_at.take() {
            self.reviews.remove(&(planned, place));
        }
        let inclusion = block.inclusions.get(place.1).filter(|inclusion| !inclusion.approved)?;
        let candidate = self.candidates.get_mut(&inclusion.candidate)?;
        let quorum = candidate.quorum();
        let (result, called) = inclusion.assess(&quorum, &block.times, block.equivocated, now);
        findings.called.extend(called.into_iter().map(|kind| (place, kind)));
        let inclusion = block.inclusions.get_mut(place.1)?;
        findings.no_shows += result.no_shows.saturating_sub(inclusion.no_shows);
        inclusion.no_shows = inclusion.no_shows.max(result.no_shows);
        if result.progress != Progress::Approved {
            return result.review_at;
        }
        inclusion.approved = true;
        block.unapproved -= 1;
        self.unapproved -= 1;
        findings.block_approved |= block.unapproved == 0;
        if !std::mem::replace(&mut candidate.was_approved, true) {
            findings.approved.push(candidate.receipt.descriptor.para_id);
        }
        None
    }
}
