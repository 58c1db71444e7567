//! The outbox.

mod failures;
mod leases;
mod sending;
mod workers;

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::sync::{Mutex, mpsc, oneshot};
use txscope::outbox::{Message, MessageId, Outbox, WorkerBuilder};
use txscope::{BoxError, DataSource, Error};
use xtask::fixtures::{Kind, NEVER, Site, eventually};

use crate::rig::Driver;
use crate::support::{Link, Tuning, make_strict};

const TOPIC: &str = "order.placed";
const SOON: Duration = Duration::from_millis(10);

/// Sends these in one transaction.
async fn send(db: &DataSource, payloads: impl IntoIterator<Item = i64>) -> Vec<MessageId> {
    let all = async {
        let mut ids = Vec::new();
        for payload in payloads {
            ids.push(Outbox::new(db).send(TOPIC, &payload).await?);
        }
        Ok::<_, Error>(ids)
    };
    db.transaction(all).await.unwrap()
}

/// An outbox in a database of its own.
struct Post {
    link: Link,
    outbox: Outbox,
}

impl Post {
    async fn new(driver: Driver) -> Self {
        Self::over(Link::new(driver, Tuning::PLAIN).await)
    }

    /// Its sessions default to REPEATABLE READ, so each claim has a transaction of its own.
    async fn strict(driver: Driver) -> Self {
        let site = Site::new(driver.kind()).await;
        if driver.kind() == Kind::Postgres {
            make_strict(&site).await;
        }
        Self::over(Link::to(site, driver, Tuning::PLAIN).await)
    }

    fn over(link: Link) -> Self {
        Self { outbox: Outbox::new(&link.rig.db), link }
    }

    /// A worker that only a commit wakes, and whose leases do not run out.
    fn worker(&self) -> WorkerBuilder {
        self.outbox.worker().poll_interval(NEVER).lease(NEVER).backoff(NEVER, NEVER)
    }

    async fn send(&self, payloads: impl IntoIterator<Item = i64>) -> Vec<MessageId> {
        send(&self.rig.db, payloads).await
    }

    /// How many rows meet a condition, as the second connection sees them.
    async fn rows(&self, condition: &str) -> i64 {
        self.site.count(&format!("txscope_outbox WHERE {condition}")).await
    }

    async fn until_rows(&self, condition: &str, count: i64) {
        eventually(condition, async || self.rows(condition).await == count).await;
    }

    async fn until_empty(&self) {
        self.until_rows("1 = 1", 0).await;
    }

    async fn update(&self, rest: &str) {
        self.site.observer.run(&format!("UPDATE txscope_outbox SET {rest}")).await.unwrap();
    }
}

impl Deref for Post {
    type Target = Link;

    fn deref(&self) -> &Link {
        &self.link
    }
}

type Verdict = Result<(), BoxError>;

/// A handler that is under way. Dropping this lets it succeed.
struct Call {
    message: Message<i64>,
    verdict: oneshot::Sender<Verdict>,
}

impl Call {
    fn fail(self, error: &str) {
        self.verdict.send(Err(error.into())).unwrap();
    }
}

/// Lets a test be the handler.
#[derive(Clone)]
struct Inbox(mpsc::UnboundedSender<Call>, Arc<Mutex<mpsc::UnboundedReceiver<Call>>>);

impl Inbox {
    fn new() -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        Self(sender, Arc::new(receiver.into()))
    }

    fn handler(&self) -> impl Fn(Message<i64>) -> BoxFuture<'static, Verdict> + use<> {
        let calls = self.0.clone();
        move |message| {
            let (verdict, told) = oneshot::channel();
            let _ = calls.send(Call { message, verdict });
            Box::pin(async { told.await.unwrap_or(Ok(())) })
        }
    }

    async fn next(&self) -> Call {
        self.1.lock().await.recv().await.unwrap()
    }

    /// Lets this many succeed, and sorts their payloads.
    async fn take(&self, count: usize) -> Vec<i64> {
        let mut payloads = Vec::new();
        for _ in 0..count {
            payloads.push(self.next().await.message.into_payload());
        }
        payloads.sort();
        payloads
    }

    async fn is_empty(&self) -> bool {
        self.1.lock().await.is_empty()
    }
}
