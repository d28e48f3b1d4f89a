//! Compares the keys that we hold with those that the chain has in office.

use super::Seat;
use baton_messages::{PeerInfo, Voters};
use baton_primitives::{
    ValidatorIndex,
    crypto::{KeyType, Keystore, sr25519::Public},
    parachain::Session,
};

/// `authors` is empty where blocks are not authored by key.
pub(super) fn compare(keystore: &Keystore, session: &Session, voters: &Voters, authors: &[Public]) -> Seat {
    let position = |role, keys: &[Public]| keystore.find(role, keys).map(|(position, _)| position);
    let holds = |role, keys: &[Public]| (!keys.is_empty()).then(|| position(role, keys).is_some());
    let info = &session.info;
    // Where there are more authorities than parachain validators, the others have no use for these two keys.
    let is_spare =
        position(KeyType::DISCOVERY, &info.discovery_keys).is_some_and(|at| at >= info.validators.len());
    let is_voter = voters.set.voters().iter().any(|(key, _)| keystore.grandpa(key).is_some());
    let roles = [
        (KeyType::GRANDPA, Some(is_voter)),
        (KeyType::BABE, holds(KeyType::BABE, authors)),
        (KeyType::PARA, holds(KeyType::PARA, &info.validators).filter(|_| !is_spare)),
        (KeyType::ASSIGNMENT, holds(KeyType::ASSIGNMENT, &info.assignment_keys).filter(|_| !is_spare)),
        (KeyType::DISCOVERY, holds(KeyType::DISCOVERY, &info.discovery_keys)),
    ];
    let with =
        |held| roles.iter().filter(|(_, it)| *it == Some(held)).map(|(role, _)| role.to_string()).collect();
    Seat {
        session: session.index.0,
        index: position(KeyType::PARA, &info.validators).map(|at| ValidatorIndex::at(at).0),
        matching: with(true),
        missing: with(false),
    }
}

pub(super) fn unreachable_group_members(
    session: &Session,
    us: ValidatorIndex,
    peers: &[PeerInfo],
) -> Vec<u32> {
    let members = session.group_of(us).map_or(&[][..], |group| session.group(group));
    let is_connected = |member| {
        session.discovery_key(member).is_some_and(|key| peers.iter().any(|peer| peer.authority == Some(key)))
    };
    members.iter().filter(|member| **member != us && !is_connected(**member)).map(|member| member.0).collect()
}

impl Seat {
    pub(super) fn is_complete(&self) -> bool {
        self.missing.is_empty() && !self.matching.is_empty()
    }

    pub(super) fn verdict(&self) -> String {
        let session = self.session;
        if self.is_complete() {
            format!("our keys match the chain's in session {session}")
        } else if self.matching.is_empty() {
            format!(
                "none of our keys is in the active set of session {session}; compare `baton key list` with the keys on chain"
            )
        } else {
            format!(
                "the active set of session {session} has no {} key that we hold",
                self.missing.join(" or ")
            )
        }
    }
}
