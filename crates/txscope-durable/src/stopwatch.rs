//! Time that a pause cannot hide.

use std::time::{Duration, Instant, SystemTime};

use txscope_core::DataSource;
use txscope_core::internal::Internals;

/// One clock stands still while the machine sleeps, and the other can be set back.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stopwatch(Instant, SystemTime);

impl Stopwatch {
    pub(crate) fn start(source: &DataSource) -> Self {
        Self(Internals(source).runtime().now(), SystemTime::now())
    }

    pub(crate) fn read(self, source: &DataSource) -> Duration {
        let steady = Internals(source).runtime().now().duration_since(self.0);
        steady.max(self.1.elapsed().unwrap_or_default())
    }
}
