//! What a transaction should do, in the plainest way: a stack of frames, each with a list of what
//! was done in it. To release a frame is to move its list down, and to roll back is to discard it.

use crate::driver::Damage;
use crate::model::{Ending, Outcome};
use crate::state::{Hold, ScopeKind};

/// Scopes, flights and savepoints are named by the order in which they were made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Event {
    Join(usize),
    Nest(usize),
    Mark(usize),
    Hook(usize),
    Leave(usize, Ending),
    /// The root ends in two phases.
    Prepare,
    Start(usize, Hold),
    Send(usize),
    Answer(usize, Option<Damage>),
    Abandon(usize),
    Savepoint(usize),
    RollBack(usize, usize),
    Release(usize, usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reply {
    Done,
    Wait,
    Completed,
    RollbackOnly,
    NoSuchSavepoint,
    Keep,
    Undo,
    UndoUnexpectedly,
    Interrupt,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Item {
    Scope(usize),
    Hook(usize),
    Flight(usize),
    Row(usize),
    /// Where a scope was entered. Its mark is put here.
    Entry(usize),
    Mark,
    Abort,
}

struct Frame {
    /// The scope that can roll back, which it belongs to.
    scope: usize,
    savepoint: Option<usize>,
    items: Vec<Item>,
}

#[derive(Clone, Copy)]
pub(super) struct Scope {
    pub(super) kind: ScopeKind,
    /// The nearest scope that can roll back.
    home: usize,
    pub(super) is_running: bool,
    is_marked: bool,
    is_awaited: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Flight {
    home: usize,
    hold: Hold,
    is_in_savepoint: bool,
    pub(super) is_sent: bool,
    pub(super) is_abandoned: bool,
    pub(super) has_landed: bool,
}

pub(super) struct Model {
    abort_on_error: bool,
    frames: Vec<Frame>,
    pub(super) scopes: Vec<Scope>,
    pub(super) flights: Vec<Flight>,
    pub(super) savepoints: usize,
    hooks: usize,
    is_doomed: bool,
    pub(super) outcome: Option<Outcome>,
}

impl Model {
    pub(super) fn new(abort_on_error: bool) -> Self {
        let frames = vec![Frame { scope: 0, savepoint: None, items: vec![Item::Scope(0)] }];
        let mut model = Self {
            abort_on_error,
            frames,
            scopes: Vec::new(),
            flights: Vec::new(),
            savepoints: 0,
            hooks: 0,
            is_doomed: false,
            outcome: None,
        };
        model.open(ScopeKind::Owner, 0);
        model
    }

    pub(super) fn apply(&mut self, event: Event) -> Reply {
        self.try_apply(event).unwrap_or_else(|refusal| refusal)
    }

    fn try_apply(&mut self, event: Event) -> Result<Reply, Reply> {
        match event {
            Event::Join(at) => {
                self.check_live(at)?;
                self.open(ScopeKind::Participant, self.scopes[at].home);
            }
            Event::Nest(at) => {
                self.take_savepoint_turn(at)?;
                let scope = self.scopes.len();
                self.frames.push(Frame { scope, savepoint: None, items: vec![Item::Scope(scope)] });
                self.open(ScopeKind::Savepoint, scope);
            }
            Event::Mark(at) if self.scopes[at].is_running => self.scopes[at].is_marked = true,
            Event::Mark(at) if at > 0 => self.put_beside(Item::Entry(at), Item::Mark, at),
            Event::Mark(_) => {}
            Event::Hook(at) => {
                self.hooks += 1;
                self.put(at, Item::Hook(self.hooks - 1));
            }
            Event::Leave(at, ending) => return self.leave(at, ending),
            Event::Prepare => return self.leave(0, Ending::Success),
            Event::Start(at, hold) => {
                self.take_turn(at)?;
                self.check_unfailed()?;
                self.put(at, Item::Flight(self.flights.len()));
                let (home, is_in_savepoint) = (self.scopes[at].home, self.frames.len() > 1);
                let [is_sent, is_abandoned, has_landed] = [false; 3];
                self.flights.push(Flight {
                    home,
                    hold,
                    is_in_savepoint,
                    is_sent,
                    is_abandoned,
                    has_landed,
                });
            }
            Event::Send(id) if self.flights[id].is_abandoned => return Err(Reply::Completed),
            Event::Send(id) => {
                self.flights[id].is_sent = true;
                self.put_beside(Item::Flight(id), Item::Row(id), 0);
            }
            Event::Answer(id, damage) => {
                self.flights[id].has_landed = true;
                match damage {
                    None if self.flights[id].is_abandoned => return Err(Reply::Completed),
                    None => {}
                    Some(Damage::Statement) if !self.abort_on_error => {}
                    Some(Damage::Statement | Damage::Savepoint) => self.abort(id),
                    Some(_) => self.is_doomed = true,
                }
            }
            Event::Abandon(id) => return Ok(self.abandon(id)),
            Event::Savepoint(at) => {
                self.take_savepoint_turn(at)?;
                let (scope, savepoint) = (self.scopes[at].home, Some(self.savepoints));
                self.frames.push(Frame { scope, savepoint, items: Vec::new() });
                self.savepoints += 1;
            }
            Event::RollBack(at, savepoint) => {
                self.take_turn(at)?;
                self.roll_back(self.reach(at, savepoint)?);
            }
            Event::Release(at, savepoint) => {
                self.take_turn(at)?;
                self.check_unfailed()?;
                self.release(self.reach(at, savepoint)?);
            }
        }
        Ok(Reply::Done)
    }

    fn open(&mut self, kind: ScopeKind, home: usize) {
        let is_awaited = kind == ScopeKind::Participant;
        self.scopes.push(Scope { kind, home, is_running: true, is_marked: false, is_awaited });
        self.put(self.scopes.len() - 1, Item::Entry(self.scopes.len() - 1));
    }

    fn leave(&mut self, at: usize, ending: Ending) -> Result<Reply, Reply> {
        let (scope, is_live) = (self.scopes[at], self.check_live(at).is_ok());
        let (is_success, is_clean) = (ending == Ending::Success, !scope.is_marked);
        self.scopes[at].is_running = false;
        if scope.kind == ScopeKind::Participant && scope.is_running && (is_live || !is_success) {
            self.scopes[at].is_awaited = !is_live;
            if is_live && !(is_success && is_clean) {
                self.put_beside(Item::Entry(at), Item::Mark, at);
            }
            return Ok(Reply::Done);
        }
        let depth = self.depth_of(at).filter(|_| is_live).ok_or(Reply::Completed)?;
        for id in 0..self.flights.len() {
            let flight = self.flights[id];
            match (flight.hold, at) {
                _ if flight.has_landed || flight.home < at => {}
                (Hold::Owned, 1..) => _ = self.abandon(id),
                _ => self.is_doomed = true,
            }
        }
        let is_unfinished = self.frames[depth..].iter().any(|frame| frame.scope != at)
            || self.scopes.iter().any(|it| it.is_awaited && it.home == at);
        let is_marked = self.frames[depth..].iter().any(|frame| frame.items.contains(&Item::Mark));
        let reply = match is_success && is_clean {
            true if is_unfinished || is_marked || self.check_unfailed().is_err() => {
                Reply::UndoUnexpectedly
            }
            true => Reply::Keep,
            false => Reply::Undo,
        };
        if at == 0 {
            self.outcome =
                Some(if reply == Reply::Keep { Outcome::Committed } else { Outcome::RolledBack });
            return Ok(reply);
        }
        if reply != Reply::Keep {
            self.roll_back(depth);
        }
        self.release(depth);
        Ok(reply)
    }

    fn abandon(&mut self, id: usize) -> Reply {
        let Flight { hold, is_in_savepoint, is_sent, is_abandoned, has_landed, .. } =
            self.flights[id];
        if has_landed || (is_sent || self.abort_on_error) && !is_abandoned {
            self.abort(id);
        }
        self.flights[id].is_abandoned = true;
        let can_stop = hold == Hold::Owned && is_in_savepoint && !has_landed;
        if can_stop && (is_sent || is_abandoned) { Reply::Interrupt } else { Reply::Done }
    }

    fn abort(&mut self, flight: usize) {
        self.put_beside(Item::Flight(flight), Item::Abort, 0);
    }

    /// Only the places where scopes were entered are left.
    fn roll_back(&mut self, depth: usize) {
        self.release(depth + 1);
        self.frames[depth].items.retain(|item| matches!(item, Item::Entry(_)));
    }

    fn release(&mut self, depth: usize) {
        let items: Vec<_> = self.frames.drain(depth..).flat_map(|frame| frame.items).collect();
        self.frames[depth - 1].items.extend(items);
    }

    /// Adds to the work of a scope: in its top frame, or else wherever its work has gone.
    fn put(&mut self, at: usize, item: Item) {
        let home = self.scopes[at].home;
        match self.frames.iter_mut().rfind(|frame| frame.scope == home) {
            Some(frame) => frame.items.push(item),
            None => self.put_beside(Item::Scope(home), item, at),
        }
    }

    /// Does nothing if `neighbour`, or the work of the scope `at`, has been undone.
    fn put_beside(&mut self, neighbour: Item, item: Item, at: usize) {
        let stands = self.has(Item::Scope(self.scopes[at].home));
        let frame = self.frames.iter_mut().find(|frame| stands && frame.items.contains(&neighbour));
        frame.into_iter().for_each(|frame| frame.items.push(item));
    }

    fn has(&self, item: Item) -> bool {
        self.frames.iter().any(|frame| frame.items.contains(&item))
    }

    fn depth_of(&self, at: usize) -> Option<usize> {
        self.frames.iter().position(|frame| frame.scope == self.scopes[at].home)
    }

    fn reach(&self, at: usize, savepoint: usize) -> Result<usize, Reply> {
        let is_it =
            |it: &Frame| (it.savepoint, it.scope) == (Some(savepoint), self.scopes[at].home);
        self.frames.iter().position(is_it).ok_or(Reply::NoSuchSavepoint)
    }

    fn check_live(&self, at: usize) -> Result<(), Reply> {
        let is_live = self.scopes[at].is_running && self.outcome.is_none();
        self.depth_of(at).filter(|_| is_live).map(drop).ok_or(Reply::Completed)
    }

    fn check_unfailed(&self) -> Result<(), Reply> {
        if self.is_doomed || self.has(Item::Abort) { Err(Reply::RollbackOnly) } else { Ok(()) }
    }

    fn take_turn(&self, at: usize) -> Result<(), Reply> {
        self.check_live(at)?;
        let is_idle = self.flights.iter().all(|it| it.has_landed);
        let is_innermost = self.frames.last().is_some_and(|it| it.scope == self.scopes[at].home);
        match is_innermost && is_idle {
            _ if self.is_doomed => Err(Reply::RollbackOnly),
            true => Ok(()),
            false => Err(Reply::Wait),
        }
    }

    fn take_savepoint_turn(&self, at: usize) -> Result<(), Reply> {
        self.take_turn(at)?;
        self.check_unfailed()?;
        if self.has(Item::Mark) { Err(Reply::RollbackOnly) } else { Ok(()) }
    }

    pub(super) fn is_rollback_only(&self, at: usize) -> bool {
        let scope = self.scopes[at];
        scope.is_marked && (scope.is_running || at == 0)
            || !self.has(Item::Scope(scope.home))
            || self.has(Item::Mark)
            || self.check_unfailed().is_err()
    }

    /// What each hook is to hear, once there is an outcome.
    pub(super) fn fates(&self) -> Vec<Outcome> {
        let fate = |id| self.outcome.filter(|_| self.has(Item::Hook(id)));
        (0..self.hooks).map(|id| fate(id).unwrap_or(Outcome::RolledBack)).collect()
    }

    /// The flights whose rows a commit stores.
    pub(super) fn rows(&self) -> Vec<usize> {
        (0..self.flights.len()).filter(|id| self.has(Item::Row(*id))).collect()
    }
}
