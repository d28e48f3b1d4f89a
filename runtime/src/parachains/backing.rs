//! The checks that a backed candidate passes to take a core.

use super::{
    Step,
    availability::{PENDING, Pending},
    precheck,
    registry::{self, PARAS, Para},
};
use crate::{
    HostConfiguration,
    disputes::{self, Passage},
    screening::{Mode, ensure, rejected},
    slashing::DISABLED,
};
use baton_primitives::{
    Bitfield, BlockNumber, CoreIndex, GroupIndex, ValidatorIndex,
    crypto::sr25519::Claim,
    parachain::{
        BackedCandidate, CandidateCommitments, CandidateEvent, CandidateHash, CandidateReceipt,
        CommittedReceipt, PersistedValidationData, ValidityAttestation,
    },
    runtime::Result,
};
use parity_scale_codec::Encode;

/// Checks the effects of a candidate that block `now` would back.
pub(crate) fn check_commitments(
    config: &HostConfiguration,
    para: &Para,
    now: BlockNumber,
    commitments: &CandidateCommitments,
) -> Result<()> {
    registry::check_head(config, &commitments.head_data)?;
    if let Some(code) = &commitments.new_validation_code {
        registry::check_code(config, code)?;
        ensure!(now >= para.may_upgrade_at, "the para cannot upgrade before block {}", para.may_upgrade_at);
    }
    let upward = &commitments.upward_messages;
    ensure!(upward.len() <= config.max_upward_messages as usize, "it sends too many upward messages");
    ensure!(
        upward.iter().all(|message| message.len() <= config.max_upward_message_bytes as usize),
        "an upward message is too long"
    );
    ensure!(commitments.horizontal_messages.is_empty(), "the para has no channel for horizontal messages");
    ensure!(commitments.processed_downward_messages == 0, "the para had no downward messages to process");
    ensure!(commitments.hrmp_watermark < now, "the watermark is past the relay parent");
    Ok(())
}

struct Vote {
    /// The voter's position in its group.
    member: usize,
    validator: ValidatorIndex,
    attestation: ValidityAttestation,
}

/// A candidate of which all but the votes has been checked.
struct Proposal {
    candidate: CommittedReceipt,
    receipt: CandidateReceipt,
    hash: CandidateHash,
    core: CoreIndex,
    group: GroupIndex,
    votes: Vec<Vote>,
}

