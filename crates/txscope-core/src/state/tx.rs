//! The state machine. Each method is an event, and returns what is to be done about it.

use std::task::{Poll, Waker};

use super::flights::{Flight, Flights, Hold, Landing, Progress, Tenure};
use super::harm::Harm;
use super::ledger::{Ledger, Ledgers, Settled};
use super::phase::{Departure, TxPhase};
use super::propagation::{Marked, ScopeKind, Verdict, verdict};
use super::savepoints::{Level, SavepointStack};
use super::scopes::{OpenScopes, Place};
use super::turns::{Effects, Purpose, Ticket, TurnQueue};
use crate::driver::{Command, Damage, Failure};
use crate::model::{Audience, Ending, Error, Hook, Label, Objection, Outcome, Problem};

#[derive(Default)]
pub(crate) struct TxState {
    pub(super) phase: TxPhase,
    abort_on_error: bool,
    scopes: OpenScopes,
    savepoints: SavepointStack,
    ledgers: Ledgers,
    flights: Flights,
    // Boxed, since most transactions never need them.
    harm: Option<Box<Harm>>,
    queue: Option<Box<TurnQueue>>,
}

/// Entering and leaving scopes.
impl TxState {
    #[inline]
    pub(crate) fn new(abort_on_error: bool) -> Self {
        Self { abort_on_error, ..Self::default() }
    }

    #[inline(always)]
    pub(crate) fn join(&mut self, parent: &Place) -> Option<Place> {
        self.takes_work(parent).then_some(())?;
        self.savepoints.layer(parent.level).into_iter().for_each(|it| it.participants += 1);
        let (mut place, errors) = (*parent, self.harm.as_ref().map_or(0, |it| it.errors));
        (place.kind, place.errors) = (ScopeKind::Participant, errors);
        place.since = self.savepoints.tag(parent.level);
        Some(self.scopes.open(place))
    }

    /// Opens a nested scope, unless it would have to wait for its turn or be refused.
    #[inline]
    pub(crate) fn nest_at_once(&mut self, parent: &Place) -> Option<Place> {
        let is_quiet = self.flights.is_idle() && self.savepoints.innermost() == parent.level;
        let is_next = self.queue.as_ref().is_none_or(|it| it.front(parent.level).is_none());
        (is_quiet && is_next && self.takes_work(parent))
            .then(|| self.nest(parent, ScopeKind::Savepoint).ok())?
    }

    /// Opens a scope under a new savepoint, in `parent`'s turn. An Owner gets its own hooks.
    pub(crate) fn nest(&mut self, parent: &Place, kind: ScopeKind) -> Result<Place, Problem> {
        if kind != ScopeKind::Owner {
            self.check_unmarked(parent)?;
        }
        let (mut place, level) = (*parent, self.savepoints.push(None));
        (place.kind, place.level, place.since) = (kind, level, level);
        place.errors = self.harm.as_ref().map_or(0, |it| it.errors);
        if kind == ScopeKind::Owner {
            place.owner = level;
            self.ledgers.open(level, None);
        }
        Ok(self.scopes.open(place))
    }

    /// Marks a scope, or its transaction if the scope has ended and its work is still in it.
    pub(crate) fn set_rollback_only(&mut self, place: &Place, label: Label) {
        let is_owner = place.kind == ScopeKind::Owner;
        let in_hook = is_owner && self.ledgers.get(place.owner).is_some_and(|it| it.asked > 0);
        if let Some(record) = self.scopes.running(place) {
            record.marked = if in_hook { Marked::ByHook } else { Marked::ByBody };
        } else if !is_owner && !self.savepoints.is_undone(place.level) {
            self.harm.get_or_insert_default().mark(place, label, Ending::Success, None);
        }
    }

    /// Ends a Participant, and returns whether it has marked the transaction. `None` means that
    /// it comes too late for its work to be kept.
    #[inline(always)]
    pub(crate) fn part(
        &mut self,
        place: &Place,
        label: &Label,
        ending: Ending,
        cause: Option<&Error>,
    ) -> Option<bool> {
        let marked = self.scopes.close(place)?;
        self.flights.note(ending);
        if !self.is_open_at(place.level) {
            // Too late to mark: it stays unfinished, for an Owner that has yet to decide.
            return (ending != Ending::Success).then_some(false);
        }
        self.savepoints.layer(place.level).into_iter().for_each(|it| it.participants -= 1);
        let marks = ending != Ending::Success || marked != Marked::No;
        if marks {
            self.harm.get_or_insert_default().mark(place, *label, ending, cause);
        }
        Some(marks)
    }

