//! Work that must follow a commit, even if the process does not live to do it.
//!
//! A message is a row that is written in the current transaction, so it exists exactly if that
//! commits. Workers in any process then deliver it, at least once.
//!
//! ```
//! # async fn mail(_: u64) -> std::io::Result<()> { Ok(()) }
//! # async fn example(db: &txscope_core::DataSource) -> Result<(), txscope_core::Error> {
//! use txscope_outbox::{Message, Outbox};
//!
//! txscope_durable::install(db).await?;
//! let outbox = Outbox::new(db);
//! let worker = outbox.worker().handle("order.placed", |it: Message<u64>| mail(*it.payload())).start();
//!
//! db.transaction(outbox.send("order.placed", &7)).await?;
//! worker.shutdown().await;
//! # Ok(()) }
//! ```
//!
//! Applications use it through the `txscope` crate, with the feature `outbox`.

#![warn(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

mod bell;
mod message;
mod outbox;
mod table;
mod worker;

pub use message::{Backlog, DeadMessage, Message, MessageId};
pub use outbox::Outbox;
pub use worker::{Worker, WorkerBuilder};
