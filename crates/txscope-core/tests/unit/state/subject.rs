//! The real state, fed the model's events, with a server that does only what the state tells it.

use std::task::{Poll, Waker};

use super::model::{Event, Reply};
use super::{ROOT, failure, label};
use crate::driver::{Command, SavepointName};
use crate::model::{Ending, Hook, HookFuture, Outcome, Problem};
use crate::state::phase::TxPhase;
use crate::state::{
    Departure, Flight, Hold, Landing, Level, Place, Purpose, ScopeKind, Settled, Ticket, TxState,
    Verdict,
};

pub(super) struct Subject {
    pub(super) state: TxState,
    pub(super) places: Vec<Place>,
    flights: Vec<Flight>,
    savepoints: Vec<Level>,
    pub(super) fates: Vec<Outcome>,
    /// What the server holds, and how many rows there were at each of its savepoints.
    pub(super) rows: Vec<usize>,
    marks: Vec<(SavepointName, usize)>,
}

impl From<Problem> for Reply {
    fn from(problem: Problem) -> Self {
        match problem {
            Problem::Completed => Self::Completed,
            Problem::RollbackOnly(_) => Self::RollbackOnly,
            Problem::SavepointGone | Problem::SavepointOutOfReach => Self::NoSuchSavepoint,
            other => panic!("{}", crate::model::Error::from(other)),
        }
    }
}

fn reply(verdict: &Verdict) -> Reply {
    match verdict {
        Verdict::Keep => Reply::Keep,
        Verdict::Undo => Reply::Undo,
        Verdict::UndoUnexpectedly(_) => Reply::UndoUnexpectedly,
    }
}

impl Subject {
    pub(super) fn new(abort_on_error: bool) -> Self {
        let (flights, savepoints, fates, rows, marks) = Default::default();
        let state = TxState::new(abort_on_error);
        Self { state, places: vec![ROOT], flights, savepoints, fates, rows, marks }
    }

    pub(super) fn apply(&mut self, event: Event) -> Reply {
        self.try_apply(event).unwrap_or_else(|refusal| refusal)
    }

    fn try_apply(&mut self, event: Event) -> Result<Reply, Reply> {
        match event {
            Event::Join(at) => {
                self.places.push(self.state.join(&self.places[at]).ok_or(Reply::Completed)?)
            }
            Event::Nest(at) => {
                let Some(place) = self.state.nest_at_once(&self.places[at]) else {
                    self.turn(at, Purpose::Savepoint)?;
                    return Err(self
                        .state
                        .nest(&self.places[at], ScopeKind::Savepoint)
                        .unwrap_err()
                        .into());
                };
                self.places.push(place);
            }
            Event::Mark(at) => self.state.set_rollback_only(&self.places[at], label()),
            Event::Hook(at) => {
                let hook = Hook::After(Outcome::Committed, HookFuture::new(async {}));
                let late = self.state.add_hook(&self.places[at], hook);
                self.hear(late);
            }
            Event::Leave(at, ending) => return self.leave(self.places[at], ending),
            Event::Prepare => {
                self.depart(&ROOT, Ending::Success)?;
                let vote = reply(&self.state.prepare(&ROOT, Ending::Success));
                assert_eq!(self.state.phase == TxPhase::Prepared, vote == Reply::Keep);
                // Nothing that comes after the vote may change it.
                self.state.refuse(&ROOT, &failure(crate::driver::Damage::Statement));
                self.end(if vote == Reply::Keep { Ending::Success } else { Ending::Failure });
                return Ok(vote);
            }
            Event::Start(at, hold) => {
                let is_owned = hold == Hold::Owned;
                let ticket = self.turn(
                    at,
                    if is_owned { Purpose::OwnedStatement } else { Purpose::Statement },
                )?;
                self.flights
                    .push(self.state.take_off(&self.places[at], Some(ticket), hold).unwrap());
            }
            Event::Send(id) => {
                while let Some(command) = self.state.next_command(self.flights[id])? {
                    self.execute(command);
                }
                self.rows.push(id);
            }
            Event::Answer(id, damage) => {
                let flight = self.flights[id];
                damage.into_iter().for_each(|it| self.state.fail(flight, &failure(it)));
                let is_told = damage.is_some() || self.state.succeed(flight);
                self.state.land(flight, Landing::Done);
                return Ok(if is_told { Reply::Done } else { Reply::Completed });
            }
            Event::Abandon(id) => {
                let is_undoable = self.state.abandon(self.flights[id], Problem::Abandoned);
                return Ok(if is_undoable { Reply::Interrupt } else { Reply::Done });
            }
            Event::Savepoint(at) => {
                self.turn(at, Purpose::Savepoint)?;
                self.savepoints.push(self.state.create_savepoint(&self.places[at])?);
            }
            Event::RollBack(at, id) => {
                self.turn(at, Purpose::Recover)?;
                self.state.roll_back_to(&self.places[at], self.savepoints[id])?;
            }
            Event::Release(at, id) => {
                self.turn(at, Purpose::Savepoint)?;
                self.state.release_savepoint(&self.places[at], self.savepoints[id])?;
            }
        }
        Ok(Reply::Done)
    }

