//! Connections that txscope's other crates hold: a coordinator's, and those for their own work.

use std::fmt;
use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use futures::future::BoxFuture;

use super::connection::missing;
use super::erased::AnyConnection;
use super::source::DataSource;
use crate::driver::{
    Cancel, Command, Damage, Failure, Holder, HolderId, Options, OwnSql, Request, TwoPhase,
};
use crate::model::{Error, Label, Problem};

/// The connection of a coordinator's driver: one [`Part`] for each member that has been used.
#[async_trait]
pub trait Compound: Send {
    /// Readies a member's part for a statement. It begins one if there is none.
    async fn enlist(&mut self, member: usize) -> Result<(), Failure>;

    /// Where a member's part is kept.
    fn slot(&mut self, member: usize) -> Option<&mut Option<Part>>;

    /// The first phase of the commit, which must end within `limit`. After a failure nothing can
    /// commit, and `rollback` follows.
    async fn vote(&mut self, limit: Option<Duration>) -> Result<(), Failure>;
}

/// Finds the [`Compound`] in a coordinator's connection.
pub(crate) type View = fn(&mut dyn AnyConnection) -> Result<&mut dyn Compound, Failure>;

/// Takes the place of the driver's `commit`, and keeps its own time.
pub type Committer = for<'a> fn(&'a mut Part, &'a Request) -> BoxFuture<'a, Result<(), Failure>>;

impl DataSource {
    pub(super) fn compound<'a>(
        &self,
        connection: Option<&'a mut dyn AnyConnection>,
    ) -> Result<&'a mut dyn Compound, Failure> {
        let view = self.0.view.as_ref().and_then(|view| view.downcast_ref::<View>());
        view.zip(connection).map_or_else(|| Err(missing()), |(view, it)| view(it))
    }

    pub(super) fn committer(&self) -> Option<Committer> {
        self.0.committer.as_ref()?.downcast_ref().copied()
    }
}

/// A connection of any data source. Dropping it cancels and closes the connection.
pub struct Part {
    source: DataSource,
    pub(crate) connection: Option<Box<dyn AnyConnection>>,
}

impl Part {
    /// Closing the data source waits for it.
    pub(super) fn new(source: &DataSource, connection: Option<Box<dyn AnyConnection>>) -> Self {
        let _ = source.admit(true);
        Self { source: source.clone(), connection }
    }

    /// Takes a connection from the pool, unless the data source is closing.
    pub async fn acquire(source: &DataSource, request: &Request) -> Result<Self, Error> {
        source.admit(false)?;
        Self { source: source.clone(), connection: None }.connect(request).await
    }

    async fn connect(mut self, request: &Request) -> Result<Self, Error> {
        self.connection = Some((self.source.0.acquire)(&self.source, request).await?);
        Ok(self)
    }

    /// Takes one for txscope's own work, under the suspended transactions of `around`. It may use
    /// all of the overflow, since the pool's other connections may be waiting for that work.
    pub async fn acquire_for(
        source: &DataSource,
        options: Option<Options>,
        around: &Request,
    ) -> Result<Self, Error> {
        // Odd, unlike the addresses that name users' transactions.
        static NEXT: AtomicUsize = AtomicUsize::new(1);
        let label = Label { name: Some("txscope"), location: Location::caller() };
        let holder = |options| {
            let (id, isolation) =
                (HolderId(NEXT.fetch_add(2, Relaxed)), source.0.driver.accept(options)?);
            Ok::<_, Error>(Holder { id, options, isolation, label })
        };
        let (holder, suspended) = (options.map(holder).transpose()?, around.suspended.clone());
        let request = Request { holder, suspended, depth: usize::MAX, ..Request::default() };
        Self::new(source, None).connect(&request).await
    }

    /// Whose it is.
    pub fn source(&self) -> &DataSource {
        &self.source
    }

    /// Makes one of the driver's calls, with no bound.
    pub async fn send(&mut self, command: Command) -> Result<(), Failure> {
        self.connection.as_mut().ok_or_else(missing)?.send(command).await
    }

    /// See [`Driver::own_sql`](crate::driver::Driver::own_sql).
    pub fn own_sql(&mut self) -> Result<Box<dyn OwnSql + '_>, Failure> {
        let found = self.connection.as_mut().ok_or_else(missing)?.own_sql();
        found.ok_or_else(|| Failure::new(Problem::NoOwnSql.into(), Damage::Transaction))
    }

    /// See [`Driver::two_phase`](crate::driver::Driver::two_phase).
    pub fn two_phase(&mut self) -> Result<Box<dyn TwoPhase + '_>, Failure> {
        let found = self.connection.as_mut().ok_or_else(missing)?.two_phase();
        found.ok_or_else(|| Failure::new(Problem::NoTwoPhase.into(), Damage::Transaction))
    }

    /// `None` once the connection is gone.
    pub fn canceller(&self) -> Option<Arc<dyn Cancel>> {
        self.connection.as_ref().map(|it| it.canceller())
    }

    /// See [`Driver::is_working`](crate::driver::Driver::is_working).
    pub fn is_working(&self) -> bool {
        self.connection.as_ref().is_some_and(|it| it.is_working())
    }

    /// Gives the connection back, if it is still here. It must have no transaction on it.
    pub fn release(&mut self) {
        self.connection.take().into_iter().for_each(|it| it.release());
    }

    /// Cancels and closes the connection, in the background.
    pub fn discard(&mut self) {
        self.connection.take().into_iter().for_each(|it| it.discard(&self.source));
    }
}

impl Drop for Part {
    fn drop(&mut self) {
        self.discard();
        self.source.finish();
    }
}

impl fmt::Debug for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Part").field(&self.source).finish()
    }
}