    /// Ends the body of any other scope. [`close`](Self::close) or [`decide`](Self::decide) follows.
    #[inline]
    pub(crate) fn depart(&mut self, place: &Place, ending: Ending) -> Departure {
        let has_hooks = place.level == place.owner && self.ledgers.get(place.owner).is_some();
        let may_commit = has_hooks && ending == Ending::Success && !self.is_rollback_only(place);
        let Some(record) = self.scopes.running(place) else { return Departure::Repeated };
        let mut ledger = self.ledgers.get(place.owner).filter(|_| has_hooks);
        if may_commit
            && let Some(ledger) = &mut ledger
            && let Some(hook) = ledger.next_before_commit(&self.savepoints)
        {
            return Departure::BeforeCommit(hook);
        }
        record.has_departed = true;
        self.flights.note(ending);
        if place.is_root() {
            self.phase = TxPhase::Ending;
        }
        Departure::Departed(ledger.map(|it| it.audience()).unwrap_or_default())
    }

    /// Releases a scope's savepoint or rolls back to it, with its hooks, in one step. Returns who
    /// is to hear of a rollback, or `None` if the scope was undone from further out.
    #[inline]
    pub(crate) fn close(&mut self, place: &Place, ending: Ending) -> Option<(Verdict, Audience)> {
        if !self.is_open_at(place.level) {
            self.scopes.close(place);
            return None;
        }
        let verdict = self.judge(place, ending);
        let is_kept = matches!(verdict, Verdict::Keep);
        let told = if is_kept { Audience(None) } else { self.undo(place, place.level) };
        self.savepoints.release(place.level);
        Some((verdict, told))
    }

    /// Decides the root's verdict. Once it is to keep, nothing in the state can change it.
    #[inline]
    pub(crate) fn decide(&mut self, root: &Place, ending: Ending) -> Verdict {
        let is_prepared = self.phase == TxPhase::Prepared;
        let verdict =
            if is_prepared { verdict(ending, Marked::No, None) } else { self.judge(root, ending) };
        if matches!(verdict, Verdict::Keep) {
            self.phase = TxPhase::Committing;
        }
        verdict
    }

    /// The first of two phases: the root's vote, which [`decide`](Self::decide) then honours.
    pub(crate) fn prepare(&mut self, root: &Place, ending: Ending) -> Verdict {
        let verdict = self.judge(root, ending);
        if matches!(verdict, Verdict::Keep) {
            self.phase = TxPhase::Prepared;
        }
        verdict
    }

    #[inline]
    fn judge(&mut self, place: &Place, ending: Ending) -> Verdict {
        if !self.flights.is_idle() {
            self.cut_off(place);
        }
        let marked = self.scopes.close(place).unwrap_or_default();
        let is_alone = self.savepoints.layer(place.level).is_some_and(|it| it.participants == 0);
        let is_finished = is_alone && self.savepoints.innermost() == place.level;
        let unfinished = (!is_finished).then_some(Objection::Unfinished);
        verdict(ending, marked, self.objection(place.level).or(unfinished))
    }

    /// Whoever still has the connection could write after a scope has answered for it.
    #[cold]
    fn cut_off(&mut self, place: &Place) {
        let in_use = || Failure::new(Problem::StillInUse.into(), Damage::Transaction);
        let Some((flight, hold)) = self.flights.since(place.level) else { return };
        match (hold, place.is_root()) {
            (Hold::Cleanup, false) => {}
            (Hold::Owned, false) => _ = self.abandon(flight, Problem::Abandoned),
            _ => self.fail(flight, &in_use()),
        }
    }

    fn undo(&mut self, place: &Place, level: Level) -> Audience {
        self.savepoints.roll_back_to(level);
        self.harm.iter_mut().for_each(|harm| harm.roll_back_to(level));
        let ledger = self.ledgers.get(place.owner).filter(|_| level != place.owner);
        ledger.map(|ledger| ledger.roll_back_to(level)).unwrap_or_default()
    }

