//! Keeping or undoing work on the server, and telling the truth about it.

use std::time::Duration;

use super::cell::Caller;
use super::connection::{self, GRACE};
use super::job::Job;
use super::lease::Lease;
use super::part::{Committer, Part};
use super::statement::drive;
use super::turn::Seat;
use crate::driver::{Command, Damage, FOREVER, Failure};
use crate::model::{Ending, Error, ErrorKind, Objection, Outcome, Problem, decision};
use crate::state::{Hold, Level, Purpose, Verdict};

/// Waits for a statement that is under way in a scope, and learns what native use has done.
pub(crate) async fn quiesce(caller: &impl Caller, limit: Option<Duration>) -> Result<(), Error> {
    let mut seat = Seat::new(caller, Purpose::End);
    let lease = seat.take_turn(|locked, _| {
        let is_unchecked = locked.flights().is_unchecked();
        Ok(is_unchecked.then(|| Lease::new(caller, locked, None, Hold::Borrowed).ok()).flatten())
    });
    if let Some(mut lease) = lease.await? {
        // A failure is now in the state, where the verdict finds it.
        let _ = lease.check_native_use(limit).await;
    }
    Ok(())
}

/// Sends a nested scope's rollback as soon as its last statement has ended, to free its locks.
pub(crate) async fn settle<C: Caller>(caller: &C, mut lease: Option<Lease<C>>) {
    if lease.is_none() {
        let mut seat = Seat::new(caller, Purpose::End);
        let turn = seat.take_turn(|locked, _| match locked.owes_rollback() {
            true => Lease::new(caller, locked, None, Hold::Cleanup),
            false => Err(Problem::Completed),
        });
        lease = turn.await.ok();
    }
    // If the connection is taken, the rollback goes ahead of that statement.
    let Some(mut lease) = lease else { return };
    let job = Job::new(async move {
        let _ = lease.check_native_use(Some(GRACE)).await;
        lease.send_owed_rollback().await
    });
    let _ = drive(caller, job, |job| job.detach(caller.source())).await;
}

/// Rolls back to a manual savepoint.
pub(crate) async fn recover(caller: &impl Caller, level: Level) -> Result<(), Error> {
    let mut lease = Lease::in_turn(&mut Seat::new(caller, Purpose::Recover)).await?;
    // What native use has aborted is what this call is here to undo.
    let _ = lease.check_native_use(None).await;
    let told = caller.lock().roll_back_to(caller.place(), level);
    let told = told.map_err(|problem| caller.error(problem))?;
    decision!(caller, "roll back to savepoint");
    told.tell(|it| it.savepoint_rollback());
    lease.set_hold(Hold::Cleanup);
    let job =
        Job::new(async move { lease.send_owed_rollback().await.and(lease.check_not_failed()) });
    drive(caller, job, |job| job.detach(caller.source())).await
}

/// Ends the transaction. An error takes the place of the body's own result.
pub(crate) async fn conclude(root: &impl Caller, ending: Ending) -> (Outcome, Option<Error>) {
    let (verdict, lease) = {
        let mut locked = root.lock();
        let verdict = match root.source().0.members.is_empty() {
            true => locked.decide(root.place(), ending),
            false => locked.prepare(root.place(), ending),
        };
        (verdict, Lease::new(root, &mut locked, None, Hold::Borrowed))
    };
    let mut lease = lease.ok();
    let error = match (verdict, &mut lease) {
        (Verdict::Keep, Some(lease)) => match commit(lease).await {
            Ok(()) => return (Outcome::Committed, None),
            Err(error) => Some(error),
        },
        (Verdict::Keep, None) => Some(root.ended()),
        (undo, _) => root.explain(undo),
    };
    match lease {
        Some(lease) => Box::pin(roll_back(lease)).await,
        None => Box::pin(cancel(root)).await,
    }
    root.breach().map_or((Outcome::RolledBack, error), |breach| (Outcome::Unknown, Some(breach)))
}

