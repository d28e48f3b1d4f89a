//! Which peers are banned. Only malicious faults count, so a slow or unlucky peer never is.

use baton_messages::{PeerFault, PeerId, Severity};
use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

const FAULT_POINTS: u64 = 40;
const BAN_POINTS: u64 = 100;
/// One point is forgiven in this time.
const DECAY: Duration = Duration::from_secs(3);
pub(crate) const BAN: Duration = Duration::from_secs(120);
const MAX_PEERS: usize = 4096;
/// New identities cost nothing, so "once per peer and reason" alone would not bound the log.
const LOG_LINES_PER_MINUTE: u32 = 60;

#[derive(Default)]
struct Standing {
    /// When the last of its points is forgiven.
    clean_at: Duration,
    banned_until: Duration,
    logged: BTreeSet<&'static str>,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Judgement {
    /// This is the first time that the peer is reported for this reason.
    pub(crate) log: bool,
    /// A ban begins now.
    pub(crate) ban: bool,
}

#[derive(Default)]
pub(crate) struct Reputation {
    peers: BTreeMap<PeerId, Standing>,
    minute: u64,
    lines: u32,
}

impl Reputation {
    pub(crate) fn is_banned(&self, peer: PeerId, now: Duration) -> bool {
        self.peers.get(&peer).is_some_and(|standing| now < standing.banned_until)
    }

    pub(crate) fn report(&mut self, peer: PeerId, fault: PeerFault, now: Duration) -> Judgement {
        if self.peers.len() >= MAX_PEERS && !self.peers.contains_key(&peer) {
            self.forget_mildest();
        }
        if self.minute != now.as_secs() / 60 {
            (self.minute, self.lines) = (now.as_secs() / 60, 0);
        }
        let standing = self.peers.entry(peer).or_default();
        let log = self.lines < LOG_LINES_PER_MINUTE && standing.logged.insert(fault.reason);
        self.lines += u32::from(log);
        if fault.severity == Severity::Benign || now < standing.banned_until {
            return Judgement { log, ban: false };
        }
        standing.clean_at = standing.clean_at.max(now) + DECAY * FAULT_POINTS as u32;
        let ban = standing.clean_at >= now + DECAY * BAN_POINTS as u32;
        if ban {
            standing.banned_until = now + BAN;
        }
        Judgement { log, ban }
    }

    fn forget_mildest(&mut self) {
        if let Some((&peer, _)) = self.peers.iter().min_by_key(|(_, standing)| standing.clean_at) {
            self.peers.remove(&peer);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use baton_primitives::{Hash, crypto::ed25519::Public};

    const PEER: PeerId = Public([1; 32]);
    const FORGERY: PeerFault = PeerFault::malicious("forgery");

    #[test]
    fn benign_faults_never_ban_and_are_logged_once() {
        let mut reputation = Reputation::default();
        for count in 0..10_000 {
            let judgement = reputation.report(PEER, PeerFault::benign("late"), Duration::ZERO);
            assert_eq!(judgement, Judgement { log: count == 0, ban: false });
        }
    }

    #[test]
    fn three_faults_ban_for_a_while_unless_they_have_decayed() {
        let mut reputation = Reputation::default();
        assert!((0..10).all(|count| !reputation.report(PEER, FORGERY, BAN * count).ban));
        let now = BAN * 20;
        assert_eq!([(); 4].map(|()| reputation.report(PEER, FORGERY, now).ban), [false, false, true, false]);
        assert!(reputation.is_banned(PEER, now + BAN / 2));
        assert!(!reputation.is_banned(PEER, now + BAN));
    }

    #[test]
    fn fresh_identities_lift_no_ban_and_fill_neither_memory_nor_the_log() {
        let mut reputation = Reputation::default();
        assert!((0..3).any(|_| reputation.report(PEER, FORGERY, Duration::ZERO).ban));
        let strangers = (0..MAX_PEERS as u32 + 50).map(|number| Public(Hash::of_encoded(&number).0));
        let logged = strangers.filter(|peer| reputation.report(*peer, FORGERY, Duration::ZERO).log).count();
        assert_eq!((logged + 1, reputation.peers.len()), (LOG_LINES_PER_MINUTE as usize, MAX_PEERS));
        assert!(reputation.is_banned(PEER, Duration::ZERO));
    }
}
