//! A driver's way into the engine.

use std::fmt;
use std::ops::Deref;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;

use futures::future::BoxFuture;
use scopeguard::ScopeGuard;

use super::lent::{Lender, Lent};
use super::run::Run;
use super::settings::Settings;
use crate::driver::{Damage, Driver, Failure, Mode, Pipelined, Statement, Value};
use crate::io::{self, AutocommitLease, Caller, DataSource, SourceParts};
use crate::model::{Error, Problem, Propagation, TxDefinition};
use crate::scope::{Sandbox, Scope, ScopeRequest, with_context};

/// A [`DataSource`] that still knows its driver's type, and so can run statements.
pub struct Source<D> {
    source: DataSource,
    driver: Arc<D>,
}

/// Where a statement runs.
enum Route {
    Transaction(Scope),
    /// In a transaction of its own: the scope has none, but asks for what only one can give.
    Alone(Scope),
    /// Under this scope without a transaction, if there is one.
    Autocommit(Option<Scope>),
}

impl<D: Driver> Source<D> {
    /// Makes a new data source.
    pub fn new(driver: D, settings: Settings) -> Self {
        let Settings { engine, begin_hooks, listeners, runtime, members, view, committer } =
            settings;
        let driver = Arc::new(driver);
        let parts = SourceParts {
            description: driver.describe(),
            driver: driver.clone(),
            settings: engine,
            runtime,
            begin_hooks,
            observer: (!listeners.is_empty()).then(|| Box::new(listeners) as _),
            subscriptions: Default::default(),
            idle_retries: Default::default(),
            work: Default::default(),
            acquire: |source, request| Box::pin(io::acquire::<D>(source, request)),
            query: |source, sql, parameters| {
                Box::pin(async move {
                    let source = Self::of(source).ok_or(Problem::NoOwnSql)?;
                    let query = OwnQuery(Arc::clone(&source.driver), sql, parameters);
                    source.submit(query, |_| {}).await
                })
            },
            members,
            is_member: Default::default(),
            view,
            committer,
            notes: Default::default(),
        };
        Self { source: DataSource::new(parts, &driver), driver }
    }

    /// Recovers the driver's type, if it is `D`.
    pub fn of(source: &DataSource) -> Option<Self> {
        Some(Self { driver: source.driver()?, source: source.clone() })
    }

    /// The driver.
    pub fn driver(&self) -> &D {
        &self.driver
    }