    /// Fixes an Owner's outcome, and hands over what waited for it.
    #[inline]
    pub(crate) fn finish(&mut self, owner: &Place, outcome: Outcome) -> Option<Settled> {
        if owner.is_root() {
            self.phase = TxPhase::Done(outcome);
        }
        Some(self.ledgers.get(owner.owner)?.settle(outcome, &self.savepoints))
    }
}

/// Manual savepoints, each in its scope's turn, and hooks.
impl TxState {
    pub(crate) fn create_savepoint(&mut self, place: &Place) -> Result<Level, Problem> {
        self.check_unmarked(place).map(|()| self.savepoints.push(Some(place.level)))
    }

    pub(crate) fn release_savepoint(&mut self, place: &Place, level: Level) -> Result<(), Problem> {
        self.savepoints.check_reach(place.level, level).map(|()| self.savepoints.release(level))
    }

    pub(crate) fn roll_back_to(&mut self, place: &Place, to: Level) -> Result<Audience, Problem> {
        self.takes_work(place).then_some(()).ok_or(Problem::Completed)?;
        self.savepoints.check_reach(place.level, to).map(|()| self.undo(place, to))
    }

    /// Files a hook under its scope's savepoint, or gives it back if the transaction is over.
    pub(crate) fn add_hook(&mut self, place: &Place, hook: Hook) -> Option<Settled> {
        let (tag, outcome) = (self.savepoints.tag(place.level), self.outcome());
        let ledger = self.ledgers.open(place.owner, outcome)?;
        ledger.add(hook, tag, &self.savepoints);
        ledger.outcome.map(|outcome| ledger.settle(outcome, &self.savepoints))
    }

    /// The hooks and values of a scope's transaction.
    pub(crate) fn ledger(&mut self, place: &Place) -> Option<&mut Ledger> {
        self.ledgers.open(place.owner, self.outcome())
    }

    pub(crate) fn audience(&mut self, place: &Place) -> Audience {
        self.ledgers.get(place.owner).as_deref().map(Ledger::audience).unwrap_or_default()
    }
}

/// Turns and flights.
impl TxState {
    /// Asks for a turn. It is good only under this same lock. A scope that must wait has a `seat`.
    pub(crate) fn poll_turn(
        &mut self,
        place: &Place,
        purpose: Purpose,
        seat: &mut Option<Ticket>,
        waker: &Waker,
    ) -> Poll<Result<Ticket, Problem>> {
        let level = place.level;
        let ticket = *seat.get_or_insert_with(|| self.flights.next_ticket());
        if purpose == Purpose::End {
            if self.flights.holds_up(level, self.savepoints.stands(level)) {
                self.queue.get_or_insert_default().park_ender(ticket, waker);
                return Poll::Pending;
            }
        } else if self.takes_work(place) && !self.is_doomed() {
            let is_innermost = self.savepoints.innermost() == level;
            let is_free = is_innermost && self.flights.admits(purpose);
            if !is_free {
                // Later statements would pass it.
                is_innermost.then(|| self.flights.shut());
                self.queue.get_or_insert_default().park((level, ticket), Some(waker));
            }
            if !is_free || self.queue().is_some_and(|it| !it.claim((level, ticket), waker)) {
                return Poll::Pending;
            }
            self.savepoints.layer(level).into_iter().for_each(|it| it.turns += 1);
        }
        self.leave_queue(place, seat.take());
        Poll::Ready(self.refusal(place, purpose).map_or(Ok(ticket), Err))
    }

    fn refusal(&mut self, place: &Place, purpose: Purpose) -> Option<Problem> {
        let failure = match purpose {
            Purpose::End => return None,
            _ if !self.takes_work(place) => return Some(Problem::Completed),
            Purpose::Recover => self.harm().and_then(|harm| harm.doom.clone()),
            _ => self.harm().and_then(|harm| harm.failure().cloned()),
        };
        let held = self.flights.is_held(Hold::Lent).then_some(Problem::ConnectionHeld);
        failure.map(|cause| Problem::RollbackOnly(Objection::Failed(cause))).or(held)
    }

