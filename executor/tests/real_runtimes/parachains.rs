//! Backing, availability, disputes and code votes.

use crate::{
    RUNTIME,
    chain::{Chain, PARA, VALIDATORS, uri},
};
use baton_primitives::{
    CoreIndex, Hash, ValidatorIndex,
    crypto::sr25519::Pair,
    parachain::*,
    runtime::{Offence, OffenceApi, ParachainHost},
};
use baton_sample_parachain::{MIN_POV_BYTES, SampleCollator, never_halting_code};

const CORE: CoreIndex = CoreIndex(0);

/// The session of the head's child, with each validator's key.
struct Signers {
    session: Session,
    context: SigningContext,
    pairs: Vec<Pair>,
}

impl Signers {
    fn at(chain: &Chain) -> Self {
        let index = RUNTIME.session_index_for_child(&mut chain.state()).unwrap();
        let session = RUNTIME.session(&mut chain.state(), index).unwrap().unwrap();
        let pair =
            |key: &_| (0..VALIDATORS).map(|i| Pair::from_uri(&uri(i))).find(|pair| pair.public() == *key);
        let pairs = session.info.validators.iter().map(|key| pair(key).unwrap()).collect();
        Self { session, context: SigningContext { session: index, relay_parent: chain.head.hash() }, pairs }
    }

    fn bitfields(&self) -> Vec<SignedBitfield> {
        let bits = || (0..self.session.info.n_cores).map(|core| core == CORE.0).collect();
        let sign = |(at, pair)| SignedBitfield::sign(bits(), &self.context, ValidatorIndex::at(at), pair);
        self.pairs.iter().enumerate().map(sign).collect()
    }
}

fn para_head(chain: &Chain, assumption: OccupiedCoreAssumption) -> PersistedValidationData {
    RUNTIME.persisted_validation_data(&mut chain.state(), PARA, assumption).unwrap().unwrap()
}

/// The sample para's next block, with the votes of its whole group.
fn backed(chain: &Chain, new_validation_code: Option<ValidationCode>) -> (BackedCandidate, Vec<DisputeVote>) {
    let (signers, state) = (Signers::at(chain), &mut chain.state());
    assert_eq!(RUNTIME.claim_queue(state).unwrap()[&CORE], [PARA]);
    let data = para_head(chain, OccupiedCoreAssumption::Included);
    let Collation { pov, result } = SampleCollator::new(PARA, MIN_POV_BYTES).collate(&data).unwrap();
    let commitments = CandidateCommitments { new_validation_code, ..result.into() };
    assert!(RUNTIME.check_validation_outputs(state, PARA, &commitments).unwrap());
    let descriptor = CandidateDescriptor {
        para_id: PARA,
        relay_parent: chain.head.hash(),
        persisted_validation_data_hash: data.hash(),
        pov_hash: pov.hash(),
        erasure_root: Hash([1; 32]),
        para_head: commitments.head_data.hash(),
        validation_code_hash: RUNTIME
            .validation_code_hash(state, PARA, OccupiedCoreAssumption::Included)
            .unwrap()
            .unwrap(),
        ..Default::default()
    };
    let candidate =
        CommittedReceipt { descriptor: descriptor.into_v1(&Pair::from_seed(&[1; 32])), commitments };
    let group =
        RUNTIME.group_rotation(state).unwrap().group_for_core(CORE, signers.session.info.n_cores as usize);
    let members = signers.session.group(group);
    assert_eq!((members.len(), signers.session.backing_threshold(group)), (2, 2));
    let kinds = [ValidityAttestation::Seconded, ValidityAttestation::Valid];
    let attest = |(member, kind): (&ValidatorIndex, fn(_) -> ValidityAttestation)| {
        let statement = kind(Default::default()).statement(candidate.hash());
        kind(signers.pairs[member.get()].sign(&statement.payload(&signers.context)))
    };
    let votes: Vec<_> = members.iter().zip(kinds).map(attest).collect();
    let for_disputes =
        members.iter().zip(&votes).map(|(by, vote)| DisputeVote::from_backing(*by, *vote, chain.head.hash()));
    let for_disputes = for_disputes.collect();
    (BackedCandidate::new(candidate, votes, [true; 2].into_iter().collect(), None), for_disputes)
}

