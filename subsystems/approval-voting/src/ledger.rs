//! The unfinalized blocks, their candidates, and all that was announced and approved about them.

use crate::{
    block::Block,
    candidate::{Candidate, Check, SignedApproval},
    inclusion::{Inclusion, Ticket},
    stagnation::{self, Stagnation},
    tranches::{Progress, Timetable},
    votable::Votable,
};
use baton_messages::{
    RelayBlock, UnapprovedCandidate,
    wire::{Approval, AssignmentKind},
};
use baton_primitives::{
    BlockNumber, Hash, ParaId, Slot, Timestamp, ValidatorIndex, babe::Randomness, crypto::sr25519::VrfOutput,
    parachain::CandidateHash,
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

/// Whether this node can announce assignments.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Voice {
    #[default]
    Speaking,
    /// Not until it has caught up and listened for its own keys.
    Listening,
    Halted,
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
    /// The candidates that we must check for ourselves.
    pub(crate) overdue: Vec<CandidateHash>,
}

#[derive(Default)]
pub(crate) struct Ledger {
    pub(crate) blocks: BTreeMap<Hash, Block>,
    pub(crate) candidates: BTreeMap<CandidateHash, Candidate>,
    pub(crate) unapproved: usize,
    pub(crate) voice: Voice,
    /// Finality may then need our vote on a block of a session in which we have no seat, as after a forced change.
    pub(crate) has_voter_key: bool,
    pub(crate) votable: Votable,
    pub(crate) stagnation: Stagnation,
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
        self.stagnation.note_backers(block);
        let times = Timetable {
            start: block.slot.start(slot_duration).max(now),
            slot_duration,
            no_show: slot_duration.saturating_mul(session.info.no_show_slots.max(1)),
            last_tranche: session.info.n_delay_tranches.saturating_sub(1),
        };
        let mut inclusions = Vec::new();
        for (position, placed) in block.context.included.iter().enumerate() {
            let (hash, core, group) = (placed.receipt.hash(), placed.core, placed.group);
            let candidate =
                self.candidates.entry(hash).or_insert_with(|| Candidate::new(placed, session, id.number));
            if block.story.is_none() {
                // The block's hash stands in for the story. Its author can choose that, so no sample is trusted.
                candidate.needed_approvals =
                    candidate.needed_approvals.max(session.validator_count() / 3 + 1);
            }
            candidate.places.push((id.hash, position));
            self.changed.insert((id.hash, position));
            inclusions.push(Inclusion::new(hash, core, group, times));
        }
        self.unapproved += inclusions.len();
        let block = Block {
            id,
            parent: block.header.parent_hash,
            slot: block.slot,
            equivocated: false,
            records_approvals: block.context.extra_checking.records_approvals,
            story: block.story.unwrap_or(id.hash.0),
            session: session.clone(),
            unapproved: inclusions.len(),
            cores: block.context.included.iter().map(|placed| placed.core).collect(),
            inclusions,
            us,
            awaits_tickets: us.is_some(),
            certificates: BTreeSet::new(),
        };
        self.blocks.insert(id.hash, block);
    }

    pub(crate) fn remove_block(&mut self, hash: &Hash) -> Option<Block> {
        self.votable.forget(hash);
        let block = self.blocks.remove(hash)?;
        self.unapproved -= block.unapproved;
        for (position, inclusion) in block.inclusions.iter().enumerate() {
            self.stagnation.places.remove(&(*hash, position));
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
                self.stagnation.candidates.remove(&hash);
            }
        }
        self.stagnation.prune(finalized);
    }

    pub(crate) fn unapproved_in(&self, block: &Hash) -> Vec<UnapprovedCandidate> {
        let Some(block) = self.blocks.get(block) else { return Vec::new() };
        let describe = |inclusion: &Inclusion| {
            let candidate = self.candidates.get(&inclusion.candidate)?;
            Some(UnapprovedCandidate {
                candidate: inclusion.candidate,
                para: candidate.receipt.descriptor.para_id,
                approvals: inclusion.approvals(),
                needed: candidate
                    .needed_approvals
                    .saturating_add(candidate.extra_approvals)
                    .min(candidate.quorum(&block.session, inclusion.group).non_backers),
                silent: inclusion.silent(),
            })
        };
        block.inclusions.iter().filter(|inclusion| !inclusion.approved).filter_map(describe).collect()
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

    /// Our own check may be what an overdue inclusion waits for.
    pub(crate) fn note_valid(&mut self, candidate: CandidateHash) {
        self.changed.extend(self.candidates.get(&candidate).into_iter().flat_map(|it| &it.places));
    }

    pub(crate) fn give_tickets(&mut self, hash: Hash, tickets: Vec<Vec<Ticket>>) {
        let Some(Block { us: Some(us), inclusions, awaits_tickets, .. }) = self.blocks.get_mut(&hash) else {
            return;
        };
        *awaits_tickets = false;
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
            (twin.equivocated, twin.awaits_tickets) = (true, twin.us.is_some());
            self.reopen_block(hash, now);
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

    /// Validators that restart together are all silent for a while, and only an attacker's checkers are heard. So the
    /// tranches are called anew once we can answer.
    pub(crate) fn set_voice(&mut self, voice: Voice, now: Timestamp) {
        if std::mem::replace(&mut self.voice, voice) == Voice::Listening && voice != Voice::Listening {
            self.blocks
                .keys()
                .copied()
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|it| self.restart_block(it, now));
        }
    }

    /// Reopens a block that honest checkers could not answer for until now.
    pub(crate) fn restart_block(&mut self, hash: Hash, now: Timestamp) {
        for inclusion in self.blocks.get_mut(&hash).into_iter().flat_map(|block| &mut block.inclusions) {
            inclusion.waits_since = inclusion.waits_since.max(now);
            inclusion.unapproved_since = inclusion.unapproved_since.max(now);
        }
        self.reopen_block(hash, now);
    }

    fn reopen_block(&mut self, hash: Hash, now: Timestamp) {
        let inclusions = self.blocks.get(&hash).map_or(0, |block| block.inclusions.len());
        (0..inclusions).for_each(|position| self.reopen((hash, position), now));
    }

    /// Takes an approval back, and calls the tranches again from now.
    fn reopen(&mut self, place: Place, now: Timestamp) {
        let Some(block) = self.blocks.get_mut(&place.0) else { return };
        let Some(inclusion) = block.inclusions.get_mut(place.1) else { return };
        inclusion.times.start = inclusion.times.start.max(now);
        if std::mem::take(&mut inclusion.approved) {
            inclusion.unapproved_since = inclusion.times.start;
            block.unapproved += 1;
            self.unapproved += 1;
            self.votable.forget_run();
        }
        self.changed.insert(place);
    }

    /// Looks at `place` again at `time`, if not sooner.
    fn review_by(&mut self, place: Place, time: Timestamp) {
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
        let (inclusion, called_before) = (block.inclusions.get_mut(place.1)?, findings.called.len());
        let mut call =
            |kind| findings.called.extend((self.voice == Voice::Speaking).then_some((place, kind)));
        inclusion.unconditional().for_each(&mut call);
        let candidate = self.candidates.get_mut(&inclusion.candidate)?;
        let quorum = candidate.quorum(&block.session, inclusion.group);
        let (mut result, called) = inclusion.assess(&quorum, block.equivocated, now);
        called.into_iter().for_each(call);
        // Our approval stands. But others may have heard of a no-show before they approved, and need the cover.
        if inclusion.approved {
            return result.review_at;
        }
        findings.no_shows += result.no_shows.saturating_sub(inclusion.no_shows);
        inclusion.no_shows = inclusion.no_shows.max(result.no_shows);
        // The count is not complete while we ourselves may be missing from it.
        let lacks_us = block.awaits_tickets || findings.called.len() > called_before;
        let is_counted =
            result.progress == Progress::Approved && (!lacks_us || quorum.is_certain(inclusion.approvals()));
        let may_vote = block.us.is_some() || self.has_voter_key;
        let is_overdue =
            !is_counted && may_vote && stagnation::is_overdue(inclusion, &quorum, &mut result, now);
        if is_overdue && candidate.check == Check::Unwanted {
            findings.overdue.push(inclusion.candidate);
        }
        let is_cleared_by_us = is_overdue && candidate.check == Check::Valid;
        if !is_counted && !is_cleared_by_us {
            if self.voice != Voice::Listening {
                self.stagnation.watch(place, inclusion, candidate, &mut result, now);
            }
            return result.review_at;
        }
        self.stagnation.places.remove(&place);
        self.stagnation.candidates.remove(&inclusion.candidate);
        inclusion.approved = true;
        block.unapproved -= 1;
        self.unapproved -= 1;
        findings.block_approved |= block.unapproved == 0;
        if !std::mem::replace(&mut candidate.was_approved, true) {
            findings.approved.push(candidate.receipt.descriptor.para_id);
        }
        result.review_at
    }
}
