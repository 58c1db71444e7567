//! A borrower's connection, and its place among the writers.

use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use async_trait::async_trait;
use futures::future::{Either, select};
use parking_lot::Mutex;
use tokio::sync::Notify;
use txscope_core::Error;
use txscope_core::driver::{Cancel, Damage, Failure, Mode, Request};
use txscope_dialect::{client_error, connection_lost};
use txscope_pool::{Pooled, Pools};

use crate::connection::SqliteConnection;
use crate::connector::SqliteConnector;
use crate::errors::interrupted;
use crate::worker::Worker;
use crate::writers::{Head, Turn};

/// A connection on loan.
pub struct SqliteLoan {
    /// Before the connection, so that whoever gets that next finds these free.
    turn: Option<Turn>,
    head: Option<Head>,
    /// `None` while it waits in line.
    connection: Option<Pooled<SqliteConnector>>,
    pools: Arc<Pools<SqliteConnector>>,
    /// One that has suspended a transaction keeps its connection, and passes the line.
    is_outermost: bool,
    was_lent: bool,
    /// False also if nobody has asked to know.
    pub(crate) has_only_read: bool,
    canceller: Arc<Canceller>,
}

impl SqliteLoan {
    pub(crate) async fn new(
        pools: &Arc<Pools<SqliteConnector>>,
        request: &Request,
    ) -> Result<Self, Error> {
        let mut loan = Self {
            turn: None,
            head: None,
            connection: None,
            pools: Arc::clone(pools),
            is_outermost: request.suspended().is_empty(),
            was_lent: false,
            has_only_read: false,
            canceller: Arc::default(),
        };
        loan.connect(request).await?;
        if request.holder().is_some() && loan.connection()?.may_write() {
            loan.wait_in_line(request).await?;
        }
        Ok(loan)
    }

    pub(crate) fn connector(&self) -> &SqliteConnector {
        self.pools.connector()
    }

    pub(crate) fn connection(&mut self) -> Result<&mut SqliteConnection, Failure> {
        self.connection.as_deref_mut().ok_or_else(|| connection_lost("it was given back"))
    }

    pub(crate) fn is_working(&self) -> bool {
        self.connection.as_ref().is_some_and(|connection| connection.worker.is_working())
    }

    pub(crate) fn canceller(&self) -> Arc<dyn Cancel> {
        Arc::clone(&self.canceller) as _
    }

    pub(crate) async fn lend(&mut self, mode: Mode) -> Result<(), Failure> {
        (self.was_lent, self.has_only_read) = (true, false);
        self.connection()?.lend(mode).await
    }

    /// Makes a transaction the writer. It has been through the line.
    pub(crate) async fn take_turn(&mut self) -> Result<(), Error> {
        let patience = self.connection()?.busy_timeout();
        self.turn = Some(self.connector().writers.turn(patience).await?);
        Ok(())
    }

    /// Makes one statement the writer, perhaps on another connection.
    pub(crate) async fn queue_statement(&mut self) -> Result<(), Failure> {
        let canceller = Arc::clone(&self.canceller);
        let waiting = async {
            self.wait_in_line(&Request::default()).await?;
            self.take_turn().await
        };
        match select(pin!(waiting), pin!(canceller.interrupt.notified())).await {
            Either::Left((waited, _)) => waited.map_err(|it| Failure::new(it, Damage::Statement)),
            Either::Right(_) => Err(client_error(interrupted())),
        }
    }

    async fn wait_in_line(&mut self, request: &Request) -> Result<(), Error> {
        if !self.is_outermost {
            return Ok(());
        }
        self.head = self.connector().writers.try_head();
        if self.head.is_none() {
            let patience = self.connection()?.busy_timeout();
            self.give_back();
            self.head = Box::pin(self.connector().writers.head(patience)).await?;
            Box::pin(self.connect(request)).await?;
        }
        Ok(())
    }

    async fn connect(&mut self, request: &Request) -> Result<(), Error> {
        let connection = self.connection.insert(self.pools.acquire(request).await?);
        connection.assign(request);
        *self.canceller.worker.lock() = Some(connection.worker.share());
        Ok(())
    }

    /// To open a connection is cheap, so one that must be reset is closed. SQLite reports nothing
    /// of the functions and limits that can be set on the native one.
    fn give_back(&mut self) {
        self.canceller.worker.lock().take();
        let Some(connection) = self.connection.take() else { return };
        let policy = &self.connector().limits.sessions;
        let must_reset = connection.has_changed() && policy.note_change();
        if !(must_reset || self.was_lent && policy.resets()) {
            connection.release();
        }
    }

    pub(crate) fn release(mut self) {
        (self.turn, self.head) = (None, None);
        self.give_back();
    }
}

impl fmt::Debug for SqliteLoan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqliteLoan").finish_non_exhaustive()
    }
}

/// Reaches whichever connection the loan has now, or else its wait.
#[derive(Default)]
struct Canceller {
    worker: Mutex<Option<Worker>>,
    interrupt: Notify,
}

#[async_trait]
impl Cancel for Canceller {
    async fn cancel(&self) {
        let closing = self.worker.lock().as_ref().map(Worker::close);
        if let Some(closing) = closing {
            let _ = closing.await;
        }
    }

    async fn interrupt(&self) -> bool {
        if let Some(worker) = &*self.worker.lock() {
            worker.switches().interrupted.store(true, SeqCst);
        }
        self.interrupt.notify_waiters();
        true
    }
}
