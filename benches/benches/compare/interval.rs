//! A median, and how sure it is.

use std::fmt;

fn sorted(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values
}

pub(crate) fn median(values: impl Iterator<Item = f64>) -> f64 {
    Interval::of(values).median
}

/// With 95% confidence, from six values on. It assumes nothing of how they are distributed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Interval {
    pub(crate) median: f64,
    pub(crate) low: f64,
    pub(crate) high: f64,
}

impl Interval {
    pub(crate) fn of(values: impl Iterator<Item = f64>) -> Self {
        let values = sorted(values);
        let last = values.len() - 1;
        // How many values lie below the true median is binomial.
        let count = values.len() as f64;
        let outside = ((count - 1.96 * count.sqrt()) / 2.0 - 0.5).max(0.0) as usize;
        let median = values[last / 2].midpoint(values[values.len() / 2]);
        Self { median, low: values[outside], high: values[last - outside] }
    }

    /// How far it reaches on its longer side, as a share of the median.
    pub(crate) fn margin(self) -> f64 {
        (self.high - self.median).max(self.median - self.low) / self.median
    }

    pub(crate) fn inverse(self) -> Self {
        Self { median: self.median.recip(), low: self.high.recip(), high: self.low.recip() }
    }
}

impl fmt::Display for Interval {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Rounded up, so that it covers the whole interval.
        let margin = (self.margin() * self.median * 100.0).ceil() / 100.0;
        write!(f, "{:.2} ±{margin:.2}", self.median)
    }
}
