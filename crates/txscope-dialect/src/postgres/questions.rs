//! What drivers ask a server, and what its answers mean.

use txscope_core::driver::{Damage, Failure, Position};
use txscope_core::{Error, ErrorKind};

use super::lexer::Syntax;
use crate::failures::{client_error, left_open};

/// Whether it is a standby, whether it refuses writes, its default level, and the session's process.
pub const PROFILE: &str = "SELECT pg_is_in_recovery(), \
    current_setting('default_transaction_read_only'), \
    current_setting('default_transaction_isolation'), pg_backend_pid()";

/// Asked as a named statement, it is true behind a PgBouncer that keeps those for each client.
pub const KEEPS_STATEMENTS: &str = "SELECT EXISTS (SELECT FROM pg_prepared_statements \
    WHERE statement = current_query() AND starts_with(name, 'PGBOUNCER_'))";

/// How far a primary has written its log.
pub const WRITTEN: &str = "SELECT pg_current_wal_insert_lsn()";

/// How far a standby has applied its primary's log.
pub const REPLAYED: &str = "SELECT pg_last_wal_replay_lsn()";

/// Reads an LSN, such as `16/B374D848`.
pub fn position(lsn: &str) -> Result<Position, Failure> {
    let half = |text| u64::from_str_radix(text, 16).ok();
    let offset = lsn.split_once('/').and_then(|(high, low)| Some(half(high)? << 32 | half(low)?));
    let offset = offset.ok_or_else(|| client_error("the server has no LSN"))?;
    Ok(Position::from_iter([(0, offset)]))
}

/// How the session reads strings.
pub const SYNTAX: &str = "SHOW standard_conforming_strings";

/// Reads a value of `standard_conforming_strings`.
pub fn syntax(value: &[u8]) -> Syntax {
    if value == b"off" { Syntax::Escaping } else { Syntax::Standard }
}

/// Whether the session is outside a transaction, where its status cannot be seen.
pub const IS_IDLE: &str = "SELECT now() = statement_timestamp()";

/// Fails unless the answer to [`IS_IDLE`] says so.
pub fn check_idle(answer: Result<[String; 1], Failure>) -> Result<(), Failure> {
    match answer {
        Ok([is_idle]) if is_idle == "t" => Ok(()),
        Err(failure) if failure.error().sqlstate() != Some(super::codes::sqlstate::ABORTED) => {
            Err(failure)
        }
        _ => Err(left_open()),
    }
}

/// The standbys for which a commit waits.
pub const STANDBYS: &str = "SHOW synchronous_standby_names";

/// Judges a statement that committed although it was cancelled, where the server's warnings cannot
/// be seen. The cancel may have ended its wait for one of [`STANDBYS`].
pub fn check_replicated(answer: Result<[String; 1], Failure>) -> Result<(), Failure> {
    if answer.is_ok_and(|[standbys]| standbys.is_empty()) {
        return Ok(());
    }
    let message =
        "it was cancelled as it committed, and may not have reached a synchronous standby";
    Err(Failure::new(Error::new(ErrorKind::CommitUnknown, message), Damage::Connection))
}