fn include(chain: &mut Chain, candidate: &BackedCandidate) {
    chain.extend(
        ParachainsInherent { backed_candidates: vec![candidate.clone()], ..Default::default() },
        Vec::new(),
    );
    chain.extend(
        ParachainsInherent { bitfields: Signers::at(chain).bitfields(), ..Default::default() },
        Vec::new(),
    );
    let events = RUNTIME.candidate_events(&mut chain.state()).unwrap();
    assert!(
        matches!(&events[..], [CandidateEvent::Included(placed)] if placed.receipt.hash() == candidate.candidate.hash())
    );
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn the_sample_para_advances_with_every_block() {
    let mut chain = Chain::in_session_one();
    assert_eq!(Signers::at(&chain).session.info.needed_approvals, 1);
    let mut pending: Option<CommittedReceipt> = None;
    for _ in 0..4 {
        let (candidate, _) = backed(&chain, None);
        let bitfields = if pending.is_some() { Signers::at(&chain).bitfields() } else { Vec::new() };
        chain.extend(
            ParachainsInherent {
                bitfields,
                backed_candidates: vec![candidate.clone()],
                disputes: Vec::new(),
            },
            Vec::new(),
        );
        let cores = RUNTIME.availability_cores(&mut chain.state()).unwrap();
        assert!(
            matches!(&cores[0], CoreState::Occupied(core) if core.candidate_hash == candidate.candidate.hash()),
            "{cores:?}"
        );
        let votes = RUNTIME.on_chain_votes(&mut chain.state()).unwrap().unwrap();
        assert_eq!(votes.backing[0].0, candidate.candidate.to_receipt());
        if let Some(included) = pending.replace(candidate.candidate) {
            assert_eq!(
                para_head(&chain, OccupiedCoreAssumption::TimedOut).parent_head,
                included.commitments.head_data
            );
        }
    }
}

/// All but the seconder find the candidate invalid.
fn lost_dispute(signers: &Signers, candidate: CandidateHash, seconded: DisputeVote) -> ParachainsInherent {
    let (statement, session) = (DisputeStatement::explicit(false), signers.session.index);
    let others = signers.pairs.iter().enumerate().filter(|(at, _)| *at != seconded.validator.get());
    let mut votes: Vec<_> = others
        .map(|(at, pair)| DisputeVote {
            statement: statement.clone(),
            validator: ValidatorIndex::at(at),
            signature: pair.sign(&statement.payload(candidate, session).unwrap()),
        })
        .collect();
    // Paseo's runtime is too old to decode this kind of vote.
    let statement = DisputeStatement::Valid(ValidKind::ApprovalOfSeveral(vec![candidate]));
    votes.extend([DisputeVote { statement, ..seconded }, seconded]);
    ParachainsInherent {
        disputes: vec![DisputeStatementSet { candidate, session, votes }],
        ..Default::default()
    }
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn a_lost_dispute_reverts_the_including_block() {
    let mut chain = Chain::in_session_one();
    let (candidate, backing) = backed(&chain, None);
    chain.silence(Signers::at(&chain).pairs[backing[0].validator.get()].public());
    include(&mut chain, &candidate);
    let (included_in, hash) = (chain.head.number, candidate.candidate.hash());
    let block = chain.extend(lost_dispute(&Signers::at(&chain), hash, backing[0].clone()), Vec::new());
    assert_eq!(
        block.header.consensus_logs::<ConsensusLog>(ENGINE).collect::<Vec<_>>(),
        [ConsensusLog::Revert(included_in)]
    );
    let [(_, disputed, dispute)] = &RUNTIME.disputes(&mut chain.state()).unwrap()[..] else { panic!() };
    assert_eq!((*disputed, dispute.validators_against.count_ones()), (hash, 3));
    assert_eq!(dispute.concluded_at, Some(block.header.number));
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn a_loser_of_a_past_session_is_slashed_on_a_report() {
    let mut chain = Chain::in_session_one();
    let (candidate, backing) = backed(&chain, None);
    chain.silence(Signers::at(&chain).pairs[backing[0].validator.get()].public());
    include(&mut chain, &candidate);
    let (signers, mut old_state) = (Signers::at(&chain), chain.state());
    chain.change_session();
    chain.extend(lost_dispute(&signers, candidate.candidate.hash(), backing[0].clone()), Vec::new());
    let [loss] = &RUNTIME.unapplied_slashes(&mut chain.state()).unwrap()[..] else { panic!() };
    assert_eq!((loss.validator, loss.side), (backing[0].validator, LosingSide::BackedInvalid));

    let offence = Offence::DisputeLost(Box::new(loss.clone()));
    assert_eq!(RUNTIME.prove_key_ownership(&mut chain.state(), &offence), Ok(None));
    let ownership = RUNTIME.prove_key_ownership(&mut old_state, &offence).unwrap().unwrap();
    chain.enact(RUNTIME.report_offence(&mut chain.state(), &offence, &ownership).unwrap().unwrap());
    assert_eq!(RUNTIME.unapplied_slashes(&mut chain.state()), Ok(Vec::new()));
}

#[test]
#[ignore = "needs BATON_CHAIN_SPECS"]
fn new_code_waits_for_a_supermajority_of_votes() {
    let (mut chain, code) = (Chain::in_session_one(), never_halting_code());
    let (candidate, _) = backed(&chain, Some(code.clone()));
    include(&mut chain, &candidate);
    let signers = Signers::at(&chain);
    for (at, pair) in signers.pairs.iter().enumerate().take(3) {
        assert_eq!(RUNTIME.pvfs_require_precheck(&mut chain.state()), Ok(vec![code.hash()]));
        let (session, validator) = (signers.session.index, ValidatorIndex::at(at));
        let statement = PvfCheckStatement { accept: true, code: code.hash(), session, validator };
        let vote =
            RUNTIME.pvf_check_transaction(&mut chain.state(), &statement, &pair.sign(&statement.payload()));
        chain.enact(vote.unwrap().unwrap());
    }
    assert_eq!(RUNTIME.pvfs_require_precheck(&mut chain.state()), Ok(Vec::new()));
    assert_eq!(RUNTIME.validation_code_by_hash(&mut chain.state(), code.hash()), Ok(Some(code)));
}
