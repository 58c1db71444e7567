//! Opening connections to the right server, and deciding which may be used again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::runtime::{self, Handle, RuntimeFlavor};
use txscope_core::driver::{Mode, Position};
use txscope_core::{Error, ErrorKind};
use txscope_url::{HostOrder, Target};

use crate::background::run_on;
use crate::plan::Plan;
use crate::{Connector, Hosts, Profile, Role};

const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const HEALTH_CHECK_TIMEOUT: Duration = Duration::from_secs(2);
const STAND_IN_LIFETIME: Duration = Duration::from_secs(2);
/// A caller that gives up on a host sooner than this says nothing about that host.
const STALL: Duration = Duration::from_millis(250);

pub(crate) struct Manager<C: Connector> {
    pub(crate) connector: Arc<C>,
    pub(crate) plan: Arc<Plan<C>>,
    pub(crate) hosts: Hosts,
    /// The host that last served, which is tried first.
    last_host: AtomicUsize,
    /// Counts lost connections. One that was last used before a loss is checked.
    losses: AtomicU64,
    /// Counts the times that a host kept a caller waiting until it gave up.
    stalls: AtomicU64,
    /// Set once any server has taken writes.
    had_writer: AtomicBool,
    /// Set once the pool has been used from more than one single-threaded runtime.
    is_shared: AtomicBool,
}

/// A connection, and what the pool knows of it.
pub(crate) struct Entry<C: Connector> {
    pub(crate) connection: C::Connection,
    pub(crate) profile: Profile,
    /// How far this replica was last seen to have got.
    pub(crate) replayed: Position,
    /// The single-threaded runtime that drives it. It makes progress only while that one runs.
    bound_to: Option<runtime::Id>,
    expires: Option<Instant>,
    last_used: Instant,
    /// The kind of its last use, and how often that has changed.
    pub(crate) used_for: Option<Mode>,
    pub(crate) switches: u32,
    losses: u64,
}

/// How well a server suits the connection string.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fit {
    Ideal,
    /// It will do if no other server is ideal.
    Tolerable,
    Unfit,
}

fn fit(target: Option<Target>, role: Role) -> Fit {
    match (target, role) {
        (Some(Target::Any), _)
        | (None | Some(Target::ReadWrite), Role::Writable)
        | (Some(Target::ReadOnly), Role::ReadOnly | Role::Standby)
        | (Some(Target::Primary), Role::Writable | Role::ReadOnly)
        | (Some(Target::Standby | Target::PreferStandby), Role::Standby) => Fit::Ideal,
        (None | Some(Target::PreferStandby), _) => Fit::Tolerable,
        _ => Fit::Unfit,
    }
}

impl<C: Connector> Manager<C> {
    pub(crate) fn new(connector: C, hosts: Hosts, plan: Arc<Plan<C>>) -> Self {
        Self {
            connector: Arc::new(connector),
            plan,
            hosts,
            last_host: AtomicUsize::new(0),
            losses: AtomicU64::new(0),
            stalls: AtomicU64::new(0),
            had_writer: AtomicBool::new(false),
            is_shared: AtomicBool::new(false),
        }
    }

    pub(crate) fn note_loss(&self) {
        self.losses.fetch_add(1, Relaxed);
    }

    pub(crate) fn stalls(&self) -> u64 {
        self.stalls.load(Relaxed)
    }

    /// Whether a new connection might find a writable server where this one did not: on another
    /// host, or behind a name that led to one before and has yet to follow a failover.
    pub(crate) fn seeks_writer(&self) -> bool {
        self.hosts.target.is_none() && (self.hosts.count > 1 || self.had_writer.load(Relaxed))
    }

    pub(crate) fn connect_timeout(&self) -> Duration {
        // By default, silent hosts leave time for the last one.
        let share = match u32::try_from(self.hosts.count) {
            Ok(count @ 2..) => self.plan.limits.acquire_timeout / count,
            _ => Duration::MAX,
        };
        let chosen = self.plan.tuning.connect_timeout.or(self.hosts.connect_timeout);
        chosen.unwrap_or(DEFAULT_CONNECT_TIMEOUT.min(share))
    }

