//! Transactions over several databases, commits that are resolved, and keys, on real servers.

#[macro_use]
#[path = "../common/mod.rs"]
mod common;

mod adapters;
mod clean_up;
mod conformance;
mod cuts;
mod format;
mod lost_commits;
mod once;
mod outbox;
mod recovery;
mod scopes;
mod starting;
mod support;
mod traps;

use common::{logs, rig};
