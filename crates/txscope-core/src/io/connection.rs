//! A connection with its driver's type erased, and the ways to stop what runs on it.

use std::any::Any;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use futures::channel::oneshot;
use futures::future::BoxFuture;

use super::erased::AnyConnection;
use super::read_your_writes::ReadYourWrites;
use super::source::{DataSource, DriverShare};
use crate::driver::{
    Cancel, Command, Damage, Driver, Failure, OwnSql, Position, Request, TwoPhase,
};
use crate::model::{Error, Label, Problem};

/// How long a connection has to come to rest once nobody waits for it, where it is likely to.
pub(crate) const GRACE: Duration = Duration::from_millis(100);
/// How many stale connections one statement steps over before it gives up.
pub(super) const MAX_STALE: u8 = 3;
/// How long an interrupted statement has to end, at first and at most, before it is asked again.
const PATIENCE: [Duration; 2] = [Duration::from_millis(5), Duration::from_millis(500)];

pub(crate) struct TypedConnection<D: Driver> {
    pub(crate) connection: D::Connection,
    driver: Arc<DriverShare<D>>,
    /// Dropped after the connection, so that listeners see the pool as it then is.
    _observed: Option<scopeguard::ScopeGuard<DataSource, fn(DataSource)>>,
}

pub(crate) async fn acquire<D: Driver>(
    source: &DataSource,
    request: &Request,
) -> Result<Box<dyn AnyConnection>, Error> {
    let driver = source.driver_share::<D>().ok_or_else(missing)?;
    let asked = source.0.observer.as_ref().map(|observer| (observer, source.runtime().now()));
    let acquired = driver.0.acquire(request).await;
    if let Some((observer, at)) = asked {
        let waited = source.runtime().now().saturating_duration_since(at);
        observer.acquire(source, waited, acquired.as_ref().err());
    }
    let connection = acquired?;
    let tell: fn(DataSource) = |source| source.0.observer.iter().for_each(|it| it.release(&source));
    let _observed = asked.map(|_| scopeguard::guard(source.clone(), tell));
    Ok(Box::new(TypedConnection { connection, driver, _observed }))
}

impl<D: Driver> AnyConnection for TypedConnection<D> {
    fn send(&mut self, command: Command) -> BoxFuture<'_, Result<(), Failure>> {
        let (driver, connection) = (&*self.driver.0, &mut self.connection);
        match command {
            Command::Begin(options) => driver.begin(connection, options),
            Command::Commit => driver.commit(connection),
            Command::Rollback => driver.rollback(connection),
            Command::Create(name) => driver.create_savepoint(connection, name),
            Command::RollbackTo(name) => driver.rollback_to_savepoint(connection, name),
            Command::Release(name) => driver.release_savepoint(connection, name),
            Command::Reclaim(mode) => driver.reclaim(connection, mode),
        }
    }

    fn position(&mut self) -> BoxFuture<'_, Result<Position, Failure>> {
        self.driver.0.position(&mut self.connection)
    }

    fn own_sql(&mut self) -> Option<Box<dyn OwnSql + '_>> {
        self.driver.0.own_sql(&mut self.connection)
    }

    fn two_phase(&mut self) -> Option<Box<dyn TwoPhase + '_>> {
        self.driver.0.two_phase(&mut self.connection)
    }

    fn is_working(&self) -> bool {
        self.driver.0.is_working(&self.connection)
    }

    fn canceller(&self) -> Arc<dyn Cancel> {
        self.driver.0.canceller(&self.connection)
    }

    fn release(self: Box<Self>) {
        self.driver.0.release(self.connection);
    }
}

pub(super) fn missing() -> Failure {
    Failure::new(Problem::NoConnection.into(), Damage::Connection)
}

impl<D: Driver> TypedConnection<D> {
    pub(crate) fn of(connection: Option<Box<dyn AnyConnection>>) -> Result<Box<Self>, Failure> {
        connection.and_then(|it| (it as Box<dyn Any>).downcast().ok()).ok_or_else(missing)
    }
}

