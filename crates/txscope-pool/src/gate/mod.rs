//! Who may have a connection next.
//!
//! A caller that has suspended a transaction holds one connection while it waits for another. If
//! all did so, a plain pool would deadlock. The gate keeps an overflow for such callers, and
//! refuses at once a wait that could never end. Otherwise callers are served as they came.

mod holders;
mod queue;
mod slots;
mod state;
#[cfg(test)]
mod tests;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use txscope_core::driver::{Holder, HolderId, Request};
use txscope_core::{Error, ErrorKind, PoolStatus};

use self::slots::Depth;
use self::state::{Arrival, Grant, State};
use crate::Limits;
use crate::background::Background;

const DEFAULT_OVERFLOW: usize = 2;

/// Admits callers to a pool.
#[derive(Debug)]
pub struct Gate {
    state: Arc<Mutex<State<HolderId>>>,
    timeout: Duration,
    /// A shorter bound on the wait in line, from the settings of someone else's pool.
    line_timeout: Option<Duration>,
    /// The setting that makes the pool larger.
    size_setting: &'static str,
    background: Background,
}

/// The settings of a pool that the user brought.
#[derive(Clone, Copy, Debug)]
pub struct ForeignPool {
    /// How many connections it may have.
    pub max: usize,
    /// What it calls that.
    pub size_setting: &'static str,
    /// How long its own callers wait.
    pub timeout: Option<Duration>,
}

/// The right to one connection. Dropping it lets the next caller in.
#[derive(Debug)]
pub struct Permit {
    state: Arc<Mutex<State<HolderId>>>,
    grant: Grant<HolderId>,
}

impl Gate {
    /// A gate for a pool of `size` connections, with the overflow on top.
    pub fn new(size: usize, limits: &Limits) -> Self {
        Self::with(size, limits.max_overflow.unwrap_or(DEFAULT_OVERFLOW), limits)
    }

    /// A gate for someone else's pool, whose connections must include the overflow.
    pub fn within(pool: ForeignPool, limits: &Limits) -> Result<Self, Error> {
        let ForeignPool { max, size_setting, timeout } = pool;
        let overflow = limits.max_overflow.unwrap_or(DEFAULT_OVERFLOW.min(max / 4));
        if overflow >= max {
            let message = format!(
                "`max_overflow` is {overflow}, but it is taken out of the pool's {max} connections; \
                 lower it, or enlarge the pool"
            );
            return Err(Error::new(ErrorKind::Config, message));
        }
        let gate = Self::with(max - overflow, overflow, limits);
        let line_timeout = timeout.filter(|_| limits.chosen_timeout.is_none());
        let timeout = gate.timeout.max(line_timeout.unwrap_or_default());
        Ok(Self { timeout, line_timeout, size_setting, ..gate })
    }

    fn with(size: usize, overflow: usize, limits: &Limits) -> Self {
        let state = Arc::new(Mutex::new(State::new(size, overflow)));
        let Limits { acquire_timeout: timeout, background, .. } = *limits;
        Self { state, timeout, line_timeout: None, size_setting: "pool_size", background }
    }

    /// Waits for a ticket and then for `connect`, within the acquire timeout.
    pub async fn admit<T>(
        &self,
        request: &Request,
        connect: impl Future<Output = Result<T, Error>>,
    ) -> Result<(T, Permit), Error> {
        let mut is_admitted = false;
        let admission = async {
            let ticket = match self.line_timeout {
                None => self.ticket(request).await?,
                Some(limit) => Box::pin(self.background.within(limit, self.ticket(request)))
                    .await
                    .ok_or_else(|| self.exhausted(limit))??,
            };
            is_admitted = true;
            Ok((connect.await?, ticket))
        };
        let admitted = self.background.within(self.timeout, pin!(admission)).await;
        admitted.unwrap_or_else(|| {
            let message = format!("no connection could be had in {:?}", self.timeout);
            let unreachable = Error::new(ErrorKind::Connection, message);
            Err(if is_admitted { unreachable } else { self.exhausted(self.timeout) })
        })
    }

    fn exhausted(&self, waited: Duration) -> Error {
        let (size, PoolStatus { in_use, waiting, .. }) = (self.size_setting, self.status(0));
        let message = format!(
            "no connection came free in {waited:?} ({in_use} in use, {waiting} waiting); shorten \
             transactions, or raise `{size}` or `acquire_timeout`"
        );
        Error::new(ErrorKind::PoolExhausted, message)
    }

    async fn ticket(&self, request: &Request) -> Result<Permit, Error> {
        let holder = request.holder().map(Holder::id);
        let ticket = |grant| Permit { state: Arc::clone(&self.state), grant };
        let suspended = request.suspended().iter().map(Holder::id);
        let further = Depth(request.depth());
        let (place, verdict) = match self.state.lock().arrive(holder, suspended, further) {
            Arrival::Admitted(grant) => return Ok(ticket(grant)),
            Arrival::Queued(place, verdict) => (place, verdict),
        };
        let mut waiting = scopeguard::guard(verdict, |verdict| {
            self.state.lock().withdraw(place, verdict);
        });
        let verdict = (&mut *waiting).await;
        drop(scopeguard::ScopeGuard::into_inner(waiting));
        verdict.map(ticket).map_err(|_| deadlock(request))
    }

    /// The figures of a pool that has `idle` connections.
    pub fn status(&self, idle: usize) -> PoolStatus {
        let (state, mut status) = (self.state.lock(), PoolStatus::default());
        status.max = state.max();
        status.in_use = state.in_use();
        status.idle = idle;
        status.waiting = state.waiting();
        status
    }
}

fn deadlock(request: &Request) -> Error {
    let suspended = request.suspended().first().map(|it| format!(" ({it} among them)"));
    let message = format!(
        "every connection belongs to a suspended transaction that waits for another{}; raise \
         `max_overflow`, or suspend less deeply",
        suspended.unwrap_or_default()
    );
    Error::new(ErrorKind::PoolExhausted, message)
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.state.lock().leave(self.grant);
    }
}
