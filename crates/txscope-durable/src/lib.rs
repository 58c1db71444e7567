//! One transaction over several databases, and commits whose outcome is known.
//!
//! There is no service and no log file: each decision is a row in one of your own databases.
//!
//! | To | Use |
//! |---|---|
//! | make the tables that all of this and the outbox need | [`install`], or [`schema`] |
//! | commit on several databases, or on none | [`Coordinator`] |
//! | learn what became of a COMMIT whose answer was lost | `resolve_commits(true)` on a builder |
//! | run a request once, however often it comes | [`once`] |
//!
//! Applications use it through the `txscope` crate, with the feature `durable`.

#![warn(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

mod coordinator;
mod ids;
mod install;
mod json;
mod once;
mod resolve;
pub mod schema;
mod stopwatch;
mod store;

pub use coordinator::{Coordinator, CoordinatorBuilder, Recovery, Unsettled};
pub use install::install;
pub use once::{Key, once};

/// For the drivers' builder and the outbox. It is no part of the public API.
#[doc(hidden)]
pub mod internal {
    pub use crate::ids::DatabaseId;
    pub use crate::json::{decode, encode};
    pub use crate::resolve::{on_connect, resolve_commits};
    pub use crate::store::{
        Access, Catalog, Dialect, Errand, InScope, Query, Tables, bytes, home, text,
    };
}
