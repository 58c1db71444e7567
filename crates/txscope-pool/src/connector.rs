//! What the pool needs of a database.

use std::fmt::Display;
use std::future::Future;
use std::time::Duration;

use txscope_core::driver::{Description, Position};
use txscope_core::{BoxError, Error, ErrorKind, Isolation};
use txscope_dialect::Dialect;
use txscope_url::{Address, Endpoint, HostOrder, ParseError, Target};

use crate::{Limits, Login};

/// Opens and checks the connections of one connection string.
pub trait Connector: Sized + Send + Sync + 'static {
    /// An open connection. Dropping it closes it.
    type Connection: Send + 'static;
    /// What the after-connect hook is given.
    type Native;

    /// Which database it connects to.
    const DIALECT: Dialect;

    /// Reads a connection string, and any files that it names.
    fn new(url: &str, login: Login, limits: &Limits) -> Result<Self, Error>;

    /// The servers to try.
    fn hosts(&self) -> Hosts;

    /// Connects to the server at this index. It runs in a task of the runtime whose reactor the
    /// connection should use.
    fn connect(&self, host: usize) -> impl Future<Output = Result<Self::Connection, Error>> + Send;

    /// Asks the server what it is. This is also the health check.
    fn probe(
        connection: &mut Self::Connection,
    ) -> impl Future<Output = Result<Profile, Error>> + Send;

    /// Whether the connection is open and has no transaction, as far as is known without I/O.
    fn is_clean(connection: &Self::Connection) -> bool;

    /// Whether a borrower has changed the session, and [`reset`](Self::reset) must come before the
    /// next one.
    fn needs_reset(_connection: &Self::Connection) -> bool {
        false
    }

    /// Makes the session as it was before the after-connect hooks, which then run again.
    fn reset(_connection: &mut Self::Connection) -> impl Future<Output = Result<(), Error>> + Send {
        async { Ok(()) }
    }

    /// Takes the session as the after-connect hooks have left it for the one to keep.
    fn settle(
        _connection: &mut Self::Connection,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        async { Ok(()) }
    }

    /// Whether it is better kept for the kind of use that it last had, in a transaction or outside
    /// one, while another connection can have the other kind.
    fn prefers_same_use(_connection: &Self::Connection) -> bool {
        false
    }

    /// The native connection, unless a statement has a share in it.
    fn native(connection: &mut Self::Connection) -> Option<&mut Self::Native>;

    /// How far a replica has applied its primary's log, if that can be known.
    fn replayed(
        _connection: &mut Self::Connection,
    ) -> impl Future<Output = Option<Position>> + Send {
        async { None }
    }

    /// Whether a replica can run a read-only transaction at this level.
    fn replica_runs(_isolation: Isolation) -> bool {
        true
    }

    /// Closes a connection politely.
    fn close(connection: Self::Connection) -> impl Future<Output = ()> + Send;
}

/// The servers of a connection string.
#[derive(Clone, Copy, Debug)]
pub struct Hosts {
    pub(crate) count: usize,
    pub(crate) order: HostOrder,
    pub(crate) target: Option<Target>,
    pub(crate) connect_timeout: Option<Duration>,
}

impl Hosts {
    /// An embedded database.
    pub const LOCAL: Self =
        Self { count: 1, order: HostOrder::Listed, target: None, connect_timeout: None };

    /// The servers of `endpoint`. Without a `target`, one that takes writes is preferred.
    pub fn of(endpoint: &Endpoint, target: Option<Target>) -> Self {
        let Endpoint { order, connect_timeout, .. } = *endpoint;
        Self { count: endpoint.addresses.len(), order, target, connect_timeout }
    }
}

/// What a server says of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Profile {
    /// Whether it takes writes.
    pub role: Role,
    /// The level of a transaction that asks for none.
    pub isolation: Isolation,
}

/// Whether a server takes writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It does.
    Writable,
    /// It is set to refuse them.
    ReadOnly,
    /// It replays another server's log.
    Standby,
}

/// The error for a connection string that does not parse.
pub fn bad_url(error: ParseError) -> Error {
    Error::new(ErrorKind::Config, error.to_string()).with_source(error)
}

/// The error for a server that cannot be reached, or refuses the connection.
pub fn cannot_connect(address: &impl Display, error: impl Into<BoxError>) -> Error {
    let error = error.into();
    let message = format!("cannot connect to {address}: {}", txscope_dialect::with_causes(&*error));
    Error::new(ErrorKind::Connection, message).with_source(error)
}

/// Logs why a statement could not be cancelled, since nobody waits to hear it.
pub fn warn_of_failed_cancel(error: &(dyn std::error::Error + 'static)) {
    tracing::warn!(
        target: "txscope",
        error = txscope_dialect::with_causes(error),
        "could not stop a statement on the server, so it may keep its locks until it ends; leave \
         the server room for a connection beyond the pool's"
    );
}

/// Describes the first server of `endpoint`.
pub fn describe(system: &'static str, endpoint: &Endpoint) -> Description {
    let description = Description::new(system).namespace(endpoint.database.clone());
    match endpoint.addresses.first() {
        Some(Address::Tcp { host, port, .. }) => description.server(host.clone(), Some(*port)),
        Some(Address::Unix(path)) => description.server(path.display().to_string(), None),
        None => description,
    }
}
