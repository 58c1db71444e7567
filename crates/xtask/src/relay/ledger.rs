//! What the relay has seen, and which message a fault strikes.

use std::collections::{HashMap, HashSet};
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
    /// The first server message on a connection after its client sent this text. On MySQL, the OKs
    /// of earlier statements in the same request pass, so that the server has run this one.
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
    /// The connections that have sent the text of an `AnswerTo`, and the OKs that may yet pass.
    asked: HashMap<usize, usize>,
}

impl Ledger {
    pub(super) fn reset(&mut self) {
        *self = Self { delay: self.delay, ..Self::default() };
    }

    pub(super) fn inject(&mut self, trigger: Trigger, fault: Fault) {
        self.pending.push(Pending { trigger, fault, asked: HashMap::new() });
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
                (Trigger::Request(text), Direction::ToServer) => before(text, frame.body).is_some(),
                (Trigger::Request(_), Direction::ToClient) => false,
                (Trigger::AnswerTo(text), Direction::ToServer) => {
                    let ends = |earlier: &[u8]| earlier.iter().filter(|it| **it == b';').count();
                    pending.asked.extend(before(text, frame.body).map(|it| (connection, ends(it))));
                    false
                }
                (Trigger::AnswerTo(_), Direction::ToClient) => {
                    match pending.asked.get_mut(&connection) {
                        Some(earlier @ 1..) if frame.is_interim => {
                            *earlier -= 1;
                            false
                        }
                        asked => asked.is_some(),
                    }
                }
                (Trigger::CancelRequest, _) => tag == CANCEL_TAG,
            };
            struck = struck.or(strikes.then_some(index));
        }
        let fault = self.pending.remove(struck?).fault;
        self.any_fired = true;
        Some(fault)
    }
}

/// The part of `body` before `text`, if that is in it.
fn before<'a>(text: &str, body: &'a [u8]) -> Option<&'a [u8]> {
    let at = |start: &usize| body[*start..].starts_with(text.as_bytes());
    (0..=body.len()).find(at).map(|start| &body[..start])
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
        let frame = Frame {
            length: text.len(),
            tag: Some("Q".into()),
            body: text.as_bytes(),
            is_interim: false,
        };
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
    fn only_the_oks_of_earlier_statements_pass() {
        let mut ledger = Ledger::default();
        ledger.inject(Trigger::answer_to("COMMIT"), Fault::Cut);
        see(&mut ledger, 1, ToServer, "DO 1; COMMIT; DO 2");
        let ok = Frame { length: 0, tag: Some("OK".into()), body: &[], is_interim: true };
        assert_eq!([(); 2].map(|()| ledger.record(1, ToClient, &ok)), [None, Some(Fault::Cut)]);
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
