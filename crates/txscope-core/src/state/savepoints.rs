//! The stack of savepoints, and what the server has yet to be told about it.

use crate::driver::{Command, SavepointName};
use crate::model::Problem;

/// Names a savepoint for good, and tags the work that is done under it. Levels only grow, so
/// while a savepoint stands, whatever has its level or a greater one happened inside it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Level(u64);

impl Level {
    /// The transaction itself.
    pub(super) const BASE: Self = Self(0);
}

#[derive(Clone, Copy, Default)]
pub(super) struct Layer {
    level: Level,
    /// The level of new work. A manual savepoint that is rolled back to gets a fresh one.
    tag: Level,
    /// The nearest level at or below this one that belongs to a scope.
    scope: Level,
    /// Participants that are still running at this level.
    pub(super) participants: u32,
    /// How many turns have been given at this level.
    pub(super) turns: u64,
}

#[derive(Default)]
pub(super) struct SavepointStack {
    base: Layer,
    layers: Vec<Layer>,
    last: u64,
    /// The first and last level of each run that was rolled back, in order.
    undone: Vec<(Level, Level)>,
    server: OnServer,
}

/// Nothing is sent until a statement needs it, so a scope with no statement costs no I/O.
#[derive(Default)]
struct OnServer {
    /// How many savepoints there are.
    depth: usize,
    /// How many of those are still on our stack.
    live: usize,
    /// The depth of a rollback that is still owed.
    rollback: Option<usize>,
}

impl SavepointStack {
    /// The position of a level that still stands; the transaction itself is at zero.
    #[inline]
    fn depth_of(&self, level: Level) -> Option<usize> {
        if level == Level::BASE {
            return Some(0);
        }
        self.layers.binary_search_by_key(&level, |layer| layer.level).ok().map(|at| at + 1)
    }

    #[inline(always)]
    pub(super) fn layer(&mut self, level: Level) -> Option<&mut Layer> {
        match self.depth_of(level)?.checked_sub(1) {
            Some(at) => self.layers.get_mut(at),
            None => Some(&mut self.base),
        }
    }

    #[inline]
    pub(super) fn stands(&self, level: Level) -> bool {
        self.depth_of(level).is_some()
    }

    /// The level of the innermost nested scope: the only one that may use the connection.
    #[inline]
    pub(super) fn innermost(&self) -> Level {
        self.layers.last().map_or(Level::BASE, |layer| layer.scope)
    }

    /// The level that new work of a scope at `scope` gets.
    #[inline(always)]
    pub(super) fn tag(&self, scope: Level) -> Level {
        let below = self.layers.partition_point(|layer| layer.scope <= scope).checked_sub(1);
        let top = below.and_then(|at| self.layers.get(at)).filter(|layer| layer.scope == scope);
        top.map_or(scope, |layer| layer.tag)
    }

    pub(super) fn is_undone(&self, tag: Level) -> bool {
        let run = self.undone.partition_point(|(_, last)| *last < tag);
        self.undone.get(run).is_some_and(|(first, _)| *first <= tag)
    }

    /// Checks that the manual savepoint at `level` belongs to the scope at `scope`.
    pub(super) fn check_reach(&mut self, scope: Level, level: Level) -> Result<(), Problem> {
        let layer = self.layer(level).ok_or(Problem::SavepointGone)?;
        if layer.scope == scope { Ok(()) } else { Err(Problem::SavepointOutOfReach) }
    }

    /// Adds a savepoint: a manual one of the scope at `within`, or else a nested scope's own.
    pub(super) fn push(&mut self, within: Option<Level>) -> Level {
        self.last += 1;
        let level = Level(self.last);
        let scope = within.unwrap_or(level);
        self.layers.push(Layer { level, tag: level, scope, ..Layer::default() });
        level
    }

    /// Removes a savepoint and those above it.
    pub(super) fn release(&mut self, level: Level) {
        if let Some(below) = self.depth_of(level).and_then(|depth| depth.checked_sub(1)) {
            self.truncate(below);
        }
    }

    /// Undoes the work since a savepoint, and removes those above it.
    pub(super) fn roll_back_to(&mut self, level: Level) {
        let Some(depth) = self.depth_of(level) else { return };
        if depth <= self.server.live {
            self.server.rollback = Some(depth);
        }
        self.truncate(depth);
        let mut first = level;
        while let Some((earlier, _)) = self.undone.pop_if(|(_, last)| last.0 + 1 >= level.0) {
            first = first.min(earlier);
        }
        self.undone.push((first, Level(self.last)));
        if let Some(manual) = self.layers.last_mut().filter(|layer| layer.scope != level) {
            self.last += 1;
            manual.tag = Level(self.last);
        }
    }

    fn truncate(&mut self, depth: usize) {
        self.layers.truncate(depth);
        self.server.live = self.server.live.min(depth);
    }

    pub(super) fn owes_rollback(&self) -> bool {
        self.server.rollback.is_some()
    }

    /// The rollback that is owed, which the caller must now send.
    #[inline]
    pub(super) fn take_rollback(&mut self) -> Option<Command> {
        self.server.depth = self.server.rollback.take()?;
        Some(Command::RollbackTo(SavepointName(self.server.depth)))
    }

    /// The next command, which the caller must now send.
    #[inline]
    pub(super) fn take_command(&mut self) -> Option<Command> {
        let server = &mut self.server;
        if server.rollback.is_some() {
            self.take_rollback()
        } else if server.depth > server.live {
            server.depth = server.live;
            Some(Command::Release(SavepointName(server.live + 1)))
        } else if server.live < self.layers.len() {
            server.live += 1;
            server.depth = server.live;
            Some(Command::Create(SavepointName(server.live)))
        } else {
            None
        }
    }

    /// Starts again on a connection that has no transaction.
    pub(super) fn reconnect(&mut self) {
        self.server = OnServer::default();
    }
}
