//! Counting unfinished work, so that closing can wait for it.

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::task::{Poll, Waker};

use parking_lot::Mutex;

use crate::model::{Error, Problem};

/// How many threads can use a data source with no cache line that both write.
pub(super) const LANES: usize = 16;

#[derive(Default)]
pub(crate) struct WorkCount {
    lanes: [Lane; LANES],
    is_closing: AtomicBool,
    closers: Mutex<Vec<Waker>>,
}

/// Both only grow, so work may finish in another lane than it began in.
#[derive(Default)]
#[repr(align(128))]
struct Lane {
    admitted: AtomicUsize,
    finished: AtomicUsize,
}

impl WorkCount {
    #[inline]
    fn count(&self, lane: usize, counter: impl Fn(&Lane) -> &AtomicUsize) -> bool {
        self.lanes.get(lane % LANES).map(|lane| counter(lane).fetch_add(1, SeqCst));
        self.is_closing.load(SeqCst)
    }

    /// Counts one more piece of work. Once closing has begun, it must be part of earlier work.
    #[inline]
    pub(super) fn admit(&self, lane: usize, continues: bool) -> Result<(), Error> {
        let is_closing = self.count(lane, |it| &it.admitted);
        if is_closing && !continues { Err(self.refuse(lane)) } else { Ok(()) }
    }

    #[cold]
    fn refuse(&self, lane: usize) -> Error {
        self.finish(lane);
        Problem::Closed.into()
    }

    #[inline]
    pub(super) fn finish(&self, lane: usize) {
        if self.count(lane, |it| &it.finished) {
            self.wake_closers();
        }
    }

    #[cold]
    fn wake_closers(&self) {
        std::mem::take(&mut *self.closers.lock()).into_iter().for_each(Waker::wake);
    }

    pub(crate) fn is_closing(&self) -> bool {
        self.is_closing.load(SeqCst)
    }

    /// The finished are read first, so that work which hands on to other work is never missed.
    pub(crate) fn unfinished(&self) -> usize {
        let sum = |counter: fn(&Lane) -> &AtomicUsize| {
            self.lanes.iter().map(|it| counter(it).load(SeqCst)).fold(0, usize::wrapping_add)
        };
        let finished = sum(|it| &it.finished);
        sum(|it| &it.admitted).wrapping_sub(finished)
    }

    /// Refuses new work, and waits for the rest.
    pub(crate) async fn drain(&self) {
        self.is_closing.store(true, SeqCst);
        poll_fn(|cx| {
            let mut closers = self.closers.lock();
            if self.unfinished() == 0 {
                return Poll::Ready(());
            }
            if !closers.iter().any(|waker| waker.will_wake(cx.waker())) {
                closers.push(cx.waker().clone());
            }
            Poll::Pending
        })
        .await;
    }
}