    /// Opens a connection within `limit`. If the caller's own time runs out first, the next caller
    /// begins at the next host, or a silent one would keep them all from the rest.
    async fn attempt(&self, host: usize, limit: Duration) -> Option<Result<Entry<C>, Error>> {
        let waiting = scopeguard::guard(Instant::now(), |since| {
            if since.elapsed() >= STALL {
                self.last_host.store((host + 1) % self.hosts.count, Relaxed);
                self.stalls.fetch_add(1, Relaxed);
            }
        });
        let opened = self.plan.limits.background.within(limit, self.open(host)).await;
        scopeguard::ScopeGuard::into_inner(waiting);
        opened
    }

    fn hosts_in_order(&self) -> Vec<usize> {
        let mut hosts: Vec<_> = (0..self.hosts.count).collect();
        match self.hosts.order {
            HostOrder::Listed => hosts.rotate_left(self.last_host.load(Relaxed)),
            HostOrder::Random => fastrand::shuffle(&mut hosts),
        }
        hosts
    }

    /// Connects on the caller's tokio runtime if it has one that will do, which saves a hop
    /// between threads on every statement.
    async fn open(&self, host: usize) -> Result<Entry<C>, Error> {
        let is_threaded = |runtime: &Handle| runtime.runtime_flavor() == RuntimeFlavor::MultiThread;
        let callers = Handle::try_current().ok();
        let callers = callers.filter(|it| is_threaded(it) || !self.is_shared.load(Relaxed));
        for runtime in callers.iter().chain([self.plan.limits.background.handle()]) {
            let opening = open(Arc::clone(&self.connector), Arc::clone(&self.plan), host);
            // The task panics on a runtime that has no I/O driver.
            let Some(opened) = run_on(runtime, opening).await else { continue };
            let ((connection, profile), now) = (opened?, Instant::now());
            self.had_writer.fetch_or(profile.role == Role::Writable, Relaxed);
            // Spread out, so that connections which were opened together do not end together.
            let lifetime = |limit: Duration| limit - limit / 1000 * fastrand::u32(..100);
            return Ok(Entry {
                connection,
                profile,
                replayed: Position::default(),
                bound_to: (!is_threaded(runtime)).then(|| runtime.id()),
                expires: self.plan.tuning.max_lifetime.and_then(|it| now.checked_add(lifetime(it))),
                last_used: now,
                used_for: None,
                switches: 0,
                losses: self.losses.load(Relaxed),
            });
        }
        Err(Error::new(ErrorKind::Connection, "opening a connection panicked"))
    }

    /// Opens a connection to the host that suits best.
    pub(crate) async fn open_best(&self) -> Result<Entry<C>, Error> {
        let limit = self.connect_timeout();
        let failure = |message: String| Error::new(ErrorKind::Connection, message);
        let (mut tolerable, mut errors) = (None, Vec::new());
        for host in self.hosts_in_order() {
            let number = host + 1;
            let opened = self.attempt(host, limit).await;
            match opened
                .map(|it| it.map(|entry| (fit(self.hosts.target, entry.profile.role), entry)))
            {
                Some(Ok((Fit::Ideal, entry))) => {
                    self.last_host.store(host, Relaxed);
                    return Ok(entry);
                }
                Some(Ok((Fit::Tolerable, entry))) => tolerable = tolerable.or(Some(entry)),
                Some(Ok((Fit::Unfit, entry))) => errors.push(failure(format!(
                    "host {number} is {:?}, which `target_session_attrs` rules out",
                    entry.profile.role
                ))),
                Some(Err(error)) => errors.push(error),
                None => errors.push(failure(format!("host {number} did not answer in {limit:?}"))),
            }
        }
        // Otherwise a busy pool would go on reading from it after the primary is back.
        if let Some(entry) = tolerable.as_mut().filter(|_| self.seeks_writer()) {
            entry.expires = Some(Instant::now() + STAND_IN_LIFETIME);
        }
        tolerable.ok_or_else(|| {
            let first = errors
                .into_iter()
                .rev()
                .reduce(|later, earlier| failure(earlier.to_string()).caused_by(later));
            first.unwrap_or_else(|| failure("there is no host".to_owned()))
        })
    }

