use super::*;
use baton_messages::wire::ChainStatus;
use baton_primitives::Hash;
use rand::SeedableRng;
use rand_chacha::ChaCha20Rng;

const SLOT: Duration = Duration::from_secs(6);
const STEPS_PER_SLOT: u32 = 24;
const FAULTY: u8 = 40;
const REAL: BlockId = BlockId { hash: Hash([255; 32]), number: 1 };

fn is_faulty(peer: &PeerId) -> bool {
    peer.0[0] < FAULTY
}

/// The faulty voters keep all their wishes alive. As peers they claim whichever block is next, and never answer.
#[test]
fn silent_authorities_that_claim_each_voted_block_do_not_keep_it_from_being_asked_of_others() {
    let ids: Vec<_> = (0..=3 * FAULTY).map(|id| Public([id; 32])).collect();
    let faulty = &ids[..FAULTY.into()];
    let connected = ids.iter().map(|id| (*id, Default::default())).collect();
    let mut peers = Peers { connected, authorities: ids.iter().copied().collect(), ..Peers::default() };
    let (mut wishes, mut rng) = (Wishes::new(SLOT), ChaCha20Rng::seed_from_u64(0));
    let (mut silent, mut honest_asked) = (VecDeque::new(), 0);
    for step in 0..400 * STEPS_PER_SLOT {
        let now = SLOT / STEPS_PER_SLOT * step;
        if step.is_multiple_of(STEPS_PER_SLOT) {
            for voter in faulty {
                for number in (1..).take(WISHES_PER_VOTER) {
                    wishes.add(Wisher::Voter(*voter), BlockId { hash: Hash(voter.0), number }, *voter, now);
                }
            }
            wishes.add(Wisher::Justification, REAL, faulty[0], now);
        }
        if let Some((peer, _)) = silent.pop_front_if(|(_, times_out)| *times_out <= now) {
            wishes.finish(&peer);
        }
        loop {
            let (&best, _) = wishes.searches.iter().min_by_key(|(_, search)| search.due).unwrap();
            for (_, peer) in peers.connected.iter_mut().filter(|(id, _)| is_faulty(id)) {
                peer.status = Some(ChainStatus { best, ..ChainStatus::default() });
            }
            let Some((peer, voted)) = wishes.start(&peers, now, |_| true, &mut rng) else { break };
            if is_faulty(&peer) {
                silent.push_back((peer, now + SLOT * 4));
            } else {
                honest_asked += u32::from(voted.block == REAL);
                wishes.finish(&peer);
            }
        }
    }
    assert!(honest_asked >= 4, "honest peers were asked for the real block {honest_asked} times");
}
