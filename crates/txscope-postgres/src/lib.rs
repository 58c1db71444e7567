//! PostgreSQL, over [`tokio_postgres`].

#![warn(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

#[doc(hidden)]
pub mod adapter;
mod ask;
mod cancel;
mod collect;
mod connector;
mod dial;
mod driver;
mod durable;
mod errors;
mod guest;
mod handle;
mod inbox;
mod listener;
mod loan;
mod many;
mod notifications;
mod origin;
mod own_connection;
mod params;
mod pipelined;
mod statement;
mod users_pool;
mod wire;

pub use handle::{Builder, Connection, FromPoolBuilder, Postgres};
pub use inbox::Missed;
pub use notifications::Notifications;
pub use params::ParamSet;
pub use tokio_postgres::Row;
pub use tokio_postgres::types::ToSql;
pub use {deadpool_postgres, tokio_postgres};
