//! Running a transaction again after a conflict.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use pin_project::pin_project;

use super::run::{Attempt, Rule};
use crate::io::{Caller, DataSource};
use crate::model::{Error, Outcome, TxDefinition, decision};
use crate::scope::{Sandbox, Scope, ScopeRequest, TxStatus, tell};
use crate::state::{Current, Entry, entry};

type Classifier = Arc<dyn Fn(&Error) -> bool + Send + Sync>;

/// When, and how often, a transaction is run again.
///
/// The default is up to 10 attempts after a [`Conflict`](crate::ErrorKind::Conflict), or after a
/// lost COMMIT that is found not to have taken effect, with a back-off from 5 ms to 1 s. The
/// definition's timeout is one deadline for all attempts and pauses.
///
/// ```
/// # use txscope_core::*; async fn pay(_: &DataSource) -> Result<(), Error> { Ok(()) }
/// # async fn example(db: &DataSource) -> Result<(), Error> {
/// let policy = RetryPolicy::new().retry_if(|error| error.kind() == ErrorKind::Connection);
/// db.retry(TxDefinition::new(), policy.max_attempts(3), || pay(db)).await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct RetryPolicy {
    max_attempts: u32,
    first_pause: Duration,
    max_pause: Duration,
    classifier: Option<Classifier>,
}

impl RetryPolicy {
    /// The default policy.
    pub const fn new() -> Self {
        Self {
            max_attempts: 10,
            first_pause: Duration::from_millis(5),
            max_pause: Duration::from_secs(1),
            classifier: None,
        }
    }

    /// How often the body may run in all. It always runs once.
    pub const fn max_attempts(mut self, attempts: u32) -> Self {
        self.max_attempts = attempts;
        self
    }

    /// Each pause is a random time up to a limit, which starts at `first` and doubles up to `max`.
    pub const fn backoff(mut self, first: Duration, max: Duration) -> Self {
        self.first_pause = first;
        self.max_pause = max;
        self
    }

    /// Replaces the test of which errors are worth another attempt.
    ///
    /// It sees the error that lost the transaction, whatever the body made of it, and is asked only
    /// after a certain rollback. An error that the transaction went on past, by a rollback to a
    /// savepoint or with another statement, counts only if the body's own error still holds it.
    pub fn retry_if(mut self, classifier: impl Fn(&Error) -> bool + Send + Sync + 'static) -> Self {
        self.classifier = Some(Arc::new(classifier));
        self
    }

    /// The pause before another attempt, if `scope`, the `attempts`-th, calls for one.
    fn pause_after(&self, scope: Scope, attempts: u32) -> Option<BoxFuture<'static, ()>> {
        let cause = {
            let locked = scope.lock();
            let may_retry =
                locked.outcome() == Some(Outcome::RolledBack) && attempts < self.max_attempts;
            locked.harm().filter(|_| may_retry)?.cause()
        };
        let cause = cause.filter(|cause| match &self.classifier {
            Some(classifier) => classifier(cause),
            None => cause.is_repeatable(),
        })?;
        let growth = 2_u32.saturating_pow(attempts.saturating_sub(1));
        let limit = self.first_pause.saturating_mul(growth).min(self.max_pause);
        let pause = limit / 1024 * fastrand::u32(..=1024);
        if scope.time_left().is_some_and(|left| left <= pause) {
            return None;
        }
        decision!(scope, attempts, ?pause, sqlstate = cause.sqlstate(), "retry");
        let status = TxStatus(scope.clone());
        tell(scope.source(), |listener| listener.retry(&status, &cause));
        Some(scope.source().runtime().sleep(pause))
    }
}

impl Default for RetryPolicy {
    fn default() -> Self {
        Self::new()
    }
}

/// The default policy with this many attempts.
impl From<u32> for RetryPolicy {
    fn from(attempts: u32) -> Self {
        Self::new().max_attempts(attempts)
    }
}

impl fmt::Debug for RetryPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RetryPolicy")
            .field("max_attempts", &self.max_attempts)
            .field("backoff", &(self.first_pause..=self.max_pause))
            .finish_non_exhaustive()
    }
}

