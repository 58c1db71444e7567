//! The transaction's connection, and the work that has it.

use super::savepoints::Level;
use super::turns::{Purpose, Ticket};
use crate::model::Ending;

/// Names one use of the connection, from its turn until it lands. It carries one statement, or
/// several that are sent one behind the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Flight {
    pub(crate) ticket: Ticket,
    /// The level of its scope.
    pub(super) level: Level,
    /// The level of its work.
    pub(super) tag: Level,
}

/// Who can move a flight on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hold {
    /// Anyone who waits for the connection.
    Owned,
    /// Likewise, but it is the engine's rollback to a savepoint, which nothing abandons.
    Cleanup,
    /// Only its caller's future.
    Borrowed,
    /// Nobody: the user has the connection, for as long as they like.
    Lent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Progress {
    /// It is still getting a connection, or beginning the transaction.
    Unsent,
    Sent,
    /// Its answer is not wanted.
    Abandoned,
}

/// How a flight ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Landing {
    Done,
    /// Its statement is only prepared, and keeps its place in the queue.
    Prepared,
    /// The user gives the connection back, and what they did has yet to be checked.
    Returned,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Tenure {
    /// No statement has needed a connection yet.
    #[default]
    Untaken,
    /// Nothing has been done on it, so another would do as well.
    Fresh,
    Used,
    /// Given back, lost or cancelled.
    Gone,
}

/// Native use whose effect has yet to be checked.
#[derive(Clone, Copy)]
pub(crate) struct NativeUse {
    pub(crate) flight: Flight,
    /// Its scope was cut short, so a statement that still runs is not wanted.
    pub(crate) is_abandoned: bool,
}

/// Whether more statements may be sent behind those of a flight.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Following {
    Never,
    Open,
    Shut,
}

pub(crate) struct InFlight {
    flight: Flight,
    pub(super) hold: Hold,
    progress: Progress,
    following: Following,
    /// How many of its statements have been answered, if it carries several.
    answered: u32,
}

#[derive(Default)]
pub(crate) struct Flights {
    flying: Option<InFlight>,
    tenure: Tenure,
    unchecked: Option<NativeUse>,
    last_ticket: u64,
}

impl Flights {
    pub(super) fn next_ticket(&mut self) -> Ticket {
        self.last_ticket += 1;
        Ticket(self.last_ticket)
    }

    /// Whether a turn can be given, or be refused because the connection is lent.
    #[inline]
    pub(super) fn admits(&self, purpose: Purpose) -> bool {
        let may_follow =
            |it: &InFlight| (it.following, purpose) == (Following::Open, Purpose::Follow);
        self.flying.as_ref().is_none_or(|it| it.hold == Hold::Lent || may_follow(it))
    }

    #[inline]
    pub(crate) fn is_held(&self, hold: Hold) -> bool {
        self.flying.as_ref().is_some_and(|it| it.hold == hold)
    }

    /// Whether a scope that ends at `level` has a flight to wait for. Once its savepoint is gone,
    /// flights of later scopes are above that level too.
    #[inline]
    pub(super) fn holds_up(&self, level: Level, stands: bool) -> bool {
        self.flying.as_ref().filter(|it| it.flight.level >= level).is_some_and(|it| match it.hold {
            Hold::Owned | Hold::Borrowed => stands || it.progress == Progress::Abandoned,
            Hold::Cleanup => true,
            Hold::Lent => false,
        })
    }

    #[inline]
    pub(crate) fn is_idle(&self) -> bool {
        self.flying.is_none()
    }

    pub(super) fn since(&self, level: Level) -> Option<(Flight, Hold)> {
        self.flying.as_ref().filter(|it| it.flight.level >= level).map(|it| (it.flight, it.hold))
    }

    #[inline]
    pub(super) fn add(&mut self, flight: Flight, hold: Hold) -> bool {
        let can_fly = self.tenure != Tenure::Gone && self.is_idle();
        if can_fly {
            let (progress, following) = (Progress::Unsent, Following::Never);
            self.flying = Some(InFlight { flight, hold, progress, following, answered: 0 });
        }
        can_fly
    }

