//! Two-phase commit: PREPARE TRANSACTION, and what follows it.

use txscope_core::ErrorKind;
use txscope_core::driver::{BranchId, Damage, Failure, Finish, Resolution};

use super::codes::guarded_commit_failure;
use crate::failures::{cannot_prepare, explained, on_replica};

/// The question for [`check`].
pub const CHECK: &str = "SHOW max_prepared_transactions";

/// Fails if the server keeps no prepared transactions.
pub fn check(max_prepared: &str) -> Result<(), Failure> {
    let remedy = "`max_prepared_transactions` is 0; set it to `max_connections`, and restart the \
                  server";
    if max_prepared == "0" { Err(cannot_prepare(ErrorKind::Config, remedy)) } else { Ok(()) }
}

/// Gives `t` once the transaction has changed or locked a row. A write to a foreign table takes no
/// transaction id, and shows only in the locks, which are slow to read.
pub const HAS_WRITTEN: &str = "SELECT txid_current_if_assigned() IS NOT NULL \
    OR EXISTS (SELECT FROM pg_catalog.pg_foreign_table) AND EXISTS (SELECT FROM pg_catalog.pg_locks \
    WHERE pid = pg_backend_pid() AND mode = 'RowExclusiveLock')";

/// Two statements behind `last`. PREPARE alone answers `Ok` in an aborted transaction, and in none.
pub fn prepare(id: &BranchId, last: &[&str]) -> String {
    format!("{}; SAVEPOINT txscope_guard; PREPARE TRANSACTION '{id}'", last.join("; "))
}

/// Reads the failure of [`prepare`].
pub fn prepare_failure(failure: Failure) -> Failure {
    let failure = guarded_commit_failure(failure);
    let remedy = match failure.error().sqlstate() {
        Some("0A000") => {
            "Postgres cannot prepare this transaction; make this database the coordinator's home"
        }
        Some("53200" | "55000") => "raise `max_prepared_transactions`",
        _ => return failure,
    };
    explained(failure, ErrorKind::Unsupported, remedy)
}

/// It must be a query of its own.
pub fn finish(id: &BranchId, how: Resolution) -> String {
    match how {
        Resolution::Commit => format!("COMMIT PREPARED '{id}'"),
        Resolution::Rollback => format!("ROLLBACK PREPARED '{id}'"),
    }
}

/// Reads the answer to [`finish`].
pub fn finished(answer: Result<(), Failure>) -> Result<Finish, Failure> {
    let Err(failure) = answer else { return Ok(Finish::Done) };
    match failure.error().sqlstate() {
        Some("42704") => Ok(Finish::Missing),
        Some("55000") => Ok(Finish::Held),
        // A borrower may have left this session in another role.
        Some("42501") => Err(failure.at_least(Damage::Stale)),
        _ => Err(failure),
    }
}

/// The view covers the whole server, and a branch can be finished only from its own database.
pub const LIST: &str = "SELECT pg_is_in_recovery(); \
    SELECT gid FROM pg_catalog.pg_prepared_xacts WHERE database = current_database()";

/// Reads all values of the answer to [`LIST`].
pub fn listed(answer: &[String]) -> Result<Vec<BranchId>, Failure> {
    match answer {
        [is_standby, ids @ ..] if is_standby == "f" => {
            Ok(ids.iter().filter_map(|id| BranchId::parse(id)).collect())
        }
        _ => Err(on_replica()),
    }
}
