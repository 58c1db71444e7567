//! Having a transaction's connection for one flight.

use std::sync::Arc;
use std::time::Duration;

use futures::channel::oneshot;

use super::cell::{Caller, Locked};
use super::connection::{self, GRACE, MAX_STALE};
use super::erased::AnyConnection;
use super::job::Recall;
use super::part::Part;
use super::turn::Seat;
use crate::driver::{Command, Damage, Driver, Failure, Mode};
use crate::model::{Error, ErrorKind, Objection, Problem, decision};
use crate::state::{Flight, Hold, Landing, Tenure, Ticket};

/// The connection, out of its transaction. Dropping this puts it back, or discards it if a call on
/// it was left half done.
pub(crate) struct Lease<C: Caller> {
    pub(super) caller: C,
    pub(super) flight: Flight,
    landing: Landing,
    /// `None` before the first statement, and once the connection is lost.
    pub(crate) connection: Option<Box<dyn AnyConnection>>,
    /// In a coordinator's transaction, the member that its statement is for.
    pub(super) member: Option<usize>,
    pub(super) is_in_call: bool,
    /// Whether native use had yet to be checked when the lease was taken.
    pub(super) is_unchecked: bool,
    /// Dropping it stops the watchdog of a loan.
    watchdog: Option<oneshot::Sender<()>>,
}

impl<C: Caller> Lease<C> {
    /// Takes the connection, if it is free. Dropping the lease takes the lock again.
    #[inline]
    pub(crate) fn new(
        caller: &C,
        locked: &mut Locked<'_>,
        ticket: Option<Ticket>,
        hold: Hold,
    ) -> Result<Self, Problem> {
        let Some(flight) = locked.take_off(caller.place(), ticket, hold) else {
            return Err(Problem::Completed);
        };
        Ok(Self {
            flight,
            caller: caller.clone(),
            landing: Landing::Done,
            connection: locked.held.connection.take(),
            member: None,
            is_in_call: false,
            is_unchecked: locked.flights().is_unchecked(),
            watchdog: None,
        })
    }

    /// Waits in `seat` for a turn, and takes the connection with it.
    pub(super) fn in_turn(seat: &mut Seat<'_, C>) -> impl Future<Output = Result<Self, Error>> {
        let (caller, is_owned) = (seat.caller, seat.purpose.is_owned_statement());
        let hold = if is_owned { Hold::Owned } else { Hold::Borrowed };
        seat.take_turn(move |it, ticket| Self::new(caller, it, Some(ticket), hold))
    }

    #[inline]
    pub(super) fn for_member(mut self, member: Option<usize>) -> Self {
        self.member = member;
        self
    }

    /// Gets a connection and begins the transaction on it. Dropping this loses nothing.
    pub(super) async fn connect<D: Driver>(&mut self) -> Result<(), Failure> {
        let (caller, source) = (&self.caller, self.caller.source());
        let acquired = match self.member {
            None => connection::acquire::<D>(source, &caller.request()).await,
            Some(_) => (source.0.acquire)(source, &caller.request()).await,
        };
        // Later statements might get a connection, and commit without this one.
        let acquired = acquired.map_err(|error| Failure::new(error, Damage::Transaction))?;
        let mut acquired = scopeguard::guard(acquired, |it| it.discard(source));
        let begin = acquired.send(Command::Begin(caller.options()));
        let begun = match caller.suspension_limit() {
            None => begin.await,
            Some(limit) => {
                let blocked = || Err(Failure::new(limit.problem().into(), Damage::Connection));
                source.runtime().within(limit.time, begin).await.unwrap_or_else(blocked)
            }
        };
        let (canceller, mut locked) = (acquired.canceller(), caller.lock());
        if locked.flights().set_tenure(Tenure::Fresh) {
            locked.held.canceller = Some(canceller);
            self.connection = Some(scopeguard::ScopeGuard::into_inner(acquired));
        }
        drop(locked);
        begun.map_err(|failure| failure.at_least(Damage::Transaction))
    }

    /// Lets go of a stale connection, if nothing has been done on it.
    pub(super) fn start_again(&mut self) -> bool {
        let mut locked = self.caller.lock();
        let is_fresh = match self.member {
            Some(member) => !locked.has_used(member),
            None => locked.flights().tenure() == Tenure::Fresh,
        };
        if !is_fresh || locked.held.stale >= MAX_STALE {
            return false;
        }
        locked.held.stale += 1;
        if self.member.is_some() {
            drop(locked);
            return self.part().map(Option::take).is_some();
        }
        locked.reconnect();
        let _canceller = locked.held.canceller.take();
        drop(locked);
        decision!(self.caller, "replace a stale connection");
        self.connection = None;
        true
    }

    fn part(&mut self) -> Option<&mut Option<Part>> {
        self.caller.source().compound(self.connection.as_deref_mut()).ok()?.slot(self.member?)
    }

    /// Where the connection of its statement's own driver is kept.
    pub(crate) fn slot(&mut self) -> Option<&mut Option<Box<dyn AnyConnection>>> {
        match self.member {
            None => Some(&mut self.connection),
            Some(_) => Some(&mut self.part()?.as_mut()?.connection),
        }
    }