    /// Runs `statement` in the current transaction, or else lets it autocommit.
    ///
    /// Only this future can drive it, so the transaction waits while it is not polled. Dropping it
    /// once the statement has started cancels that and dooms its transaction. It is boxed, which
    /// keeps its size and its many layers out of the user's own futures.
    pub fn execute<'a, S: Statement<D> + 'a>(
        &'a self,
        mut statement: S,
    ) -> Pin<Box<dyn Future<Output = Result<S::Output, Error>> + Send + 'a>> {
        Box::pin(async move {
            match self.route()? {
                Route::Transaction(scope) => Ok(io::perform(&scope, self, &mut statement).await?.0),
                Route::Alone(scope) => self.alone(&scope, self.execute(statement)).await,
                Route::Autocommit(scope) => {
                    self.execute_outside(scope.as_ref(), &mut statement).await
                }
            }
        })
    }

    /// As a future of its own, its lease shares memory with the other routes' state. That keeps
    /// `execute` small, and blocks under 1 KiB are quicker to allocate.
    async fn execute_outside<S: Statement<D>>(
        &self,
        scope: Option<&Scope>,
        statement: &mut S,
    ) -> Result<S::Output, Error> {
        let mut lease = self.autocommit(scope)?;
        let output = lease.perform(statement).await?;
        lease.release().await;
        Ok(output)
    }

    /// Like [`execute`](Self::execute), but the transaction owns the statement. Whoever waits for
    /// the connection drives it, and if it is dropped under a savepoint, it is
    /// [interrupted](crate::driver::Cancel::interrupt) and costs only that savepoint.
    ///
    /// A statement that can own its parameters only once it is prepared answers `None`. It is then
    /// given to `bind`, which may borrow, and runs again.
    pub fn submit<'a, S, T>(
        &'a self,
        statement: S,
        bind: impl FnMut(&mut S) + Send + 'a,
    ) -> Pin<Box<dyn Future<Output = Result<T, Error>> + Send + 'a>>
    where
        S: Statement<D, Output = Option<T>> + 'static,
        T: Send + 'static,
    {
        Box::pin(async move {
            match self.route()? {
                Route::Transaction(scope) => io::submit(&scope, self, statement, bind).await,
                Route::Alone(scope) => self.alone(&scope, self.submit(statement, bind)).await,
                Route::Autocommit(_) => self.execute(BoundInline(statement, bind)).await,
            }
        })
    }

    /// Like [`submit`](Self::submit), but it is sent behind unanswered statements where it can be.
    #[doc(hidden)]
    pub fn pipeline<'a, S: Pipelined<D>>(
        &'a self,
        statement: S,
        bind: impl FnMut(&mut S) + Send + 'a,
    ) -> BoxFuture<'a, Result<S::Answer, Error>> {
        Box::pin(async move {
            match self.route()? {
                Route::Transaction(scope) => io::pipeline(&scope, self, statement, bind).await,
                Route::Alone(scope) => self.alone(&scope, self.submit(statement, bind)).await,
                Route::Autocommit(_) => self.execute(BoundInline(statement, bind)).await,
            }
        })
    }

    /// Runs `body`, which sends several statements, so that they take effect together or not at all.
    #[doc(hidden)]
    #[track_caller]
    pub fn atomically<T, F: Future<Output = Result<T, Error>>>(
        &self,
        body: F,
    ) -> impl Future<Output = Result<T, Error>> {
        let location = Location::caller();
        async move {
            let (definition, around) = match self.route()? {
                Route::Transaction(scope) => (TxDefinition::new(), Some(scope)),
                Route::Alone(scope) => (scope.tx().options.definition(), None),
                Route::Autocommit(None) if self.settings().strict => Err(Problem::Strict)?,
                Route::Autocommit(_) => (TxDefinition::new(), None),
            };
            let request = ScopeRequest::new(self, definition.propagation(Propagation::Nested));
            // To the scope around it, it is one statement, of which `abort_on_error` must hear.
            let around = scopeguard::guard(around, |it| {
                it.iter().for_each(|scope| scope.lock().withdraw(scope.place()));
            });
            let result = Run::new(ScopeRequest { location, ..request }, body).await;
            if let (Some(scope), Err(error)) = (ScopeGuard::into_inner(around), &result) {
                scope.refuse(error);
            }
            result
        }
    }

    /// Boxed, to keep this rare path out of the size of every statement's future.
    fn alone<'a, T: Send + 'a>(
        &self,
        scope: &Scope,
        statement: BoxFuture<'a, Result<T, Error>>,
    ) -> BoxFuture<'a, Result<T, Error>> {
        let mut definition = scope.tx().options.definition().propagation(Propagation::Required);
        definition.name = scope.label().name;
        let request = ScopeRequest::new(self, definition);
        Box::pin(Run::new(ScopeRequest { location: scope.label().location, ..request }, statement))
    }

    /// Lends the current transaction's connection, or else one from the pool.
    ///
    /// Until the loan is dropped, statements of that transaction fail with
    /// [`Busy`](crate::ErrorKind::Busy).
    pub async fn lend(&self) -> Result<Lent<D>, Error> {
        let mut prepare = PrepareLoan(self.driver());
        Lent::new(match self.route()? {
            Route::Alone(scope) if scope.tx().options.needs_transaction() => {
                return Err(scope.error(Problem::NativeNeedsTransaction));
            }
            Route::Transaction(scope) | Route::Alone(scope) => {
                let ((), mut lease) =
                    io::perform(scope.with_connection(), self, &mut prepare).await?;
                lease.lend();
                Lender::Transaction(lease)
            }
            Route::Autocommit(scope) => {
                let mut lease = self.autocommit(scope.as_ref())?;
                lease.perform(&mut prepare).await?;
                lease.lend();
                Lender::Pool(lease)
            }
        })
    }

    fn route(&self) -> Result<Route, Error> {
        let found = with_context(|it| Some((it.find(self)?.clone(), it.client(self).cloned())));
        let Some((scope, client)) = found else { return Ok(Route::Autocommit(None)) };
        let tx = scope.tx();
        if !scope.has_transaction() {
            scope.check_live()?;
            let is_alone = tx.options.needs_transaction() || tx.sandbox != Sandbox::Outside;
            return Ok(if is_alone { Route::Alone(scope) } else { Route::Autocommit(Some(scope)) });
        }
        scope.check_deadline()?;
        // Its connection may be chosen already, and its commit would not be remembered.
        if client.is_some_and(|it| !tx.frame.others.client(self).is_some_and(|own| own.is(&it))) {
            let error = scope.error(Problem::ClientInsideTransaction);
            scope.refuse(&error);
            return Err(error);
        }
        Ok(Route::Transaction(scope))
    }

    fn autocommit(&self, scope: Option<&Scope>) -> Result<AutocommitLease, Error> {
        if scope.is_none() && self.settings().strict {
            return Err(Problem::Strict.into());
        }
        let (client, is_finishing) =
            with_context(|it| (it.client(self).cloned(), it.is_finishing()));
        let mut lease = AutocommitLease::new(self, client, scope.is_some() || is_finishing)?;
        if let Some(scope) = scope {
            lease.request.suspended = scope.suspended_on(self);
            (lease.label, lease.limit) = (Some(scope.label()), scope.suspension_limit());
        }
        Ok(lease)
    }
}

