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

pub use self::catalog::Catalog;
pub use self::dialect::Dialect;
pub use self::errand::{Access, Errand};
pub(crate) use self::errand::{MAX_STALE, Priority, bounded};
pub(crate) use self::expiry::sweep_if_due;
pub(crate) use self::outcomes::{ABORTED_FOR, Decision, Stage, Verdict};
pub(crate) use self::query::seconds;
pub use self::query::{InScope, Query, bytes, text};
pub(crate) use self::tables::{BATCH, MAX_BATCHES};
pub use self::tables::{Tables, home};
