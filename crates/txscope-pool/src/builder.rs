//! The builder of every data source.

use std::fmt;
use std::future::Future;
use std::time::Duration;

use txscope_core::driver::{Driver, Request, Settings, Source};
use txscope_core::{BoxError, DataSource, Error, HookResult, Listener, TxRules};

use crate::background::Background;
use crate::sessions::SessionPolicy;

/// How one kind of data source is started.
pub trait Setup: Send + Sized + 'static {
    /// The driver.
    type Driver: Driver;
    /// What users get.
    type Handle;

    /// Checks the settings and makes the driver. It opens no connection.
    fn start(self, limits: Limits) -> Result<Self::Driver, Error>;

    /// Makes the handle.
    fn handle(source: Source<Self::Driver>) -> Self::Handle;
}

/// The builder's settings that a driver acts on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Limits {
    pub(crate) max_overflow: Option<usize>,
    /// How long a caller waits for a connection.
    pub acquire_timeout: Duration,
    /// That time if the builder was given it, in which case a user's own pool has no say.
    pub chosen_timeout: Option<Duration>,
    /// How long a statement may run, for those that the engine does not run itself.
    pub statement_timeout: Option<Duration>,
    /// How many prepared statements a connection keeps.
    pub statement_cache: usize,
    /// What becomes of the state that a borrower leaves.
    pub sessions: SessionPolicy,
    /// The drivers' own runtime.
    pub background: Background,
}

/// Sets up a data source. Each driver's `builder` function gives one, and its module has an alias
/// that names the type. `S` and its traits are no part of the public API.
///
/// ```
/// # async fn example(builder: txscope_pool::Builder<impl txscope_pool::Setup>) -> Result<(), txscope_core::Error> {
/// let brief = std::time::Duration::from_secs(5);
/// let db = builder.default_timeout(brief).reset_sessions(true).connect().await?;
/// # Ok(()) }
/// ```
#[must_use = "call `connect` to make the data source"]
pub struct Builder<S> {
    pub(crate) setup: S,
    pub(crate) statement_cache: usize,
    max_overflow: Option<usize>,
    acquire_timeout: Option<Duration>,
    statement_timeout: Option<Duration>,
    sessions: SessionPolicy,
    settings: Settings,
}

impl<S: Setup> From<S> for Builder<S> {
    fn from(setup: S) -> Self {
        Self {
            setup,
            statement_cache: 256,
            max_overflow: None,
            acquire_timeout: None,
            statement_timeout: None,
            sessions: SessionPolicy::default(),
            settings: Settings::new(),
        }
    }
}

impl<S: Setup> Builder<S> {
    /// Makes the data source, and one connection to check that the database answers.
    ///
    /// # Errors
    ///
    /// `Config` for a setting that is wrong, and `Connection` if no server can be used.
    pub async fn connect(self) -> Result<S::Handle, Error> {
        let source = self.source()?;
        let driver = source.driver();
        driver.release(driver.acquire(&Request::default()).await?);
        #[cfg(feature = "durable")]
        txscope_durable::internal::on_connect(&source).await?;
        Ok(S::handle(source))
    }

    /// Makes the data source without connecting, so that a service can start while its database is
    /// down. A statement then fails with `Connection` until the database answers.
    ///
    /// # Errors
    ///
    /// `Config` for a setting that is wrong.
    pub fn connect_lazy(self) -> Result<S::Handle, Error> {
        self.source().map(S::handle)
    }

    fn source(self) -> Result<Source<S::Driver>, Error> {
        let acquire_timeout = self.acquire_timeout.unwrap_or(Duration::from_secs(30));
        let settings = self.settings.acquire_timeout(acquire_timeout);
        settings.check()?;
        let background = Background::start()?;
        let limits = Limits {
            max_overflow: self.max_overflow,
            acquire_timeout,
            chosen_timeout: self.acquire_timeout,
            statement_timeout: self.statement_timeout,
            statement_cache: self.statement_cache,
            sessions: self.sessions,
            background,
        };
        Ok(Source::new(self.setup.start(limits)?, settings.runtime(background)))
    }

    /// How many connections are kept for scopes that have suspended a transaction.
    ///
    /// The default is 2, on top of `pool_size`. In a pool that you bring they come out of its
    /// size, and the default is no more than a quarter of that.
    pub fn max_overflow(mut self, connections: usize) -> Self {
        self.max_overflow = Some(connections);
        self
    }

    /// How long to wait for a connection, for a turn on a transaction's connection, and in
    /// [`close`](DataSource::close). The default is 30 seconds, but a pool that you bring is waited
    /// for as long as its own setting says.
    pub fn acquire_timeout(mut self, timeout: Duration) -> Self {
        self.acquire_timeout = Some(timeout);
        self
    }

