//! [`TxState`], the one record of a transaction. It has no I/O, clock, lock or async in it.

mod flights;
mod harm;
mod ledger;
mod phase;
mod propagation;
mod savepoints;
mod scopes;
mod turns;
mod tx;

pub(crate) use self::flights::{Flight, Hold, Landing, Tenure};
pub(crate) use self::ledger::Settled;
pub(crate) use self::phase::Departure;
pub(crate) use self::propagation::{Current, Entry, ScopeKind, Verdict, entry};
pub(crate) use self::savepoints::Level;
pub(crate) use self::scopes::Place;
pub(crate) use self::turns::{Purpose, Ticket, YIELDS};
pub(crate) use self::tx::TxState;

#[cfg(test)]
#[path = "../../tests/unit/state/mod.rs"]
mod tests;
