//! A layer between tokio-postgres and the socket, above TLS.
//!
//! It sends BEGIN and savepoints ahead of the next statement and *under that statement's Sync*.
//! If they fail, the server skips the statement. Sent as a request of their own they would save the
//! same round trip, but a cancelled BEGIN would let the statement autocommit.
//!
//! A statement that follows before BEGIN is confirmed has a Sync of its own, and so needs a guard.
//! BEGIN runs in a named portal, which lasts as long as its transaction, and the follower first asks
//! for that portal's description. Without a transaction this fails, and the server skips the rest.
//!
//! It also sees what tokio-postgres drops: the transaction status, command tags, settings, warnings
//! and a server's last words.

mod answer;
mod messages;
mod pooled;
mod protocol;
mod repeats;
mod stream;
#[cfg(test)]
mod tests;

pub(crate) use self::protocol::{Ended, FollowUp, Protocol, Status, Watch};
pub(crate) use self::repeats::Repeats;
pub(crate) use self::stream::{Handover, Io, Wire};
