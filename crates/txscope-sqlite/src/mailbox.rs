//! Handing calls to a blocking thread, and getting their answers.
//!
//! Most statements take less time than it takes to wake a thread. So each side stays awake for a
//! moment, for as long as that has been paying off.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::task::Poll;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::oneshot;
use txscope_pool::background::Background;

/// About what it costs to put a thread to sleep and to wake it.
const MOMENT: Duration = Duration::from_micros(50);
/// After this many moments in vain, only one wait in this many is spent awake.
const MISSES: (u8, u8) = (3, 16);

type Call = Box<dyn FnOnce() + Send>;

/// Its calls run in order, on one thread at a time.
#[derive(Default)]
pub(crate) struct Mailbox {
    /// `None` while no thread attends to it.
    calls: Mutex<Option<VecDeque<Call>>>,
    has_mail: AtomicBool,
    for_calls: Vigil,
    for_answers: Vigil,
}

impl Mailbox {
    /// The call runs even if this is dropped. `None` means that it has panicked.
    pub(crate) async fn call<T: Send + 'static>(
        self: &Arc<Self>,
        background: Background,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let (sender, answer) = oneshot::channel();
        self.post(background, Box::new(move || drop(sender.send(call()))));
        if let Some(since) = self.for_answers.begin() {
            // Other tasks run meanwhile. tokio's own yield would leave the wake-up to a runtime that
            // the caller may be blocking.
            poll_fn(|cx| {
                if self.for_answers.is_over(since, !answer.is_empty()) {
                    return Poll::Ready(());
                }
                cx.waker().wake_by_ref();
                Poll::Pending
            })
            .await;
        }
        answer.await.ok()
    }

    fn post(self: &Arc<Self>, background: Background, call: Call) {
        let mut calls = self.calls.lock();
        let is_attended = calls.is_some();
        calls.get_or_insert_default().push_back(call);
        drop(calls);
        self.has_mail.store(true, Relaxed);
        if !is_attended {
            let mailbox = Arc::clone(self);
            background.handle().spawn_blocking(move || mailbox.attend());
        }
    }

    fn attend(&self) {
        while let Some(call) = self.next() {
            // Dropping a panic's payload can panic too.
            let run = || drop(catch_unwind(AssertUnwindSafe(call)));
            let _ = catch_unwind(AssertUnwindSafe(run)).map_err(std::mem::forget);
            if let Some(since) = self.for_calls.begin() {
                while !self.for_calls.is_over(since, self.has_mail.load(Relaxed)) {
                    std::hint::spin_loop();
                }
            }
        }
    }

    /// With none, the thread is dismissed.
    fn next(&self) -> Option<Call> {
        let mut calls = self.calls.lock();
        calls.take_if(|it| it.is_empty());
        let next = calls.as_mut()?.pop_front();
        self.has_mail.store(calls.as_ref().is_some_and(|it| !it.is_empty()), Relaxed);
        next
    }
}

/// Counts the waits since one that was over within the moment.
#[derive(Default)]
struct Vigil(AtomicU8);

impl Vigil {
    /// `None` says to sleep at once. On one core, staying awake only holds up the other side.
    fn begin(&self) -> Option<Instant> {
        static HAS_CORES: LazyLock<bool> =
            LazyLock::new(|| std::thread::available_parallelism().is_ok_and(|it| it.get() > 1));
        let (waits, (allowed, every)) = (self.0.load(Relaxed), MISSES);
        self.0.store(if waits < every { waits + 1 } else { allowed }, Relaxed);
        (*HAS_CORES && (waits < allowed || waits == every)).then(Instant::now)
    }

    fn is_over(&self, since: Instant, has_come: bool) -> bool {
        let is_late = since.elapsed() > MOMENT;
        if has_come && !is_late {
            self.0.store(0, Relaxed);
        }
        has_come || is_late
    }
}