    /// `None` once it has landed.
    #[inline]
    pub(crate) fn get(&mut self, flight: Flight) -> Option<&mut InFlight> {
        self.flying.as_mut().filter(|it| it.flight.ticket == flight.ticket)
    }

    /// Lets statements follow those of a flight that is still wanted.
    pub(super) fn open(&mut self, flight: Flight) {
        let wanted = self.get(flight).filter(|it| it.progress == Progress::Sent);
        wanted.into_iter().for_each(|it| it.following = Following::Open);
    }

    /// Lets no more statements follow.
    pub(crate) fn shut(&mut self) {
        let open = self.flying.iter_mut().filter(|it| it.following == Following::Open);
        open.for_each(|it| it.following = Following::Shut);
    }

    /// Whether several callers may be waiting for one flight's answers.
    pub(super) fn is_shared(&self) -> bool {
        self.flying.as_ref().is_some_and(|it| it.following != Following::Never)
    }

    /// Notes that one of a flight's several statements has worked.
    pub(super) fn count_answer(&mut self, flight: Flight) {
        self.get(flight).into_iter().for_each(|it| it.answered = it.answered.wrapping_add(1));
        self.set_tenure(Tenure::Used);
    }

    /// Whether the flight has answered some of its statements. The rest are then often given up
    /// because of such an answer, as by `try_join!`, and their own are about to come.
    pub(crate) fn is_half_answered(&self) -> bool {
        self.flying.as_ref().is_some_and(|it| it.answered > 0)
    }

    /// A count that moves with each answer. `None` once the flight has been abandoned.
    #[inline]
    pub(crate) fn answers(&mut self, flight: Flight) -> Option<u32> {
        self.get(flight).filter(|it| it.progress != Progress::Abandoned).map(|it| it.answered)
    }

    /// Notes that a flight is about to send, unless it has been abandoned.
    #[inline]
    pub(super) fn send(&mut self, flight: Flight) -> bool {
        let wanted = self.get(flight).filter(|it| it.progress != Progress::Abandoned);
        wanted.map(|it| it.progress = Progress::Sent).is_some()
    }

    /// Returns how far it had got, and its hold unless it has landed.
    pub(super) fn abandon(&mut self, flight: Flight) -> (Progress, Option<Hold>) {
        let Some(it) = self.get(flight) else { return (Progress::Sent, None) };
        let was = (std::mem::replace(&mut it.progress, Progress::Abandoned), Some(it.hold));
        self.shut();
        was
    }

    #[inline]
    pub(super) fn land(&mut self, flight: Flight, landing: Landing) {
        self.flying.take_if(|it| it.flight.ticket == flight.ticket);
        if self.tenure == Tenure::Fresh && landing != Landing::Prepared {
            self.tenure = Tenure::Used;
        }
        if landing == Landing::Returned && self.tenure != Tenure::Gone {
            self.unchecked = Some(NativeUse { flight, is_abandoned: false });
        }
    }

    /// Notes how a scope has ended.
    #[inline]
    pub(super) fn note(&mut self, ending: Ending) {
        self.unchecked.iter_mut().for_each(|it| it.is_abandoned |= ending == Ending::Interrupted);
    }

    pub(crate) fn is_unchecked(&self) -> bool {
        self.unchecked.is_some()
    }

    pub(crate) fn take_unchecked(&mut self) -> Option<NativeUse> {
        self.unchecked.take()
    }

    #[inline]
    pub(crate) fn is_abandoned(&mut self, flight: Flight) -> bool {
        self.get(flight).is_some_and(|it| it.progress == Progress::Abandoned)
    }

    pub(crate) fn tenure(&self) -> Tenure {
        self.tenure
    }

    /// Returns whether the change was made. A connection that is gone stays so.
    #[inline]
    pub(crate) fn set_tenure(&mut self, tenure: Tenure) -> bool {
        (self.tenure != Tenure::Gone).then(|| self.tenure = tenure).is_some()
    }
}
