//! The traits that a driver implements.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;

use super::durable::{OwnSql, TwoPhase};
use super::failure::{Damage, Failure};
use super::position::Position;
use super::request::{Mode, Options, Request};
use crate::model::{Error, ErrorKind, Isolation, PoolStatus};

/// Controls transactions on one kind of database.
///
/// The engine makes one call at a time on a connection, and bounds each. If a call is dropped
/// half-way, the connection is cancelled and dropped, so no method needs to be cancel safe, except
/// that [`acquire`](Self::acquire) must lose no pool slot.
///
/// `begin`, `create_savepoint` and `release_savepoint` may be put off and sent with the next
/// call, provided that the next statement cannot take effect if they fail.
#[async_trait]
pub trait Driver: Send + Sync + 'static {
    /// A connection on loan from the pool. Dropping it must close it: only
    /// [`release`](Self::release) says that it is clean.
    type Connection: Send + 'static;

    /// Says which database this is, for spans and metrics.
    fn describe(&self) -> Description;

    /// Returns the level that a transaction with these options gets, which may be a stronger one,
    /// or [`Unsupported`](ErrorKind::Unsupported). It is never [`Isolation::Default`].
    fn accept(&self, options: Options) -> Result<Isolation, Error>;

    /// Takes a connection from the pool, within a bounded time.
    async fn acquire(&self, request: &Request) -> Result<Self::Connection, Error>;

    /// Gives back a connection that has no transaction on it.
    fn release(&self, connection: Self::Connection);

    /// A way to stop `connection` while something else has it.
    fn canceller(&self, connection: &Self::Connection) -> Arc<dyn Cancel>;

    /// Begins a transaction. The options must not outlive it.
    async fn begin(
        &self,
        connection: &mut Self::Connection,
        options: Options,
    ) -> Result<(), Failure>;

    /// Commits. `Ok` must mean that the database said it committed.
    ///
    /// [`Damage::Connection`] is reported as an unknown outcome. After a lesser failure the engine
    /// calls [`rollback`](Self::rollback).
    async fn commit(&self, connection: &mut Self::Connection) -> Result<(), Failure>;

    /// Rolls back, also if the database has already done so. Writes that stay are
    /// [`Damage::Escaped`].
    async fn rollback(&self, connection: &mut Self::Connection) -> Result<(), Failure>;

    /// Creates a savepoint.
    async fn create_savepoint(
        &self,
        connection: &mut Self::Connection,
        name: SavepointName,
    ) -> Result<(), Failure>;

    /// Undoes the work since a savepoint, which stays. Later savepoints go.
    async fn rollback_to_savepoint(
        &self,
        connection: &mut Self::Connection,
        name: SavepointName,
    ) -> Result<(), Failure>;

    /// Forgets a savepoint and those after it, and keeps their work.
    async fn release_savepoint(
        &self,
        connection: &mut Self::Connection,
        name: SavepointName,
    ) -> Result<(), Failure>;

    /// Readies the connection for the user's own hands, which includes sending what was put off.
    async fn lend(&self, _connection: &mut Self::Connection, _mode: Mode) -> Result<(), Failure> {
        Ok(())
    }

    /// Finds out what the user did with a lent connection, before anything else is sent on it.
    ///
    /// In a transaction, fail if it was aborted or ended. Outside, fail if one was left open.
    async fn reclaim(
        &self,
        _connection: &mut Self::Connection,
        _mode: Mode,
    ) -> Result<(), Failure> {
        Ok(())
    }

    /// Whether a native call is known to be still running. A transaction that rolls back then
    /// cancels it, and does not wait for its end.
    fn is_working(&self, _connection: &Self::Connection) -> bool {
        false
    }

    /// Where the log stands after a commit on this connection, for
    /// [`ReadYourWrites`](crate::ReadYourWrites). Without it, reads stay on the primary.
    async fn position(&self, _connection: &mut Self::Connection) -> Result<Position, Failure> {
        let error = Error::new(ErrorKind::Unsupported, "this driver reports no log position");
        Err(Failure::new(error, Damage::Statement))
    }

    /// The connection as one that runs txscope's own SQL, if it can be.
    fn own_sql<'a>(&self, _connection: &'a mut Self::Connection) -> Option<Box<dyn OwnSql + 'a>> {
        None
    }

    /// The connection as one that commits in two phases, if it can be.
    fn two_phase<'a>(
        &self,
        _connection: &'a mut Self::Connection,
    ) -> Option<Box<dyn TwoPhase + 'a>> {
        None
    }

    /// The pool's figures.
    fn pool_status(&self) -> PoolStatus {
        PoolStatus::default()
    }

    /// Closes the pool.
    async fn close(&self) {}
}

/// One of a [`Driver`]'s calls on a connection, as a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Command {
    Begin(Options),
    Commit,
    Rollback,
    Create(SavepointName),
    RollbackTo(SavepointName),
    Release(SavepointName),
    Reclaim(Mode),
}

/// Stops a connection from outside.
#[async_trait]
pub trait Cancel: Send + Sync + 'static {
    /// Stops the running statement and ends the session, so that its locks are free and nothing
    /// more can be sent on it. Must need no slot of the pool. The connection is never used again.
    async fn cancel(&self);

    /// Asks the database to stop the running statement, and to keep its transaction.
    ///
    /// Return `true` once the request can hit nothing that is sent later, or `false` if that is
    /// not certain, which loses the transaction. The statement is not polled meanwhile. The engine
    /// repeats the call until the statement ends, and then rolls back to a savepoint. Outside a
    /// transaction it is called for a statement that has run out of time.
    async fn interrupt(&self) -> bool {
        false
    }
}

/// Something that a driver's handle runs through its [`Source`](crate::driver::Source).
pub trait Statement<D: Driver>: Send {
    /// What the caller gets.
    type Output: Send;

    /// Runs to the end, reading every row, so that no error is left for later.
    ///
    /// It is run again, on another connection, only after [`Damage::Stale`].
    fn run(
        &mut self,
        connection: &mut D::Connection,
        mode: Mode,
    ) -> impl Future<Output = Result<Self::Output, Failure>> + Send;
}

/// The name of a savepoint. It prints as an SQL identifier that holds no user's text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SavepointName(pub(crate) usize);

impl fmt::Display for SavepointName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "txscope_{}", self.0)
    }
}

/// Which database a driver talks to, in OpenTelemetry's terms.
#[derive(Clone, Debug)]
#[must_use]
pub struct Description {
    pub(crate) system: &'static str,
    pub(crate) namespace: Option<String>,
    pub(crate) address: Option<String>,
    pub(crate) port: Option<u16>,
}

impl Description {
    /// Sets `db.system.name`, such as `postgresql`.
    pub fn new(system: &'static str) -> Self {
        Self { system, namespace: None, address: None, port: None }
    }

    /// Sets `db.namespace`: the database's name.
    pub fn namespace(mut self, namespace: Option<String>) -> Self {
        self.namespace = namespace;
        self
    }

    /// Sets `server.address` and `server.port`.
    pub fn server(mut self, address: String, port: Option<u16>) -> Self {
        self.address = Some(address);
        self.port = port;
        self
    }
}
