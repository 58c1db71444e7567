//! Sending a statement while earlier ones of its transaction are unanswered.

use std::any::Any;
use std::future::poll_fn;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::task::Waker;

use super::cell::Caller;
use super::convoy::{Convoy, Gangway};
use super::job::{AnyJob, Job};
use super::lease::Lease;
use super::passenger::Passenger;
use super::source::DataSource;
use super::statement::{abandon, fly_alone};
use super::turn::{Seat, start_nudging};
use crate::driver::{Driver, Pipelined, Readiness};
use crate::model::Error;
use crate::state::{Flight, Hold, Purpose};

/// A convoy's job as its transaction holds it, and as later statements find it.
struct ConvoyJob<D> {
    job: Arc<Job<()>>,
    gangway: Arc<Gangway<D>>,
    flight: Flight,
    terms: Terms,
    first_waker: OnceLock<Waker>,
}

/// What the statements of one flight must have in common.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Terms {
    member: Option<usize>,
    is_bounded_by_suspension: bool,
}

impl<D: Driver> AnyJob for ConvoyJob<D> {
    fn help(self: Arc<Self>, waker: Option<&Waker>) -> bool {
        Arc::clone(&self.job).help(waker)
    }

    fn abort(&self) {
        self.job.abort();
    }
}

/// As [`submit`](super::submit), but it travels with those that are awaited beside it.
pub(crate) async fn pipeline<C: Caller, D: Driver, S: Pipelined<D>>(
    caller: &C,
    source: &DataSource,
    mut statement: S,
    mut bind: impl FnMut(&mut S),
) -> Result<S::Answer, Error> {
    let (mut seat, mut fits) = (Seat::new(caller, Purpose::Follow), true);
    loop {
        let readiness = statement.readiness();
        let may_follow = fits && readiness != Readiness::Alone;
        seat.purpose = if may_follow { Purpose::Follow } else { Purpose::OwnedStatement };
        let turn = seat.take_turn(|locked, ticket| match locked.flights().is_idle() {
            true => Ok((ticket, Ok(Lease::new(caller, locked, Some(ticket), Hold::Owned)?))),
            false => Ok((ticket, Err(locked.held.job.clone()))),
        });
        let (ticket, turn) = turn.await?;
        seat.ticket = Some(ticket);
        let terms = Terms {
            member: caller.source().position_of(source),
            is_bounded_by_suspension: caller.suspension_limit().is_some(),
        };
        let passenger = |statement| Arc::new(Passenger::new(statement, ticket, caller.label()));
        let outcome = match turn.map(|lease| lease.for_member(terms.member)) {
            Ok(lease) if readiness == Readiness::Ready => {
                let (passenger, gangway) = (passenger(statement), Arc::new(Gangway::new()));
                let (flight, first_waker) = (lease.flight, OnceLock::new());
                let job = Job::new(Convoy::job(lease, passenger.clone(), Arc::clone(&gangway)));
                let convoy = Arc::new(ConvoyJob { job, gangway, flight, terms, first_waker });
                caller.lock().held.job = Some(convoy.clone());
                convoy.ride(caller, &passenger, |_| false).await?
            }
            Ok(lease) => fly_alone(&mut seat, lease, statement).await?,
            Err(job) => {
                let job = job.and_then(|it| (it as Arc<dyn Any + Send + Sync>).downcast().ok());
                let Some(convoy) = job.filter(|it: &Arc<ConvoyJob<D>>| it.terms == terms) else {
                    fits = false;
                    continue;
                };
                let passenger = passenger(statement);
                convoy.gangway.board(passenger.clone());
                convoy.ride(caller, &passenger, S::only_reads).await?
            }
        };
        match outcome {
            Ok(answer) => {
                seat.ticket = None;
                return Ok(answer);
            }
            Err(sent_back) => statement = sent_back,
        }
        caller.check_deadline()?;
        bind(&mut statement);
    }
}

impl<D: Driver> ConvoyJob<D> {
    /// Drives the job until `passenger` has its fate. If the wait is dropped, the flight is
    /// abandoned, unless the statement `is_harmless`.
    async fn ride<S, T>(
        &self,
        caller: &impl Caller,
        passenger: &Passenger<S, T>,
        is_harmless: fn(&S) -> bool,
    ) -> Result<Result<T, S>, Error> {
        let unread = scopeguard::guard((), |()| {
            if passenger.may_be_ignored(is_harmless) {
                caller.lock().withdraw(caller.place());
            } else if !self.gangway.is_deserted.swap(true, SeqCst) {
                abandon(caller, self.flight, Arc::clone(&self.job));
            }
        });
        let mut is_new = true;
        let outcome = poll_fn(|cx| {
            let told = passenger.poll(None);
            if told.is_ready() {
                return told;
            }
            // The job wakes only its last rider, who may never be polled again.
            if !self.first_waker.get_or_init(|| cx.waker().clone()).will_wake(cx.waker()) {
                start_nudging(caller, caller.lock());
            }
            self.job.ride(cx.waker(), std::mem::take(&mut is_new));
            passenger.poll(Some(cx.waker()))
        });
        let outcome = outcome.await;
        scopeguard::ScopeGuard::into_inner(unread);
        outcome
    }
}
