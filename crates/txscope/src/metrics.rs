//! Figures on transactions and pools, for any recorder of the [`metrics`] crate.
//!
//! | Metric | Kind | Labels besides `source` |
//! |---|---|---|
//! | `txscope_transactions_total` | counter | `name`, `outcome` |
//! | `txscope_transaction_duration_seconds` | histogram | `name`, `outcome` |
//! | `txscope_transactions_open` | gauge | |
//! | `txscope_retries_total` | counter | `name`, `error` |
//! | `txscope_pool_wait_seconds` | histogram | |
//! | `txscope_pool_errors_total` | counter | `error` |
//! | `txscope_pool_in_use`, `_idle`, `_waiting`, `_max` | gauges | |
//!
//! With the feature `durable`, a coordinator also records `txscope_branches_*` and
//! `txscope_recovery_errors`.
//!
//! `source` is the data source's name, `name` is the transaction's, and `error` is an
//! [`ErrorKind`](crate::ErrorKind). No label holds SQL, a parameter or a message.

use std::sync::Mutex;
use std::time::Duration;

use metrics::{
    Label, Unit, counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram,
};

use crate::{DataSource, Error, Listener, TxStatus};

const TRANSACTIONS: &str = "txscope_transactions_total";
const DURATION: &str = "txscope_transaction_duration_seconds";
const OPEN: &str = "txscope_transactions_open";
const RETRIES: &str = "txscope_retries_total";
const POOL_WAIT: &str = "txscope_pool_wait_seconds";
const POOL_ERRORS: &str = "txscope_pool_errors_total";
const POOL_IN_USE: &str = "txscope_pool_in_use";
const POOL_IDLE: &str = "txscope_pool_idle";
const POOL_WAITING: &str = "txscope_pool_waiting";
const POOL_MAX: &str = "txscope_pool_max";

/// The [`Listener`] that records the metrics. Give one to each data source's builder.
#[derive(Debug)]
pub struct Metrics {
    /// Keeps an older reading of the pool from overwriting a newer one.
    sampling: Mutex<()>,
}

impl Metrics {
    /// Makes the listener, and describes the metrics to the recorder. Install that first.
    pub fn new() -> Self {
        describe_counter!(TRANSACTIONS, "Transactions that have ended");
        describe_histogram!(DURATION, Unit::Seconds, "Time from a transaction's start to its end");
        describe_gauge!(OPEN, "Transactions that have begun and not ended");
        describe_counter!(RETRIES, "Attempts that were rolled back to be run again");
        describe_histogram!(POOL_WAIT, Unit::Seconds, "Time spent waiting for a connection");
        describe_counter!(POOL_ERRORS, "Waits that ended without a connection");
        describe_gauge!(POOL_IN_USE, "Connections that a transaction or a statement has");
        describe_gauge!(POOL_IDLE, "Connections that are open and free");
        describe_gauge!(POOL_WAITING, "Callers that wait for a connection");
        describe_gauge!(POOL_MAX, "The most connections that the pool may have");
        Self { sampling: Mutex::new(()) }
    }

    fn sample_pool(&self, source: &DataSource) {
        let _turn = self.sampling.lock();
        let pool = source.pool_status();
        for (name, count) in
            [(POOL_IDLE, pool.idle), (POOL_WAITING, pool.waiting), (POOL_MAX, pool.max)]
        {
            gauge!(name, vec![source_label(source)]).set(count as f64);
        }
    }
}

impl Default for Metrics {
    fn default() -> Self {
        Self::new()
    }
}

impl Listener for Metrics {
    fn begin(&self, status: &TxStatus) {
        gauge!(OPEN, vec![source_label(status.data_source())]).increment(1);
    }

    fn commit(&self, status: &TxStatus, elapsed: Duration) {
        ended(status, "committed", elapsed);
    }

    fn rollback(&self, status: &TxStatus, elapsed: Duration) {
        ended(status, "rolled_back", elapsed);
    }

    fn unknown(&self, status: &TxStatus, elapsed: Duration) {
        ended(status, "unknown", elapsed);
    }

    fn retry(&self, status: &TxStatus, cause: &Error) {
        counter!(RETRIES, transaction_labels(status, error_label(cause))).increment(1);
    }

    fn acquire(&self, source: &DataSource, waited: Duration, error: Option<&Error>) {
        histogram!(POOL_WAIT, vec![source_label(source)]).record(waited);
        match error {
            None => gauge!(POOL_IN_USE, vec![source_label(source)]).increment(1),
            Some(error) => {
                counter!(POOL_ERRORS, vec![source_label(source), error_label(error)]).increment(1);
            }
        }
        self.sample_pool(source);
    }

    fn release(&self, source: &DataSource) {
        gauge!(POOL_IN_USE, vec![source_label(source)]).decrement(1);
        self.sample_pool(source);
    }
}

fn ended(status: &TxStatus, outcome: &'static str, elapsed: Duration) {
    let labels = transaction_labels(status, Label::new("outcome", outcome));
    counter!(TRANSACTIONS, labels.clone()).increment(1);
    histogram!(DURATION, labels).record(elapsed);
    gauge!(OPEN, vec![source_label(status.data_source())]).decrement(1);
}

fn transaction_labels(status: &TxStatus, last: Label) -> Vec<Label> {
    let name = Label::new("name", status.name().unwrap_or("unnamed"));
    vec![source_label(status.data_source()), name, last]
}

fn source_label(source: &DataSource) -> Label {
    Label::new("source", source.name().to_owned())
}

fn error_label(error: &Error) -> Label {
    Label::new("error", format!("{:?}", error.kind()))
}