    /// Makes one of the engine's own calls. With no connection there is nothing to tell.
    pub(super) async fn send(&mut self, command: Command, limit: Duration) -> Result<(), Failure> {
        let Some(connection) = self.connection.as_deref_mut() else { return Ok(()) };
        self.is_in_call = true;
        let answer = self.caller.source().runtime().within(limit, connection.send(command)).await;
        self.is_in_call = false;
        let is_check = matches!(command, Command::Reclaim(_));
        let silence = if is_check { Problem::NativeUnfinished } else { Problem::Silent };
        answer.unwrap_or_else(|| Err(Failure::new(silence(limit).into(), Damage::Connection)))
    }

    /// Learns what became of the last native use. It fails if that use failed the transaction.
    pub(super) async fn check_native_use(&mut self, limit: Option<Duration>) -> Result<(), Error> {
        let Some(native) = self.caller.lock().flights().take_unchecked() else { return Ok(()) };
        let limit = limit.unwrap_or(self.caller.source().settings().acquire_timeout);
        let limit = if native.is_abandoned { GRACE } else { limit };
        if let Err(failure) = self.send(Command::Reclaim(Mode::Transaction), limit).await {
            let is_unfinished =
                (failure.error.kind(), failure.damage) == (ErrorKind::Busy, Damage::Connection);
            let error = self.fail_for(native.flight, failure);
            if is_unfinished {
                return Err(error);
            }
        }
        self.check_not_failed()
    }

    pub(super) fn check_not_failed(&self) -> Result<(), Error> {
        let cause = self.caller.lock().harm().and_then(|harm| harm.failure().cloned());
        let refusal = cause.map(|it| Problem::RollbackOnly(Objection::Failed(it)));
        refusal.map_or(Ok(()), |problem| Err(self.caller.error(problem)))
    }

    /// Sends the rollback to a savepoint that is owed. If that fails, the transaction is lost.
    pub(super) async fn send_owed_rollback(&mut self) -> Result<(), Error> {
        let Some(command) = self.caller.lock().take_rollback() else { return Ok(()) };
        let limit = self.caller.source().settings().cleanup_timeout;
        let sent = self.send(command, limit).await;
        sent.map_err(|failure| self.fail(failure.at_least(Damage::Transaction)))
    }

    pub(super) fn fail(&mut self, failure: Failure) -> Error {
        self.fail_for(self.flight, failure)
    }

    fn fail_for(&mut self, flight: Flight, mut failure: Failure) -> Error {
        failure.error = failure.error.or_in_scope(self.caller.label());
        let (error, sqlstate) = (failure.error.kind(), failure.error.sqlstate());
        decision!(self.caller, ?error, sqlstate, damage = ?failure.damage, "statement failed");
        self.caller.lock().fail(flight, &failure);
        if matches!(failure.damage, Damage::Stale | Damage::Connection) {
            self.discard();
        }
        failure.error
    }

    /// Takes the connection out of the transaction for good.
    pub(super) fn detach(&mut self) -> Option<Box<dyn AnyConnection>> {
        let _canceller = self.caller.lock().disconnect();
        self.connection.take()
    }

    pub(super) fn discard(&mut self) {
        if let Some(connection) = self.detach() {
            connection.discard(self.caller.source());
        }
    }

    /// Marks the connection as being in the user's hands.
    pub(crate) fn lend(&mut self) {
        self.watchdog = self.caller.suspension_limit().map(|limit| {
            let (caller, flight) = (self.caller.clone(), self.flight);
            connection::watch(self.caller.source(), limit.time, move || {
                let blocked = caller.error(limit.problem());
                let mut locked = caller.lock();
                locked.flights().get(flight)?;
                locked.fail(flight, &Failure::new(blocked, Damage::Connection));
                locked.disconnect()
            })
        });
        self.landing = Landing::Returned;
        self.set_hold(Hold::Lent);
    }

    /// Has whoever waits for the connection call `give_back`.
    pub(crate) fn lend_until_wanted(&self, give_back: impl Fn() -> bool + Send + Sync + 'static) {
        let mut locked = self.caller.lock();
        locked.held.job = Some(Arc::new(Recall(give_back)));
        locked.set_hold(self.flight, Hold::Borrowed);
    }

    pub(super) fn land(mut self, landing: Landing) {
        self.landing = landing;
        drop(self);
    }

    pub(crate) fn set_hold(&self, hold: Hold) {
        self.caller.lock().set_hold(self.flight, hold);
    }
}

impl<C: Caller> Drop for Lease<C> {
    fn drop(&mut self) {
        if self.is_in_call {
            self.fail(Failure::new(Problem::Dropped.into(), Damage::Connection));
        }
        let _job;
        let mut locked = self.caller.lock();
        locked.land(self.flight, self.landing);
        _job = locked.held.job.take();
        if self.landing != Landing::Prepared {
            locked.note_use(self.member);
        }
        if locked.flights().tenure() != Tenure::Gone {
            locked.held.connection = self.connection.take();
        }
    }
}
