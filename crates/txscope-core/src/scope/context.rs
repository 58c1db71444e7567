//! Carrying the current scopes with a future.

use std::cell::RefCell;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use pin_project::{pin_project, pinned_drop};

use super::tree::{Registry, Scope};
use crate::io::{DataSource, ReadYourWrites, thread_local};

thread_local! {
    /// Filled only while a future that has a context is polled or dropped, so a context belongs
    /// to that future, never to a task or a thread.
    static CURRENT: RefCell<Registry> = const { RefCell::new(Registry::EMPTY) };
}

#[inline(always)]
pub(crate) fn with_context<T: Default>(read: impl FnOnce(&Registry) -> T) -> T {
    CURRENT.try_with(|current| read(&current.borrow())).unwrap_or_default()
}

#[inline]
pub(crate) fn current_context() -> Registry {
    with_context(Registry::clone)
}

/// Makes `registry` the current context until the guard is dropped, by a return or a panic.
#[inline]
pub(crate) fn install(registry: &mut Registry) -> impl Sized {
    // While a thread is being torn down there is no context to keep.
    let swap =
        |it: &mut Registry| _ = CURRENT.try_with(|now| std::mem::swap(&mut *now.borrow_mut(), it));
    swap(registry);
    scopeguard::guard(registry, swap)
}

/// A future that has its own context, whenever it is polled and when it is dropped.
#[pin_project(PinnedDrop)]
#[must_use = "futures do nothing unless they are awaited"]
pub struct InContext<F> {
    #[pin]
    future: Option<F>,
    registry: Registry,
    /// Applied at the first poll, to whatever context is current then.
    change: Option<Change>,
}

pub(crate) enum Change {
    Default(DataSource),
    Client(ReadYourWrites),
    /// It takes the place of its data source's entry.
    Scope(Scope),
}

impl<F> InContext<F> {
    pub(crate) fn new(registry: Registry, future: F) -> Self {
        Self { future: Some(future), registry, change: None }
    }

    pub(crate) fn changed(change: Change, future: F) -> Self {
        Self { future: Some(future), registry: Registry::EMPTY, change: Some(change) }
    }
}

impl<F: Future> Future for InContext<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        if let Some(change) = this.change.take() {
            let outer = current_context();
            *this.registry = match change {
                Change::Default(source) => outer.edit(|ambient| ambient.default = Some(source)),
                Change::Client(client) => outer.edit(|ambient| ambient.clients.push(client)),
                Change::Scope(scope) => Registry { top: Some(scope.over(&outer)), ..outer },
            };
        }
        let _in_span = this.registry.top.as_ref().map(|scope| scope.tx().span.clone().entered());
        let _in_context = install(this.registry);
        this.future.as_pin_mut().map_or(Poll::Pending, |future| future.poll(cx))
    }
}

#[pinned_drop]
impl<F> PinnedDrop for InContext<F> {
    fn drop(self: Pin<&mut Self>) {
        let mut this = self.project();
        let _in_context = install(this.registry);
        this.future.set(None);
    }
}

impl<F> fmt::Debug for InContext<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("InContext").finish_non_exhaustive()
    }
}
