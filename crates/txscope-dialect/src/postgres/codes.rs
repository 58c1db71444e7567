//! What the server's errors mean.

use txscope_core::driver::{Damage, Failure};
use txscope_core::{BoxError, Error, ErrorKind, Violation};

use crate::failures::transaction_ended;
use crate::meaning::{Meaning, Writes};

/// The codes that drivers look for.
pub mod sqlstate {
    /// There is no transaction.
    pub const NO_TRANSACTION: &str = "25P01";
    /// The transaction is aborted.
    pub const ABORTED: &str = "25P02";
    /// There is no such savepoint.
    pub const NO_SUCH_SAVEPOINT: &str = "3B001";
    /// There is no such prepared statement.
    pub const NO_SUCH_STATEMENT: &str = "26000";
    /// A prepared statement has that name already.
    pub const DUPLICATE_STATEMENT: &str = "42P05";
    /// A cancel request or the server's own time limit has stopped the statement.
    pub const CANCELLED: &str = "57014";
    /// What became of the transaction is not known.
    pub const UNRESOLVED: &str = "08007";
}

/// Whether the session outlives an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    /// It does.
    Error,
    /// The server hangs up.
    Fatal,
}

impl Severity {
    /// Reads a severity that is not translated.
    pub fn of(name: &str) -> Self {
        if matches!(name, "FATAL" | "PANIC") { Self::Fatal } else { Self::Error }
    }
}

/// An error that the server sent.
#[derive(Clone, Copy, Debug)]
pub struct Report<'a> {
    /// Whether the session is over. The code does not say: a function can raise any, and a foreign
    /// table passes on those of its own connection.
    pub severity: Severity,
    /// Its code.
    pub sqlstate: &'a str,
    /// Its primary message.
    pub message: &'a str,
    /// The constraint that it names.
    pub constraint: Option<&'a str>,
}

impl Report<'_> {
    /// Classifies it.
    pub fn failure(self, writes: Writes, source: impl Into<BoxError>) -> Failure {
        let Self { severity, sqlstate, message, constraint } = self;
        let message = format!("{message} (SQLSTATE {sqlstate})");
        let complete = |error: Error| {
            let error = constraint.into_iter().fold(error, Error::with_constraint);
            error.with_sqlstate(sqlstate).with_source(source)
        };
        let failure = self.meaning(writes).failure(&message, Damage::Savepoint, complete);
        match (severity, sqlstate) {
            (Severity::Error, _) => failure,
            // These end only a session that waits for its client, so the call never ran.
            (Severity::Fatal, "25P03" | "57P05") => Failure::new(failure.into(), Damage::Stale),
            (Severity::Fatal, _) => failure.at_least(Damage::Connection),
        }
    }

    fn meaning(self, writes: Writes) -> Meaning {
        match self.sqlstate {
            "40001" | "40P01" => Meaning::Conflict,
            // CockroachDB's ambiguous result.
            "40003" | sqlstate::UNRESOLVED => Meaning::InDoubt,
            _ if self.severity == Severity::Fatal => Meaning::Fatal,
            "25006" if writes == Writes::Expected => Meaning::WrongServer,
            "23505" => Meaning::Violation(Violation::Unique),
            "23503" | "23001" => Meaning::Violation(Violation::ForeignKey),
            "23502" => Meaning::Violation(Violation::NotNull),
            "23514" => Meaning::Violation(Violation::Check),
            _ => Meaning::Other,
        }
    }
}

/// Whether only the socket can tell if the connection is lost: some poolers call it an ordinary
/// error when they lose their server.
pub fn may_be_loss(failure: &Failure) -> bool {
    let is_suspect = |code: &str| code.starts_with("08") || code.starts_with("57P");
    failure.damage() < Damage::Stale && failure.error().sqlstate().is_some_and(is_suspect)
}

/// The failure of a connection that has stopped answering after `failure`.
pub fn confirm_loss(failure: Failure) -> Failure {
    let lost = Error::new(ErrorKind::Connection, "the connection was lost");
    Failure::new(lost.caused_by(failure.into()), Damage::Connection)
}

/// Why the server will not bind a statement that it once prepared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outdated {
    /// What it names has changed.
    Changed,
    /// It has been deallocated.
    Gone,
}

impl Outdated {
    /// Reads the failure of a cached statement. While the statement runs, these codes can mean
    /// anything else.
    pub fn of(failure: &Failure) -> Option<Self> {
        match failure.error().sqlstate().filter(|_| failure.damage() <= Damage::Savepoint)? {
            sqlstate::NO_SUCH_STATEMENT => Some(Self::Gone),
            // Other columns, a type that is gone, and types that no longer go together.
            "0A000" | "XX000" | "42804" | "42846" | "42883" | "42704" => Some(Self::Changed),
            _ => None,
        }
    }
}

/// Reads the failure of a COMMIT. The server reports an ERROR only before the commit record is
/// written.
pub fn commit_failure(failure: Failure) -> Failure {
    failure.at_least(Damage::Transaction)
}

/// Commits where the command tag cannot be seen. COMMIT alone answers `Ok` in an aborted
/// transaction, and in none. SAVEPOINT does not. The statement `last` goes first.
pub fn guarded_commit(last: Option<&str>) -> String {
    format!(
        "{}SAVEPOINT txscope_guard; COMMIT",
        last.map(|it| format!("{it}; ")).unwrap_or_default()
    )
}

/// Reads the failure of [`guarded_commit`].
pub fn guarded_commit_failure(failure: Failure) -> Failure {
    match failure.error().sqlstate() {
        Some(sqlstate::ABORTED) => failure,
        Some(sqlstate::NO_TRANSACTION) => transaction_ended(),
        // A cancellation is also reported if it arrives just after the commit.
        Some(sqlstate::CANCELLED) => failure.at_least(Damage::Connection),
        _ => commit_failure(failure),
    }
}