impl DataSource {
    /// Like [`run`](Self::run), but runs the body again if its transaction was lost to a conflict.
    ///
    /// Only the scope that began the transaction retries: one that joins runs once, and leaves
    /// the rest to that scope, with a warning if it does not retry. An unknown or partial outcome
    /// is never retried. When attempts or time run out, the caller gets the last attempt's result.
    ///
    /// ```
    /// # use txscope_core::*; async fn pay(_: &DataSource) -> Result<(), Error> { Ok(()) }
    /// # async fn example(db: &DataSource) -> Result<(), Error> {
    /// let strict = TxDefinition::new().isolation(Isolation::Serializable);
    /// db.retry(strict, RetryPolicy::new(), || pay(db)).await?;
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn retry<M, F, T, E>(
        &self,
        definition: TxDefinition,
        policy: RetryPolicy,
        body: M,
    ) -> Retry<M, F>
    where
        M: FnMut() -> F,
        F: Future<Output = Result<T, E>>,
        E: From<Error>,
    {
        let request = ScopeRequest::new(self, definition);
        let progress = Progress { request, policy, attempts: 0, owner: None, pause: None };
        Retry { attempt: None, body, rule: (), progress }
    }
}

/// The future of [`DataSource::retry`].
#[pin_project]
#[must_use = "a scope does nothing unless it is awaited"]
pub struct Retry<M, F: Future, R = ()> {
    #[pin]
    attempt: Option<Attempt<F>>,
    body: M,
    rule: R,
    progress: Progress,
}

struct Progress {
    request: ScopeRequest,
    policy: RetryPolicy,
    attempts: u32,
    /// The running attempt's scope, unless it is part of another's transaction.
    owner: Option<Scope>,
    pause: Option<BoxFuture<'static, ()>>,
}

impl<M, F: Future<Output = Result<T, E>>, T, E> Retry<M, F> {
    /// As [`Run::no_rollback_for`](crate::Run::no_rollback_for).
    pub fn no_rollback_for<R: Fn(&E) -> bool>(self, rule: R) -> Retry<M, F, R> {
        Retry { attempt: self.attempt, body: self.body, rule, progress: self.progress }
    }
}

impl<M, F, R, T, E> Future for Retry<M, F, R>
where
    M: FnMut() -> F,
    F: Future<Output = Result<T, E>>,
    R: Rule<E>,
    E: From<Error>,
{
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let Progress { request, policy, attempts, owner, pause } = this.progress;
        loop {
            let Some(attempt) = this.attempt.as_mut().as_pin_mut() else {
                if let Some(timer) = pause {
                    ready!(timer.poll_unpin(cx));
                }
                *attempts += 1;
                let body = (this.body)();
                let entering = request.enter(&mut |scope| *owner = Some(scope.clone()))?;
                match owner {
                    Some(scope) => scope.tx().retries.store(true, Relaxed),
                    None => warn_unless_retried(request),
                }
                request.deadline = owner.as_ref().and_then(|it| it.frame().deadline).map(Box::new);
                this.attempt.set(Some(Attempt::new(entering, body)));
                continue;
            };
            let result = ready!(attempt.poll(cx, this.rule));
            *pause = owner.take().and_then(|scope| policy.pause_after(scope, *attempts));
            if pause.is_none() {
                return Poll::Ready(result);
            }
            this.attempt.set(None);
        }
    }
}

/// Warns, once for each place in the code, of a retry inside a transaction that nobody runs again.
fn warn_unless_retried(request: &ScopeRequest) {
    let Some(TxStatus(outer)) = request.source.status().filter(TxStatus::has_transaction) else {
        return;
    };
    let entry = entry(request.definition.propagation.unwrap_or_default(), Current::Active);
    let (tx, warned) = (outer.tx(), &request.source.0.idle_retries);
    if matches!(entry, Entry::Join | Entry::Savepoint)
        && tx.sandbox == Sandbox::Outside
        && !tx.retries.load(Relaxed)
        && !warned.read().contains(request.location)
        && warned.write().insert(request.location)
    {
        tracing::warn!(
            target: "txscope",
            scope = %request.label(),
            transaction = %Scope::of(Arc::clone(tx)).label(),
            "`retry` will run only once, since it is inside a transaction that does not retry; move \
             it to the scope that begins the transaction, or under a transaction layer give the \
             route Propagation::NotSupported"
        );
    }
}

impl<M, F: Future, R> fmt::Debug for Retry<M, F, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Retry").field("attempts", &self.progress.attempts).finish_non_exhaustive()
    }
}
