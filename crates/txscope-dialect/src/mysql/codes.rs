//! What the server's errors mean.

use std::time::Duration;

use txscope_core::driver::{Damage, Failure};
use txscope_core::{BoxError, Error, ErrorKind, Violation};

use crate::meaning::{Meaning, Writes};

const PACKET_TOO_LARGE: u16 = 1153;

/// Classifies an error that the server sent. [`Damage::Statement`] is only the least that
/// happened: ask the server.
pub fn server_error(
    sqlstate: &str,
    code: u16,
    message: &str,
    writes: Writes,
    source: impl Into<BoxError>,
) -> Failure {
    let text = format!("{message} (error {code}, SQLSTATE {sqlstate})");
    let meaning = meaning(code, sqlstate, message, writes);
    let complete = |error: Error| {
        let error =
            constraint(meaning, message).iter().fold(error, |it, name| it.with_constraint(name));
        error.with_sqlstate(sqlstate).with_vendor_code(code.into()).with_source(source)
    };
    meaning.failure(&text, Damage::Statement, complete)
}

/// Only the message names a broken constraint, and in another language than English none is found.
fn constraint(meaning: Meaning, message: &str) -> Option<String> {
    let between = |start, end| Some(message.split_once(start)?.1.rsplit_once(end)?.0);
    let unquoted = |name: &str| name.replace("``", "`");
    match meaning {
        // The duplicate value comes first, and may say anything. MySQL puts the table before the key.
        Meaning::Violation(Violation::Unique) => {
            let key = message.rsplit_once(" for key '")?.1.strip_suffix('\'')?;
            Some(key.split_once('.').map_or(key, |(_, name)| name).to_owned())
        }
        Meaning::Violation(Violation::ForeignKey) => {
            between("CONSTRAINT `", "` FOREIGN KEY").map(unquoted)
        }
        Meaning::Violation(Violation::Check) => between("CONSTRAINT `", "` failed for")
            .map(unquoted)
            .or_else(|| between("Check constraint '", "' is violated").map(str::to_owned)),
        _ => None,
    }
}

/// Reads the failure of a COMMIT. An error can come from after the point of no return, such as from
/// the binary log or the cluster, so unless the server surely refused, the outcome is unknown.
pub(super) fn commit_failure(failure: Failure) -> Failure {
    let is_refusal = failure.error().kind() == ErrorKind::Conflict
        || failure.error().violation().is_some()
        || failure.damage() == Damage::Stale;
    failure.at_least(if is_refusal { Damage::Transaction } else { Damage::Connection })
}

/// What to do about a statement that the server has refused without running it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remedy {
    /// Close prepared statements, since the server has no room for another.
    MakeRoom,
    /// Prepare it anew.
    Prepare,
    /// Send it as text, since it is of a kind that cannot be prepared.
    SendAsText,
}

impl Remedy {
    /// How long to wait, each time, for the server to free what other sessions have closed.
    pub const PAUSES: [Duration; 4] = [millis(5), millis(20), millis(100), millis(500)];

    /// The remedy for the error with this number.
    pub fn of(code: u16) -> Option<Self> {
        match code {
            1461 => Some(Self::MakeRoom),
            1243 | 1615 => Some(Self::Prepare),
            1295 => Some(Self::SendAsText),
            _ => None,
        }
    }
}

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub(super) fn has_code(failure: &Failure, codes: &[i64]) -> bool {
    failure.error().vendor_code().is_some_and(|code| codes.contains(&code))
}

/// Whether the server rolls back the whole transaction for it, at least with some settings: a
/// conflict, a lock wait timeout, or a full lock table.
pub(super) fn may_roll_back(failure: &Failure) -> bool {
    failure.error().kind() == ErrorKind::Conflict || has_code(failure, &[1205, 1206])
}

/// Whether a savepoint has gone, as it does with its transaction.
pub fn is_lost_savepoint(failure: &Failure) -> bool {
    has_code(failure, &[1305])
}

/// Whether SET TRANSACTION was refused because one is open.
pub(super) fn is_inside_transaction(failure: &Failure) -> bool {
    has_code(failure, &[1568])
}

/// Whether the server hung up on a request that was too long to read.
pub(super) fn is_unread(failure: &Failure) -> bool {
    has_code(failure, &[PACKET_TOO_LARGE.into()])
}

/// An error that seemed to end the session, which has answered since.
pub(super) fn survived(failure: Failure) -> Failure {
    let error = Error::from(failure);
    let plain = Error::new(ErrorKind::Database, error.to_string());
    let plain = error.sqlstate().into_iter().fold(plain, Error::with_sqlstate);
    let plain = error.vendor_code().into_iter().fold(plain, Error::with_vendor_code);
    Failure::new(plain.with_source(error), Damage::Statement)
}

