//! What is known of the pool's connections, on which sqlx has no room for a note.

use std::collections::VecDeque;
use std::sync::OnceLock;

use parking_lot::Mutex;
use txscope_dialect::postgres::{Context, FollowUp, SchemaVersion, SessionState};

use crate::identity::Identity;

/// Nothing says that sqlx has closed a connection, so the oldest notes make room.
const CAPACITY: usize = 1024;

/// What is known of one connection.
#[derive(Debug, Default)]
pub struct State {
    pub(super) session: SessionState,
    /// The context in which sqlx has cached its statements, and the ids of the types that it names.
    pub(super) cached_in: Option<Context>,
    /// Something of this loan has run, so a transaction cannot start again elsewhere.
    pub(super) is_used: bool,
    /// A statement of this loan has run whose text says that it writes.
    pub(super) has_written: bool,
}

/// What is known of the data source.
#[derive(Debug, Default)]
pub struct Memory {
    pub(super) schema: SchemaVersion,
    pub(super) can_watch_socket: OnceLock<bool>,
    /// By process and server.
    idle: Mutex<VecDeque<(i64, String, State)>>,
}

impl Memory {
    pub(super) fn take(&self, identity: &Identity) -> Option<State> {
        let mut idle = self.idle.lock();
        let at = idle
            .iter()
            .rposition(|(id, server, _)| (*id, server) == (identity.id, &identity.server));
        idle.remove(at?).map(|(.., state)| State { is_used: false, has_written: false, ..state })
    }

    pub(super) fn keep(&self, identity: &Identity, state: State) {
        let mut idle = self.idle.lock();
        if idle.len() == CAPACITY {
            idle.pop_front();
        }
        idle.push_back((identity.id, identity.server.clone(), state));
    }

    /// A check that some idle connection has yet to pass. Most likely they all have the same.
    pub(super) fn owed_check(&self) -> Option<FollowUp> {
        self.idle.lock().iter().rev().find_map(|(.., state)| state.session.owed_check())
    }
}