impl Step<'_> {
    pub(super) fn back(&mut self, mut offered: Vec<BackedCandidate>) -> Result<Vec<BackedCandidate>> {
        let mode = self.block.mode;
        if mode == Mode::Build {
            offered.sort_by_cached_key(|backed| backed.voters_and_core().map(|(_, core)| core));
        }
        let mut proposals = Vec::new();
        for backed in offered {
            let para = backed.candidate.descriptor.para_id;
            proposals.extend(mode.screen(format_args!("candidate of para {para}"), self.check(backed))?);
        }

        let claims: Vec<_> = proposals.iter().flat_map(|proposal| self.claims(proposal)).collect();
        let mut verdicts = mode.verify("backing votes", &claims)?.into_iter();
        let disabled = DISABLED.or_default(self.state)?;
        let (mut accepted, mut last_core) = (Vec::new(), None);
        for mut proposal in proposals {
            let (para, core) = (proposal.candidate.descriptor.para_id, proposal.core);
            let item = format_args!("candidate of para {para}");
            for vote in std::mem::take(&mut proposal.votes) {
                if mode.keeps(verdicts.next() == Some(true), item, "a vote's signature is wrong")?
                    && mode.keeps(
                        !disabled.contains(&vote.validator),
                        item,
                        "a vote is from a disabled validator",
                    )?
                {
                    proposal.votes.push(vote);
                }
            }
            let enough = proposal.votes.len() >= self.session.backing_threshold(proposal.group);
            let backed = self.to_backed(&proposal);
            if mode.keeps(enough, item, "it has too few backing votes")?
                && mode.keeps(last_core < Some(core), item, "its core is repeated or out of order")?
                && mode.screen(item, self.block.room.take(backed.encoded_size()))?.is_some()
            {
                self.occupy(proposal)?;
                last_core = Some(core);
                accepted.push(backed);
            }
        }
        Ok(accepted)
    }

    fn check(&self, backed: BackedCandidate) -> Result<Proposal> {
        let (voters, core) =
            backed.voters_and_core().ok_or_else(|| rejected!("its voter bits name no core"))?;
        let BackedCandidate { candidate, votes, .. } = backed;
        let CommittedReceipt { descriptor, commitments } = &candidate;
        let now = self.block.number;
        ensure!(
            descriptor.relay_parent == self.block.parent_hash,
            "its relay parent is not the parent block"
        );
        ensure!(
            self.schedule.claimant(core, 0) == Some(descriptor.para_id),
            "it has no claim to core {core}"
        );
        ensure!(!self.occupied.contains_key(&core), "core {core} is occupied");
        ensure!(
            !precheck::paused(self.state)?.contains(&descriptor.para_id),
            "its para waits for the vote on its new code"
        );
        ensure!(
            descriptor.fits(core, self.session.index, true),
            "its descriptor names another core or session, or lacks its collator's signature"
        );

        let para = PARAS.load(self.state, &descriptor.para_id)?;
        ensure!(
            descriptor.validation_code_hash == para.code,
            "it was validated with other code than the para's"
        );
        ensure!(descriptor.para_head == commitments.head_data.hash(), "its descriptor names another head");
        check_commitments(&self.config, &para, now, commitments)?;
        let data = PersistedValidationData {
            parent_head: para.head,
            relay_parent_number: now - 1,
            relay_parent_storage_root: self.block.parent_state_root,
            max_pov_size: self.config.max_pov_bytes,
        };
        ensure!(
            descriptor.persisted_validation_data_hash == data.hash(),
            "its validation data is not the para's"
        );
        let receipt = candidate.to_receipt();
        let hash = receipt.hash();
        ensure!(disputes::passage(self.state, self.session.index, hash)? == Passage::Free, "it is disputed");

        let group =
            self.schedule.rotation(&self.config, now).group_for_core(core, self.schedule.core_count());
        let members = self.session.group(group);
        ensure!(voters.len() == members.len(), "it has not one voter bit for each member of group {group}");
        ensure!(voters.count_ones() == votes.len(), "it has not one vote for each voter");
        let voting = members.iter().enumerate().filter(|(member, _)| voters.get(*member));
        let votes = voting.zip(votes).map(|((member, &validator), attestation)| Vote {
            member,
            validator,
            attestation,
        });
        Ok(Proposal { votes: votes.collect(), candidate, receipt, hash, core, group })
    }

    /// One for each vote. Groups are formed from the session's validators, so every voter has a key.
    fn claims(&self, proposal: &Proposal) -> Vec<Claim> {
        let claim = |vote: &Vote| Claim {
            public: self.session.info.validators[vote.validator.get()],
            message: vote.attestation.statement(proposal.hash).payload(&self.signing_context()),
            signature: vote.attestation.signature(),
        };
        proposal.votes.iter().map(claim).collect()
    }

    fn to_backed(&self, proposal: &Proposal) -> BackedCandidate {
        let mut voters = Bitfield::zeros(self.session.group(proposal.group).len());
        for vote in &proposal.votes {
            voters.set(vote.member, true);
        }
        let votes = proposal.votes.iter().map(|vote| vote.attestation).collect();
        BackedCandidate::new(proposal.candidate.clone(), votes, voters, Some(proposal.core))
    }

    fn occupy(&mut self, proposal: Proposal) -> Result<()> {
        let Proposal {
            candidate: CommittedReceipt { descriptor, commitments },
            receipt,
            hash,
            core,
            group,
            votes,
        } = proposal;
        let mut para = PARAS.load(self.state, &descriptor.para_id)?;
        para.backed += 1;
        PARAS.put(self.state, &descriptor.para_id, &para);

        let new_code =
            commitments.new_validation_code.map(|code| registry::retain(self.state, &code)).transpose()?;
        let pending = Pending {
            hash,
            receipt,
            head: commitments.head_data,
            new_code,
            group,
            backed_at: self.block.number,
            time_out_at: self.block.number.saturating_add(self.config.availability_period_blocks),
            holders: Bitfield::zeros(self.session.validator_count()),
        };
        PENDING.put(self.state, &core, &pending);
        self.events.push(CandidateEvent::Backed(pending.placed(core)));
        let votes = votes.into_iter().map(|vote| (vote.validator, vote.attestation)).collect();
        self.votes.backing.push((pending.receipt, votes));
        Ok(())
    }
}
