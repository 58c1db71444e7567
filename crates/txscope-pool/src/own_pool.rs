//! The settings of a pool that txscope opens itself.

use std::fmt;
use std::future::Future;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use txscope_core::driver::{Driver, Source};
use txscope_core::{BoxError, Error};

use crate::plan::{AfterConnect, Plan, Tuning};
use crate::pool::Pool;
use crate::{Builder, Connector, Credentials, Limits, Login, Pools, Setup};

/// What is built over the pools of a [`Connector`].
pub trait Assemble: Connector {
    /// The driver.
    type Driver: Driver;
    /// What users get.
    type Handle;

    /// Makes the driver.
    fn driver(pools: Pools<Self>) -> Result<Self::Driver, Error>;

    /// Makes the handle.
    fn handle(source: Source<Self::Driver>) -> Self::Handle;
}

/// The [`Setup`] of a data source that is made from a connection string.
pub struct OwnPool<C: Connector> {
    url: String,
    replicas: Vec<String>,
    replica_fallback: bool,
    login: Login,
    after_connect: Vec<AfterConnect<C::Native>>,
    tuning: Tuning,
}

impl<C: Connector> OwnPool<C> {
    /// The defaults, for this connection string.
    pub fn new(url: &str) -> Self {
        let tuning = Tuning {
            size: 10,
            connect_timeout: None,
            idle_timeout: Some(Duration::from_secs(10 * 60)),
            max_lifetime: Some(Duration::from_secs(30 * 60)),
            health_check_after: Duration::from_secs(1),
        };
        Self {
            url: url.to_owned(),
            replicas: Vec::new(),
            replica_fallback: true,
            login: Login::default(),
            after_connect: Vec::new(),
            tuning,
        }
    }
}

impl<C: Assemble> Setup for OwnPool<C> {
    type Driver = C::Driver;
    type Handle = C::Handle;

    fn start(self, limits: Limits) -> Result<C::Driver, Error> {
        let Self { url, replicas, replica_fallback, login, after_connect, tuning } = self;
        tuning.check(&limits)?;
        let plan = Arc::new(Plan { after_connect, tuning, limits });
        let connector = |url: &String| C::new(url, login.clone(), &plan.limits);
        let primary = Pool::primary(connector(&url)?, &plan);
        let replicas = replicas.iter().zip(1..).map(|(url, number)| {
            let named = |error: Error| {
                Error::new(error.kind(), format!("cannot use replica {number}")).caused_by(error)
            };
            connector(url).map_err(named).map(|connector| Pool::replica(connector, &plan))
        });
        let replicas = replicas.collect::<Result<_, _>>()?;
        C::driver(Pools::new(primary, replicas, replica_fallback, plan.limits.background))
    }

    fn handle(source: Source<C::Driver>) -> C::Handle {
        C::handle(source)
    }
}

/// A handle that is made around that of a driver, such as an ORM's.
pub trait Adapt<C: Assemble>: 'static {
    /// Makes it.
    fn around(handle: C::Handle) -> Self;
}

/// The [`Setup`] of an own pool whose handle comes inside an `H`.
pub struct Adapted<C: Connector, H> {
    pool: OwnPool<C>,
    handle: PhantomData<fn() -> H>,
}

impl<C: Connector, H> Adapted<C, H> {
    /// The defaults, for this connection string.
    pub fn new(url: &str) -> Self {
        Self { pool: OwnPool::new(url), handle: PhantomData }
    }
}

impl<C: Assemble, H: Adapt<C>> Setup for Adapted<C, H> {
    type Driver = C::Driver;
    type Handle = H;

    fn start(self, limits: Limits) -> Result<C::Driver, Error> {
        self.pool.start(limits)
    }

    fn handle(source: Source<C::Driver>) -> H {
        H::around(C::handle(source))
    }
}

/// The builder's methods for a setup that is an [`OwnPool`], or has one in the field `$pool`.
macro_rules! pool_settings {
    ($($pool:ident)?) => {
        /// How many connections there may be to the primary, and to each replica, without the
        /// overflow. They are opened as they are needed. The default is 10.
        pub fn pool_size(mut self, connections: usize) -> Self {
            self.setup$(.$pool)?.tuning.size = connections;
            self
        }

        /// How long each host has to accept a connection. The default is the connection string's, or
        /// else 10 seconds. For several hosts, it is at most an equal share of the acquire timeout.
        pub fn connect_timeout(mut self, timeout: Duration) -> Self {
            self.setup$(.$pool)?.tuning.connect_timeout = Some(timeout);
            self
        }

        /// Closes a connection that has been unused for this long. The default is 10 minutes.
        pub fn idle_timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
            self.setup$(.$pool)?.tuning.idle_timeout = timeout.into();
            self
        }

        /// Replaces a connection, when it is free, before it is this old. The default is 30 minutes.
        pub fn max_lifetime(mut self, lifetime: impl Into<Option<Duration>>) -> Self {
            self.setup$(.$pool)?.tuning.max_lifetime = lifetime.into();
            self
        }

        /// Checks a connection before use if it has been unused for this long, or if another has been
        /// lost since. The default is 1 second, so a busy pool pays nothing.
        pub fn health_check_after(mut self, idle: Duration) -> Self {
            self.setup$(.$pool)?.tuning.health_check_after = idle;
            self
        }

        /// How many prepared statements each connection keeps. The default is 256.
        pub fn statement_cache(mut self, statements: usize) -> Self {
            self.statement_cache = statements;
            self
        }

        /// Adds a hook that prepares each new connection, such as by setting a time zone. If it fails,
        /// the connection is not used.
        pub fn after_connect<H>(mut self, hook: H) -> Self
        where
            H: for<'a> Fn(&'a mut C::Native) -> BoxFuture<'a, Result<(), BoxError>>,
            H: Send + Sync + 'static,
        {
            self.setup$(.$pool)?.after_connect.push(Arc::new(hook));
            self
        }

        /// Fetches the credentials for each new connection, for passwords that expire.
        pub fn credentials<F, E>(mut self, fetch: impl Fn() -> F + Send + Sync + 'static) -> Self
        where
            F: Future<Output = Result<Credentials, E>> + Send + 'static,
            E: Into<BoxError> + 'static,
        {
            self.setup$(.$pool)?.login = Login::new(fetch);
            self
        }

        /// Adds a replica, with a pool of its own, for read-only transactions.
        pub fn replica(mut self, url: impl AsRef<str>) -> Self {
            self.setup$(.$pool)?.replicas.push(url.as_ref().to_owned());
            self
        }

        /// Whether the primary stands in when no replica answers. By default it does.
        pub fn replica_fallback(mut self, fall_back: bool) -> Self {
            self.setup$(.$pool)?.replica_fallback = fall_back;
            self
        }
    };
}

impl<C: Connector> Builder<OwnPool<C>> {
    pool_settings!();
}

impl<C: Connector, A> Builder<Adapted<C, A>> {
    pool_settings!(pool);
}

impl<C: Connector, H> fmt::Debug for Adapted<C, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.pool.fmt(f)
    }
}

impl<C: Connector> fmt::Debug for OwnPool<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OwnPool").field("tuning", &self.tuning).finish_non_exhaustive()
    }
}
