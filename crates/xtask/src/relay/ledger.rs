//! What the relay has seen, and which message a fault strikes.

use std::collections::HashSet;
use std::fmt;
use std::time::Duration;

use super::framing::{CANCEL_TAG, Frame};

// These keep a long benchmark's memory flat.
const TRANSCRIPT_MESSAGES: usize = 100_000;
const TEXT_BYTES: usize = 2048;

/// Which way a message travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the client.
    ToServer,
    /// From the server.
    ToClient,
}

/// The message at which a [`Fault`] happens. Text is matched exactly, case included.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Trigger {
    /// The n-th message since the reset, in either direction, counting from 1.
    Nth(usize),
    /// The next client message that contains this text.
    Request(String),
    /// The first server message on a connection after its client sent this text.
    AnswerTo(String),
    /// The next request to cancel a Postgres statement.
    CancelRequest,
}

impl Trigger {
    /// Shorthand for [`Trigger::Request`].
    pub fn request(text: &str) -> Self {
        Self::Request(text.to_owned())
    }

    /// Shorthand for [`Trigger::AnswerTo`].
    pub fn answer_to(text: &str) -> Self {
        Self::AnswerTo(text.to_owned())
    }
}

/// What happens to the message that a [`Trigger`] picks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// Everything before it is delivered, it is not, and both sides are closed.
    Cut,
    /// It, and all that follows in its direction, waits for [`resume`](super::Relay::resume).
    Stall,
    /// It arrives this much later, and what follows does not overtake it.
    Delay(Duration),
}

/// One entry of a transcript.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// Which way it travelled.
    pub direction: Direction,
    /// Its connection, numbered from 1 in the order that the relay accepted them.
    pub connection: usize,
    /// Its kind: a Postgres type byte such as `Q`, or a name such as `CancelRequest`, `COM_QUERY`
    /// or `OK`.
    pub tag: String,
    /// The printable ASCII in its first 2 KiB, with a space for each gap. Empty for credentials.
    pub text: String,
}

impl fmt::Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let arrow = match self.direction {
            Direction::ToServer => "->",
            Direction::ToClient => "<-",
        };
        write!(f, "#{} {arrow} {} {}", self.connection, self.tag, self.text)
    }
}

#[derive(Default)]
pub(super) struct Ledger {
    pub(super) delay: Duration,
    pub(super) messages: usize,
    pub(super) round_trips: usize,
    pub(super) transcript: Vec<Message>,
    /// The connections on which the client spoke last.
    unanswered: HashSet<usize>,
    pending: Vec<Pending>,
    any_fired: bool,
}

struct Pending {
    trigger: Trigger,
    fault: Fault,
    /// The connections that have sent the text of an `AnswerTo`.
    asked: HashSet<usize>,
}

impl Ledger {
    pub(super) fn reset(&mut self) {
        *self = Self { delay: self.delay, ..Self::default() };
    }

    pub(super) fn inject(&mut self, trigger: Trigger, fault: Fault) {
        self.pending.push(Pending { trigger, fault, asked: HashSet::new() });
    }

    pub(super) fn fired(&self) -> bool {
        self.any_fired && self.pending.is_empty()
    }

    /// Counts `frame`, and returns the fault that it triggers.
    pub(super) fn record(
        &mut self,
        connection: usize,
        direction: Direction,
        frame: &Frame<'_>,
    ) -> Option<Fault> {
        match direction {
            Direction::ToServer => _ = self.unanswered.insert(connection),
            Direction::ToClient => {
                self.round_trips += usize::from(self.unanswered.remove(&connection));
            }
        }
        let tag = frame.tag.as_ref()?;
        self.messages += 1;
        if self.transcript.len() < TRANSCRIPT_MESSAGES {
            let (tag, text) = (tag.to_string(), printable(frame.body));
            self.transcript.push(Message { direction, connection, tag, text });
        }

        let mut struck = None;
        for (index, pending) in self.pending.iter_mut().enumerate() {
            let strikes = match (&pending.trigger, direction) {
                (Trigger::Nth(n), _) => *n == self.messages,
                (Trigger::Request(text), Direction::ToServer) => contains(frame.body, text),
                (Trigger::Request(_), Direction::ToClient) => false,
                (Trigger::AnswerTo(text), Direction::ToServer) => {
                    pending.asked.extend(contains(frame.body, text).then_some(connection));
                    false
                }
                (Trigger::AnswerTo(_), Direction::ToClient) => pending.asked.contains(&connection),
                (Trigger::CancelRequest, _) => tag == CANCEL_TAG,
            };
            struck = struck.or(strikes.then_some(index));
        }
        let fault = self.pending.remove(struck?).fault;
        self.any_fired = true;
        Some(fault)
    }
}

fn contains(body: &[u8], text: &str) -> bool {
    text.is_empty() || body.windows(text.len()).any(|window| window == text.as_bytes())
}

fn printable(body: &[u8]) -> String {
    let start = body.get(..TEXT_BYTES).unwrap_or(body);
    let words = start.split(|byte| !byte.is_ascii_graphic()).filter(|word| !word.is_empty());
    words.map(String::from_utf8_lossy).collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::Direction::{ToClient, ToServer};
    use super::*;

    fn see(ledger: &mut Ledger, connection: usize, way: Direction, text: &str) -> Option<Fault> {
        let frame = Frame { length: text.len(), tag: Some("Q".into()), body: text.as_bytes() };
        ledger.record(connection, way, &frame)
    }

    #[test]
    fn a_pipelined_flight_is_one_round_trip_and_an_unanswered_one_is_none() {
        let mut ledger = Ledger::default();
        for (connection, way) in [
            (1, ToClient),
            (1, ToServer),
            (2, ToServer),
            (1, ToServer),
            (1, ToClient),
            (1, ToClient),
        ] {
            see(&mut ledger, connection, way, "");
        }
        assert_eq!((ledger.messages, ledger.round_trips), (6, 1));
    }

    #[test]
    fn an_answer_is_struck_once_and_only_on_the_connection_that_asked() {
        let mut ledger = Ledger::default();
        ledger.inject(Trigger::answer_to("COMMIT"), Fault::Cut);
        assert_eq!(see(&mut ledger, 1, ToServer, "COMMIT"), None);
        assert_eq!(see(&mut ledger, 2, ToClient, "COMMIT"), None);
        assert!(!ledger.fired());
        assert_eq!(see(&mut ledger, 1, ToClient, ""), Some(Fault::Cut));
        assert!(ledger.fired());
        assert_eq!(see(&mut ledger, 1, ToClient, ""), None);
    }

    #[test]
    fn a_reset_forgets_pending_faults() {
        let mut ledger = Ledger::default();
        ledger.inject(Trigger::Nth(1), Fault::Cut);
        ledger.reset();
        assert_eq!(see(&mut ledger, 1, ToServer, ""), None);
        assert!(!ledger.fired());
    }
}
