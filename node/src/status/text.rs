//! A status as an operator reads it.

use super::{Signing, Status, Wait};
use std::fmt;

/// The JSON has them all.
const MAX_NAMED_VOTERS: usize = 8;

impl fmt::Display for Wait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Approval { number, block, candidates } => {
                write!(f, "the approval of block #{number} ({block})")?;
                for it in candidates {
                    let (candidate, para, approvals, needed) =
                        (&it.candidate, it.para, it.approvals, it.needed);
                    write!(
                        f,
                        "; candidate {candidate} of para {para} has {approvals} of {needed} approvals"
                    )?;
                    if !it.silent_checkers.is_empty() {
                        write!(f, ", and checkers {:?} are silent", it.silent_checkers)?;
                    }
                }
                Ok(())
            }
            Self::Dispute { number, block, candidates } => {
                write!(f, "a dispute in block #{number} ({block}), which includes {}", candidates.join(", "))
            }
            Self::Votes { set, round, step, voters } => {
                let (named, others) = voters.split_at(voters.len().min(MAX_NAMED_VOTERS));
                write!(f, "{step}s in round {round} of set {set} from {}", named.join(", "))?;
                if others.is_empty() { Ok(()) } else { write!(f, " and {} more", others.len()) }
            }
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.name.escape_debug();
        writeln!(f, "{name}: best #{}, finalized #{}, {} peers", self.best, self.finalized, self.peers)?;
        writeln!(f, "Clock offset: {:+.2} s", self.clock_offset_seconds)?;
        if self.validator {
            let signing = match self.signing {
                Signing::Listening => "not yet",
                Signing::Allowed => "yes",
                Signing::Halted(_) => "stopped",
            };
            writeln!(
                f,
                "Keys: {}\nSigning: {signing}\n\n{:<10} {:>8} {:>8}",
                self.seat.verdict(),
                "Duty",
                "Due",
                "Done"
            )?;
            for count in &self.duties {
                writeln!(f, "{:<10} {:>8} {:>8}", count.duty, count.due, count.done)?;
            }
        }
        writeln!(f, "\n{}", if self.problems.is_empty() { "All is well." } else { "Problems:" })?;
        self.problems.iter().try_for_each(|problem| writeln!(f, "- {problem}"))
    }
}
