//! Statements that can be sent while earlier ones are unanswered.

use std::task::{Context, Poll};

use super::contract::{Driver, Statement};
use super::failure::Failure;

/// How a statement can travel, as far as is known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Readiness {
    /// Only a connection can tell.
    #[default]
    Unknown,
    /// [`Pipelined::send`] is likely to work.
    Ready,
    /// It needs the connection to itself, and [`Statement::run`].
    Alone,
}

/// A statement whose database, once one fails, refuses all until the transaction is rolled back.
pub trait Pipelined<D: Driver>: Statement<D, Output = Option<Self::Answer>> + 'static {
    /// What the caller gets.
    type Answer: Send + 'static;

    /// How it can travel.
    fn readiness(&self) -> Readiness;

    /// Sends it in a transaction, and does not wait. If it returns `false`, nothing was sent and
    /// its readiness has moved on, or will once it is bound.
    fn send(&mut self, connection: &mut D::Connection) -> bool;

    /// Waits for the answer. `None` means that something went wrong.
    fn poll_answer(
        &mut self,
        connection: &mut D::Connection,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Self::Answer>>;

    /// Says what went wrong, once all later statements have been answered too.
    fn explain(&mut self, connection: &mut D::Connection) -> impl Future<Output = Failure> + Send;

    /// Whether it surely changes nothing, so that it does no harm if nobody reads its answer.
    fn only_reads(&self) -> bool;
}