    fn turn(&mut self, at: usize, purpose: Purpose) -> Result<Ticket, Reply> {
        let (place, mut seat) = (&self.places[at], None);
        let turn = self.state.poll_turn(place, purpose, &mut seat, Waker::noop());
        self.state.leave_queue(place, seat);
        match turn {
            Poll::Ready(Ok(ticket)) => Ok(ticket),
            Poll::Ready(Err(problem)) => Err(problem.into()),
            Poll::Pending => Err(Reply::Wait),
        }
    }

    fn depart(&mut self, place: &Place, ending: Ending) -> Result<(), Reply> {
        let is_departed = matches!(self.state.depart(place, ending), Departure::Departed(_));
        if is_departed { Ok(()) } else { Err(Reply::Completed) }
    }

    fn leave(&mut self, place: Place, ending: Ending) -> Result<Reply, Reply> {
        if place.kind == ScopeKind::Participant {
            return self
                .state
                .part(&place, &label(), ending, None)
                .map(|_| Reply::Done)
                .ok_or(Reply::Completed);
        }
        self.depart(&place, ending)?;
        if place.is_root() {
            assert_eq!(self.state.phase, TxPhase::Ending);
            return Ok(self.end(ending));
        }
        let verdict = self.state.close(&place, ending).map(|(verdict, _)| reply(&verdict));
        let is_kept = self.state.savepoint_outcome(&place) == Outcome::Committed;
        assert_eq!(is_kept, verdict == Some(Reply::Keep));
        verdict.ok_or(Reply::Completed)
    }

    fn end(&mut self, ending: Ending) -> Reply {
        let verdict = reply(&self.state.decide(&ROOT, ending));
        let is_kept = verdict == Reply::Keep;
        assert_eq!(self.state.phase == TxPhase::Committing, is_kept);
        self.state.take_rollback().into_iter().for_each(|command| self.execute(command));
        let settled = self
            .state
            .finish(&ROOT, if is_kept { Outcome::Committed } else { Outcome::RolledBack });
        self.hear(settled);
        verdict
    }

    fn hear(&mut self, settled: Option<Settled>) {
        self.fates.extend(settled.into_iter().flat_map(|it| it.hooks).map(|(_, fate)| fate));
    }

    fn execute(&mut self, command: Command) {
        let find = |name| self.marks.iter().position(|(it, _)| *it == name);
        match command {
            Command::Create(name) => {
                assert_eq!(find(name), None, "{name} is made twice");
                self.marks.push((name, self.rows.len()));
            }
            Command::RollbackTo(name) => {
                let at = find(name).unwrap();
                self.rows.truncate(self.marks[at].1);
                self.marks.truncate(at + 1);
            }
            Command::Release(name) => self.marks.truncate(find(name).unwrap()),
            other => panic!("{other:?} is no savepoint's command"),
        }
    }
}
