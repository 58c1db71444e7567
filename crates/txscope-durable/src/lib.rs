//! One transaction over several databases, and commits whose outcome is known.
//!
//! There is no service and no log file: each decision is a row in one of your own databases.
//!
//! | To | Use |
//! |---|---|
//! | make the tables that all of this needs | [`install`], or [`schema`] |
//! | commit on several databases, or on none | [`Coordinator`] |
//! | learn what became of a COMMIT whose answer was lost | `resolve_commits(true)` on a builder |
//! | run a request once, however often it comes | [`once`] |
//!
//! Applications use it through the `txscope` crate, with the feature `durable`.

#![warn(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

mod coordinator;
mod ids;
mod install;
mod once;
mod resolve;
pub mod schema;
mod stopwatch;
mod store;

pub use coordinator::{Coordinator, CoordinatorBuilder, Recovery, Unsettled};
pub use install::install;
pub use once::{Key, once};

/// For the drivers' builder. It is no part of the public API.
#[doc(hidden)]
pub mod internal {
    pub use crate::resolve::{on_connect, resolve_commits};
}
