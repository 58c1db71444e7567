//! Starting and stopping a worker.

use std::collections::HashSet;
use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use txscope_core::internal::Internals;
use txscope_core::{DataSource, Error, ErrorKind, HookResult, TxDefinition};

use super::desk::Desk;
use super::handler::{Handler, Removal};
use super::settings::Settings;
use super::shift::{self, Spawner};
use crate::message::{Message, check_topic};

/// Sets up a [`Worker`].
///
/// ```
/// # use txscope_outbox::*; async fn mail(_: Message<u64>) {}
/// # fn example(outbox: Outbox) -> Result<(), txscope_core::Error> {
/// let worker = outbox.worker().handle("order.placed", mail).concurrency(32).try_start()?;
/// # Ok(()) }
/// ```
#[must_use = "call `start` to run the worker"]
pub struct WorkerBuilder {
    db: DataSource,
    settings: Settings,
    handlers: Vec<Handler>,
}

impl WorkerBuilder {
    pub(crate) fn new(db: &DataSource) -> Self {
        Self { db: db.clone(), settings: Settings::DEFAULT, handlers: Vec::new() }
    }

    /// Has `handler` run for each message of `topic`, at least once, in no transaction.
    ///
    /// It returns `()`, or a `Result<(), E>` of any error. After an error the message is tried again.
    /// After a panic, or if its payload is no `T`, it is dead at once.
    pub fn handle<T, F>(
        mut self,
        topic: &str,
        handler: impl Fn(Message<T>) -> F + Send + Sync + 'static,
    ) -> Self
    where
        T: DeserializeOwned + Send + 'static,
        F: Future<Output: HookResult> + Send + 'static,
    {
        self.handlers.push(Handler::new(topic, Removal::AfterHandler, handler));
        self
    }

    /// As [`handle`](Self::handle), but in the transaction that deletes the message. So what it
    /// writes through the outbox's data source is stored exactly once.
    ///
    /// ```
    /// # use txscope_core::*; use txscope_outbox::*;
    /// # async fn book(_: DataSource, _: u64) -> Result<(), Error> { Ok(()) }
    /// # fn example(db: DataSource) {
    /// let worker = Outbox::new(&db).worker();
    /// let worker = worker.handle_in_transaction("paid", move |it| book(db.clone(), it.into_payload()));
    /// # }
    /// ```
    pub fn handle_in_transaction<T, F>(
        mut self,
        topic: &str,
        handler: impl Fn(Message<T>) -> F + Send + Sync + 'static,
    ) -> Self
    where
        T: DeserializeOwned + Send + 'static,
        F: Future<Output: HookResult> + Send + 'static,
    {
        self.handlers.push(Handler::new(topic, Removal::InItsTransaction, handler));
        self
    }

    /// The name, isolation level and timeout of the transactions that handlers run in.
    pub fn definition(mut self, definition: TxDefinition) -> Self {
        self.settings.definition = definition;
        self
    }

    /// How many handlers may run at once, from 1 to 100,000. The default is 8.
    pub fn concurrency(mut self, concurrency: usize) -> Self {
        self.settings.concurrency = concurrency;
        self
    }

