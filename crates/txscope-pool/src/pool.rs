//! The pool of one connection string.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures::future::join_all;
use scopeguard::ScopeGuard;
use txscope_core::driver::{Mode, Position, Request, Runtime};
use txscope_core::{Error, PoolStatus};
use txscope_url::Target;

use crate::manager::{Entry, Manager};
use crate::plan::Plan;
use crate::stock::{Stock, Stocked};
use crate::{Connector, Gate, Hosts, Permit, Profile, Role};
use txscope_dialect::Writes;

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Pool<C: Connector> {
    gate: Arc<Gate>,
    stock: Arc<Stock<C>>,
}

impl<C: Connector> Pool<C> {
    pub(crate) fn primary(connector: C, plan: &Arc<Plan<C>>) -> Self {
        Self::new(connector.hosts(), connector, plan)
    }

    pub(crate) fn replica(connector: C, plan: &Arc<Plan<C>>) -> Self {
        let hosts = connector.hosts();
        Self::new(Hosts { target: hosts.target.or(Some(Target::Any)), ..hosts }, connector, plan)
    }

    fn new(hosts: Hosts, connector: C, plan: &Arc<Plan<C>>) -> Self {
        let gate = Arc::new(Gate::new(plan.tuning.size, &plan.limits));
        let stock = Arc::new(Stock::new(Manager::new(connector, hosts, Arc::clone(plan))));
        plan.limits.background.spawn(Box::pin(sweep(Arc::downgrade(&stock), Arc::clone(&gate))));
        Self { gate, stock }
    }

    pub(crate) fn connector(&self) -> &C {
        &self.stock.manager.connector
    }

    /// A manager of the same hosts, which takes a server that refuses writes only as a last resort.
    pub(crate) fn manager_for(&self, connector: C) -> Manager<C> {
        let Manager { hosts, plan, .. } = &self.stock.manager;
        let target = hosts.target.filter(|it| matches!(it, Target::ReadWrite | Target::Primary));
        Manager::new(connector, Hosts { target, ..*hosts }, Arc::clone(plan))
    }

    pub(crate) async fn dedicated(&self) -> Result<C::Connection, Error> {
        self.stock.manager.open_best().await.map(|entry| entry.connection)
    }

    pub(crate) async fn acquire(&self, request: &Request) -> Result<Pooled<C>, Error> {
        let mode = request.holder().map_or(Mode::Autocommit, |_| Mode::Transaction);
        let connection = self.stock.take(mode, || self.gate.status(0).in_use == 1);
        // Pinned here, or each layer that passes it on would hold a copy.
        let (entry, ticket) = self.gate.admit(request, pin!(connection)).await?;
        let is_writer = request.holder().is_none_or(|it| !it.options().is_read_only());
        let should_write =
            is_writer && (entry.profile.role == Role::Writable || self.seeks_writer());
        let writes = if should_write { Writes::Expected } else { Writes::Refused };
        let stock = scopeguard::guard(Arc::clone(&self.stock), note_loss as _);
        Ok(Pooled { stock, entry, writes, _ticket: ticket })
    }

    pub(crate) fn seeks_writer(&self) -> bool {
        self.stock.manager.seeks_writer()
    }

    /// How often a caller has given up on a server that was silent.
    pub(crate) fn stalls(&self) -> u64 {
        self.stock.manager.stalls()
    }

    pub(crate) fn status(&self) -> PoolStatus {
        self.gate.status(self.stock.count())
    }

    pub(crate) async fn close(&self) {
        join_all(self.stock.close().into_iter().map(|entry| C::close(entry.connection))).await;
    }
}

/// Closes connections that are too old, idle for too long, or left over from the overflow.
async fn sweep<C: Connector>(stock: Weak<Stock<C>>, gate: Arc<Gate>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        let Some(stock) = stock.upgrade() else { return };
        let (now, tuning) = (Instant::now(), stock.manager.plan.tuning);
        let mut surplus = (stock.count() + gate.status(0).in_use).saturating_sub(tuning.size);
        let is_spent = |entry: &Entry<C>| {
            let limit = if surplus > 0 { Some(SWEEP_INTERVAL) } else { tuning.idle_timeout };
            let is_spent = !entry.is_fresh(now, limit);
            surplus = surplus.saturating_sub(is_spent.into());
            is_spent
        };
        if stock.remove(is_spent).is_none() {
            return;
        }
    }
}

fn note_loss<C: Connector>(stock: Arc<Stock<C>>) {
    stock.manager.note_loss();
}

/// It counts a loss when it is dropped.
type Guarded<S> = ScopeGuard<Arc<S>, fn(Arc<S>)>;

/// A connection on loan. Dropping it closes it, so one in an unknown state is never used again.
pub struct Pooled<C: Connector> {
    stock: Guarded<Stock<C>>,
    entry: Stocked<C>,
    writes: Writes,
    /// Dropped last, so that the next caller finds the connection or its free slot.
    _ticket: Permit,
}

impl<C: Connector> Pooled<C> {
    /// Gives the connection back, unless it is not clean.
    pub fn release(mut self) {
        if C::is_clean(&self) {
            self.entry.touch();
            ScopeGuard::into_inner(self.stock).put(self.entry);
        }
    }

    /// Takes the connection out of the pool, and frees its slot.
    pub fn detach(self) -> C::Connection {
        ScopeGuard::into_inner(self.stock);
        self.entry.connection
    }

    /// Closes its pool's idle connections, which frees what they hold on the server.
    pub fn close_idle(&self) {
        self.stock.remove(|_| true);
    }

    /// What it means if the server refuses a write.
    pub fn writes(&self) -> Writes {
        self.writes
    }

    /// What its server said of itself when it was last checked.
    pub fn profile(&self) -> Profile {
        self.entry.profile
    }

    /// Whether this replica has applied everything up to `position`.
    pub(crate) async fn has_reached(&mut self, position: &Position) -> bool {
        if !self.entry.replayed.has_reached(position) {
            self.entry.replayed = C::replayed(self).await.unwrap_or_default();
        }
        self.entry.replayed.has_reached(position)
    }
}

impl<C: Connector> Deref for Pooled<C> {
    type Target = C::Connection;

    fn deref(&self) -> &C::Connection {
        &self.entry.connection
    }
}

impl<C: Connector> DerefMut for Pooled<C> {
    fn deref_mut(&mut self) -> &mut C::Connection {
        &mut self.entry.connection
    }
}

impl<C: Connector> fmt::Debug for Pooled<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pooled").field("profile", &self.profile()).finish_non_exhaustive()
    }
}
