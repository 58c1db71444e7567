//! A connection from a deadpool-postgres pool that the user brought.
//!
//! Its socket is out of reach, so every command is a round trip of its own, and the state of the
//! transaction is found out by asking.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use deadpool_postgres::Object;
use futures::future::BoxFuture;
use scopeguard::ScopeGuard;
use tokio_postgres::CancelToken;
use txscope_core::driver::{Cancel, Damage, Failure, Mode, Runtime};
use txscope_dialect::postgres::{SessionState, guarded_commit, guarded_commit_failure, questions};
use txscope_dialect::{Writes, transaction_ended};
use txscope_pool::background::{Background, run_on};
use txscope_pool::{Permit, warn_of_failed_cancel};

use crate::ask::ask;
use crate::errors::classify;

const CANCEL_INTERVAL: Duration = Duration::from_millis(500);
const CANCEL_LIMIT: Duration = Duration::from_secs(5);

/// Dropping it closes the connection. The pool would give it to the next caller, transaction and all.
pub(crate) type Held = ScopeGuard<Object, fn(Object)>;
pub(crate) type SendCancel =
    Arc<dyn Fn(CancelToken) -> BoxFuture<'static, Result<(), tokio_postgres::Error>> + Send + Sync>;

pub(crate) struct Guest {
    /// Its canceller has a weak reference.
    pub(crate) client: Arc<Held>,
    pub(crate) state: SessionState,
    pub(crate) canceller: Arc<GuestCanceller>,
    pub(crate) cache_limit: usize,
    pub(crate) _ticket: Permit,
}

impl Guest {
    pub(crate) async fn command(&self, sql: &str) -> Result<(), Failure> {
        self.client.batch_execute(sql).await.map_err(|error| classify(error, Writes::Refused))
    }

    pub(crate) async fn begin(&self, sql: &str) -> Result<(), Failure> {
        self.command(sql).await.map_err(|failure| Failure::new(failure.into(), Damage::Stale))
    }

    pub(crate) async fn commit(&self, last: Option<&str>) -> Result<(), Failure> {
        self.command(&guarded_commit(last)).await.map_err(guarded_commit_failure)
    }

    pub(crate) async fn lend(&self, mode: Mode) -> Result<(), Failure> {
        match mode {
            // It lasts exactly as long as this transaction does.
            Mode::Transaction => self.command("SET LOCAL txscope.lent = 'on'").await,
            Mode::Autocommit => Ok(()),
        }
    }

    /// Fails if SQL that nobody saw has ended the transaction, or has left one open.
    pub(crate) async fn check_native_use(&self, mode: Mode) -> Result<(), Failure> {
        match mode {
            Mode::Transaction => {
                let [lent] = ask(&self.client, "SHOW txscope.lent").await?;
                if lent == "on" { Ok(()) } else { Err(transaction_ended()) }
            }
            Mode::Autocommit => questions::check_idle(ask(&self.client, questions::IS_IDLE).await),
        }
    }

    /// Whether a cancel request has been made. It names the connection, so that is not used again.
    pub(crate) fn is_interrupted(&self) -> bool {
        self.canceller.is_interrupted.load(Relaxed)
    }
}

pub(crate) struct GuestCanceller {
    token: CancelToken,
    send: SendCancel,
    loan: Weak<Held>,
    mode: Mode,
    is_interrupted: AtomicBool,
    background: Background,
}

impl GuestCanceller {
    pub(crate) fn new(
        client: &Arc<Held>,
        send: SendCancel,
        mode: Mode,
        background: Background,
    ) -> Self {
        let (token, loan) = (client.cancel_token(), Arc::downgrade(client));
        Self { token, send, loan, mode, is_interrupted: AtomicBool::new(false), background }
    }

    /// Returns whether the request was sent. Nothing confirms it.
    async fn request(&self) -> bool {
        let sent = run_on(self.background.handle(), (self.send)(self.token.clone())).await;
        sent.is_some_and(|sent| sent.inspect_err(|error| warn_of_failed_cancel(error)).is_ok())
    }
}

#[async_trait]
impl Cancel for GuestCanceller {
    async fn cancel(&self) {
        // Its socket cannot be closed from here, so whoever still holds it could wait for ever in
        // a later statement.
        let (token, send) = (self.token.clone(), Arc::clone(&self.send));
        let (loan, background) = (Weak::clone(&self.loan), self.background);
        background.spawn(Box::pin(async move {
            loop {
                background.sleep(CANCEL_INTERVAL).await;
                if loan.strong_count() == 0 {
                    return;
                }
                background.within(CANCEL_LIMIT, send(token.clone())).await;
            }
        }));
        // A request may overtake its statement. But an empty query is answered only once that
        // statement has ended.
        for patience in [10, 40, 160, 640, 640].map(Duration::from_millis) {
            self.request().await;
            let Some(client) = self.loan.upgrade() else { return };
            if background.within(patience, client.batch_execute("")).await.is_some() {
                return;
            }
        }
    }

    async fn interrupt(&self) -> bool {
        // A request could hit whatever a transaction sends next.
        if self.mode == Mode::Transaction {
            return false;
        }
        self.is_interrupted.store(true, Relaxed);
        self.request().await
    }
}
