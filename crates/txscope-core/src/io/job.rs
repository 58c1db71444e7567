//! Work on a connection that anyone who waits for that connection can drive.

use std::any::Any;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use futures::future::BoxFuture;
use futures::task::AtomicWaker;

use super::source::DataSource;
use super::sync::Mutex;

/// A job as its transaction holds it.
pub(crate) trait AnyJob: Any + Send + Sync {
    /// Drives the job for someone who waits behind it. Returns whether this call ended it.
    fn help(self: Arc<Self>, waker: Option<&Waker>) -> bool;

    /// Drops the work. Its owner gets no answer.
    fn abort(&self);
}

pub(super) struct Job<T> {
    /// The work until it ends, and then its answer until that is taken.
    stages: Mutex<(Option<BoxFuture<'static, T>>, Option<T>)>,
    /// All are woken, since any may never be polled again.
    owner: AtomicWaker,
    helper: AtomicWaker,
    rider: AtomicWaker,
    /// The work has been polled and not woken since, so that N waiters need not each poll it again.
    is_asleep: AtomicBool,
}

impl<T: Send + 'static> Job<T> {
    pub(super) fn new(work: impl Future<Output = T> + Send + 'static) -> Arc<Self> {
        let stages = Mutex::new((Some(Box::pin(work) as BoxFuture<'static, T>), None));
        let [owner, helper, rider] = <[AtomicWaker; 3]>::default();
        Arc::new(Self { stages, owner, helper, rider, is_asleep: AtomicBool::new(false) })
    }

    /// Polls the work once. It is taken out first, so that after a panic it is gone.
    fn advance(self: &Arc<Self>, slot: &mut Option<BoxFuture<'static, T>>) -> Option<T> {
        let mut work = slot.take()?;
        let on_panic = scopeguard::guard((), |()| self.wake_by_ref());
        self.is_asleep.store(true, SeqCst);
        let polled = work.as_mut().poll(&mut Context::from_waker(&Arc::clone(self).into()));
        scopeguard::ScopeGuard::into_inner(on_panic);
        match polled {
            Poll::Ready(answer) => return Some(answer),
            Poll::Pending => *slot = Some(work),
        }
        None
    }

    /// Drives the job as its owner. There is no answer if it was aborted, or has panicked.
    pub(super) fn poll_answer(self: &Arc<Self>, cx: &Context<'_>) -> Poll<Option<T>> {
        self.owner.register(cx.waker());
        let (work, answer) = &mut *self.stages.lock();
        let answer = self.advance(work).or(answer.take());
        if work.is_some() {
            return Poll::Pending;
        }
        self.helper.wake();
        Poll::Ready(answer)
    }

    /// Drives the job for someone who gets their answer from the work itself, and may `have_news` for it.
    pub(super) fn ride(self: &Arc<Self>, waker: &Waker, have_news: bool) {
        self.rider.register(waker);
        let is_due = have_news || !self.is_asleep.load(SeqCst);
        if is_due && self.advance(&mut self.stages.lock().0).is_some() {
            self.owner.wake();
            self.helper.wake();
        }
    }

    /// Finishes the job in the background.
    pub(super) fn detach(self: Arc<Self>, source: &DataSource) {
        let job = scopeguard::guard(self, |job| job.abort());
        source.spawn(poll_fn(move |cx| job.poll_answer(cx).map(drop)));
    }
}

impl<T: Send + 'static> AnyJob for Job<T> {
    fn help(self: Arc<Self>, waker: Option<&Waker>) -> bool {
        waker.into_iter().for_each(|waker| self.helper.register(waker));
        if waker.is_some() && self.is_asleep.load(SeqCst) {
            return false;
        }
        let (work, kept) = &mut *self.stages.lock();
        let Some(answer) = self.advance(work) else { return false };
        *kept = Some(answer);
        self.wake_by_ref();
        true
    }

    fn abort(&self) {
        let work = self.stages.lock().0.take();
        drop(work);
        self.owner.wake();
    }
}

impl<T> Wake for Job<T> {
    fn wake(self: Arc<Self>) {
        self.is_asleep.store(false, SeqCst);
        self.owner.wake();
        self.helper.wake();
        self.rider.wake();
    }
}

/// A loan that is given back when someone waits for it. The closure says whether it was.
pub(super) struct Recall<F>(pub(super) F);

impl<F: Fn() -> bool + Send + Sync + 'static> AnyJob for Recall<F> {
    fn help(self: Arc<Self>, _: Option<&Waker>) -> bool {
        self.0()
    }

    fn abort(&self) {
        self.0();
    }
}
