//! Reports of equivocation. The rosters of past sessions are kept, so a report needs no proof of key ownership.

use crate::{
    OffenceKind, Rules,
    authorship::{AUTHORING, EPOCH},
    finality,
    screening::{ensure, rejected},
    sessions::{self, QUEUED, ROSTERS, Seat},
    slashing::{self, Charge},
    storage::Map,
};
use baton_primitives::{
    SessionIndex, Slot,
    authoring::Authoring,
    crypto::{ed25519, sr25519},
    grandpa::SetId,
    runtime::{Offence, Result},
    state::State,
};
use parity_scale_codec::Encode;

/// The session that a proof is charged to can move on: a slot may lie ahead, and a voter set may last. So these
/// are remembered by what the proof itself says.
const REPORTED: Map<Incident, ()> = Map::new("offences/reported/");

#[derive(Encode)]
enum Incident {
    Slot(sr25519::Public, Slot),
    VoterSet(ed25519::Public, SetId),
}

fn roster(state: &dyn State, session: Option<SessionIndex>) -> Result<(SessionIndex, Vec<Seat>)> {
    let seats = session.map(|session| ROSTERS.get(state, &session)).transpose()?.flatten();
    session
        .zip(seats)
        .ok_or_else(|| rejected!("the offence is not from a session that can still be punished"))
}

/// Checks a report and punishes the offender.
pub(crate) fn report(state: &mut dyn State, offence: &Offence) -> Result<Charge> {
    let (session, seat, kind, incident) = match offence {
        Offence::Babe(proof) => {
            let is_by_seat = Rules::load(state)?.charges_authors_by_their_seat();
            ensure!(
                !is_by_seat || proof.slot < EPOCH.load(state)?.end_slot(),
                "the offence is from a session that has not begun"
            );
            let (mut session, mut seats) = roster(state, sessions::at_slot(state, proof.slot)?)?;
            // The first rules charge a slot that lies ahead to the present session.
            if !is_by_seat && session == sessions::CURRENT.load(state)? {
                seats.extend(QUEUED.load(state)?);
            }
            let is_offender = |seat: &Seat| seat.keys.babe == proof.offender;
            // Under Aura, the block that begins a session is by an author of the one before.
            if !seats.iter().any(is_offender) && AUTHORING.load(state)? == Authoring::Aura && is_by_seat {
                (session, seats) = roster(state, session.0.checked_sub(1).map(SessionIndex))?;
            }
            let seat = seats.into_iter().find(is_offender);
            (session, seat, OffenceKind::BabeEquivocation, Some(Incident::Slot(proof.offender, proof.slot)))
        }
        Offence::Grandpa(proof) => {
            let (session, seats) = roster(state, finality::session_of(state, proof.set)?)?;
            let seat = seats.into_iter().find(|seat| seat.keys.grandpa == proof.offender);
            (
                session,
                seat,
                OffenceKind::GrandpaEquivocation,
                Some(Incident::VoterSet(proof.offender, proof.set)),
            )
        }
        Offence::Backing(proof) => {
            let (session, seats) = roster(state, Some(proof.context.session))?;
            (session, seats.get(proof.validator.get()).copied(), OffenceKind::DoubleSeconding, None)
        }
        _ => return Err(rejected!("this runtime does not punish that kind of offence")),
    };
    let seat = seat.ok_or_else(|| rejected!("the offender is no validator of session {session}"))?;
    let charge = Charge { session, account: seat.account, offence: kind };
    let reported = incident.as_ref().map(|incident| REPORTED.contains(state, incident)).transpose()?;
    ensure!(
        reported != Some(true) && !slashing::is_punished(state, &charge)?,
        "the offence has already been punished"
    );
    let holds = match offence {
        Offence::Babe(proof) => proof.holds(),
        Offence::Grandpa(proof) => proof.holds(),
        Offence::Backing(proof) => proof.holds(&seat.keys.para),
        _ => false,
    };
    ensure!(holds, "the proof does not show two conflicting statements signed by the offender");

    if let Some(incident) = incident {
        REPORTED.put(state, &incident, &());
    }
    slashing::punish(state, charge)?;
    Ok(charge)
}
