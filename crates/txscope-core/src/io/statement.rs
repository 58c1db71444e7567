//! Running a user's statement in a transaction.

use std::future::poll_fn;
use std::mem;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use super::cell::Caller;
use super::connection::{GRACE, Limit, interrupt, missing};
use super::erased::AnyConnection;
use super::job::{AnyJob, Job};
use super::lease::Lease;
use super::source::DataSource;
use super::turn::Seat;
use crate::driver::{Damage, Driver, Failure, Mode, Statement};
use crate::model::{Error, Problem, decision};
use crate::state::{Flight, Landing, Purpose, Tenure};

/// Runs a statement that only the caller's future can drive, and keeps the connection.
pub(crate) async fn perform<C: Caller, D: Driver, S: Statement<D>>(
    caller: &C,
    source: &DataSource,
    statement: &mut S,
) -> Result<(S::Output, Lease<C>), Error> {
    let lease = Lease::in_turn(&mut Seat::new(caller, Purpose::Statement)).await?;
    let mut lease = lease.for_member(caller.source().position_of(source));
    Ok((run(&mut lease, statement).await?, lease))
}

/// Runs a statement as the transaction's own work. `None` from it means that it is only prepared:
/// it comes back here for `bind`, and runs again in the same place in the queue.
pub(crate) async fn submit<C, D, S, T>(
    caller: &C,
    source: &DataSource,
    mut statement: S,
    mut bind: impl FnMut(&mut S),
) -> Result<T, Error>
where
    C: Caller,
    D: Driver,
    S: Statement<D, Output = Option<T>> + 'static,
    T: Send + 'static,
{
    let mut seat = Seat::new(caller, Purpose::OwnedStatement);
    loop {
        let lease =
            Lease::in_turn(&mut seat).await?.for_member(caller.source().position_of(source));
        match fly_alone(&mut seat, lease, statement).await? {
            Ok(output) => return Ok(output),
            Err(prepared) => statement = prepared,
        }
        bind(&mut statement);
    }
}

/// Runs a statement as a job. If it is only prepared, it is given back and keeps its `seat`.
pub(super) async fn fly_alone<C, D, S, T>(
    seat: &mut Seat<'_, C>,
    mut lease: Lease<C>,
    mut statement: S,
) -> Result<Result<T, S>, Error>
where
    C: Caller,
    D: Driver,
    S: Statement<D, Output = Option<T>> + 'static,
    T: Send + 'static,
{
    let (caller, flight) = (seat.caller, lease.flight);
    seat.ticket = Some(flight.ticket);
    let job = Job::new(async move {
        let output = run(&mut lease, &mut statement).await?;
        lease.land(if output.is_some() { Landing::Done } else { Landing::Prepared });
        Ok(output.ok_or(statement))
    });
    let output = drive(caller, job, |job| abandon(caller, flight, job)).await?;
    seat.ticket.take_if(|_| output.is_ok());
    Ok(output)
}

/// Nobody will read the answer of a statement that may have been sent.
pub(super) fn abandon<T: Send + 'static>(caller: &impl Caller, flight: Flight, job: Arc<Job<T>>) {
    let mut locked = caller.lock();
    let may_end_well = locked.abandon(flight, Problem::Abandoned)
        || locked.flights().get(flight).is_some() && locked.flights().is_half_answered();
    drop(locked);
    if may_end_well { job.detach(caller.source()) } else { job.abort() }
}

/// Waits for a job, which others may drive too. If the wait is dropped, `unread` gets the job.
pub(super) async fn drive<T: Send + 'static>(
    caller: &impl Caller,
    job: Arc<Job<Result<T, Error>>>,
    unread: impl FnOnce(Arc<Job<Result<T, Error>>>),
) -> Result<T, Error> {
    let (job, mut is_shared) = (scopeguard::guard(job, unread), false);
    let answer = poll_fn(|cx| {
        let answer = job.poll_answer(cx);
        if answer.is_pending() && !mem::replace(&mut is_shared, true) {
            caller.lock().held.job = Some(Arc::clone(&job) as _);
        }
        answer
    });
    let answer = answer.await;
    scopeguard::ScopeGuard::into_inner(job);
    answer.unwrap_or_else(|| Err(caller.ended()))
}

