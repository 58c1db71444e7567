//! The data source: one database, as the engine knows it.

use std::any::{Any, TypeId};
use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::fmt;
use std::ops::Deref;
use std::panic::Location;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::RwLock;

use super::erased::AnyConnection;
use super::work_count::{LANES, WorkCount};
use crate::driver::{Description, Driver, Options, Request, Runtime, Value};
use crate::model::{EngineSettings, Error, HookFuture, Isolation, PoolStatus};

/// One database, with everything that does not depend on its kind.
///
/// Each driver's handle dereferences to one. Clones are cheap, equal, and share their
/// transactions; two that were made separately share nothing, even for the same database.
///
/// ```
/// # use txscope_core::*; async fn pay(_: &DataSource) -> Result<(), Error> { Ok(()) }
/// # async fn example(db: &DataSource) -> Result<(), Error> {
/// db.transaction(async { pay(db).await.and(pay(db).await) }).await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct DataSource(pub(crate) Arc<Handle>);

/// A way to the parts. Each scope takes a share in one, so there is one for each lane of threads, or
/// all would write the same count.
#[repr(align(128))]
pub(crate) struct Handle {
    parts: Arc<SourceParts>,
    lane: usize,
    /// The user's own handle has those of the lanes. They have none.
    lanes: Vec<DataSource>,
    /// A [`DriverShare`], which connections take for the same reason.
    driver_share: Arc<dyn Any + Send + Sync>,
}

#[repr(align(128))]
pub(super) struct DriverShare<D>(pub(super) Arc<D>);

impl Deref for Handle {
    type Target = SourceParts;

    #[inline]
    fn deref(&self) -> &SourceParts {
        &self.parts
    }
}

/// Threads take the lanes in turn, as they first need one.
#[inline]
fn own_lane() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    thread_local! {
        static LANE: Cell<usize> = const { Cell::new(LANES) };
    }
    if LANE.get() == LANES {
        LANE.set(NEXT.fetch_add(1, Relaxed) % LANES);
    }
    LANE.get()
}

pub(crate) struct SourceParts {
    pub(crate) driver: Arc<dyn AnyDriver>,
    pub(crate) description: Description,
    pub(crate) settings: EngineSettings,
    pub(crate) runtime: Arc<dyn Runtime>,
    pub(crate) begin_hooks: Vec<BeginHook>,
    /// `None` if nobody listens.
    pub(crate) observer: Option<Box<dyn PoolObserver>>,
    /// The listeners for each type of event.
    pub(crate) subscriptions: RwLock<HashMap<TypeId, Vec<Box<dyn Any + Send + Sync>>>>,
    /// The calls of `retry` that have been warned of.
    pub(crate) idle_retries: RwLock<HashSet<&'static Location<'static>>>,
    pub(crate) work: WorkCount,
    /// Work that needs the driver's type, for callers that have lost it.
    pub(crate) acquire:
        for<'a> fn(&'a DataSource, &'a Request) -> Answer<'a, Box<dyn AnyConnection>>,
    pub(crate) query: fn(&DataSource, String, Vec<Value>) -> Answer<'_, Rows>,
    /// The data sources that this one coordinates.
    pub(crate) members: Vec<DataSource>,
    /// Whether any coordinator has had this one. A look-up of the others asks no scope for its members.
    pub(crate) is_member: AtomicBool,
    /// The hooks of `part.rs`, whose types this file cannot name.
    pub(crate) view: Option<Arc<dyn Any + Send + Sync>>,
    pub(crate) committer: Option<Arc<dyn Any + Send + Sync>>,
    /// What the feature `durable` has learnt of the database.
    pub(crate) notes: OnceLock<Box<dyn Any + Send + Sync>>,
}

type Rows = Vec<Vec<Value>>;
type Answer<'a, T> = BoxFuture<'a, Result<T, Error>>;

pub(crate) type BeginHook = Arc<dyn Fn(DataSource) -> HookFuture + Send + Sync>;

/// The user's listeners, as far as this layer knows them.
pub(crate) trait PoolObserver: Any + Send + Sync {
    fn acquire(&self, source: &DataSource, waited: Duration, error: Option<&Error>);
    fn release(&self, source: &DataSource);
}

/// The part of a driver that needs no connection.
pub(crate) trait AnyDriver: Send + Sync {
    fn accept(&self, options: Options) -> Result<Isolation, Error>;
    fn pool_status(&self) -> PoolStatus;
    fn close(&self) -> BoxFuture<'_, ()>;
}

impl<D: Driver> AnyDriver for D {
    fn accept(&self, options: Options) -> Result<Isolation, Error> {
        Driver::accept(self, options)
    }

    fn pool_status(&self) -> PoolStatus {
        Driver::pool_status(self)
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        Driver::close(self)
    }
}

impl DataSource {
    /// The name from its settings, or else the kind of database.
    pub fn name(&self) -> &str {
        self.0.settings.name.as_deref().unwrap_or(self.0.description.system)
    }

    pub(crate) fn new<D: Driver>(parts: SourceParts, driver: &Arc<D>) -> Self {
        parts.members.iter().for_each(|member| member.0.is_member.store(true, Relaxed));
        let parts = Arc::new(parts);
        let handle = |lane, lanes| {
            let driver_share = Arc::new(DriverShare(Arc::clone(driver)));
            Self(Arc::new(Handle { parts: Arc::clone(&parts), lane, lanes, driver_share }))
        };
        handle(0, (0..LANES).map(|lane| handle(lane, Vec::new())).collect())
    }

    /// A clone for work that this thread begins.
    #[inline]
    pub(crate) fn local(&self) -> Self {
        self.0.lanes.get(own_lane()).unwrap_or(self).clone()
    }

    pub(super) fn driver_share<D: Driver>(&self) -> Option<Arc<DriverShare<D>>> {
        Arc::clone(&self.0.driver_share).downcast().ok()
    }

    pub(crate) fn driver<D: Driver>(&self) -> Option<Arc<D>> {
        self.driver_share().map(|share| Arc::clone(&share.0))
    }

    /// Counts work that closing must wait for. It `continues` if it is part of earlier work.
    #[inline]
    pub(crate) fn admit(&self, continues: bool) -> Result<(), Error> {
        self.0.work.admit(self.0.lane, continues)
    }

    #[inline]
    pub(crate) fn finish(&self) {
        self.0.work.finish(self.0.lane);
    }

    #[inline]
    pub(crate) fn is_member(&self) -> bool {
        self.0.is_member.load(Relaxed)
    }

    /// The place of `source` among the data sources that this one coordinates.
    #[inline]
    pub(crate) fn position_of(&self, source: &Self) -> Option<usize> {
        self.0.members.iter().position(|member| member == source)
    }

    #[inline]
    pub(crate) fn settings(&self) -> &EngineSettings {
        &self.0.settings
    }

    #[inline]
    pub(crate) fn runtime(&self) -> &dyn Runtime {
        &*self.0.runtime
    }

    /// Makes [`close`](Self::close) wait for `work`, which continues earlier work.
    pub(crate) fn counting<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        let _ = self.admit(true);
        let counted = scopeguard::guard(self.clone(), |source| source.finish());
        async move {
            let _counted = counted;
            work.await
        }
    }

    /// Runs `work` in the background. Closing waits for it.
    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.runtime().spawn(Box::pin(self.counting(work)));
    }
}

impl PartialEq for DataSource {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0.parts, &other.0.parts)
    }
}

impl Eq for DataSource {}

impl fmt::Debug for DataSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DataSource").field("name", &self.name()).finish_non_exhaustive()
    }
}