    #[inline]
    pub(crate) fn leave_queue(&mut self, place: &Place, seat: Option<Ticket>) {
        if let (Some(queue), Some(ticket)) = (&mut self.queue, seat) {
            queue.leave((place.level, ticket));
        }
    }

    /// Takes the connection, unless it is gone or in use. The engine's own commands have no ticket.
    #[inline]
    pub(crate) fn take_off(
        &mut self,
        place: &Place,
        ticket: Option<Ticket>,
        hold: Hold,
    ) -> Option<Flight> {
        let ticket = ticket.unwrap_or_else(|| self.flights.next_ticket());
        let flight = Flight { ticket, level: place.level, tag: self.savepoints.tag(place.level) };
        self.flights.add(flight, hold).then_some(flight)
    }

    /// What must be sent ahead of a flight's statement. It fails if the statement is not to run.
    #[inline]
    pub(crate) fn next_command(&mut self, flight: Flight) -> Result<Option<Command>, Problem> {
        self.flights.send(flight).then(|| self.savepoints.take_command()).ok_or(Problem::Completed)
    }

    pub(crate) fn take_rollback(&mut self) -> Option<Command> {
        self.savepoints.take_rollback()
    }

    /// A statement has worked. Returns whether its caller may be told so.
    #[inline]
    pub(crate) fn succeed(&mut self, flight: Flight) -> bool {
        let is_wanted = self.flights.tenure() != Tenure::Gone && !self.flights.is_abandoned(flight);
        self.harm.iter_mut().filter(|_| is_wanted).for_each(|harm| harm.go_on());
        is_wanted
    }

    /// A flight has sent its first statement, and others may now follow.
    pub(crate) fn open_flight(&mut self, flight: Flight) {
        self.flights.open(flight);
        self.queue.iter_mut().for_each(|queue| queue.reconsider());
    }

    /// As [`succeed`](Self::succeed), for one of a flight's several statements.
    pub(crate) fn answer(&mut self, flight: Flight) -> bool {
        self.succeed(flight).then(|| self.flights.count_answer(flight)).is_some()
    }

    /// A statement has left a flight unrun, and keeps its place in the queue.
    pub(crate) fn send_back(&mut self, flight: Flight, ticket: Ticket) {
        self.queue.get_or_insert_default().hold_place((flight.level, ticket));
    }

    /// Returns whether the caller must now see to it that [`nudge`](Self::nudge) is called.
    pub(crate) fn start_nudging(&mut self) -> bool {
        self.queue.get_or_insert_default().start_nudging()
    }

    /// Time has passed. Returns whether anyone may still be waiting, for a turn or an answer.
    pub(crate) fn nudge(&mut self) -> bool {
        let is_shared = self.flights.is_shared();
        self.queue().is_some_and(|queue| queue.nudge(is_shared))
    }

    pub(crate) fn fail(&mut self, flight: Flight, failure: &Failure) {
        let least = if self.abort_on_error { Damage::Savepoint } else { Damage::Statement };
        let tag = Some(flight.tag).filter(|tag| !self.savepoints.is_undone(*tag));
        self.harm.get_or_insert_default().record(&failure.error, failure.damage.max(least), tag);
    }

    /// A statement has failed before it had a turn.
    pub(crate) fn refuse(&mut self, place: &Place, failure: &Failure) {
        let (level, tag) = (place.level, self.savepoints.tag(place.level));
        self.fail(Flight { ticket: Ticket::default(), level, tag }, failure);
    }

    /// A statement was dropped while it waited for its turn.
    pub(crate) fn withdraw(&mut self, place: &Place) {
        if self.abort_on_error {
            self.refuse(place, &Failure::new(Problem::Abandoned.into(), Damage::Statement));
        }
    }

    /// Nobody will read a flight's answer, so whatever it has done must not be kept. Returns
    /// whether a savepoint can undo it, once it has been interrupted and read to its end.
    pub(crate) fn abandon(&mut self, flight: Flight, why: Problem) -> bool {
        let (progress, hold) = self.flights.abandon(flight);
        if progress == Progress::Sent || progress == Progress::Unsent && self.abort_on_error {
            self.fail(flight, &Failure::new(why.into(), Damage::Savepoint));
        }
        hold == Some(Hold::Owned) && flight.tag != Level::BASE && progress != Progress::Unsent
    }

