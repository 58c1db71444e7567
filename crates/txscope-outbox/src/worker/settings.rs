//! A worker's limits.

use std::time::Duration;

use txscope_core::TxDefinition;

const MAX_CONCURRENCY: usize = 100_000;
/// The wait before the database is tried again.
pub(super) const PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub(super) concurrency: usize,
    pub(super) lease: Duration,
    pub(super) poll_interval: Duration,
    pub(super) timeout: Duration,
    pub(super) max_attempts: u32,
    /// The first pause, and the longest.
    pub(super) backoff: (Duration, Duration),
    pub(super) grace: Duration,
    pub(super) definition: TxDefinition,
}

impl Settings {
    pub(super) const DEFAULT: Self = Self {
        concurrency: 8,
        lease: Duration::from_secs(30),
        poll_interval: Duration::from_secs(1),
        timeout: Duration::from_secs(15 * 60),
        max_attempts: 25,
        backoff: (Duration::from_secs(1), Duration::from_secs(3600)),
        grace: Duration::from_secs(20),
        definition: TxDefinition::new().name("outbox handler"),
    };

    pub(super) fn check(&self) -> Result<(), String> {
        let times = [
            ("lease", self.lease),
            ("poll_interval", self.poll_interval),
            ("timeout", self.timeout),
        ];
        if let Some((name, _)) = times.iter().find(|(_, time)| *time < Duration::from_millis(1)) {
            Err(format!("`{name}` must be at least a millisecond"))
        } else if self.max_attempts == 0 {
            Err("`max_attempts` must be more than zero".into())
        } else if !(1..=MAX_CONCURRENCY).contains(&self.concurrency) {
            Err(format!("`concurrency` must be from 1 to {MAX_CONCURRENCY}"))
        } else if self.backoff.0 > self.backoff.1 {
            Err("the first pause of `backoff` is longer than its longest".into())
        } else {
            Ok(())
        }
    }

    /// The wait after this many attempts have failed, or `None` if none is left.
    pub(super) fn pause_after(&self, attempt: u32) -> Option<Duration> {
        let (first, longest) = self.backoff;
        let doublings = attempt.saturating_sub(1).min(64);
        let full = (0..doublings).fold(first, |it, _| it.saturating_mul(2)).min(longest);
        // Or messages that have failed together would come back together.
        let jitter = (full / 2).mul_f64(fastrand::f64());
        (attempt < self.max_attempts).then(|| full.saturating_sub(jitter))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn pauses_double_up_to_the_longest_and_differ() {
        fastrand::seed(1);
        for (attempt, seconds) in [(1, 1), (2, 2), (3, 4), (12, 2048), (13, 3600), (24, 3600)] {
            let full = Duration::from_secs(seconds);
            let pauses = (0..100).filter_map(|_| Settings::DEFAULT.pause_after(attempt));
            let pauses = BTreeSet::from_iter(pauses);
            assert_eq!(pauses.range(full / 2..=full).count(), 100, "{attempt}");
        }
        assert_eq!(Settings::DEFAULT.pause_after(25), None);
    }

    #[test]
    fn the_largest_settings_do_not_overflow() {
        let backoff = (Duration::from_secs(1), Duration::MAX);
        let settings = Settings { max_attempts: u32::MAX, backoff, ..Settings::DEFAULT };
        assert!(settings.pause_after(u32::MAX - 1) > Some(Duration::MAX / 3));
    }
}