async fn commit<C: Caller>(lease: &mut Lease<C>) -> Result<(), Error> {
    let root = &lease.caller.clone();
    let unexpected = |cause| root.error(Problem::UnexpectedRollback(Objection::Failed(cause)));
    lease.send_owed_rollback().await.map_err(unexpected)?;
    root.check_deadline()?;

    let committed = match root.source().committer() {
        _ if lease.connection.is_none() => Ok(()),
        _ if !root.source().0.members.is_empty() => Box::pin(commit_in_two_phases(lease)).await,
        Some(committer) => Box::pin(commit_through(committer, lease)).await,
        None => lease.send(Command::Commit, root.source().settings().commit_timeout).await,
    };
    let Err(failure) = committed else {
        if let Some(connection) = lease.detach() {
            connection.release_committed(root.source(), root.client(root.source())).await;
        }
        return Ok(());
    };
    if failure.damage == Damage::Connection || failure.error.kind() == ErrorKind::CommitUnknown {
        let _ = root.client(root.source()).map(|client| client.wrote());
        lease.discard();
        Err(lease.fail(Failure::new(Problem::CommitInDoubt(failure.error).into(), Damage::Escaped)))
    } else if failure.damage == Damage::Savepoint {
        Err(unexpected(lease.fail(failure)))
    } else {
        Err(lease.fail(failure.at_least(Damage::Transaction)))
    }
}

/// The coordinator bounds each of its steps, since only it knows what a late one means.
async fn commit_in_two_phases<C: Caller>(lease: &mut Lease<C>) -> Result<(), Failure> {
    let root = &lease.caller;
    let voted =
        root.source().compound(lease.connection.as_deref_mut())?.vote(root.time_left()).await;
    root.lock().decide(root.place(), if voted.is_ok() { Ending::Success } else { Ending::Failure });
    voted.map_err(|failure| {
        let error = root.check_deadline().err().unwrap_or(failure.error);
        Failure::new(
            error,
            if failure.damage == Damage::Escaped { failure.damage } else { Damage::Transaction },
        )
    })?;
    let committed = lease.send(Command::Commit, FOREVER).await;
    let members = lease.caller.source().0.members.iter();
    members.filter_map(|it| lease.caller.client(it)).for_each(|client| _ = client.wrote());
    committed
}

async fn commit_through<C: Caller>(
    committer: Committer,
    lease: &mut Lease<C>,
) -> Result<(), Failure> {
    let mut part = Part::new(lease.caller.source(), lease.connection.take());
    let committed = committer(&mut part, &lease.caller.request()).await;
    lease.connection = part.connection.take();
    if lease.connection.is_none() {
        let _ = lease.caller.client(part.source()).map(|client| client.wrote());
    }
    committed
}

/// Leaves nothing open on the server: by ROLLBACK, or else by closing the connection.
async fn roll_back<C: Caller>(mut lease: Lease<C>) {
    let limit = lease.caller.source().settings().cleanup_timeout;
    let is_working = lease.connection.as_ref().is_some_and(|it| it.is_working());
    let _ = lease.check_native_use(Some(if is_working { GRACE } else { limit })).await;
    match lease.send(Command::Rollback, limit).await {
        Ok(()) => lease.detach().into_iter().for_each(|connection| connection.release()),
        Err(failure) => {
            if failure.damage == Damage::Escaped {
                lease.fail(failure);
            }
            lease.discard();
        }
    }
}

/// Ends the transaction while something else has its connection.
async fn cancel(root: &impl Caller) {
    // Its holder may have put it back since the verdict. Then this closes it.
    let (canceller, _returned, job) = {
        let mut locked = root.lock();
        (locked.disconnect(), locked.held.connection.take(), locked.held.job.take())
    };
    if let Some(canceller) = canceller {
        connection::cancel(root.source().clone(), canceller).await;
    }
    // Its caller may never be polled again, and would keep the pool's slot.
    job.into_iter().for_each(|job| job.abort());
    // Another thread may be reading an answer which says that work has escaped.
    let mut seat = Seat::new(root, Purpose::End);
    root.source().runtime().within(GRACE, seat.take_turn(|_, _| Ok(()))).await;
}