    /// Whether an idle connection is fit for use. Its server is asked if there is cause for doubt.
    pub(crate) async fn recycle(&self, entry: &mut Entry<C>) -> bool {
        let (now, losses) = (Instant::now(), self.losses.load(Relaxed));
        let current = || Handle::try_current().ok().map(|runtime| runtime.id());
        let is_foreign = entry.bound_to.is_some() && entry.bound_to != current();
        if is_foreign {
            self.is_shared.store(true, Relaxed);
        }
        let idle = now.saturating_duration_since(entry.last_used);
        let is_trusted = std::mem::replace(&mut entry.losses, losses) == losses
            && idle < self.plan.tuning.health_check_after
            && !C::needs_reset(&entry.connection);
        !is_foreign
            && entry.is_fresh(now, self.plan.tuning.idle_timeout)
            && (is_trusted || Box::pin(self.is_healthy(entry)).await)
    }

    /// Asks the server, after restoring a session that a borrower has changed.
    async fn is_healthy(&self, entry: &mut Entry<C>) -> bool {
        let (connection, background) = (&mut entry.connection, self.plan.limits.background);
        let probed = if C::needs_reset(connection) {
            let restore = async {
                C::reset(connection).await?;
                set_up(connection, &self.plan).await
            };
            background.within(self.connect_timeout(), restore).await
        } else {
            background.within(HEALTH_CHECK_TIMEOUT, C::probe(connection)).await
        };
        let Some(Ok(profile)) = probed else {
            return false;
        };
        let has_no_better =
            self.hosts.count == 1 && !self.seeks_writer() && profile.role == entry.profile.role;
        entry.profile = profile;
        has_no_better || fit(self.hosts.target, profile.role) == Fit::Ideal
    }
}

async fn open<C: Connector>(
    connector: Arc<C>,
    plan: Arc<Plan<C>>,
    host: usize,
) -> Result<(C::Connection, Profile), Error> {
    let mut connection = connector.connect(host).await?;
    let profile = set_up(&mut connection, &plan).await?;
    Ok((connection, profile))
}

async fn set_up<C: Connector>(
    connection: &mut C::Connection,
    plan: &Plan<C>,
) -> Result<Profile, Error> {
    for hook in &plan.after_connect {
        let in_use = || Error::new(ErrorKind::Busy, "the connection is still in use");
        let running = hook(C::native(connection).ok_or_else(in_use)?);
        running.await.map_err(|error| {
            let message =
                format!("the after-connect hook failed: {}", txscope_dialect::with_causes(&*error));
            Error::new(ErrorKind::Connection, message).with_source(error)
        })?;
    }
    C::settle(connection).await?;
    let profile = C::probe(connection).await?;
    if !C::is_clean(connection) {
        return Err(Error::new(
            ErrorKind::Config,
            "the after-connect hook left a transaction open",
        ));
    }
    Ok(profile)
}

impl<C: Connector> Entry<C> {
    pub(crate) fn touch(&mut self) {
        self.last_used = Instant::now();
    }

    /// Whether this kind of use costs it nothing extra.
    pub(crate) fn suits(&self, mode: Mode) -> bool {
        self.used_for == Some(mode) || !C::prefers_same_use(&self.connection)
    }

    pub(crate) fn is_fresh(&self, now: Instant, idle_timeout: Option<Duration>) -> bool {
        C::is_clean(&self.connection)
            && self.expires.is_none_or(|expires| now < expires)
            && idle_timeout
                .is_none_or(|limit| now.saturating_duration_since(self.last_used) < limit)
    }
}
