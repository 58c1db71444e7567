//! A transaction's state and its connection, under their one lock.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use super::connection::Limit;
use super::erased::AnyConnection;
use super::job::AnyJob;
use super::read_your_writes::ReadYourWrites;
use super::source::DataSource;
use super::sync::{Mutex, MutexGuard};
use crate::driver::{Cancel, Options, Request};
use crate::model::{Error, Label, Problem};
use crate::state::{Place, Tenure, TxState, Verdict};

/// The scope on whose behalf a transaction's connection is used.
pub(crate) trait Caller: Clone + Send + Sync + 'static {
    fn lock(&self) -> Locked<'_>;
    fn place(&self) -> &Place;
    fn label(&self) -> Label;
    fn source(&self) -> &DataSource;
    /// The options of the transaction on the server.
    fn options(&self) -> Options;
    /// What to ask the pool for.
    fn request(&self) -> Request;
    /// Whom a commit on `source` is to be remembered for.
    fn client(&self, source: &DataSource) -> Option<&ReadYourWrites>;
    /// The bound on a statement that might wait for a lock of its own suspended caller.
    fn suspension_limit(&self) -> Option<Limit>;
    fn time_left(&self) -> Option<Duration>;
    /// Fails once the deadline has passed, whether or not a timer has fired yet.
    fn check_deadline(&self) -> Result<(), Error>;

    #[cold]
    fn error(&self, problem: Problem) -> Error {
        Error::from(problem).in_scope(self.label())
    }

    /// The error for work that finds its scope ended from elsewhere.
    #[cold]
    fn ended(&self) -> Error {
        self.check_deadline().err().unwrap_or_else(|| self.error(Problem::Completed))
    }

    /// The error for a rollback that the body does not expect.
    fn explain(&self, verdict: Verdict) -> Option<Error> {
        let Verdict::UndoUnexpectedly(objection) = verdict else { return None };
        Some(self.error(Problem::UnexpectedRollback(objection)))
    }

    /// The error that says that work has left the transaction, if any has.
    fn breach(&self) -> Option<Error> {
        self.lock().harm()?.breach()
    }
}

pub(crate) struct TxCell(Mutex<Contents>);

pub(super) struct Contents {
    state: TxState,
    /// `None` while a flight has it.
    pub(super) connection: Option<Box<dyn AnyConnection>>,
    pub(super) canceller: Option<Arc<dyn Cancel>>,
    /// The flight's work, if the transaction owns it.
    pub(super) job: Option<Arc<dyn AnyJob>>,
    /// Those of a coordinator's members on which something has been done.
    pub(super) used: Vec<usize>,
    /// How many stale connections the statement under way has stepped over.
    pub(super) stale: u8,
}

impl TxCell {
    #[inline]
    pub(crate) fn new(abort_on_error: bool) -> Self {
        let (state, used) = (TxState::new(abort_on_error), Vec::new());
        let (connection, canceller, job) = (None, None, None);
        Self(Mutex::new(Contents { state, connection, canceller, job, used, stale: 0 }))
    }

    #[inline]
    pub(crate) fn lock(&self) -> Locked<'_> {
        Locked { held: self.0.lock() }
    }
}

/// The lock. Releasing it wakes whoever the events under it concern.
pub(crate) struct Locked<'a> {
    pub(super) held: MutexGuard<'a, Contents>,
}

impl Locked<'_> {
    pub(crate) fn has_connection(&self) -> bool {
        self.held.canceller.is_some()
    }

    pub(crate) fn has_used(&self, member: usize) -> bool {
        self.held.used.contains(&member)
    }

    /// Notes that a statement has run, on this member if the transaction is a coordinator's.
    #[inline]
    pub(super) fn note_use(&mut self, member: Option<usize>) {
        self.held.stale = 0;
        let is_new = member.filter(|member| !self.has_used(*member));
        is_new.into_iter().for_each(|member| self.held.used.push(member));
    }

    #[cold]
    fn wake(&mut self) {
        let effects = self.held.state.take_effects();
        MutexGuard::unlocked(&mut self.held, move || effects.perform());
    }

    /// Takes the connection out of the transaction for good. Returns the way to stop it.
    pub(super) fn disconnect(&mut self) -> Option<Arc<dyn Cancel>> {
        self.flights().set_tenure(Tenure::Gone);
        self.held.canceller.take()
    }
}

impl Deref for Locked<'_> {
    type Target = TxState;

    fn deref(&self) -> &TxState {
        &self.held.state
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut TxState {
        &mut self.held.state
    }
}

impl Drop for Locked<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.held.state.queue().is_some() || self.harm().is_some() {
            self.wake();
        }
    }
}