impl dyn AnyConnection {
    pub(crate) fn native<D: Driver>(&mut self) -> Result<&mut D::Connection, Failure> {
        let typed = (self as &mut dyn Any).downcast_mut::<TypedConnection<D>>();
        typed.map(|typed| &mut typed.connection).ok_or_else(missing)
    }

    /// Stops whatever runs on the connection and closes it, in the background.
    pub(super) fn discard(self: Box<Self>, source: &DataSource) {
        let cancel = cancel(source.clone(), self.canceller());
        source.spawn(async move {
            cancel.await;
            // Only now, so that the pool does not open a replacement while this one still works.
            drop(self);
        });
    }

    /// Gives the connection back after a commit, first noting the log's position for `client`.
    pub(super) async fn release_committed(
        mut self: Box<Self>,
        source: &DataSource,
        client: Option<&ReadYourWrites>,
    ) {
        if let Some(client) = client {
            let (reading, limit) = (client.wrote(), source.settings().cleanup_timeout);
            match source.runtime().within(limit, self.position()).await {
                Some(Ok(position)) => client.reached(reading, &position),
                Some(Err(failure)) if failure.damage == Damage::Statement => {}
                _ => return self.discard(source),
            }
        }
        self.release();
    }
}

/// The time that one statement has.
#[derive(Clone, Copy)]
pub(crate) struct Limit {
    pub(crate) time: Duration,
    /// The transaction whose suspension sets it, where `statement_timeout` does not.
    pub(crate) suspended: Option<Label>,
}

impl Limit {
    #[inline]
    pub(super) fn of(source: &DataSource, suspension: Option<Self>) -> Option<Self> {
        let own = source.settings().statement_timeout.map(|time| Self { time, suspended: None });
        own.into_iter().chain(suspension).min_by_key(|limit| limit.time)
    }

    pub(super) fn problem(self) -> Problem {
        self.suspended.map_or(Problem::Overdue(self.time), |it| Problem::Blocked(self.time, it))
    }
}

/// Stops a statement and reads it to its end. `None` means that the connection is in doubt.
///
/// The statement is not polled while a request to stop it is out, and its connection is not given
/// back until then, so no request can hit what comes later.
pub(super) async fn interrupt<F: Future>(
    source: &DataSource,
    canceller: Arc<dyn Cancel>,
    mut work: Pin<&mut F>,
) -> Option<F::Output> {
    let [mut patience, longest] = PATIENCE;
    let attempts = async {
        // A request that overtakes its statement does nothing, so it is repeated.
        while canceller.interrupt().await {
            if let Some(answer) = source.runtime().within(patience, work.as_mut()).await {
                return Some(answer);
            }
            patience = longest.min(patience * 2);
        }
        None
    };
    source.runtime().within(source.settings().cleanup_timeout, attempts).await?
}

pub(super) async fn cancel(source: DataSource, canceller: Arc<dyn Cancel>) {
    tracing::debug!(target: "txscope", "cancel and close a connection");
    let limit = source.settings().cleanup_timeout;
    if source.runtime().within(limit, canceller.cancel()).await.is_none() {
        tracing::warn!(
            target: "txscope",
            "could not stop a statement on the server in {limit:?}, which is the \
             `cleanup_timeout`, so it may keep its locks until it ends"
        );
    }
}

/// Unless the returned sender is dropped within `limit`, cancels the connection that `expire` names.
pub(super) fn watch(
    source: &DataSource,
    limit: Duration,
    expire: impl FnOnce() -> Option<Arc<dyn Cancel>> + Send + 'static,
) -> oneshot::Sender<()> {
    let (sender, dropped) = oneshot::channel();
    let watched = source.clone();
    source.spawn(async move {
        if watched.runtime().within(limit, dropped).await.is_none()
            && let Some(canceller) = expire()
        {
            cancel(watched, canceller).await;
        }
    });
    sender
}
