//! What users hold.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use txscope_core::internal::Internals;
use txscope_core::{DataSource, Error, ErrorKind, TxDefinition, TxStatus};
use txscope_durable::internal::{InScope, encode, home};

use crate::bell::ring_all;
use crate::message::{Backlog, DeadMessage, MessageId, check_topic};
use crate::table::{Due, LONGEST, Table};
use crate::worker::WorkerBuilder;

const SCOPE: TxDefinition = TxDefinition::new().name("outbox");

/// The messages in one database. Cheap to make and to clone.
///
/// ```
/// # use txscope_core::*; async fn pay(_: &DataSource) -> Result<u64, Error> { Ok(7) }
/// # async fn example(db: &DataSource) -> Result<(), Error> {
/// let outbox = txscope_outbox::Outbox::new(db);
/// db.transaction(async { outbox.send("paid", &pay(db).await?).await }).await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Outbox {
    db: DataSource,
}

impl Outbox {
    /// Over any driver's handle, whose table [`install`](txscope_durable::install) makes. A
    /// coordinator's messages are kept in its home.
    pub fn new(db: &DataSource) -> Self {
        Self { db: db.clone() }
    }

    /// Stores a message in the current transaction, as one more of its statements.
    ///
    /// # Errors
    ///
    /// `Propagation` outside a transaction, and `Config` if the table is missing. `Invalid` unless
    /// the topic is 1 to 255 bytes without control characters, and the payload at most 1 MiB of JSON.
    pub async fn send<T>(&self, topic: &str, payload: &T) -> Result<MessageId, Error>
    where
        T: Serialize + ?Sized,
    {
        self.send_after(topic, payload, Duration::ZERO).await
    }

    /// As [`send`](Self::send), but it is not delivered until `delay`, of at most 100 years, has
    /// passed since this call.
    ///
    /// ```
    /// # async fn example(outbox: txscope_outbox::Outbox) -> Result<(), txscope_core::Error> {
    /// outbox.send_after("cart.remind", &7, std::time::Duration::from_secs(3600)).await?;
    /// # Ok(()) }
    /// ```
    pub async fn send_after<T>(
        &self,
        topic: &str,
        payload: &T,
        delay: Duration,
    ) -> Result<MessageId, Error>
    where
        T: Serialize + ?Sized,
    {
        let (status, mut scope) = (self.transaction()?, InScope(home(&self.db)));
        let ready = async {
            check_topic(topic).map_err(|message| Error::new(ErrorKind::Invalid, message))?;
            if delay > LONGEST {
                return Err(Error::new(ErrorKind::Invalid, "the delay is more than 100 years"));
            }
            Ok((encode("the payload", payload)?, Table::on(scope.0, &mut scope).await?))
        };
        let (json, table) = ready.await.inspect_err(|error| Internals::refuse(&status, error))?;
        let id = MessageId::new();
        let due = table.insert(&mut scope, id, topic, json, delay).await?;
        if delay.is_zero() {
            wake_on_commit(&status, table, topic, due);
        }
        Ok(id)
    }

    /// Sets up a worker. Any number may run, in this process and in others.
    pub fn worker(&self) -> WorkerBuilder {
        WorkerBuilder::new(&self.db)
    }

    /// Counts the messages of each topic that has any. It reads them all, so call it sparingly.
    ///
    /// ```
    /// # async fn example(outbox: txscope_outbox::Outbox) -> Result<(), txscope_core::Error> {
    /// let is_healthy = outbox.backlog().await?.iter().all(|it| it.age.as_secs() < 60 && it.dead == 0);
    /// # Ok(()) }
    /// ```
    pub async fn backlog(&self) -> Result<Vec<Backlog>, Error> {
        let count = async {
            let (table, mut scope) = self.table().await?;
            Ok(table.backlog(&mut scope).await?)
        };
        self.db.run(SCOPE.read_only(true).primary(true), count).await
    }

    /// Lists up to 100 dead messages, the oldest first. Give the last one's id to get the next.
    ///
    /// ```
    /// # async fn example(outbox: txscope_outbox::Outbox) -> Result<(), txscope_core::Error> {
    /// for message in outbox.dead(None).await? {
    ///     if message.error.contains("no such customer") {
    ///         outbox.delete(message.id).await?;
    ///     } else {
    ///         outbox.requeue(message.id).await?;
    ///     }
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn dead(&self, after: Option<MessageId>) -> Result<Vec<DeadMessage>, Error> {
        let list = async {
            let (table, mut scope) = self.table().await?;
            Ok(table.dead(&mut scope, after).await?)
        };
        self.db.run(SCOPE.read_only(true).primary(true), list).await
    }

    /// Has a dead message delivered again, with all its attempts. `false` means that none has this
    /// id. It joins the current transaction, or begins one.
    pub async fn requeue(&self, id: MessageId) -> Result<bool, Error> {
        let requeue = async {
            let (table, mut scope) = self.table().await?;
            let Some(topic) = table.requeue(&mut scope, id).await? else { return Ok(false) };
            wake_on_commit(&self.transaction()?, table, &topic, Due::EVER);
            Ok(true)
        };
        self.db.run(SCOPE, requeue).await
    }

    /// Deletes a dead message. `false` means that none has this id. It joins the current
    /// transaction, or begins one.
    pub async fn delete(&self, id: MessageId) -> Result<bool, Error> {
        let delete = async {
            let (table, mut scope) = self.table().await?;
            Ok(table.delete_dead(&mut scope, id).await?)
        };
        self.db.run(SCOPE, delete).await
    }

    async fn table(&self) -> Result<(Table<'_>, InScope<'_>), Error> {
        let mut scope = InScope(home(&self.db));
        Ok((Table::on(scope.0, &mut scope).await?, scope))
    }

    fn transaction(&self) -> Result<TxStatus, Error> {
        home(&self.db).status().filter(TxStatus::has_transaction).ok_or_else(|| {
            let message = format!(
                "a message was sent outside any transaction of `{}`; send it in the one that it \
                 tells of",
                self.db.name()
            );
            Error::new(ErrorKind::Propagation, message)
        })
    }
}

fn wake_on_commit(status: &TxStatus, table: Table<'_>, topic: &str, due: Due) {
    let (database, topic) = (table.database(), Arc::<str>::from(topic));
    status.after_commit(async move { ring_all(database, &topic, due) });
}
