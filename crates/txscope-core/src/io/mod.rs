//! One connection's work: getting it, taking turns, statements, savepoints, commit and cancel.

mod autocommit;
mod cell;
mod commit;
mod connection;
mod convoy;
mod erased;
mod job;
mod lease;
mod part;
mod passenger;
mod pipeline;
mod read_your_writes;
mod source;
mod statement;
mod sync;
mod turn;
mod work_count;

pub(crate) use self::autocommit::AutocommitLease;
pub(crate) use self::cell::{Caller, Locked, TxCell};
pub(crate) use self::commit::{conclude, quiesce, recover, settle};
pub(crate) use self::connection::{GRACE, Limit, TypedConnection, acquire};
pub(crate) use self::erased::AnyConnection;
pub(crate) use self::lease::Lease;
pub(crate) use self::part::View;
pub use self::part::{Committer, Compound, Part};
pub(crate) use self::pipeline::pipeline;
pub use self::read_your_writes::ReadYourWrites;
pub use self::source::DataSource;
pub(crate) use self::source::{BeginHook, PoolObserver, SourceParts};
pub(crate) use self::statement::{perform, submit};
pub(crate) use self::sync::thread_local;
pub(crate) use self::turn::Seat;
