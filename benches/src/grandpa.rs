use crate::{recode, seed, table::row};
use baton_grandpa_voter::{Ancestry, Round};
use baton_primitives::{
    BlockId, Hash, Header,
    crypto::ed25519::Pair,
    grandpa::{Justification, RoundNumber, SetId, Vote, VoteKind, VoterSet},
};
use finality_grandpa::{Chain, Message, validate_commit};
use sp_consensus_grandpa::{AuthorityId, GrandpaJustification, check_message_signature_with_buffer};
use sp_core::H256;
use std::{collections::BTreeMap, iter::successors, sync::Arc};

const VOTERS: usize = 1000;
/// The votes are spread over a chain of this many blocks.
const BLOCKS: u32 = 4;
const ROUND: RoundNumber = RoundNumber(9);
const SET: SetId = SetId(3);

type TheirJustification =
    GrandpaJustification<sp_runtime::generic::Header<u32, sp_runtime::traits::BlakeTwo256>>;

struct Parents(BTreeMap<Hash, Hash>);

impl Ancestry for Parents {
    fn parent(&self, block: BlockId) -> Option<Hash> {
        self.0.get(&block.hash).copied()
    }
}

impl Chain<H256, u32> for Parents {
    fn ancestry(&self, base: H256, block: H256) -> Result<Vec<H256>, finality_grandpa::Error> {
        let mut path = Vec::new();
        for ancestor in successors(self.0.get(&Hash(block.0)), |hash| self.0.get(*hash)) {
            if ancestor.0 == base.0 {
                return Ok(path);
            }
            path.push(H256(ancestor.0));
        }
        Err(finality_grandpa::Error::NotDescendent)
    }
}

pub(crate) fn compare() {
    let child = |parent: &Header| Header {
        parent_hash: parent.hash(),
        number: parent.number + 1,
        ..Header::default()
    };
    let headers: Vec<_> =
        successors(Some(Header::default()), |it| Some(child(it))).take(BLOCKS as usize).collect();
    let id = |header: &Header| BlockId { hash: header.hash(), number: header.number };
    let chain = Parents(headers.iter().map(|header| (header.hash(), header.parent_hash)).collect());
    let pairs: Vec<_> = (0..VOTERS).map(|index| Pair::from_seed(&seed(index))).collect();
    // Half vote for the lowest block, which is then the highest with a supermajority.
    let target_of = |index: usize| id(&headers[index % 2 * (1 + index / 2 % (BLOCKS as usize - 1))]);
    let precommits = pairs.iter().enumerate().map(|(index, pair)| {
        Vote { kind: VoteKind::Precommit, target: target_of(index) }.sign(ROUND, SET, pair)
    });
    let ours = Justification {
        round: ROUND,
        target: id(&headers[0]),
        precommits: precommits.collect(),
        ancestry: headers[1..].to_vec(),
    };
    let theirs: TheirJustification = recode(&ours);
    let weights: Vec<_> = pairs.iter().map(|pair| (pair.public(), 1)).collect();
    let voters = Arc::new(VoterSet::new(&weights).unwrap());
    let their_voters =
        finality_grandpa::voter_set::VoterSet::new(recode::<Vec<(AuthorityId, u64)>>(&weights)).unwrap();
    let commit_is_valid = || validate_commit(&theirs.commit, &their_voters, &chain).unwrap().is_valid();

    row(
        "Verify a justification of 1,000 voters",
        "`sp-consensus-grandpa` 31",
        || ours.verify(SET, &voters) == Ok(()),
        || {
            let buffer = &mut Vec::new();
            assert!(theirs.commit.precommits.iter().all(|it| {
                let message = Message::Precommit(it.precommit.clone());
                check_message_signature_with_buffer(&message, &it.id, &it.signature, ROUND.0, SET.0, buffer)
                    .is_valid()
            }));
            commit_is_valid()
        },
    );

    // The peer's round takes votes from outside only through `validate_commit`. Both sides find the votes' GHOST.
    row(
        "Import 1,000 votes into a round, signatures aside",
        "`finality-grandpa` 0.16",
        || {
            let mut round = Round::new(voters.clone(), ours.target);
            let states = ours.precommits.iter().map(|vote| {
                round.import(VoteKind::Prevote, *vote, &chain);
                round.state()
            });
            states.fold(None, |_, state| std::hint::black_box(state).ghost) == Some(ours.target)
        },
        commit_is_valid,
    );
}
