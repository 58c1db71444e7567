//! The engine's view of a connection, which a stream or the user may have.

use std::fmt;
use std::sync::{Arc, Weak};

use futures::future::{BoxFuture, MaybeDone, maybe_done};
use parking_lot::Mutex;
use txscope_core::Isolation;
use txscope_core::driver::{Cancel, Damage, Failure, Mode};
use txscope_dialect::connection_lost;
use txscope_pool::Permit;

use crate::backlog::{Backlog, Pace};
use crate::protocol::Backend;
use crate::query::Fetched;
use crate::session::Session;

/// A query that has the session, and gives it back at the end of its answer.
pub(crate) type Reading<DB> = BoxFuture<'static, (Session<DB>, Result<(), Failure>)>;

/// The stream polls the query that is in it, until the loan takes that out to finish it.
pub(crate) type ReadingSlot<DB> = Mutex<Option<MaybeDone<Reading<DB>>>>;
pub(crate) type Steps<DB> = Arc<Mutex<Backlog<Fetched<DB>>>>;

/// A connection on loan from the pool.
pub struct SqlxLoan<DB: Backend> {
    /// `None` while a stream or the user has it.
    pub(crate) session: Option<Session<DB>>,
    pub(crate) last_use: Use<DB>,
    /// The level that its transaction begins with.
    pub(crate) level: Isolation,
    pub(crate) canceller: Arc<dyn Cancel>,
    /// Last, so that the next caller is let in only once the connection is closed.
    pub(crate) _ticket: Permit,
}

/// What the engine has yet to hear of.
pub(crate) enum Use<DB: Backend> {
    Nothing,
    /// It is kept here, so that it can be read to its end after the user has dropped the stream.
    Stream(Arc<ReadingSlot<DB>>, Steps<DB>),
    Native(Mode),
    Failed(Failure),
}

pub(crate) fn interrupted() -> Failure {
    connection_lost("a call on it was dropped half-way")
}

impl<DB: Backend> SqlxLoan<DB> {
    pub(crate) fn session(&mut self) -> Result<&mut Session<DB>, Failure> {
        self.session.as_mut().ok_or_else(interrupted)
    }

    pub(crate) async fn commit(&mut self, last: Option<&str>) -> Result<(), Failure> {
        let session = self.session()?;
        DB::commit(session, last).await?;
        session.restore().await;
        Ok(())
    }

    pub(crate) fn start_reading(
        &mut self,
        steps: Steps<DB>,
        read: impl FnOnce(Session<DB>) -> Reading<DB>,
    ) -> Result<Weak<ReadingSlot<DB>>, Failure> {
        let session = self.session.take().ok_or_else(interrupted)?;
        let slot = Arc::new(Mutex::new(Some(maybe_done(read(session)))));
        let for_stream = Arc::downgrade(&slot);
        self.last_use = Use::Stream(slot, steps);
        Ok(for_stream)
    }

    /// Gives the session to the user, who may do anything with it.
    pub(crate) async fn hand_over(&mut self, mode: Mode) -> Result<Session<DB>, Failure> {
        self.last_use = Use::Failed(interrupted());
        let session = self.session()?;
        let watch = async {
            if mode == Mode::Transaction {
                session.announce_transaction().await?;
            }
            DB::lend(session, mode).await
        };
        match watch.await {
            Ok(()) => self.last_use = Use::Native(mode),
            Err(failure) => {
                self.last_use =
                    Use::Failed(Failure::at_least(failure.clone(), Damage::Transaction));
                return Err(failure);
            }
        }
        self.session.take().ok_or_else(interrupted)
    }

    /// Brings the last use to its end, and says what it did.
    pub(crate) async fn settle(&mut self) -> Result<(), Failure> {
        match std::mem::replace(&mut self.last_use, Use::Nothing) {
            Use::Nothing => Ok(()),
            Use::Failed(failure) => Err(failure),
            Use::Native(mode) => {
                let session = self.session()?;
                let outcome = DB::reclaim(session, mode).await;
                if mode == Mode::Autocommit {
                    session.is_spoiled |= outcome.is_err();
                    session.restore().await;
                }
                outcome
            }
            Use::Stream(slot, steps) => {
                let mut reading = slot.lock().take().ok_or_else(interrupted)?;
                steps.lock().hasten(Pace::Server);
                (&mut reading).await;
                let ended = std::pin::Pin::new(&mut reading).take_output();
                let (session, outcome) = ended.ok_or_else(interrupted)?;
                self.session = Some(session);
                outcome
            }
        }
    }
}

impl<DB: Backend> fmt::Debug for SqlxLoan<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqlxLoan").finish_non_exhaustive()
    }
}
