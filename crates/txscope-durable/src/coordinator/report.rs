//! What recovery has found, for its caller, the logs and the metrics.

use std::time::Duration;

#[cfg(feature = "metrics")]
use metrics::{counter, gauge};
use txscope_core::Error;
use txscope_core::driver::BranchId;

use super::members::Member;
use crate::ids::AttemptId;

/// What one run of [`Coordinator::recover`](crate::Coordinator::recover) has done and found.
///
/// ```
/// # async fn example(shop: &txscope_durable::Coordinator) -> Result<(), txscope_core::Error> {
/// for branch in shop.recover().await?.in_doubt {
///     println!("{} has waited on {} for {:?}: {}", branch.id, branch.member, branch.age, branch.reason);
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Recovery {
    /// How many branches it has committed.
    pub committed: usize,
    /// How many it has rolled back.
    pub rolled_back: usize,
    /// Branches that are still prepared, and hold their locks. A later run will finish them.
    pub in_doubt: Vec<Unsettled>,
    /// Branches that did not follow their decision. They are reported until a person repairs them.
    pub mixed: Vec<Unsettled>,
    /// Why a database could not be asked. What it has in doubt may be missing from this report.
    pub errors: Vec<Error>,
    /// How many old decisions it has deleted.
    pub cleaned: usize,
}

/// A branch that needs attention.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Unsettled {
    /// Its name on its server.
    pub id: BranchId,
    /// The member that it is on.
    pub member: String,
    /// The time since its transaction began.
    pub age: Duration,
    /// What is wrong.
    pub reason: Error,
}

impl Unsettled {
    pub(super) fn new(member: &Member, attempt: AttemptId, id: BranchId, reason: Error) -> Self {
        Self { id, member: member.name.clone(), age: attempt.age(), reason }
    }
}

impl Recovery {
    /// Whether every database has answered, and nothing is in doubt or mixed.
    pub fn is_settled(&self) -> bool {
        self.in_doubt.is_empty() && self.mixed.is_empty() && self.errors.is_empty()
    }

    /// The age of the oldest branch in doubt.
    pub fn oldest(&self) -> Option<Duration> {
        self.in_doubt.iter().map(|branch| branch.age).max()
    }

    pub(super) fn note_error(&mut self, member: &Member, cause: impl Into<Error>) {
        let cause = cause.into();
        let message = format!("recovery could not ask `{}`", member.name);
        self.errors.push(Error::new(cause.kind(), message).caused_by(cause));
    }

    pub(super) fn publish_branches(&self, source: &str) {
        let Self { committed, rolled_back, .. } = self;
        if committed + rolled_back > 0 {
            tracing::info!(target: "txscope", source, committed, rolled_back, "recovery has finished branches");
        }
        if let Some(Unsettled { id, member, age, reason }) =
            self.in_doubt.iter().max_by_key(|it| it.age)
        {
            let count = self.in_doubt.len();
            tracing::warn!(target: "txscope", source, count, oldest = ?age, member, branch = %id, %reason, "branches are in doubt");
        }
        warn_of(source, &self.errors);
        #[cfg(feature = "metrics")]
        {
            let (source, oldest) = (source.to_owned(), self.oldest().unwrap_or_default());
            gauge!("txscope_branches_in_doubt", "source" => source.clone())
                .set(self.in_doubt.len() as f64);
            gauge!("txscope_branches_in_doubt_oldest_seconds", "source" => source.clone())
                .set(oldest);
            for (outcome, count) in [("committed", committed), ("rolled_back", rolled_back)] {
                counter!("txscope_branches_recovered_total", "source" => source.clone(), "outcome" => outcome).increment(*count as u64);
            }
        }
    }

    /// The first `earlier` errors have been published.
    pub(super) fn publish_audit(&self, source: &str, earlier: usize) {
        for Unsettled { id, member, age, reason } in &self.mixed {
            tracing::error!(target: "txscope", source, member, branch = %id, ?age, %reason, "a transaction has a mixed outcome");
        }
        warn_of(source, self.errors.get(earlier..).unwrap_or_default());
        #[cfg(feature = "metrics")]
        {
            gauge!("txscope_recovery_errors", "source" => source.to_owned())
                .set(self.errors.len() as f64);
            // A run that was cut short has not shown that there are none.
            if self.errors.is_empty() || !self.mixed.is_empty() {
                gauge!("txscope_branches_mixed", "source" => source.to_owned())
                    .set(self.mixed.len() as f64);
            }
        }
    }
}

fn warn_of(source: &str, errors: &[Error]) {
    for error in errors {
        tracing::warn!(target: "txscope", source, %error, "recovery is incomplete");
    }
}
