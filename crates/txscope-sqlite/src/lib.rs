//! SQLite, over a bundled [`rusqlite`].

#![warn(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

mod authorizer;
mod callbacks;
mod connection;
mod connector;
mod driver;
mod durable;
mod errors;
mod files;
mod handle;
mod loan;
mod mailbox;
mod params;
mod pragmas;
mod row;
mod session;
mod statement;
mod worker;
mod writers;

pub use handle::{Builder, Connection, Sqlite};
pub use params::ParamSet;
pub use row::{ColumnIndex, Row};
pub use rusqlite;
pub use rusqlite::ToSql;
pub use worker::Worker;
