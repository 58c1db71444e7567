//! Leaving a scope.

use std::sync::Arc;

use futures::FutureExt;

use super::context::InContext;
use super::hooks::{DueHooks, run_hooks, watched};
use super::report;
use super::transition::Transition;
use super::tree::{Frame, Registry, Scope, TxScope};
use crate::io::{self, Caller, GRACE, Lease, Locked};
use crate::model::{Audience, Ending, Error, Hook, HookFuture, Outcome, decision};
use crate::state::{Departure, Hold, Place, ScopeKind, Tenure, Verdict};

/// How a scope's body ended, and the engine's own error if it was the engine that ended it.
pub(crate) struct BodyEnd {
    ending: Ending,
    error: Option<Error>,
}

impl BodyEnd {
    pub(crate) const SUCCESS: Self = Self { ending: Ending::Success, error: None };
    pub(crate) const FAILURE: Self = Self { ending: Ending::Failure, error: None };
    const DROPPED: Self = Self { ending: Ending::Interrupted, error: None };

    fn failed(error: Error) -> Self {
        Self { ending: Ending::Failure, error: Some(error) }
    }

    pub(crate) fn timed_out(scope: &Scope) -> Self {
        Self { ending: Ending::Interrupted, error: Some(scope.timed_out()) }
    }
}

/// `Ok` leaves the body's own result standing. An error takes its place.
type Leaving = Transition<Result<(), Error>>;

#[inline]
fn left(error: Option<Error>) -> Leaving {
    Transition::ready(error.map_or(Ok(()), Err))
}

/// A scope that has been entered. Dropping it ends the scope as interrupted.
pub(crate) struct EnteredScope {
    pub(crate) scope: Scope,
    /// The context of its body.
    pub(crate) registry: Registry,
    is_left: bool,
}

impl EnteredScope {
    #[inline(always)]
    pub(super) fn new(scope: Scope) -> Self {
        let ambient = scope.frame().others.ambient.clone();
        let registry = Registry { top: Some(scope.clone()), ambient };
        Self { scope, registry, is_left: false }
    }

    #[inline(always)]
    pub(crate) fn leave(&mut self, end: BodyEnd) -> Leaving {
        self.is_left = true;
        depart(&self.scope, end).unwrap_or_else(|hook| {
            Transition::stoppable(Self::new(self.scope.clone()).leave_after(hook))
        })
    }

    async fn leave_after(mut self, mut hook: HookFuture) -> Result<(), Error> {
        loop {
            let end = self.run_hook(hook).await.err().unwrap_or(BodyEnd::SUCCESS);
            match depart(&self.scope, end) {
                Ok(leaving) => {
                    self.is_left = true;
                    return leaving.await;
                }
                Err(next) => hook = next,
            }
        }
    }

    /// Runs a hook inside the scope, and within its time.
    pub(super) async fn run_hook(&self, hook: HookFuture) -> Result<(), BodyEnd> {
        let (scope, source) = (&self.scope, self.scope.source());
        let hook =
            watched(source, Some(scope.label()), InContext::new(self.registry.clone(), hook));
        let result = source.runtime().within(scope.time_left(), hook).await;
        result.ok_or_else(|| BodyEnd::timed_out(scope))?.map_err(BodyEnd::failed)
    }
}

impl Drop for EnteredScope {
    #[inline]
    fn drop(&mut self) {
        if !self.is_left {
            interrupt(&self.scope);
        }
        self.registry.top = None;
        self.scope.recycle();
    }
}

#[inline(never)]
fn interrupt(scope: &Scope) {
    drop(depart(scope, BodyEnd::DROPPED));
}

/// Ends a scope from outside, at its deadline.
pub(crate) fn cut_short(scope: &Scope) -> Option<Leaving> {
    depart(scope, BodyEnd::timed_out(scope)).ok()
}

/// Ends a scope, unless a before-commit hook must run first. What an interrupted scope leaves to
/// do is done even if the transition is dropped.
#[inline(always)]
fn depart(scope: &Scope, mut end: BodyEnd) -> Result<Leaving, HookFuture> {
    let place = scope.place();
    // A body that never yields outruns its timer.
    if end.ending == Ending::Success
        && place.kind != ScopeKind::Empty
        && let Err(error) = scope.check_deadline()
    {
        end = BodyEnd::failed(error);
    }
    if place.kind != ScopeKind::Participant {
        return end_own_work(scope, end);
    }
    let marks = scope.lock().part(place, &scope.frame().label, end.ending, end.error.as_ref());
    if marks == Some(true) {
        decision!(scope, "mark rollback-only");
    }
    Ok(left(if marks.is_some() { end.error } else { Some(scope.ended()) }))
}

