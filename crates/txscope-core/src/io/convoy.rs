//! The work of a flight that carries several statements: it sends them in the order of their turns,
//! and reads their answers in that order.
//!
//! They share the flight's savepoint. So when one fails or is abandoned, the state aborts the work
//! of all, and those without an answer go back to the queue, which refuses them with that cause.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll};

use super::cell::Caller;
use super::lease::Lease;
use super::passenger::{AnyPassenger, Fate};
use super::statement::run;
use super::sync::Mutex;
use crate::driver::{Damage, Driver, Failure, Mode, Statement};
use crate::state::{Flight, Landing};

type Passengers<D> = VecDeque<Arc<dyn AnyPassenger<D>>>;

/// Where statements wait to be sent, which they are when the job is next polled.
pub(super) struct Gangway<D> {
    /// `None` once no more are taken.
    waiting: Mutex<Option<Passengers<D>>>,
    /// The caller of one of the statements has gone.
    pub(super) is_deserted: AtomicBool,
}

impl<D: Driver> Gangway<D> {
    pub(super) fn new() -> Self {
        Self { waiting: Mutex::new(Some(VecDeque::new())), is_deserted: AtomicBool::new(false) }
    }

    pub(super) fn board(&self, passenger: Arc<dyn AnyPassenger<D>>) {
        match &mut *self.waiting.lock() {
            Some(waiting) => waiting.push_back(passenger),
            None => passenger.tell(Some(Fate::SentBack)),
        }
    }

    fn next(&self) -> Option<Arc<dyn AnyPassenger<D>>> {
        self.waiting.lock().as_mut()?.pop_front()
    }
}

pub(super) struct Convoy<C: Caller, D: Driver> {
    caller: C,
    flight: Flight,
    member: Option<usize>,
    gangway: Arc<Gangway<D>>,
    /// Those whose callers have yet to be told anything, in order.
    aboard: Passengers<D>,
    /// How many of them have been sent, and how many of those have been read.
    sent: usize,
    read: usize,
    has_left: bool,
    landing: Landing,
}

impl<C: Caller, D: Driver> Convoy<C, D> {
    /// The whole job, behind the statement `first`.
    pub(super) fn job(
        mut lease: Lease<C>,
        first: Arc<dyn AnyPassenger<D>>,
        gangway: Arc<Gangway<D>>,
    ) -> impl Future<Output = ()> + Send {
        let mut convoy = Self {
            caller: lease.caller.clone(),
            flight: lease.flight,
            member: lease.member,
            gangway,
            aboard: VecDeque::from([first]),
            sent: 0,
            read: 0,
            has_left: false,
            landing: Landing::Prepared,
        };
        async move {
            let error = run(&mut lease, &mut convoy).await.err();
            let landing = if error.is_some() { Landing::Done } else { convoy.landing };
            // If another's caller has gone, that is the cause, and the queue has it.
            let error = error.filter(|_| !convoy.gangway.is_deserted.load(SeqCst));
            let blamed = error.and_then(|error| Some((convoy.aboard.pop_front()?, error)));
            let _told_last = convoy.send_back();
            lease.land(landing);
            blamed.into_iter().for_each(|(it, error)| it.tell(Some(Fate::Failed(error))));
        }
    }

    /// Sends the first statement, unless the transaction has moved to another connection since.
    fn leave(&mut self, connection: &mut D::Connection) -> bool {
        let is_first_try = !std::mem::replace(&mut self.has_left, true);
        let is_sent = is_first_try && self.aboard.front().is_some_and(|it| it.send(connection));
        if is_sent {
            self.sent = 1;
            self.caller.lock().open_flight(self.flight);
        }
        is_sent
    }

    /// Is ready once all have been read, or one has gone wrong.
    fn poll_answers(&mut self, connection: &mut D::Connection, cx: &mut Context<'_>) -> Poll<()> {
        while let Some(next) = self.gangway.next() {
            if next.send(connection) {
                self.aboard.push_back(next);
                self.sent += 1;
            } else {
                next.tell(Some(Fate::SentBack));
            }
        }
        let mut has_told = false;
        while let Some(next) = self.aboard.get(self.read) {
            match next.poll_answer(connection, cx) {
                Poll::Ready(true) if self.read == 0 && self.accept_answer() => has_told = true,
                Poll::Ready(true) => self.read += 1,
                Poll::Ready(false) => break,
                Poll::Pending => {
                    // Whoever has been driving may be done now.
                    self.aboard
                        .front()
                        .filter(|_| has_told)
                        .into_iter()
                        .for_each(|it| it.tell(None));
                    return Poll::Pending;
                }
            }
        }
        Poll::Ready(())
    }

    /// Gives the first statement's caller its answer, if the state still wants that.
    fn accept_answer(&mut self) -> bool {
        let mut locked = self.caller.lock();
        if !locked.answer(self.flight) {
            return false;
        }
        locked.note_use(self.member);
        drop(locked);
        (self.landing, self.sent) = (Landing::Done, self.sent - 1);
        self.aboard.pop_front().into_iter().for_each(|it| it.tell(Some(Fate::Answered)));
        true
    }

    /// Keeps the places in the queue of all that are left. They hear so when the result is dropped.
    fn send_back(&mut self) -> impl Sized + use<C, D> {
        self.close();
        let mut left = std::mem::take(&mut self.aboard);
        left.retain(|it| Arc::strong_count(it) > 1);
        left.iter().for_each(|it| self.caller.lock().send_back(self.flight, it.ticket()));
        scopeguard::guard(left, |left| left.iter().for_each(|it| it.tell(Some(Fate::SentBack))))
    }

    /// Takes no more statements.
    fn close(&mut self) {
        let Some(waiting) = self.gangway.waiting.lock().take() else { return };
        self.aboard.extend(waiting);
        let mut locked = self.caller.lock();
        if locked.flights().get(self.flight).is_some() {
            locked.flights().shut();
        }
    }
}

impl<C: Caller, D: Driver> Statement<D> for Convoy<C, D> {
    type Output = ();

    async fn run(&mut self, connection: &mut D::Connection, _: Mode) -> Result<(), Failure> {
        if !self.leave(connection) {
            return Ok(());
        }
        poll_fn(|cx| self.poll_answers(connection, cx)).await;
        self.close();
        let mut unread = self.aboard.iter().take(self.sent).skip(self.read);
        let Some(failed) = unread.next() else { return Ok(()) };
        for later in unread {
            poll_fn(|cx| later.poll_answer(connection, cx)).await;
        }
        // Later ones may have run, if it failed in the client.
        Err(failed.explain(connection).await.at_least(Damage::Savepoint))
    }
}

impl<C: Caller, D: Driver> Drop for Convoy<C, D> {
    fn drop(&mut self) {
        drop(self.send_back());
    }
}
