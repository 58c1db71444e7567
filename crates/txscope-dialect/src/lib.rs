//! What txscope's drivers know of each database: how it reads SQL, what its statements do to a
//! transaction and a session, and what its errors mean. Nothing here does I/O of its own.
//!
//! Applications use it through the `txscope` crate.

#![warn(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

pub mod batch;
mod dialect;
mod failures;
mod meaning;
pub mod mysql;
pub mod postgres;
mod query;
mod reading;
pub mod rows;
pub mod sqlite;
mod token;

pub use dialect::{Dialect, parse_isolation};
pub use failures::{
    client_error, connection_lost, control_refused, left_open, transaction_ended, with_causes,
};
pub use meaning::Writes;
pub use reading::{Effect, Reading, Residue};