struct PrepareLoan<'a, D>(&'a D);

impl<D: Driver> Statement<D> for PrepareLoan<'_, D> {
    type Output = ();

    async fn run(&mut self, connection: &mut D::Connection, mode: Mode) -> Result<(), Failure> {
        self.0.lend(connection, mode).await
    }
}

struct OwnQuery<D>(Arc<D>, String, Vec<Value>);

impl<D: Driver> Statement<D> for OwnQuery<D> {
    type Output = Option<Vec<Vec<Value>>>;

    async fn run(
        &mut self,
        connection: &mut D::Connection,
        mode: Mode,
    ) -> Result<Self::Output, Failure> {
        let unable = || Failure::new(Problem::NoOwnSql.into(), Damage::Statement);
        let mut connection = self.0.own_sql(connection).ok_or_else(unable)?;
        connection.query(mode, &self.1, &self.2).await.map(Some)
    }
}

/// An owned statement on a connection that nobody else waits for.
struct BoundInline<S, B>(S, B);

impl<D, S, B, T> Statement<D> for BoundInline<S, B>
where
    D: Driver,
    S: Statement<D, Output = Option<T>>,
    B: FnMut(&mut S) + Send,
    T: Send,
{
    type Output = T;

    async fn run(&mut self, connection: &mut D::Connection, mode: Mode) -> Result<T, Failure> {
        loop {
            match self.0.run(connection, mode).await? {
                Some(output) => return Ok(output),
                None => (self.1)(&mut self.0),
            }
        }
    }
}

impl<D> Deref for Source<D> {
    type Target = DataSource;

    fn deref(&self) -> &DataSource {
        &self.source
    }
}

impl<D> Clone for Source<D> {
    fn clone(&self) -> Self {
        Self { source: self.source.clone(), driver: Arc::clone(&self.driver) }
    }
}

impl<D> fmt::Debug for Source<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.source.fmt(f)
    }
}