    /// How long a message waits for another worker once its own has died. While a handler runs, its
    /// lease is renewed. The default is 30 seconds.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.settings.lease = lease;
        self
    }

    /// How often it looks for other processes' messages, and for those that have come due. A commit
    /// in this process wakes it at once. The default is 1 second.
    pub fn poll_interval(mut self, interval: Duration) -> Self {
        self.settings.poll_interval = interval;
        self
    }

    /// How long a handler may run before it is dropped, and has failed. The default is 15 minutes.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout;
        self
    }

    /// How many attempts a message gets before it is dead. The default is 25.
    pub fn max_attempts(mut self, attempts: u32) -> Self {
        self.settings.max_attempts = attempts;
        self
    }

    /// The pause after a failure doubles from `first` up to `longest`, and a random part of up to half
    /// is taken off. The defaults are 1 second and 1 hour.
    pub fn backoff(mut self, first: Duration, longest: Duration) -> Self {
        self.settings.backoff = (first, longest);
        self
    }

    /// How long a [shutdown](Worker::shutdown) waits for the handlers. The default is 20 seconds.
    pub fn grace(mut self, grace: Duration) -> Self {
        self.settings.grace = grace;
        self
    }

    /// As [`try_start`](Self::try_start), but a wrong setting is logged as an error, and gives a
    /// worker that takes no message.
    pub fn start(self) -> Worker {
        let source = self.db.clone();
        self.try_start().unwrap_or_else(|error| {
            tracing::error!(target: "txscope", source = source.name(), %error, "a worker has not started");
            Worker(None)
        })
    }

    /// Starts it, on the current tokio runtime if there is one, and else on the driver's own.
    ///
    /// It does not wait for the database. While that is down, or lacks the table, the worker logs
    /// warnings and goes on trying.
    ///
    /// # Errors
    ///
    /// `Config`, naming the setting or the topic that is wrong.
    pub fn try_start(self) -> Result<Worker, Error> {
        self.check().map_err(|message| Error::new(ErrorKind::Config, message))?;
        let Self { db, settings, handlers } = self;
        let ((_signal, stopping), (done, stopped)) = (oneshot::channel(), oneshot::channel());
        let desk = Arc::new(Desk::new(db.clone(), settings, handlers));
        let (spawner, stop) =
            (Spawner::current(&db), Stop { desk: Arc::downgrade(&desk), _signal });
        spawner.clone().spawn(async move {
            let _done = done;
            shift::run(desk, spawner, stopping).await;
        });
        Ok(Worker(Some(Running { db, grace: settings.grace, stop, stopped })))
    }

    fn check(&self) -> Result<(), String> {
        let mut topics = HashSet::new();
        for Handler { topic, .. } in &self.handlers {
            check_topic(topic)?;
            if !topics.insert(topic) {
                return Err(format!(
                    "the topic `{topic}` has two handlers; a message goes to one, so send one for each"
                ));
            }
        }
        if topics.is_empty() {
            Err("the worker has no handler".into())
        } else {
            self.settings.check()
        }
    }
}

impl fmt::Debug for WorkerBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let topics = Vec::from_iter(self.handlers.iter().map(|it| &it.topic));
        f.debug_struct("WorkerBuilder").field("topics", &topics).finish_non_exhaustive()
    }
}

/// Delivers messages until it is shut down. Dropping it begins a shutdown, and does not wait.
///
/// ```
/// # async fn example(db: txscope_core::DataSource, worker: txscope_outbox::Worker) -> Result<(), txscope_core::Error> {
/// worker.shutdown().await;
/// db.close().await?;
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "a worker stops when it is dropped"]
pub struct Worker(Option<Running>);

/// Each channel speaks by closing.
#[derive(Debug)]
struct Running {
    db: DataSource,
    grace: Duration,
    stop: Stop,
    stopped: oneshot::Receiver<()>,
}

/// Dropping it ends the claims at once, where the signal has to wait for the worker's task.
#[derive(Debug)]
struct Stop {
    desk: Weak<Desk>,
    _signal: oneshot::Sender<()>,
}

impl Drop for Stop {
    fn drop(&mut self) {
        if let Some(desk) = self.desk.upgrade() {
            desk.in_hand.lock().is_stopping = true;
            desk.bell.sound.notify_one();
        }
    }
}

impl Worker {
    /// Takes no more messages, and waits for the handlers that run. After the
    /// [`grace`](WorkerBuilder::grace) it drops them, and gives their messages back.
    ///
    /// Call it before the data source is closed, which would refuse the handlers' work.
    pub async fn shutdown(self) {
        let Some(Running { db, grace, stop, stopped }) = self.0 else { return };
        drop(stop);
        // The worker keeps its own time, unless its runtime stands still.
        let limit = grace.saturating_add(Internals(&db).cleanup_timeout().saturating_mul(2));
        Internals(&db).within(limit, stopped).await;
    }
}
