//! A worker's logs and metrics.

use txscope_core::driver::Failure;

use crate::message::Backlog;
use crate::table::Setback;

pub(super) fn trouble(source: &str, task: &str, failure: &Failure) {
    tracing::warn!(target: "txscope", source, error = %failure.error(), "a worker could not {task}");
}

pub(super) fn overtaken(source: &str, count: usize) {
    if count > 0 {
        tracing::warn!(target: "txscope", source, count, "messages were no longer this worker's");
    }
}

pub(super) fn left_behind(source: &str, count: usize) {
    tracing::warn!(target: "txscope", source, count, "a worker has stopped with messages in hand");
}

pub(super) fn setback(source: &str, topic: &str, reason: &str, setback: &Setback) {
    let Setback { id, attempts, pause, .. } = setback;
    match pause {
        Some(pause) => {
            tracing::warn!(target: "txscope", source, topic, %id, attempts, reason, ?pause, "a message will be tried again");
        }
        None => {
            tracing::error!(target: "txscope", source, topic, %id, attempts, reason, "a message is dead")
        }
    }
}

#[cfg_attr(not(feature = "metrics"), expect(unused_variables))]
pub(super) fn count_attempt(source: &str, topic: &str, is_delivered: bool) {
    #[cfg(feature = "metrics")]
    {
        let outcome = if is_delivered { "delivered" } else { "failed" };
        let (source, topic) = (source.to_owned(), topic.to_owned());
        metrics::counter!("txscope_outbox_attempts_total", "source" => source, "topic" => topic, "outcome" => outcome).increment(1);
    }
}

/// Both lists are in the order of their topics.
pub(super) fn backlog(source: &str, earlier: &[Backlog], now: &[Backlog]) {
    let is_empty = |it: &&Backlog| now.binary_search_by_key(&&it.topic, |it| &it.topic).is_err();
    let emptied = earlier
        .iter()
        .filter(is_empty)
        .map(|it| Backlog { topic: it.topic.clone(), ..<_>::default() });
    for Backlog { topic, waiting, age, scheduled, dead } in now.iter().cloned().chain(emptied) {
        if waiting + dead > 0 {
            tracing::info!(target: "txscope", source, topic, waiting, ?age, scheduled, dead, "the outbox has a backlog");
        }
        #[cfg(feature = "metrics")]
        for (name, value) in [
            ("txscope_outbox_waiting", waiting as f64),
            ("txscope_outbox_age_seconds", age.as_secs_f64()),
            ("txscope_outbox_scheduled", scheduled as f64),
            ("txscope_outbox_dead", dead as f64),
        ] {
            metrics::gauge!(name, "source" => source.to_owned(), "topic" => topic.clone())
                .set(value);
        }
    }
}
