//! A user's handler, and what can go wrong with it.

use std::any::Any;
use std::iter::successors;
use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use serde::de::DeserializeOwned;
use txscope_core::{BoxError, Error, HookResult};
use txscope_durable::internal::decode;

use crate::message::Message;

const MAX_ERROR: usize = 4096;

/// When a message's row is deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Removal {
    AfterHandler,
    InItsTransaction,
}

type Call = dyn Fn(Message<Vec<u8>>) -> BoxFuture<'static, Result<(), Fault>> + Send + Sync;

pub(super) struct Handler {
    pub(super) topic: Arc<str>,
    pub(super) removal: Removal,
    /// Runs no code of the user's until its future is polled.
    pub(super) call: Box<Call>,
}

impl Handler {
    pub(super) fn new<T, F>(
        topic: &str,
        removal: Removal,
        handler: impl Fn(Message<T>) -> F + Send + Sync + 'static,
    ) -> Self
    where
        T: DeserializeOwned + Send + 'static,
        F: Future<Output: HookResult> + Send + 'static,
    {
        let handler = Arc::new(handler);
        let call = move |Message { id, topic, attempt, payload }: Message<Vec<u8>>| {
            let handler = Arc::clone(&handler);
            let handle = async move {
                let payload = decode("the payload", &payload).map_err(Fault::undecodable)?;
                let result = handler(Message { id, topic, attempt, payload }).await.into_result();
                result.map_err(Fault::of)
            };
            handle.boxed()
        };
        Self { topic: topic.into(), removal, call: Box::new(call) }
    }
}

/// Why an attempt has failed.
pub(super) struct Fault {
    /// For the message's row.
    pub(super) error: String,
    /// For the log, so without what a database or a decoder may quote of the payload.
    pub(super) reason: String,
    /// Another attempt would do no better.
    pub(super) is_final: bool,
}

impl Fault {
    pub(super) fn new(reason: impl Into<String>) -> Self {
        let reason = cut(reason.into());
        Self { error: reason.clone(), reason, is_final: false }
    }

    fn of(error: BoxError) -> Self {
        match error.downcast::<Error>() {
            Ok(error) => Self::from(*error),
            Err(error) => Self { error: with_sources(&*error), ..Self::new(error.to_string()) },
        }
    }

    fn undecodable(error: Error) -> Self {
        Self { error: with_sources(&error), is_final: true, ..Self::new(error.to_string()) }
    }

    pub(super) fn panic(panic: &(dyn Any + Send)) -> Self {
        let words = panic.downcast_ref::<String>().map(String::as_str);
        let words = words.or(panic.downcast_ref().copied()).unwrap_or("no message");
        let error = cut(format!("the handler panicked: {words}"));
        Self { error, is_final: true, ..Self::new("the handler panicked") }
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        let reason = format!("{:?} {}", error.kind(), error.sqlstate().unwrap_or_default());
        Self { error: with_sources(&error), ..Self::new(reason.trim_end()) }
    }
}

fn with_sources(error: &dyn std::error::Error) -> String {
    let mut text = cut(error.to_string());
    for source in successors(error.source(), |it| it.source()).take(16) {
        let source = cut(source.to_string());
        if !text.contains(&source) {
            text = cut(format!("{text}: {source}"));
        }
    }
    text
}

fn cut(mut text: String) -> String {
    text.truncate(text.floor_char_boundary(MAX_ERROR));
    text
}
