//! A message, as handlers and operators see it.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use txscope_core::{Error, ErrorKind};
use uuid::Uuid;

const MAX_TOPIC: usize = 255;

/// Names one message in every delivery, so that a receiver can drop a repeat.
///
/// It is a version 7 UUID, which prints as 32 hex digits and parses from them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MessageId(Uuid);

impl MessageId {
    pub(crate) fn new() -> Self {
        Self(Uuid::now_v7())
    }
}

impl FromStr for MessageId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let invalid = |_| Error::new(ErrorKind::Invalid, "a message's id must be 32 hex digits");
        Uuid::try_parse(text.trim()).map(Self).map_err(invalid)
    }
}

impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.simple().fmt(f)
    }
}

impl fmt::Debug for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "MessageId({self})")
    }
}

/// What a handler is given.
///
/// ```
/// async fn greet(message: txscope_outbox::Message<String>) {
///     println!("{}: hello, {}", message.id(), message.payload());
/// }
/// ```
#[derive(Clone, Debug)]
pub struct Message<T> {
    pub(crate) id: MessageId,
    pub(crate) topic: Arc<str>,
    pub(crate) attempt: u32,
    pub(crate) payload: T,
}

impl<T> Message<T> {
    /// What [`send`](crate::Outbox::send) returned.
    pub fn id(&self) -> MessageId {
        self.id
    }

    /// What it was sent to.
    pub fn topic(&self) -> &str {
        &self.topic
    }

    /// Which attempt this is, from 1. Even the first may be a repeat, as after a requeue.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }

    /// What was sent.
    pub fn payload(&self) -> &T {
        &self.payload
    }

    /// Likewise, by value.
    pub fn into_payload(self) -> T {
        self.payload
    }
}

/// A message that no worker will try again, unless it is [requeued](crate::Outbox::requeue).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeadMessage {
    /// Its id.
    pub id: MessageId,
    /// What it was sent to.
    pub topic: String,
    /// What was sent, as JSON.
    pub payload: String,
    /// How often it was tried.
    pub attempts: u32,
    /// Why the last attempt failed, in at most 4 KiB.
    pub error: String,
}

/// The messages of one topic, at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backlog {
    /// The topic.
    pub topic: String,
    /// How many wait for a worker.
    pub waiting: u64,
    /// How long the first of those has waited.
    pub age: Duration,
    /// How many are being handled, or wait for their delay or their next attempt.
    pub scheduled: u64,
    /// How many are dead.
    pub dead: u64,
}

pub(crate) fn check_topic(topic: &str) -> Result<(), String> {
    match topic.len() {
        1..=MAX_TOPIC if !topic.contains(char::is_control) => Ok(()),
        1..=MAX_TOPIC => Err(format!("the topic {topic:?} has a control character")),
        length => Err(format!("a topic has {length} bytes, and must have from 1 to {MAX_TOPIC}")),
    }
}
