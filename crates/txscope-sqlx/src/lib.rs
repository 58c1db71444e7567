//! txscope's transactions on your own [`sqlx::Pool`], for Postgres, MySQL and SQLite.
//!
//! [`Sqlx`] is an [`Executor`](sqlx::Executor): give a query `&db` where it had `&pool`, and it
//! runs in the current transaction. Applications use it through the `txscope` crate, with the
//! feature `sqlx-postgres`, `sqlx-mysql` or `sqlx-sqlite`.

#![warn(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]
#![cfg(any(feature = "mysql", feature = "postgres", feature = "sqlite"))]

mod backend;
mod backlog;
mod call;
mod client;
mod driver;
mod errors;
mod executor;
mod handle;
mod identity;
mod kill;
mod loan;
mod own_sql;
mod protocol;
mod query;
mod session;
mod stream;
mod witnessed;

pub use errors::{engine_error, from_sqlx, into_sqlx, read_sqlx};
pub use handle::{Connection, FromPoolBuilder, Sqlx};
pub use protocol::Backend;
