//! MySQL and MariaDB, over [`mysql_async`].

#![warn(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

#[doc(hidden)]
pub mod adapter;
mod autocommit;
mod cache;
mod channel;
mod connection;
mod connector;
mod dial;
mod driver;
mod durable;
mod gtid;
mod handle;
mod kill;
mod loan;
mod many;
mod native;
mod params;
mod row;
mod statement;
#[cfg(feature = "rustls")]
mod tls;

pub use handle::{Builder, MySql};
pub use mysql_async;
pub use mysql_async::{Params, Row};
pub use native::Connection;
pub use row::MappedRow;
