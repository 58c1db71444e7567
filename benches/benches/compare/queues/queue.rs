//! What each queue must do.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::Result;
use futures::future::BoxFuture;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use txscope::async_trait;

pub(super) const POOL_SIZE: u16 = 10;
pub(super) const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Clone, Deserialize, Serialize)]
pub(super) struct Order {
    pub(super) id: usize,
}

/// Where a message is sent, as seen from the worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    Here,
    Elsewhere,
}

#[async_trait]
pub(super) trait Queue: Sync {
    fn name(&self) -> &'static str;

    fn table(&self) -> &'static str;

    /// The settings that are tried. Each trial takes the best.
    fn tunings(&self) -> Vec<String>;

    /// In one transaction, and in its quickest way.
    async fn send_all(&self, count: usize) -> Result<()>;

    /// Gets a backlog into its table, by any means.
    async fn stock(&self, count: usize) -> Result<()> {
        self.send_all(count).await
    }

    /// Sends one in a transaction, and returns when it called for the commit.
    async fn send_one(&self, origin: Origin) -> Result<Instant>;

    /// Its handler only tells the [`TALLY`].
    async fn worker(&self, tuning: usize) -> Result<Worker>;

    async fn has_unsettled(&self) -> Result<bool>;
}

type Stop = oneshot::Receiver<()>;

/// Set up, and yet to take a message.
pub(super) struct Worker(Box<dyn FnOnce(Stop) -> BoxFuture<'static, Result<()>> + Send>);

pub(super) struct Running(oneshot::Sender<()>, JoinHandle<Result<()>>);

impl Worker {
    pub(super) fn new<F>(run: impl FnOnce(Stop) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        Self(Box::new(|stop| Box::pin(run(stop))))
    }

    pub(super) fn start(self) -> Running {
        let (stop, stopping) = oneshot::channel();
        Running(stop, tokio::spawn(self.0(stopping)))
    }
}

impl Running {
    pub(super) async fn stop(self) -> Result<()> {
        drop(self.0);
        tokio::time::timeout(PATIENCE, self.1).await??
    }
}

pub(super) static TALLY: Tally = Tally { left: AtomicUsize::new(0), done: Mutex::new(None) };

pub(super) struct Tally {
    left: AtomicUsize,
    done: Mutex<Option<oneshot::Sender<Instant>>>,
}

impl Tally {
    /// Gives the time at which the last of `count` handlers started.
    pub(super) fn expect(&self, count: usize) -> impl Future<Output = Result<Instant>> {
        let (done, when) = oneshot::channel();
        *self.done.lock().expect("no panic") = Some(done);
        self.left.store(count, SeqCst);
        async { Ok(tokio::time::timeout(PATIENCE, when).await??) }
    }

    pub(super) fn count(&self) {
        if self.left.fetch_sub(1, SeqCst) == 1 {
            let _ = self.done.lock().expect("no panic").take().map(|it| it.send(Instant::now()));
        }
    }
}

/// With no ping before each use.
pub(super) async fn sqlx_pool(url: &str) -> Result<sqlx::PgPool> {
    let options = sqlx::postgres::PgPoolOptions::new().max_connections(POOL_SIZE.into());
    Ok(options.test_before_acquire(false).connect(url).await?)
}
