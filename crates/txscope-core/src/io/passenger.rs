//! One statement among several in a flight, as its caller and the flight's job share it.

use std::task::{Context, Poll, Waker};

use futures::future::BoxFuture;

use super::connection::missing;
use super::sync::Mutex;
use crate::driver::{Driver, Failure, Pipelined};
use crate::model::{Error, Label};
use crate::state::Ticket;

pub(super) struct Passenger<S, T> {
    ticket: Ticket,
    label: Label,
    slot: Mutex<Slot<S, T>>,
}

struct Slot<S, T> {
    statement: Option<S>,
    /// It is the caller's only once the state has accepted it.
    answer: Option<T>,
    fate: Option<Fate>,
    waker: Option<Waker>,
}

pub(super) enum Fate {
    Answered,
    Failed(Error),
    /// It was not sent, or did not take effect. It asks for a turn again.
    SentBack,
}

/// A passenger as the job sees it.
pub(super) trait AnyPassenger<D: Driver>: Send + Sync {
    fn ticket(&self) -> Ticket;
    fn send(&self, connection: &mut D::Connection) -> bool;
    /// Is ready with whether it has worked.
    fn poll_answer(&self, connection: &mut D::Connection, cx: &mut Context<'_>) -> Poll<bool>;
    fn explain<'a>(&'a self, connection: &'a mut D::Connection) -> BoxFuture<'a, Failure>;
    /// Wakes its caller: to hear its fate, or with none to drive the job.
    fn tell(&self, fate: Option<Fate>);
}

impl<S, T> Passenger<S, T> {
    pub(super) fn new(statement: S, ticket: Ticket, label: Label) -> Self {
        let slot = Slot { statement: Some(statement), answer: None, fate: None, waker: None };
        Self { ticket, label, slot: Mutex::new(slot) }
    }

    /// Is ready with its answer, or with the statement if that was sent back.
    pub(super) fn poll(&self, waker: Option<&Waker>) -> Poll<Result<Result<T, S>, Error>> {
        let slot = &mut *self.slot.lock();
        slot.waker = waker.cloned();
        let outcome = match slot.fate.take() {
            None => return Poll::Pending,
            Some(Fate::Failed(error)) => return Poll::Ready(Err(error)),
            Some(Fate::Answered) => slot.answer.take().map(Ok),
            Some(Fate::SentBack) => slot.statement.take().map(Err),
        };
        Poll::Ready(outcome.ok_or_else(|| missing().error))
    }

    /// Whether the transaction can go on, though its caller will never learn its fate.
    pub(super) fn may_be_ignored(&self, is_harmless: impl FnOnce(&S) -> bool) -> bool {
        let slot = self.slot.lock();
        matches!(slot.fate, Some(Fate::SentBack | Fate::Failed(_)))
            || slot.statement.as_ref().is_some_and(is_harmless)
    }
}

impl<D: Driver, S: Pipelined<D>> AnyPassenger<D> for Passenger<S, S::Answer> {
    fn ticket(&self) -> Ticket {
        self.ticket
    }

    fn send(&self, connection: &mut D::Connection) -> bool {
        self.slot.lock().statement.as_mut().is_some_and(|it| it.send(connection))
    }

    fn poll_answer(&self, connection: &mut D::Connection, cx: &mut Context<'_>) -> Poll<bool> {
        let Slot { statement, answer, .. } = &mut *self.slot.lock();
        let Some(statement) = statement else { return Poll::Ready(false) };
        statement.poll_answer(connection, cx).map(|it| it.map(|it| *answer = Some(it)).is_some())
    }

    fn explain<'a>(&'a self, connection: &'a mut D::Connection) -> BoxFuture<'a, Failure> {
        let statement = self.slot.lock().statement.take();
        // It is put back even if this is dropped, since it may have to run elsewhere.
        let mut statement = scopeguard::guard(statement, |it| self.slot.lock().statement = it);
        Box::pin(async move {
            let Some(statement) = &mut *statement else { return missing() };
            let Failure { error, damage } = statement.explain(connection).await;
            Failure { error: error.in_scope(self.label), damage }
        })
    }

    fn tell(&self, fate: Option<Fate>) {
        let mut slot = self.slot.lock();
        slot.fate = fate;
        let waker = slot.waker.take();
        drop(slot);
        waker.into_iter().for_each(Waker::wake);
    }
}