    /// Adds a hook that runs inside every transaction and every attempt, before the body, for
    /// such things as setting a tenant. If it fails, the body does not run.
    pub fn on_begin<H, F>(self, hook: H) -> Self
    where
        H: Fn(S::Handle) -> F + Send + Sync + 'static,
        F: Future<Output: HookResult> + Send + 'static,
    {
        let hook = move |source: DataSource| {
            let hook = Source::of(&source).map(|source| hook(S::handle(source)));
            async move {
                let hook = hook.ok_or_else(|| BoxError::from("the driver is of another type"))?;
                hook.await.into_result()
            }
        };
        self.engine(|settings| settings.on_begin(hook))
    }

    /// Names the data source in metrics. The default is the kind of database.
    pub fn name(self, name: impl Into<String>) -> Self {
        self.engine(|settings| settings.name(name))
    }

    /// Refuses statements outside any scope, so that a spawned task cannot autocommit by accident.
    pub fn strict(self, strict: bool) -> Self {
        self.engine(|settings| settings.strict(strict))
    }

    /// Has any failed or refused statement abort its transaction up to the nearest savepoint, as on
    /// Postgres. By default MySQL and SQLite lose only that statement, and the rest can commit.
    pub fn abort_on_error(self, abort: bool) -> Self {
        self.engine(|settings| settings.abort_on_error(abort))
    }

    /// The timeout of a transaction that sets none. By default there is none.
    pub fn default_timeout(self, timeout: Duration) -> Self {
        self.engine(|settings| settings.default_timeout(timeout))
    }

    /// How long each statement of the handle may run, outside transactions too. By default there is
    /// no limit. It does not cover calls on the native connection.
    ///
    /// One that takes longer is stopped on the server, and fails with `Timeout`. That costs the
    /// work since the nearest savepoint, or else its transaction. Outside a transaction it is
    /// `CommitUnknown` if the server does not confirm that the statement was stopped.
    pub fn statement_timeout(mut self, timeout: Duration) -> Self {
        self.statement_timeout = Some(timeout);
        self.engine(|settings| settings.statement_timeout(timeout))
    }

    /// Gives each borrower the session that `after_connect` left. A connection whose settings,
    /// database, role, temporary tables or session locks have changed is restored or closed, and
    /// one that nobody touched costs no extra round trip.
    ///
    /// By default such changes stay on their connection, and the first logs a warning.
    pub fn reset_sessions(mut self, reset: bool) -> Self {
        self.sessions = if reset { SessionPolicy::Reset } else { SessionPolicy::default() };
        self
    }

    /// Finds out what became of a COMMIT whose answer was lost, so that the caller gets `Ok` or a
    /// rollback, which `retry` repeats. It stays `CommitUnknown` only if the database cannot be asked.
    ///
    /// Each transaction that is not read-only then stores a small row for some minutes, in a table
    /// that `durable::install` makes. It needs the feature `durable`.
    #[cfg(feature = "durable")]
    pub fn resolve_commits(self, resolve: bool) -> Self {
        self.engine(|settings| txscope_durable::internal::resolve_commits(settings, resolve))
    }

    /// Sets the table of settings by scope name.
    pub fn rules(self, rules: TxRules) -> Self {
        self.engine(|settings| settings.rules(rules))
    }

    /// Adds an observer of transactions and connections.
    pub fn listener(self, listener: impl Listener) -> Self {
        self.engine(|settings| settings.listener(listener))
    }

    /// See [`Settings::max_depth`].
    pub fn max_depth(self, depth: u16) -> Self {
        self.engine(|settings| settings.max_depth(depth))
    }

    /// See [`Settings::suspension_timeout`].
    pub fn suspension_timeout(self, timeout: Duration) -> Self {
        self.engine(|settings| settings.suspension_timeout(timeout))
    }

    /// See [`Settings::commit_timeout`].
    pub fn commit_timeout(self, timeout: Duration) -> Self {
        self.engine(|settings| settings.commit_timeout(timeout))
    }

    /// See [`Settings::cleanup_timeout`].
    pub fn cleanup_timeout(self, timeout: Duration) -> Self {
        self.engine(|settings| settings.cleanup_timeout(timeout))
    }

    /// See [`Settings::warn_after`].
    pub fn warn_after(self, limit: impl Into<Option<Duration>>) -> Self {
        self.engine(|settings| settings.warn_after(limit))
    }

    fn engine(self, edit: impl FnOnce(Settings) -> Settings) -> Self {
        Self { settings: edit(self.settings), ..self }
    }
}

// By hand, since a connection string holds a password.
impl<S> fmt::Debug for Builder<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("settings", &self.settings).finish_non_exhaustive()
    }
}
