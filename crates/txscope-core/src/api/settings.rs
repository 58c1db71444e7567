//! The engine's settings for one data source.

use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::driver::{Runtime, ThreadRuntime};
use crate::io::{BeginHook, DataSource};
use crate::model::{EngineSettings, Error, ErrorKind, HookFuture, HookResult, TxRules};
use crate::scope::{Listener, Listeners};

/// The engine's settings for one data source. A driver's builder passes them on.
#[derive(Clone)]
#[must_use]
pub struct Settings {
    pub(super) engine: EngineSettings,
    pub(super) begin_hooks: Vec<BeginHook>,
    pub(super) listeners: Listeners,
    pub(super) runtime: Arc<dyn Runtime>,
    pub(super) members: Vec<DataSource>,
    pub(super) view: Option<Arc<dyn Any + Send + Sync>>,
    pub(super) committer: Option<Arc<dyn Any + Send + Sync>>,
}

impl Default for Settings {
    fn default() -> Self {
        let (engine, runtime) = (EngineSettings::default(), Arc::new(ThreadRuntime));
        let (begin_hooks, listeners, members, view, committer) = Default::default();
        Self { engine, begin_hooks, listeners, runtime, members, view, committer }
    }
}

impl Settings {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Names the data source in metrics. The default is the kind of database.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.engine.name = Some(name.into());
        self
    }

    /// Adds a hook that runs inside every transaction and every attempt, before the body.
    /// If it fails, the body does not run.
    pub fn on_begin<H, F>(mut self, hook: H) -> Self
    where
        H: Fn(DataSource) -> F + Send + Sync + 'static,
        F: Future<Output: HookResult> + Send + 'static,
    {
        self.begin_hooks.push(Arc::new(move |source| HookFuture::new(hook(source))));
        self
    }

    /// Adds an observer of transactions and connections.
    pub fn listener(mut self, listener: impl Listener) -> Self {
        self.listeners.push(Arc::new(listener));
        self
    }

    /// Replaces the clock, the timer and the clean-up executor.
    pub fn runtime(mut self, runtime: impl Runtime) -> Self {
        self.runtime = Arc::new(runtime);
        self
    }

    /// Checks for a limit that nothing could keep to, since zero often means "none" elsewhere.
    ///
    /// # Errors
    ///
    /// [`Config`](ErrorKind::Config), naming the setting.
    pub fn check(&self) -> Result<(), Error> {
        let limits = [
            ("max_depth", self.engine.max_depth == 0),
            ("default_timeout", self.engine.default_timeout == Some(Duration::ZERO)),
            ("statement_timeout", self.engine.statement_timeout == Some(Duration::ZERO)),
            ("acquire_timeout", self.engine.acquire_timeout.is_zero()),
            ("suspension_timeout", self.engine.suspension_timeout.is_zero()),
            ("commit_timeout", self.engine.commit_timeout.is_zero()),
            ("cleanup_timeout", self.engine.cleanup_timeout.is_zero()),
        ];
        limits.iter().find(|(_, is_zero)| *is_zero).map_or(Ok(()), |(name, _)| {
            Err(Error::new(ErrorKind::Config, format!("`{name}` must be more than zero")))
        })
    }

    /// For the mock, which keeps time by the same clock as the engine.
    #[doc(hidden)]
    pub fn get_runtime(&self) -> Arc<dyn Runtime> {
        Arc::clone(&self.runtime)
    }
}

/// Declares methods that each set the [`EngineSettings`] field of their own name.
macro_rules! setters {
    ($($(#[$doc:meta])+ $setting:ident($value:ident: $type:ty);)+) => {
        impl Settings {
            $($(#[$doc])+
            pub fn $setting(mut self, $value: $type) -> Self {
                self.engine.$setting = $value.into();
                self
            })+
        }
    };
}

setters! {
    /// Refuses statements outside any scope, so that a spawned task cannot autocommit by accident.
    strict(strict: bool);

    /// Has any failed or refused statement abort its transaction up to the nearest savepoint, as on
    /// Postgres. By default MySQL and SQLite lose only that statement, and the rest can commit.
    abort_on_error(abort: bool);

    /// How deep scopes may nest. The default is 128.
    max_depth(depth: u16);

    /// The timeout of a transaction that sets none. By default there is none.
    default_timeout(timeout: Duration);

    /// How long each statement may run, outside transactions too. By default there is no limit.
    statement_timeout(timeout: Duration);

    /// How long a statement waits for its turn while the queue does not move, and how long
    /// [`close`](DataSource::close) waits. The default is 30 seconds.
    acquire_timeout(timeout: Duration);

    /// How long a statement may take while its caller's transaction is suspended, if its scope
    /// has no timeout. The default is 10 seconds.
    ///
    /// It may be waiting for a lock that the suspended transaction holds, and the database cannot
    /// see that deadlock.
    suspension_timeout(timeout: Duration);

    /// How long COMMIT may take before its outcome is called unknown. The default is 60 seconds.
    commit_timeout(timeout: Duration);

    /// How long a rollback or a cancellation may take before the connection is closed instead.
    /// The default is 5 seconds.
    cleanup_timeout(timeout: Duration);

    /// Warns of a transaction or a hook that still runs after this long. The default is 30 seconds.
    warn_after(limit: impl Into<Option<Duration>>);

    /// Sets the table of settings by scope name.
    rules(rules: TxRules);
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settings")
            .field("name", &self.engine.name)
            .field("strict", &self.engine.strict)
            .field("default_timeout", &self.engine.default_timeout)
            .finish_non_exhaustive()
    }
}
