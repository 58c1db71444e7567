//! The template: running a body in a scope.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::FutureExt;
use pin_project::{pin_project, pinned_drop};
use tracing::Span;

use crate::io::DataSource;
use crate::model::{Error, TxDefinition};
use crate::scope::{Alarm, BodyEnd, EnteredScope, Entering, ScopeRequest, Transition, install};

impl DataSource {
    /// Runs `body` in the current transaction, or in a new one that commits if it returns `Ok`.
    ///
    /// This is [`run`](Self::run) with nothing set.
    ///
    /// ```
    /// # use txscope_core::*; async fn pay(_: &DataSource) -> Result<(), Error> { Ok(()) }
    /// # async fn example(db: &DataSource) -> Result<(), Error> {
    /// db.transaction(async { pay(db).await.and(pay(db).await) }).await?;
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn transaction<F, T, E>(&self, body: F) -> Run<F>
    where
        F: Future<Output = Result<T, E>>,
        E: From<Error>,
    {
        self.run(TxDefinition::new(), body)
    }

    /// Runs `body` in a scope. An `Err`, a panic, a timeout or a drop rolls its work back.
    ///
    /// The body may borrow, and need not be `Send`. Its result is returned as it is, unless the
    /// work that it expects to stay did not, or work that it expects to be undone was not.
    ///
    /// The scope is entered at the first poll, under whichever scope is current then. Once the
    /// body and any before-commit hooks have returned, dropping the future no longer stops the
    /// commit or the hooks after it.
    ///
    /// ```
    /// # use txscope_core::*; async fn pay(_: &DataSource) -> Result<(), Error> { Ok(()) }
    /// # async fn example(db: &DataSource) -> Result<(), Error> {
    /// let is_paid = db.run(Propagation::Nested.into(), pay(db)).await.is_ok();
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn run<F, T, E>(&self, definition: TxDefinition, body: F) -> Run<F>
    where
        F: Future<Output = Result<T, E>>,
        E: From<Error>,
    {
        Run::new(ScopeRequest::new(self, definition), body)
    }
}

/// The future of [`DataSource::run`] and [`DataSource::transaction`].
#[pin_project]
#[must_use = "a scope does nothing unless it is awaited"]
pub struct Run<F: Future, R = ()> {
    #[pin]
    attempt: Attempt<F>,
    rule: R,
}

impl<F: Future<Output = Result<T, E>>, T, E> Run<F> {
    #[inline]
    pub(super) fn new(request: ScopeRequest, body: F) -> Self {
        let attempt = Attempt { body: Some(body), stage: Stage::New(request), output: None };
        Self { attempt, rule: () }
    }

    /// Keeps the work if the body fails with an error that `rule` accepts. The caller still gets
    /// that error.
    pub fn no_rollback_for<R: Fn(&E) -> bool>(self, rule: R) -> Run<F, R> {
        Run { attempt: self.attempt, rule }
    }
}

/// `()` for no rule, or a closure.
pub trait Rule<E> {
    /// Whether work that ended in `error` is kept.
    fn keeps(&self, error: &E) -> bool;
}

impl<E> Rule<E> for () {
    fn keeps(&self, _: &E) -> bool {
        false
    }
}

impl<E, R: Fn(&E) -> bool> Rule<E> for R {
    fn keeps(&self, error: &E) -> bool {
        self(error)
    }
}

impl<F, R, T, E> Future for Run<F, R>
where
    F: Future<Output = Result<T, E>>,
    R: Rule<E>,
    E: From<Error>,
{
    type Output = Result<T, E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.attempt.poll(cx, this.rule)
    }
}

impl<F: Future, R> fmt::Debug for Run<F, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Run").finish_non_exhaustive()
    }
}

/// One run of one body. All that is not generic is in [`Stage`], and is compiled once.
#[pin_project(PinnedDrop)]
pub(super) struct Attempt<F: Future> {
    #[pin]
    body: Option<F>,
    stage: Stage,
    /// The body's result, while the scope is being left.
    output: Option<F::Output>,
}

// A plain tag is quicker to read at every poll than one packed into a field.
#[repr(u8)]
enum Stage {
    New(ScopeRequest),
    Entering(Entering),
    Running(EnteredScope, Alarm),
    Leaving(Transition<Result<(), Error>>),
    Done,
}

impl<F: Future<Output = Result<T, E>>, T, E: From<Error>> Attempt<F> {
    pub(super) fn new(entering: Entering, body: F) -> Self {
        Self { body: Some(body), stage: Stage::Entering(entering), output: None }
    }

    #[inline]
    pub(super) fn poll(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        rule: &impl Rule<E>,
    ) -> Poll<F::Output> {
        let mut this = self.project();
        if matches!(this.stage, Stage::New(_) | Stage::Entering(_))
            && let Err(error) = ready!(this.stage.poll_enter(cx))
        {
            *this.stage = Stage::Done;
            this.body.set(None);
            return Poll::Ready(Err(error.into()));
        }
        if let Stage::Running(EnteredScope { scope, registry, .. }, alarm) = this.stage {
            let in_span = scope.span().map(Span::enter);
            let in_context = install(registry);
            let polled = this.body.as_mut().as_pin_mut().map_or(Poll::Pending, |it| it.poll(cx));
            let end = match polled {
                Poll::Ready(output) => match this.output.insert(output) {
                    Err(error) if !rule.keeps(error) => BodyEnd::FAILURE,
                    _ => BodyEnd::SUCCESS,
                },
                Poll::Pending => {
                    ready!(alarm.poll(cx, scope));
                    BodyEnd::timed_out(scope)
                }
            };
            // First, so that whatever the body holds of the connection is back.
            this.body.set(None);
            drop((in_context, in_span));
            this.stage.leave(end);
        }
        if let Stage::Leaving(leaving) = this.stage {
            let left = ready!(leaving.poll_unpin(cx));
            *this.stage = Stage::Done;
            left?;
        }
        this.output.take().map_or(Poll::Pending, Poll::Ready)
    }
}

impl Stage {
    fn poll_enter(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        if let Self::New(request) = self
            && let Some(joined) = request.join_at_once()
        {
            *self = Self::Running(joined, Alarm::Off);
            return Poll::Ready(Ok(()));
        }
        self.poll_enter_fully(cx)
    }

    #[inline(never)]
    fn poll_enter_fully(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        if let Self::New(request) = self {
            match request.enter(&mut |_| {})? {
                Transition::Ready(Some(Ok(it))) => *self = Self::Running(it, Alarm::Unset),
                entering => *self = Self::Entering(entering),
            }
        }
        if let Self::Entering(entering) = self {
            *self = Self::Running(ready!(entering.poll_unpin(cx))?, Alarm::Unset);
        }
        Poll::Ready(Ok(()))
    }

    fn leave(&mut self, end: BodyEnd) {
        if let Self::Running(entered, _) = self {
            *self = entered.leave(end).unless_done().map_or(Self::Done, Self::Leaving);
        }
    }
}

#[pinned_drop]
impl<F: Future> PinnedDrop for Attempt<F> {
    #[inline]
    fn drop(self: Pin<&mut Self>) {
        let mut this = self.project();
        if let Stage::Running(entered, _) = this.stage {
            let _in_context = install(&mut entered.registry);
            this.body.set(None);
        }
    }
}
