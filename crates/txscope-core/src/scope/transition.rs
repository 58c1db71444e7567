//! Entering or leaving, which usually needs no waiting, and so no allocation.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::BoxFuture;

use crate::io::DataSource;

#[must_use]
#[repr(u8)]
pub(crate) enum Transition<T: Send + 'static> {
    Ready(Option<T>),
    /// Given up if it is dropped.
    Stoppable(BoxFuture<'static, T>),
    /// Finished in the background if it is dropped.
    Unstoppable(Unstoppable<T>),
}

pub(crate) struct Unstoppable<T: Send + 'static> {
    work: Option<BoxFuture<'static, T>>,
    source: DataSource,
}

impl<T: Send + 'static> Transition<T> {
    pub(crate) fn ready(value: T) -> Self {
        Self::Ready(Some(value))
    }

    pub(crate) fn stoppable(work: impl Future<Output = T> + Send + 'static) -> Self {
        Self::Stoppable(Box::pin(work))
    }

    pub(crate) fn unstoppable(
        source: &DataSource,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Self {
        Self::Unstoppable(Unstoppable { work: Some(Box::pin(work)), source: source.clone() })
    }
}

impl<E: Send> Transition<Result<(), E>> {
    /// `None` if it is over, and went well.
    #[inline(always)]
    pub(crate) fn unless_done(self) -> Option<Self> {
        match self {
            Self::Ready(result) => result.filter(Result::is_err).map(Self::ready),
            waiting => Some(waiting),
        }
    }
}

impl<T: Send + Unpin + 'static> Future for Transition<T> {
    type Output = T;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        match self.get_mut() {
            Self::Ready(value) => value.take().map_or(Poll::Pending, Poll::Ready),
            Self::Stoppable(work) => work.poll_unpin(cx),
            Self::Unstoppable(unstoppable) => {
                // Taken out, so that work which panics is not polled again in the background.
                let Some(mut work) = unstoppable.work.take() else { return Poll::Pending };
                let poll = work.poll_unpin(cx);
                unstoppable.work = poll.is_pending().then_some(work);
                poll
            }
        }
    }
}

impl<T: Send + 'static> Drop for Unstoppable<T> {
    fn drop(&mut self) {
        if let Some(work) = self.work.take() {
            self.source.spawn(work.map(drop));
        }
    }
}