    pub(crate) fn set_hold(&mut self, flight: Flight, hold: Hold) {
        self.flights.get(flight).into_iter().for_each(|it| it.hold = hold);
        self.queue.iter_mut().for_each(|queue| queue.reconsider());
    }

    #[inline]
    pub(crate) fn land(&mut self, flight: Flight, landing: Landing) {
        if let Some(queue) = &mut self.queue {
            queue.reconsider();
            if landing == Landing::Prepared && !self.flights.is_abandoned(flight) {
                queue.hold_place((flight.level, flight.ticket));
            }
        }
        self.flights.land(flight, landing);
    }

    /// The connection was stale, and the transaction starts again on another.
    pub(crate) fn reconnect(&mut self) {
        self.savepoints.reconnect();
    }

    /// The connection's own record, for what concerns nothing else.
    pub(crate) fn flights(&mut self) -> &mut Flights {
        &mut self.flights
    }

    /// The queue's own record, if anyone has ever waited.
    pub(crate) fn queue(&mut self) -> Option<&mut TurnQueue> {
        self.queue.as_deref_mut()
    }

    /// What the events since the last call have left to do.
    pub(crate) fn take_effects(&mut self) -> Effects {
        let open =
            (self.phase == TxPhase::Open && !self.is_doomed()).then(|| self.savepoints.innermost());
        let is_free = self.flights.admits(Purpose::Follow);
        let mut effects = self.queue().map(|it| it.take_effects(open, is_free)).unwrap_or_default();
        self.harm.iter_mut().for_each(|harm| effects.errors.append(&mut harm.spent));
        effects
    }
}

/// Questions.
impl TxState {
    #[inline]
    pub(crate) fn is_running(&mut self, place: &Place) -> bool {
        self.scopes.running(place).is_some()
    }

    pub(crate) fn is_rollback_only(&mut self, place: &Place) -> bool {
        self.scopes.get(place).is_some_and(|record| record.marked != Marked::No)
            || self.savepoints.is_undone(place.level)
            || self.objection(place.owner).is_some()
    }

    /// Whether a scope has to wait, or to check native use, before it can be judged.
    #[inline]
    pub(crate) fn is_unsettled(&self, place: &Place) -> bool {
        self.flights.holds_up(place.level, true) || self.flights.is_unchecked()
    }

    pub(crate) fn owes_rollback(&self) -> bool {
        self.savepoints.owes_rollback() && self.phase == TxPhase::Open && !self.is_doomed()
    }

    /// A count that moves whenever the queue at a scope's level does.
    pub(crate) fn turns_given(&mut self, place: &Place) -> u64 {
        self.savepoints.layer(place.level).map_or(0, |layer| layer.turns)
    }

    pub(crate) fn outcome(&self) -> Option<Outcome> {
        if let TxPhase::Done(outcome) = self.phase { Some(outcome) } else { None }
    }

    /// What has become of a scope's savepoint, once the scope is closed.
    pub(crate) fn savepoint_outcome(&self, place: &Place) -> Outcome {
        match self.harm().and_then(Harm::breach) {
            Some(_) => Outcome::Unknown,
            None if self.savepoints.stands(place.level) => Outcome::RolledBack,
            None if self.savepoints.is_undone(place.level) => Outcome::RolledBack,
            None => Outcome::Committed,
        }
    }

    pub(crate) fn harm(&self) -> Option<&Harm> {
        self.harm.as_deref()
    }

    #[inline]
    fn is_doomed(&self) -> bool {
        self.harm().is_some_and(|harm| harm.doom.is_some())
    }

    #[inline]
    fn objection(&self, level: Level) -> Option<Objection> {
        self.harm()?.objection(level)
    }

    #[inline]
    fn is_open_at(&self, level: Level) -> bool {
        self.phase == TxPhase::Open && self.savepoints.stands(level)
    }

    #[inline]
    fn takes_work(&mut self, place: &Place) -> bool {
        self.is_running(place) && self.is_open_at(place.level)
    }

    /// A new savepoint in a transaction that is lost would look like a way to recover.
    fn check_unmarked(&self, place: &Place) -> Result<(), Problem> {
        self.objection(place.owner).map_or(Ok(()), |it| Err(Problem::RollbackOnly(it)))
    }
}