fn end_own_work(scope: &Scope, end: BodyEnd) -> Result<Leaving, HookFuture> {
    let (place, mut locked) = (scope.place(), scope.lock());
    match locked.depart(place, end.ending) {
        Departure::BeforeCommit(hook) => return Err(hook),
        Departure::Departed(Audience(None)) => {}
        Departure::Departed(told) => {
            drop(locked);
            told.tell(|it| it.before_completion());
            locked = scope.lock();
        }
        Departure::Repeated => {
            drop(locked);
            return Ok(left(Some(scope.ended())));
        }
    }
    Ok(match place.kind {
        // Whatever it wrote is already durable.
        ScopeKind::Empty => {
            drop(locked);
            finish(scope, Outcome::Committed, end.error)
        }
        _ if place.is_root() => end_root(scope, locked, end),
        ScopeKind::Owner => end_guest(scope, end_savepoint(scope, locked, end)),
        _ => end_savepoint(scope, locked, end),
    })
}

#[inline]
fn end_root(scope: &Scope, mut locked: Locked<'_>, mut end: BodyEnd) -> Leaving {
    let place = scope.place();
    if locked.flights().tenure() == Tenure::Untaken && !locked.is_unsettled(place) {
        let verdict = locked.decide(place, end.ending);
        drop(locked);
        return match verdict {
            Verdict::Keep => finish(scope, Outcome::Committed, None),
            undo => finish(scope, Outcome::RolledBack, scope.explain(undo).or(end.error)),
        };
    }
    // A statement is cancelled if its work is not wanted, but a rollback is worth its connection.
    let must_wait = match end.ending {
        Ending::Success => locked.is_unsettled(place),
        _ => locked.flights().is_held(Hold::Cleanup),
    };
    let may_come_to_rest = end.ending == Ending::Failure && locked.flights().is_half_answered();
    drop(locked);
    let root = scope.clone();
    let conclusion = async move {
        if must_wait {
            end = Box::pin(quiesce(&root, end)).await;
        } else if may_come_to_rest {
            Box::pin(root.source().runtime().within(GRACE, io::quiesce(&root, Some(GRACE)))).await;
        }
        let (outcome, error) = io::conclude(&root, end.ending).await;
        finish(&root, outcome, error.or(end.error)).await
    };
    let conclusion = tracing::Instrument::instrument(conclusion, scope.tx().span.clone());
    Transition::unstoppable(scope.source(), conclusion)
}

async fn quiesce(scope: &Scope, end: BodyEnd) -> BodyEnd {
    let (source, is_success) = (scope.source(), end.ending == Ending::Success);
    let limit = (!is_success).then_some(source.settings().cleanup_timeout);
    let time_left = scope.time_left().filter(|_| end.ending != Ending::Interrupted);
    match source.runtime().within(time_left, io::quiesce(scope, limit)).await {
        Some(Err(error)) if is_success => BodyEnd::failed(error),
        None if is_success => BodyEnd::timed_out(scope),
        _ => end,
    }
}

fn end_savepoint(scope: &Scope, locked: Locked<'_>, end: BodyEnd) -> Leaving {
    if end.ending == Ending::Interrupted || !locked.is_unsettled(scope.place()) {
        return close(scope, locked, end);
    }
    drop(locked);
    let waiting =
        scopeguard::guard(scope.clone(), |it| drop(close(&it, it.lock(), BodyEnd::DROPPED)));
    Transition::stoppable(async move {
        let end = quiesce(&waiting, end).await;
        let scope = scopeguard::ScopeGuard::into_inner(waiting);
        let closing = close(&scope, scope.lock(), end);
        closing.await
    })
}

