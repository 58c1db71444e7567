//! The queue for a transaction's connection.
//!
//! Turns are given in order, but only to a waiter that is being polled. A woken future may never
//! be polled again, as in `buffered` or after `select!`, and nothing says so. So a waiter that
//! finds the connection free, and someone ahead of it, yields a few times and then overtakes.

use std::collections::BTreeMap;
use std::task::Waker;

use super::savepoints::Level;
use crate::model::Error;

/// How often a waiter yields to those ahead. Each yield lets its task poll its other futures.
pub(crate) const YIELDS: u8 = 2;
/// How often a waiter that is being polled, but slowly, on another thread, may be overtaken.
const MAX_MISSES: u8 = 3;

/// A place in the queue. Lower ones came earlier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(pub(super) u64);

/// What a turn is wanted for, which decides what it waits for and what refuses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// A statement that the transaction owns, and that may be sent behind unanswered ones.
    Follow,
    /// One that it owns, and that needs the connection to itself.
    OwnedStatement,
    /// Any other statement.
    Statement,
    /// Creating or releasing a savepoint.
    Savepoint,
    /// A manual rollback, which is how an aborted transaction recovers.
    Recover,
    /// Ending the scope. It waits only for a statement that is already under way.
    End,
}

impl Purpose {
    pub(crate) fn is_owned_statement(self) -> bool {
        matches!(self, Self::Follow | Self::OwnedStatement)
    }
}

/// Waiters are kept by level, since only the innermost level can be served.
type Key = (Level, Ticket);

#[derive(Default)]
struct Waiter {
    /// `None` if it has been woken since it was last polled.
    waker: Option<Waker>,
    /// How often it was overtaken and then came back, and whether it has yet to come back.
    misses: u8,
    is_overtaken: bool,
}

/// The time from when the connection becomes free until someone takes it.
#[derive(Default)]
struct Vacancy {
    level: Level,
    /// The earliest waiter that has been polled in it, and how often that one has yielded.
    claim: Option<(Ticket, u8)>,
    nudges: u32,
}

/// What runs other people's code, and so is called or dropped only once the lock is released.
#[derive(Default)]
pub(crate) struct Effects {
    pub(super) due: Vec<Waker>,
    spent: Vec<Waker>,
    pub(super) errors: Vec<Error>,
}

impl Effects {
    pub(crate) fn perform(self) {
        self.due.into_iter().for_each(Waker::wake);
    }
}

#[derive(Default)]
pub(crate) struct TurnQueue {
    waiters: BTreeMap<Key, Waiter>,
    /// Scopes that wait to end. They take no turn, so they have no order.
    enders: BTreeMap<Ticket, Waker>,
    /// Whoever left the queue last. If it overtook, the one behind it is next.
    last: Key,
    vacancy: Option<Vacancy>,
    effects: Effects,
    is_nudged: bool,
}

impl TurnQueue {
    pub(super) fn front(&self, level: Level) -> Option<Ticket> {
        let ((at, ticket), _) = self.waiters.range((level, Ticket(0))..).next()?;
        (*at == level).then_some(*ticket)
    }

    /// Holds the place of one who is about to ask again, and may have done so already.
    pub(super) fn hold_place(&mut self, key: Key) {
        self.waiters.entry(key).or_default();
    }

    /// Holds a place. With no waker, the waiter counts as woken.
    pub(super) fn park(&mut self, key: Key, waker: Option<&Waker>) {
        let waiter = self.waiters.entry(key).or_default();
        waiter.misses += u8::from(std::mem::take(&mut waiter.is_overtaken));
        self.effects.spent.extend(std::mem::replace(&mut waiter.waker, waker.cloned()));
    }

    pub(super) fn park_ender(&mut self, ticket: Ticket, waker: &Waker) {
        self.effects.spent.extend(self.enders.insert(ticket, waker.clone()));
    }

    /// Returns whether a waiter may take the free connection. If not, it is parked.
    pub(super) fn claim(&mut self, key @ (level, ticket): Key, waker: &Waker) -> bool {
        let front = self.front(level).filter(|front| *front < ticket);
        let Some(front) = front.and_then(|it| self.waiters.get_mut(&(level, it))) else {
            return true;
        };
        let vacancy = self.vacancy.get_or_insert_default();
        vacancy.claim.take_if(|(claimant, _)| *claimant > ticket);
        let (claimant, yields) = vacancy.claim.get_or_insert((ticket, 0));
        if *claimant != ticket || front.misses >= MAX_MISSES && vacancy.nudges < 2 {
            self.park(key, Some(waker));
        } else if *yields < YIELDS {
            *yields += 1;
            self.park(key, None);
            self.effects.due.push(waker.clone());
        } else {
            (front.is_overtaken, front.misses) = (true, front.misses % MAX_MISSES);
            return true;
        }
        false
    }

    pub(super) fn leave(&mut self, key @ (level, ticket): Key) {
        self.effects.spent.extend(self.enders.remove(&ticket));
        let claim = self.vacancy.as_ref().and_then(|it| it.claim);
        if self.front(level) == Some(ticket) || claim.is_some_and(|(it, _)| it == ticket) {
            (self.last, self.vacancy) = (key, None);
        }
        self.effects.spent.extend(self.waiters.remove(&key).and_then(|waiter| waiter.waker));
    }

    /// Says whom the events since the last call concern. `open` is the innermost level, unless the
    /// transaction takes no more work.
    pub(super) fn take_effects(&mut self, open: Option<Level>, is_free: bool) -> Effects {
        // Those further in are sent away, to hear that they are refused.
        while let Some(last) = self.waiters.last_entry().filter(|it| Some(it.key().0) > open) {
            self.effects.due.extend(last.remove().waker);
        }
        self.offer(open.filter(|_| is_free));
        std::mem::take(&mut self.effects)
    }

    /// Offers the connection at `level`, or notes that it is not free.
    fn offer(&mut self, level: Option<Level>) {
        if self.vacancy.as_ref().map(|it| it.level) != level {
            self.vacancy = level.map(|level| Vacancy { level, ..Vacancy::default() });
            if let Some(level) = level {
                self.wake((level, Ticket(0)), 1);
                self.wake(self.last.max((level, Ticket(0))), 1);
            }
        }
    }

    /// Returns whether the caller must now see to it that [`nudge`](Self::nudge) is called.
    pub(super) fn start_nudging(&mut self) -> bool {
        !std::mem::replace(&mut self.is_nudged, true)
    }

    /// Time has passed. While nobody takes the free connection, ever more waiters are woken.
    /// Returns whether to go on, as it does while `is_needed`.
    pub(super) fn nudge(&mut self, is_needed: bool) -> bool {
        self.vacancy.iter_mut().for_each(|it| it.nudges = it.nudges.saturating_add(1));
        if let Some(vacancy) = self.vacancy.as_mut().filter(|it| it.nudges > 1) {
            vacancy.claim = None;
            let (level, count) = (vacancy.level, 2_usize.saturating_pow(vacancy.nudges));
            self.wake((level, Ticket(0)), count);
        }
        self.is_nudged = is_needed || !(self.waiters.is_empty() && self.enders.is_empty());
        self.is_nudged
    }

    fn wake(&mut self, from: Key, count: usize) {
        let waiters = self.waiters.range_mut(from..).take(count);
        self.effects.due.extend(waiters.filter_map(|(_, waiter)| waiter.waker.take()));
    }

    /// A flight has landed or changed hands, so everyone's reason to wait may be gone.
    pub(super) fn reconsider(&mut self) {
        self.vacancy = None;
        self.effects.due.extend(std::mem::take(&mut self.enders).into_values());
    }
}
