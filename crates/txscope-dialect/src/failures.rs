//! Failures that every driver can meet.

use std::error::Error as StdError;

use txscope_core::driver::{Damage, Failure};
use txscope_core::{BoxError, Error, ErrorKind};

/// The failure of a connection that broke.
pub fn connection_lost(source: impl Into<BoxError>) -> Failure {
    let source = source.into();
    let message = format!("the connection was lost: {}", with_causes(&*source));
    Failure::new(Error::new(ErrorKind::Connection, message).with_source(source), Damage::Connection)
}

/// The failure of a statement that the client library refused to send, such as for a parameter.
pub fn client_error(source: impl Into<BoxError>) -> Failure {
    let source = source.into();
    let error = Error::new(ErrorKind::Database, with_causes(&*source)).with_source(source);
    Failure::new(error, Damage::Statement)
}

/// The failure of a transaction that something other than the engine ended, perhaps by a commit.
pub fn transaction_ended() -> Failure {
    let message = "the transaction was ended behind the engine's back, by a procedure or through \
                   the native connection, so its earlier work may be stored; keep COMMIT, ROLLBACK \
                   and DDL out of it";
    Failure::new(Error::new(ErrorKind::ImplicitCommit, message), Damage::Escaped)
}

/// An error's message, with those of its sources that it does not already give.
pub fn with_causes(error: &(dyn StdError + 'static)) -> String {
    let causes = std::iter::successors(error.source(), |cause| (*cause).source());
    causes.map(ToString::to_string).fold(error.to_string(), |message, cause| {
        if message.contains(&cause) { message } else { format!("{message}: {cause}") }
    })
}

/// The failure of SQL that would have controlled the transaction. It loses the transaction, since
/// the code that follows believes that something was committed or undone.
pub fn control_refused() -> Failure {
    let message = "SQL that controls the transaction was refused, and the transaction will roll \
                   back; use a scope, a savepoint or `set_rollback_only`";
    Failure::new(Error::new(ErrorKind::Unsupported, message), Damage::Transaction)
}

/// The failure of SQL, outside any scope's transaction, that began one and did not end it.
pub fn left_open() -> Failure {
    let message = "the SQL left a transaction open, so that was rolled back; use a scope, or end \
                   the transaction in the same call";
    Failure::new(Error::new(ErrorKind::Unsupported, message), Damage::Escaped)
}

/// The same failure, under a message that says what to do about it.
pub(crate) fn explained(failure: Failure, kind: ErrorKind, remedy: &'static str) -> Failure {
    let damage = failure.damage();
    Failure::new(Error::new(kind, remedy).caused_by(failure.into()), damage)
}

/// The failure of a server that could not keep a prepared transaction.
pub(crate) fn cannot_prepare(kind: ErrorKind, remedy: &'static str) -> Failure {
    Failure::new(Error::new(kind, remedy), Damage::Statement)
}

pub(crate) fn on_replica() -> Failure {
    cannot_prepare(ErrorKind::Connection, "the server is a replica; connect to the primary")
}
