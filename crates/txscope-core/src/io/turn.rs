//! Waiting for a turn with a transaction's connection, and driving whatever has it meanwhile.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::future::BoxFuture;

use super::cell::{Caller, Locked};
use crate::driver::{Damage, Failure};
use crate::model::{Error, Objection, Problem};
use crate::state::{Purpose, Ticket, YIELDS};

/// How often a queue is checked for having woken only futures that nobody polls.
const NUDGE: Duration = Duration::from_millis(10);

/// A place in the queue, which is given up when this is dropped.
pub(crate) struct Seat<'a, C: Caller> {
    pub(super) caller: &'a C,
    pub(super) ticket: Option<Ticket>,
    pub(super) purpose: Purpose,
    /// While it waits: the bound on that, and the count of turns when it was set.
    timer: Option<(BoxFuture<'static, ()>, u64)>,
}

impl<'a, C: Caller> Seat<'a, C> {
    pub(crate) fn new(caller: &'a C, purpose: Purpose) -> Self {
        Self { caller, ticket: None, purpose, timer: None }
    }

    /// Waits until it is the caller's turn, and then calls `act` under the lock.
    ///
    /// A refusal for another's failure yields first. So of futures that end at their first error,
    /// the one that has failed is heard, whichever of them read its answer.
    pub(crate) fn take_turn<T>(
        &mut self,
        mut act: impl FnMut(&mut Locked<'_>, Ticket) -> Result<T, Problem>,
    ) -> impl Future<Output = Result<T, Error>> {
        let mut held_back = None;
        poll_fn(move |cx| {
            let (error, yields) = match held_back.take() {
                Some(refusal) => refusal,
                None => {
                    let turn = ready!(self.poll_turn(cx));
                    let acted = turn.and_then(|(mut locked, ticket)| act(&mut locked, ticket));
                    self.timer = None;
                    match acted {
                        Ok(done) => return Poll::Ready(Ok(done)),
                        Err(problem) => self.refuse(problem),
                    }
                }
            };
            let Some(left) = yields.checked_sub(1) else { return Poll::Ready(Err(error)) };
            held_back = Some((error, left));
            cx.waker().wake_by_ref();
            Poll::Pending
        })
    }

    #[inline]
    fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<Result<(Locked<'a>, Ticket), Problem>> {
        let (caller, place) = (self.caller, self.caller.place());
        loop {
            let mut locked = caller.lock();
            let turn = locked.poll_turn(place, self.purpose, &mut self.ticket, cx.waker());
            if let Poll::Ready(turn) = turn {
                return Poll::Ready(turn.map(|ticket| (locked, ticket)));
            }
            let (job, turns) = (locked.held.job.clone(), locked.turns_given(place));
            start_nudging(caller, locked);
            if job.is_some_and(|job| job.help(Some(cx.waker()))) {
                continue;
            }
            let limit = caller.source().settings().acquire_timeout;
            let start = || (caller.source().runtime().sleep(limit), turns);
            let (timer, turns_before) = self.timer.get_or_insert_with(start);
            ready!(timer.as_mut().poll(cx));
            // A queue that moves is not waited for in vain.
            if *turns_before == turns {
                return Poll::Ready(Err(Problem::NoTurn(limit)));
            }
            self.timer = None;
        }
    }

    /// Gives the error, and how often to yield before it is told.
    #[cold]
    fn refuse(&self, problem: Problem) -> (Error, u8) {
        let is_echo = matches!(problem, Problem::RollbackOnly(Objection::Failed(_)));
        let yields = if is_echo { YIELDS } else { 0 };
        // A body that ignores a statement's refusal must not commit the rest as if it were all.
        let damage = match (self.purpose, &problem) {
            (Purpose::Savepoint | Purpose::Recover | Purpose::End, _) => None,
            (_, Problem::NoTurn(_)) => Some(Damage::Transaction),
            (_, Problem::ConnectionHeld) => Some(Damage::Statement),
            _ => None,
        };
        let error = self.caller.error(problem);
        if let Some(damage) = damage {
            self.caller.lock().refuse(self.caller.place(), &Failure::new(error.clone(), damage));
        }
        (error, yields)
    }
}

impl<C: Caller> Drop for Seat<'_, C> {
    #[inline]
    fn drop(&mut self) {
        if self.ticket.is_some() {
            let mut locked = self.caller.lock();
            locked.leave_queue(self.caller.place(), self.ticket);
            let is_statement =
                self.purpose == Purpose::Statement || self.purpose.is_owned_statement();
            if is_statement && self.timer.is_some() {
                locked.withdraw(self.caller.place());
            }
        }
    }
}

pub(super) fn start_nudging(caller: &impl Caller, mut locked: Locked<'_>) {
    let is_first = locked.start_nudging();
    drop(locked);
    if is_first {
        caller.source().runtime().spawn(Box::pin(nudge(caller.clone())));
    }
}

/// Runs for as long as anyone waits, so that one who is still polled is reached in the end.
async fn nudge(caller: impl Caller) {
    let mut goes_on = true;
    while goes_on {
        caller.source().runtime().sleep(NUDGE).await;
        let job = caller.lock().held.job.clone();
        job.map(|job| job.help(None));
        goes_on = caller.lock().nudge();
    }
}