/// The failure of a statement that is longer than the server's `limit`.
pub fn oversized(limit: usize) -> Failure {
    let message = format!(
        "the statement did not run: it is longer than the server's max_allowed_packet of {limit} \
         bytes; send less at a time, or raise that"
    );
    let error = Error::new(ErrorKind::Database, message).with_vendor_code(PACKET_TOO_LARGE.into());
    Failure::new(error, Damage::Statement)
}

/// The failure of a transaction that the server rolled back without an error that we saw.
pub fn unseen_conflict() -> Failure {
    let message = "the server rolled the transaction back, as it does after a deadlock, in code \
                   that did not report the error; the transaction may be retried";
    Failure::new(Error::new(ErrorKind::Conflict, message), Damage::Transaction)
}

fn meaning(code: u16, sqlstate: &str, message: &str, writes: Writes) -> Meaning {
    match code {
        // A deadlock or a failed Galera certification; a row changed since the snapshot.
        1213 | 1020 => Meaning::Conflict,
        // An XA branch that was rolled back for a deadlock.
        1614 => Meaning::Conflict,
        // Group Replication: a failed certification, and a rollback for another node's write. With
        // any other cause than 149, an error during COMMIT says nothing of the outcome.
        3101 => Meaning::Conflict,
        1180 if message.starts_with("Got error 149 - ") => Meaning::Conflict,
        // TiDB's write conflicts and schema changes.
        8002 | 8005 | 8022 | 8028 | 9007 => Meaning::Conflict,
        // 1290 names the option that forbids the statement, which need not be this one.
        1290 if writes == Writes::Expected && message.contains("read-only") => Meaning::WrongServer,
        // The server is read-only, or only InnoDB is.
        1836 | 1874 if writes == Writes::Expected => Meaning::WrongServer,
        // A Galera node that is not ready.
        1047 => Meaning::WrongServer,
        1062 | 1022 | 1169 | 1586 => Meaning::Violation(Violation::Unique),
        1216 | 1217 | 1451 | 1452 => Meaning::Violation(Violation::ForeignKey),
        1048 | 1364 => Meaning::Violation(Violation::NotNull),
        3819 => Meaning::Violation(Violation::Check),
        // From 4000 on, MySQL and MariaDB give the same numbers to different errors.
        4025 if sqlstate == "23000" || message.contains("CONSTRAINT") => {
            Meaning::Violation(Violation::Check)
        }
        // Closed for being idle, or killed.
        4031 if message.contains("wait_timeout") => Meaning::Fatal,
        1927 | 3169 => Meaning::Fatal,
        // It has the SQLSTATE of a lost connection, but the request was never read.
        PACKET_TOO_LARGE => Meaning::Other,
        // A lock wait timeout loses only the statement by default, whatever its SQLSTATE.
        1205 => Meaning::Other,
        _ if sqlstate == "40001" => Meaning::Conflict,
        // 1644 is SIGNAL's.
        _ if sqlstate.starts_with("08") && code != 1644 => Meaning::Fatal,
        _ => Meaning::Other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mysql(code: u16, writes: Writes) -> Failure {
        server_error("HY000", code, "read-only", writes, "")
    }

    #[test]
    fn a_refused_write_loses_the_connection_only_on_a_server_that_should_take_it() {
        for code in [1290, 1836] {
            assert_eq!(mysql(code, Writes::Expected).damage(), Damage::Stale);
            assert_eq!(mysql(code, Writes::Refused).damage(), Damage::Statement);
        }
    }

    #[test]
    fn an_error_during_commit_is_a_conflict_only_where_its_cause_is_a_deadlock() {
        for (cause, damage) in [
            ("149 - 'Lock deadlock; Retry transaction'", Damage::Transaction),
            ("1490 - 'Unknown error'", Damage::Connection),
            ("5 - 'Input/output error'", Damage::Connection),
        ] {
            let message = format!("Got error {cause} during COMMIT");
            let failure = server_error("HY000", 1180, &message, Writes::Expected, "");
            assert_eq!(commit_failure(failure).damage(), damage, "{cause}");
        }
    }

    #[test]
    fn an_error_at_commit_on_mysql_is_in_doubt_unless_it_is_a_known_refusal() {
        let at_commit = |code| commit_failure(mysql(code, Writes::Refused));
        for code in [1213, 3101, 8002, 8005, 8022, 8028, 9007] {
            let failure = at_commit(code);
            let told = (failure.error().kind(), failure.damage());
            assert_eq!(told, (ErrorKind::Conflict, Damage::Transaction), "{code}");
        }
        for code in [1105, 1180, 1317, 3100] {
            assert_eq!(at_commit(code).damage(), Damage::Connection, "{code}");
        }
    }
}
