//! txscope's tables, and all SQL on them.

mod catalog;
mod dialect;
mod errand;
mod expiry;
mod markers;
mod outcomes;
mod query;
mod server;
mod tables;

pub(crate) use self::catalog::Catalog;
pub(crate) use self::dialect::Dialect;
pub(crate) use self::errand::{Access, Errand, MAX_STALE, Priority, bounded};
pub(crate) use self::expiry::sweep_if_due;
pub(crate) use self::outcomes::{ABORTED_FOR, Decision, Stage, Verdict};
pub(crate) use self::query::{InScope, Query, bytes, seconds, text};
pub(crate) use self::tables::{BATCH, MAX_BATCHES, Tables};