pub(super) async fn run<C: Caller, D: Driver, S: Statement<D>>(
    lease: &mut Lease<C>,
    statement: &mut S,
) -> Result<S::Output, Error> {
    if lease.is_unchecked {
        Box::pin(lease.check_native_use(None)).await?;
    }
    loop {
        let answer = attempt(lease, statement).await;
        lease.is_in_call = false;
        match answer {
            Ok(output) if lease.caller.lock().succeed(lease.flight) => return Ok(output),
            Err(failure) if failure.damage == Damage::Stale && lease.start_again() => {}
            Err(failure) if failure.damage == Damage::Escaped => return Err(lease.fail(failure)),
            Err(failure) if lease.caller.lock().flights().tenure() != Tenure::Gone => {
                return Err(lease.fail(failure));
            }
            _ => return Err(lease.caller.ended()),
        }
    }
}

/// Sends whatever the server has yet to be told, and then the statement.
async fn attempt<C: Caller, D: Driver, S: Statement<D>>(
    lease: &mut Lease<C>,
    statement: &mut S,
) -> Result<S::Output, Failure> {
    if lease.connection.is_none() {
        lease.connect::<D>().await?;
    }
    lease.is_in_call = true;
    let (caller, flight, member) = (&lease.caller, lease.flight, lease.member);
    let connection = lease.connection.as_deref_mut().ok_or_else(missing)?;
    let mut work = pin!(async {
        let unwanted = |problem: Problem| Failure::new(problem.into(), Damage::Statement);
        let next = || caller.lock().next_command(flight).map_err(unwanted);
        while let Some(command) = next()? {
            let sent = connection.send(command).await;
            sent.map_err(|failure| failure.at_least(Damage::Transaction))?;
        }
        let connection = match member {
            None => connection,
            Some(member) => Box::pin(enlist(caller.source(), connection, member)).await?,
        };
        statement.run(connection.native::<D>()?, Mode::Transaction).await
    });
    let source = member.and_then(|at| caller.source().0.members.get(at)).unwrap_or(caller.source());
    let (limit, mut answers) = (Limit::of(source, caller.suspension_limit()), Some(0));
    // Each of a flight's statements has the whole limit, from the answer to the one before.
    let passed = loop {
        let until_news = poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Ready(answer) => Poll::Ready(Some(answer)),
            Poll::Pending => {
                let before = mem::replace(&mut answers, caller.lock().flights().answers(flight));
                if before == answers { Poll::Pending } else { Poll::Ready(None) }
            }
        });
        match source.runtime().within(limit.map(|it| it.time), until_news).await {
            Some(Some(answer)) => return answer,
            Some(None) if answers.is_some() => {}
            Some(None) => break None,
            None => break limit,
        }
    };
    if passed.is_none()
        && caller.lock().flights().is_half_answered()
        && let Some(answer) = source.runtime().within(GRACE, work.as_mut()).await
    {
        return answer;
    }
    let why = |otherwise| passed.map_or(otherwise, Limit::problem);
    let is_undoable = caller.lock().abandon(flight, why(Problem::Abandoned));
    let canceller = caller.lock().held.canceller.clone();
    let ended = match canceller {
        Some(canceller) if is_undoable => {
            decision!(caller, "interrupt a statement");
            Box::pin(interrupt(source, canceller, work)).await
        }
        _ => None,
    };
    Err(match ended {
        None => Failure::new(why(Problem::Dropped).into(), Damage::Connection),
        Some(Err(failure)) if failure.damage > Damage::Savepoint => failure,
        Some(_) => Failure::new(why(Problem::Completed).into(), Damage::Savepoint),
    })
}

/// Gives a member's connection out of a coordinator's.
async fn enlist<'a>(
    coordinator: &DataSource,
    connection: &'a mut dyn AnyConnection,
    member: usize,
) -> Result<&'a mut dyn AnyConnection, Failure> {
    let compound = coordinator.compound(Some(connection))?;
    compound.enlist(member).await.map_err(|failure| failure.at_least(Damage::Transaction))?;
    let part = compound.slot(member).and_then(Option::as_mut);
    part.and_then(|part| part.connection.as_deref_mut()).ok_or_else(missing)
}
