//! One SQLite connection, used off the executor's threads.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use rusqlite::{Connection, InterruptHandle, ffi};
use tokio::task::JoinHandle;
use txscope_pool::background::Background;

use crate::authorizer::{Author, Storage};
use crate::callbacks::{Hooked, Switches};
use crate::errors::failure;
use crate::mailbox::Mailbox;

/// A [`rusqlite::Connection`] that runs on a thread where it may block.
pub struct Worker(Arc<Inner>);

struct Inner {
    /// `None` once it is closed.
    connection: Mutex<Option<Hooked>>,
    /// Each call has a clone until it has run.
    calls: Arc<()>,
    mailbox: Arc<Mailbox>,
    interrupt: InterruptHandle,
    switches: Arc<Switches>,
    background: Background,
}

impl Worker {
    pub(crate) fn new(
        connection: Connection,
        storage: Storage,
        background: Background,
    ) -> rusqlite::Result<Self> {
        let switches = Arc::new(Switches::new(storage));
        let interrupt = connection.get_interrupt_handle();
        let connection = Mutex::new(Some(Hooked::new(connection, Arc::clone(&switches))?));
        let (calls, mailbox) = Default::default();
        Ok(Self(Arc::new(Inner { connection, calls, mailbox, interrupt, switches, background })))
    }

    /// Runs `work` on a thread where it may block. A panic in it becomes an error, and closes the
    /// connection.
    pub async fn call<T, F>(&self, work: F) -> rusqlite::Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    {
        self.visit(|hooked| hooked.with_busy_timeout(|it| it.watch(Author::Native, work))).await
    }

    /// As [`call`](Self::call), for the driver.
    pub(crate) async fn visit<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Hooked) -> rusqlite::Result<T> + Send + 'static,
    ) -> rusqlite::Result<T> {
        let (inner, call) = (Arc::clone(&self.0), Arc::clone(&self.0.calls));
        let task = self.0.mailbox.call(self.0.background, move || {
            let _call = call;
            let mut slot = inner.connection.lock();
            let mut connection = slot.take().filter(|_| !inner.switches.cancelled.load(SeqCst))?;
            let result = work(&mut connection);
            *slot = Some(connection);
            Some(result)
        });
        task.await.flatten().unwrap_or_else(|| {
            let message = "the connection was closed, by a cancellation or a panic";
            Err(failure(ffi::SQLITE_ABORT, message))
        })
    }

    /// Asks something that needs no I/O. There is no answer if the connection is busy or closed.
    pub(crate) fn peek<T>(&self, ask: impl FnOnce(&Connection) -> T) -> Option<T> {
        Some(ask(self.0.connection.try_lock()?.as_ref()?))
    }

    pub(crate) fn is_in_transaction(&self) -> Option<bool> {
        self.peek(|connection| !connection.is_autocommit())
    }

    pub(crate) fn is_working(&self) -> bool {
        Arc::strong_count(&self.0.calls) > 1
    }

    pub(crate) fn switches(&self) -> &Switches {
        &self.0.switches
    }

    /// Another way to the same connection. It is no `Clone`, or a user's copy would outlive its loan.
    pub(crate) fn share(&self) -> Self {
        Self(Arc::clone(&self.0))
    }

    /// Stops what runs on the connection and then closes it, which rolls back. Closing can
    /// checkpoint, so it too is kept off the executor.
    pub(crate) fn close(&self) -> JoinHandle<()> {
        self.0.switches.cancelled.store(true, SeqCst);
        self.0.interrupt.interrupt();
        let inner = Arc::clone(&self.0);
        self.0.background.handle().spawn_blocking(move || drop(inner.connection.lock().take()))
    }
}

impl fmt::Debug for Worker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Worker").finish_non_exhaustive()
    }
}
