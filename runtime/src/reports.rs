//! Reports by fishermen and collators, who stake their bond on a complaint about a candidate.
//!
//! Every fork takes a report, so it reaches the one that survives. On a fork that includes the candidate it demands
//! further approvals, in proportion to the reporters' stake. Those checkers open a dispute if the report is true,
//! and with f + 1 votes against the candidate the case is closed at no cost. Otherwise the bonds are forfeited when
//! the report period ends. That is safe even if the checkers are slow: the forfeit is in a descendant of the block
//! that included the candidate, so it becomes final only if that block does.

use crate::{
    AccountId, Balance, HostConfiguration, OffenceKind,
    accounts::ACCOUNTS,
    configuration,
    disputes::{self, INCLUDED, Standing, Subject},
    screening::ensure,
    sessions::{self, SESSIONS},
    slashing::{self, Charge},
    staking,
    storage::{Map, Value},
};
use baton_primitives::{
    BlockNumber,
    parachain::{CandidateHash, CandidateReport, Complaint},
    runtime::Result,
    state::State,
};
use parity_scale_codec::{Decode, Encode};

/// Bounds the checking that one bond can buy before it is lost.
pub(crate) const MAX_OPEN_PER_REPORTER: usize = 16;

const CASES: Map<Subject, Case> = Map::new("reports/cases/");
/// By the block that settles them. A case that was closed or put off since is passed over.
const DUE: Map<BlockNumber, Vec<Subject>> = Map::new("reports/due/");
const OPEN_BY_REPORTER: Map<AccountId, u32> = Map::new("reports/open/");
/// The further approvals of each case whose candidate this chain includes.
const DEMANDS: Value<Vec<(Subject, u32)>> = Value::new("reports/demands");

/// A report that is not settled yet.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct OpenReport {
    pub reporter: AccountId,
    pub complaint: Complaint,
    /// The reporter's bond when it reported.
    pub stake: Balance,
}

/// The reports on one candidate. Each adds an approval, so there are at most `max_extra_approvals`.
#[derive(Default, Encode, Decode)]
struct Case {
    reports: Vec<OpenReport>,
    due_at: BlockNumber,
}

impl Case {
    fn extra_approvals(&self, config: &HostConfiguration) -> u32 {
        let stake: u128 = self.reports.iter().map(|report| u128::from(report.stake)).sum();
        (stake / u128::from(config.stake_per_extra_approval)).min(config.max_extra_approvals.into()) as u32
    }
}

pub(crate) fn open(state: &dyn State, subject: &Subject) -> Result<Vec<OpenReport>> {
    Ok(CASES.or_default(state, subject)?.reports)
}

pub(crate) fn demands(state: &dyn State) -> Result<Vec<(CandidateHash, u32)>> {
    Ok(DEMANDS.or_default(state)?.into_iter().map(|(subject, extra)| (subject.candidate, extra)).collect())
}

pub(crate) fn has_open(state: &dyn State, who: &AccountId) -> Result<bool> {
    OPEN_BY_REPORTER.contains(state, who)
}

/// Whether this chain has the report, or a dispute that makes it needless.
pub(crate) fn is_needless(state: &dyn State, who: &AccountId, report: &CandidateReport) -> Result<bool> {
    let subject = Subject::new(report.session, report.candidate);
    Ok(matches!(disputes::standing(state, &subject)?, Standing::Cleared | Standing::Condemned)
        || open(state, &subject)?.iter().any(|open| open.reporter == *who))
}