fn close(scope: &Scope, mut locked: Locked<'_>, end: BodyEnd) -> Leaving {
    let Some((verdict, told)) = locked.close(scope.place(), end.ending) else {
        drop(locked);
        return left(end.error.or_else(|| (end.ending == Ending::Success).then(|| scope.ended())));
    };
    if matches!(verdict, Verdict::Keep) {
        drop(locked);
        decision!(scope, "release savepoint");
        return left(None);
    }
    // Taken at once, so that this scope hears how its rollback went. A dropped one hears nothing.
    let is_due = locked.owes_rollback();
    let lease = (is_due && end.ending != Ending::Interrupted)
        .then(|| Lease::new(scope, &mut locked, None, Hold::Cleanup).ok());
    drop(locked);
    decision!(scope, "roll back to savepoint");
    told.tell(|it| it.savepoint_rollback());
    let error = scope.explain(verdict).or(end.error);
    if !is_due {
        return left(scope.breach().or(error));
    }
    let nested = scope.clone();
    Transition::unstoppable(scope.source(), async move {
        io::settle(&nested, lease.flatten()).await;
        left(nested.breach().or(error)).await
    })
}

/// Finishes an Owner in a sandbox, whose transaction is only a savepoint.
fn end_guest(scope: &Scope, closing: Leaving) -> Leaving {
    let guest = scope.clone();
    Transition::unstoppable(scope.source(), async move {
        let error = closing.await.err();
        let outcome = guest.lock().savepoint_outcome(guest.place());
        finish(&guest, outcome, error).await
    })
}

/// Reports a transaction's outcome, runs its hooks, and resumes what it suspended.
#[inline]
fn finish(scope: &Scope, outcome: Outcome, error: Option<Error>) -> Leaving {
    if scope.has_transaction() {
        report::ended(scope, outcome, error.as_ref());
    }
    let retire = |scope: &Scope| {
        report::tell_suspended(scope, "resume", |it| it.resume());
        scope.source().finish();
    };
    let settled = scope.lock().finish(scope.place(), outcome);
    let Some(hooks) = settled.and_then(DueHooks::of) else {
        retire(scope);
        return left(error);
    };
    let ended = scopeguard::guard(scope.clone(), move |scope| retire(&scope));
    Transition::unstoppable(scope.source(), async move {
        afterwards(ended.tx(), hooks).await;
        drop(ended);
        left(error).await
    })
}

/// Files a hook with its scope's transaction. If that is over, it runs now, in the background.
pub(crate) fn add_hook(scope: &Scope, hook: Hook) {
    let (is_before, owner) = (matches!(hook, Hook::BeforeCommit(_)), &scope.tx().frame.place);
    let (is_in_time, late) = {
        let mut locked = scope.lock();
        (locked.is_running(owner), locked.add_hook(scope.place(), hook))
    };
    if is_before && !is_in_time {
        let scope = scope.label();
        tracing::warn!(target: "txscope", %scope, "a before-commit hook came too late to run");
    }
    if let Some(hooks) = late.and_then(DueHooks::of) {
        let tx = Arc::clone(scope.tx());
        scope.source().spawn(async move { afterwards(&tx, hooks).await });
    }
}

/// Runs hooks where their transaction stood, with no transaction of its data source.
async fn afterwards(ended: &TxScope, hooks: DueHooks) {
    let (source, label) = (ended.source.clone(), ended.frame.label);
    let others = ended.frame.others.clone().edit(|ambient| ambient.finishing = true);
    let Some(mut parent) = ended.parent.as_ref() else {
        run_hooks(source, Some(label), InContext::new(others, hooks.run()).boxed()).await;
        return;
    };
    // The caller's transaction is still suspended, so a scope without one stands in to hide it.
    // In a chain of hooks each replaces the last, or the chain would count as nesting.
    if parent.kind() == ScopeKind::Empty && parent.frame().others.is_finishing() {
        parent = parent.tx().parent.as_ref().unwrap_or(parent);
    }
    let (place, depth) = (Place::root(ScopeKind::Empty), parent.frame().depth.saturating_add(1));
    let frame = Frame { label, place, depth, deadline: None, has_timer: false, others };
    let _ = source.admit(true);
    let stand_in = TxScope::new(frame, &source, Some(parent));
    let mut stand_in = EnteredScope::new(Scope::of(Arc::new(stand_in)));
    let hooks = async move {
        InContext::new(stand_in.registry.clone(), hooks.run()).await;
        let _ = stand_in.leave(BodyEnd::SUCCESS).await;
    };
    run_hooks(source, Some(label), hooks.boxed()).await;
}
