//! What differs between the databases.

use async_trait::async_trait;
use sqlx::{Pool, SqlStr};
use txscope_core::Isolation;
use txscope_core::driver::{Damage, Description, Failure, Mode, Request, SavepointName, TwoPhase};
use txscope_dialect::Dialect;

use crate::client::Client;
use crate::errors::classify;
use crate::identity::Identity;
use crate::session::Session;

/// A database that [`Sqlx`](crate::Sqlx) runs on: `sqlx::Postgres`, `sqlx::MySql` or `sqlx::Sqlite`.
///
/// It is sealed. Use it as a bound in code that is generic over them.
pub trait Backend: Protocol {}

impl<DB: Protocol> Backend for DB {}

/// How a statement that the server refused without running it can be sent again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repeat {
    Prepared,
    AsText,
    /// On another connection, where its transaction begins again.
    Elsewhere,
}

/// How transactions are controlled and observed through SQL alone, since sqlx shows none of the
/// status that the server sends.
#[async_trait]
pub trait Protocol: Client {
    const DIALECT: Dialect;

    /// What [`before`](Self::before) has learnt of a statement.
    type Examined: Send + Sync;

    fn describe(pool: &Pool<Self>) -> Description;

    /// The default isolation level, as the server prints it.
    async fn isolation(session: &mut Session<Self>) -> Result<String, Failure>;

    /// Whether [`open`](Self::open) may refuse any number of the pool's connections, for what their
    /// last borrowers left on them.
    fn may_refuse(_memory: &Self::Memory) -> bool {
        false
    }

    /// Tells a session whom it is for.
    fn assign(_session: &mut Session<Self>, _request: &Request) {}

    /// Reads the error of a user's statement.
    fn classify(_session: &Session<Self>, error: &sqlx::Error) -> Failure {
        classify(error)
    }

    /// Rolls back anything that the pool's other users left open, and then runs `begin`.
    async fn open(session: &mut Session<Self>, begin: Option<String>) -> Result<Identity, Failure>;

    /// Commits, behind the statement `last`.
    async fn commit(session: &mut Session<Self>, last: Option<&str>) -> Result<(), Failure>;

    /// See [`OwnSql::watch_writes`](txscope_core::driver::OwnSql::watch_writes).
    fn watch_writes(_session: &mut Session<Self>) {}

    async fn has_written(session: &mut Session<Self>) -> Result<bool, Failure>;

    /// `level` is the one that its transaction begins with.
    fn two_phase(
        _session: &mut Session<Self>,
        _level: Isolation,
    ) -> Option<Box<dyn TwoPhase + '_>> {
        None
    }

    async fn rollback(session: &mut Session<Self>) -> Result<(), Failure>;

    async fn rollback_to(session: &mut Session<Self>, name: SavepointName) -> Result<(), Failure>;

    /// Refuses a user's statement, or readies the session for it.
    async fn before(
        session: &mut Session<Self>,
        sql: &str,
        mode: Mode,
    ) -> Result<Self::Examined, Failure>;

    /// Comes next if the statement is a prepared one. Returns whether sqlx may cache it.
    async fn ready_cache(
        _session: &mut Session<Self>,
        _statement: &Self::Examined,
    ) -> Result<bool, Failure> {
        Ok(true)
    }

    /// Says what that statement did. `failure` is its error, as far as that alone tells.
    async fn after(
        session: &mut Session<Self>,
        statement: &Self::Examined,
        mode: Mode,
        failure: Option<Failure>,
    ) -> Result<(), Failure>;

    /// A copy of the arguments, which sqlx consumes, if [`mend`](Self::mend) may need one.
    fn spare(_arguments: &Self::Arguments) -> Option<Self::Arguments> {
        None
    }

    /// Removes the cause of a prepared statement's `error`, if it did not run. The number counts how
    /// often it has been sent again.
    async fn mend(
        _session: &mut Session<Self>,
        _statement: (&SqlStr, &Self::Examined),
        _error: &sqlx::Error,
        _attempt: (Mode, usize),
    ) -> Option<Repeat> {
        None
    }

    /// The failure of a statement whose connection broke, if `arguments` kept it from running.
    fn unsendable(_session: &Session<Self>, _arguments: &Self::Arguments) -> Option<Failure> {
        None
    }

    /// Comes before the user has the connection.
    async fn lend(session: &mut Session<Self>, mode: Mode) -> Result<(), Failure>;

    /// Fails if the user has harmed the transaction, or left one open outside.
    async fn reclaim(session: &mut Session<Self>, mode: Mode) -> Result<(), Failure>;

    /// Ends the session from `side`, if that can see the very same one.
    /// Returns whether it was still there.
    async fn kill(_side: &mut Self::Connection, _identity: &Identity) -> sqlx::Result<bool> {
        Ok(false)
    }

    /// Likewise, but it stops only the running statement.
    async fn interrupt(_side: &mut Self::Connection, _identity: &Identity) -> sqlx::Result<bool> {
        Ok(false)
    }
}

/// The first exchange of every loan. It stores nothing, so another connection may be tried.
pub(crate) async fn open<DB: Protocol>(
    session: &mut Session<DB>,
    begin: Option<String>,
) -> Result<(), Failure> {
    if session.target.identity.get().is_none() {
        let identity = DB::open(session, begin).await;
        // Another connection would only wait for the same lock again.
        let is_locked =
            |it: &Failure| DB::DIALECT == Dialect::Sqlite && it.damage() < Damage::Stale;
        let identity = identity.map_err(|it| {
            if is_locked(&it) { it } else { Failure::new(it.into(), Damage::Stale) }
        })?;
        session.target.identity.get_or_init(|| identity);
    }
    Ok(())
}