pub(crate) fn file(
    state: &mut dyn State,
    who: &AccountId,
    report: &CandidateReport,
    now: BlockNumber,
) -> Result<()> {
    let config = configuration::ACTIVE.load(state)?;
    let CandidateReport { session, candidate, complaint } = *report;
    let subject = Subject::new(session, candidate);
    ensure!(config.max_extra_approvals > 0, "this chain takes no reports: max_extra_approvals is 0");
    let (stake, least) = (ACCOUNTS.or_default(state, who)?.bonded, config.stake_per_extra_approval);
    ensure!(stake >= least, "a report needs {least} bonded, and the account has {stake}");
    let is_validator = staking::CANDIDATES.load(state)?.contains(who)
        || sessions::sitting(state)?.iter().any(|seat| seat.account == *who);
    ensure!(!is_validator, "a validator's stake cannot back a report; validators raise disputes");
    ensure!(SESSIONS.contains(state, &session)?, "session {session} cannot be disputed");
    if let Some(before_inclusion) = INCLUDED.get(state, &subject)? {
        let last = before_inclusion.saturating_add(1).saturating_add(config.report_window_blocks);
        ensure!(now <= last, "the candidate could be reported until block {last}");
    }
    ensure!(
        !is_needless(state, who, report)?,
        "the account has reported the candidate already, or a dispute has decided on it"
    );
    let open = OPEN_BY_REPORTER.or_default(state, who)?;
    ensure!(
        (open as usize) < MAX_OPEN_PER_REPORTER,
        "the account has {open} open reports, which is the limit"
    );
    let mut case = CASES.or_default(state, &subject)?;
    ensure!(
        case.extra_approvals(&config) < config.max_extra_approvals,
        "earlier reports demand {} further approvals, which is the limit",
        config.max_extra_approvals
    );
    case.reports.push(OpenReport { reporter: *who, complaint, stake });
    OPEN_BY_REPORTER.put(state, who, &(open + 1));
    renew(state, &config, subject, case, now)
}

/// Gives a case a full period from `now`, and makes its demand if this chain includes the candidate.
fn renew(
    state: &mut dyn State,
    config: &HostConfiguration,
    subject: Subject,
    mut case: Case,
    now: BlockNumber,
) -> Result<()> {
    let due_at = now.saturating_add(config.report_period_blocks);
    if std::mem::replace(&mut case.due_at, due_at) != due_at {
        DUE.update(state, &due_at, |due| due.push(subject))?;
    }
    CASES.put(state, &subject, &case);
    if !INCLUDED.contains(state, &subject)? {
        return Ok(());
    }
    DEMANDS.update(state, |demands| {
        demands.retain(|(other, _)| *other != subject);
        demands.push((subject, case.extra_approvals(config)));
    })
}

/// A report that came from another fork takes effect now.
pub(crate) fn note_included(state: &mut dyn State, subject: Subject, now: BlockNumber) -> Result<()> {
    let Some(case) = CASES.get(state, &subject)? else { return Ok(()) };
    let config = configuration::ACTIVE.load(state)?;
    renew(state, &config, subject, case, now)
}

/// Ends a case, if there is one, and frees its reporters.
pub(crate) fn close(state: &mut dyn State, subject: &Subject) -> Result<()> {
    let Some(case) = CASES.get(state, subject)? else { return Ok(()) };
    CASES.remove(state, subject);
    for OpenReport { reporter, .. } in &case.reports {
        match OPEN_BY_REPORTER.or_default(state, reporter)? {
            0 | 1 => OPEN_BY_REPORTER.remove(state, reporter),
            open => OPEN_BY_REPORTER.put(state, reporter, &(open - 1)),
        }
    }
    DEMANDS.update(state, |demands| demands.retain(|(other, _)| other != subject))
}

/// Settles the cases whose period ends with block `now`.
pub(crate) fn settle(state: &mut dyn State, now: BlockNumber) -> Result<()> {
    let Some(due) = DUE.get(state, &now)? else { return Ok(()) };
    DUE.remove(state, &now);
    let config = configuration::ACTIVE.load(state)?;
    for subject in due {
        let Some(case) = CASES.get(state, &subject)?.filter(|case| case.due_at == now) else { continue };
        let is_false = match disputes::standing(state, &subject)? {
            Standing::Open => {
                renew(state, &config, subject, case, now)?;
                continue;
            }
            Standing::Cleared => true,
            Standing::Condemned | Standing::TimedOut => false,
            // Nobody is bound to check the candidates of a fork that died, so silence proves nothing there.
            Standing::Undisputed => DEMANDS.or_default(state)?.iter().any(|(other, _)| *other == subject),
        };
        for report in case.reports.iter().filter(|_| is_false) {
            let (session, account) = (subject.session(), report.reporter);
            slashing::slash(state, Charge { session, account, offence: OffenceKind::FalseReport })?;
        }
        close(state, &subject)?;
    }
    Ok(())
}
