//! A request that ends or prepares a transaction.

use txscope_core::driver::{Damage, Failure};

use super::answer::Answer;
use super::codes::commit_failure;

/// Statements that travel as one query, which the server gives up at the first error.
#[derive(Debug)]
pub struct Ending {
    /// All of them.
    pub sql: String,
    /// How many must run. The last of those is the one that ends the transaction.
    vital: usize,
    keeps_work: bool,
}

impl Ending {
    pub(super) fn keeping(vital: &[&str], rest: &str) -> Self {
        Self { sql: vital.join("; ") + rest, vital: vital.len(), keeps_work: true }
    }

    pub(super) fn undoing(vital: &[&str], rest: &str) -> Self {
        Self { keeps_work: false, ..Self::keeping(vital, rest) }
    }

    /// Fails unless the transaction has ended. A later statement's failure is left in `answer`.
    pub fn check(&self, answer: &mut Answer) -> Result<(), Failure> {
        let is_short = answer.completed < self.vital;
        let Some(failure) = answer.failure.take_if(|_| is_short) else { return Ok(()) };
        Err(match self.keeps_work {
            false => failure,
            true if answer.completed + 1 < self.vital => failure.at_least(Damage::Transaction),
            true => commit_failure(failure),
        })
    }
}
