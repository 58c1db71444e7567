//! The messages in both directions, with no I/O.

use std::collections::VecDeque;

use bytes::{Buf, BufMut, BytesMut};
use txscope_dialect::Effect;
use txscope_dialect::postgres::{Context, Mark, Severity, Study, Syntax, questions, study};
use txscope_url::Pooler;

use super::answer::{Answer, Reader, Rest};
use super::messages::{self, ServerError, put, put_command, text, whole_message};
use super::pooled::{PooledStatements, Rewritten};
use super::repeats::Repeats;

const BEGIN_PORTAL: &[u8] = b"txscope_begin";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Status {
    #[default]
    Idle,
    Open,
    Aborted,
}

/// How closely the traffic is watched for the end of the transaction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Watch {
    /// The driver itself is speaking.
    #[default]
    Off,
    /// The borrower has no transaction.
    Autocommit,
    /// The driver has already read the SQL that goes out.
    Replies,
    /// The user has the client.
    Everything,
}

/// How someone other than the driver tried to end the transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Ended {
    /// The SQL was not sent.
    Refused,
    RolledBack,
    /// It committed, or statements ran after its end.
    Escaped,
}

/// A question of the driver's, to go in one write with the next request that runs something.
pub(crate) enum FollowUp {
    Query(String),
    /// As a named statement, which is closed under the same Sync.
    ByName(&'static str),
}

/// How far BEGIN has got.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Begin {
    /// It has worked, or no statement depends on it.
    #[default]
    Settled,
    Deferred,
    /// It may yet fail, or has.
    Unconfirmed,
}

#[derive(Default)]
pub(crate) struct Protocol {
    pub(crate) status: Status,
    pub(crate) syntax: Syntax,
    pub(crate) watch: Watch,
    /// Once set, nothing more is sent.
    pub(crate) ended: Option<Ended>,
    /// Whether the server has said COMMIT since the driver last cleared this.
    pub(crate) committed: bool,
    /// Whether the server has confirmed a deferred command since the driver last cleared this.
    pub(crate) confirmed: bool,
    /// Whether a deferred command has failed, which no savepoint makes good.
    pub(crate) deferred_failed: bool,
    /// Whether the client has sent an Execute since the driver last cleared this.
    pub(crate) has_executed: bool,
    /// Whether the server has reported a change of context since the driver last cleared this.
    pub(crate) has_shifted: bool,
    /// The first error since the driver last cleared this, even one that nobody read.
    pub(crate) error: Option<ServerError>,
    /// The error with which the server hung up.
    pub(crate) farewell: Option<ServerError>,
    /// While the user has the client, and until that use is known: what their SQL has said.
    pub(crate) lent: Option<Study>,
    /// While the after-connect hooks have the client: their SQL and its parameters.
    pub(crate) overheard: Option<Vec<u8>>,
    /// Further runs of the next statement that is bound, and how many rows the last such changed.
    pub(crate) repeats: Option<Repeats>,
    pub(crate) repeated_rows: u64,
    pub(crate) follow_up: Option<FollowUp>,
    /// The values that it gave, or its error.
    pub(crate) answer: Option<Result<Vec<String>, ServerError>>,
    /// A cancel request has been made. It names the connection, so that is not used again.
    pub(crate) is_interrupted: bool,
    /// The process that a cancel request names, and whether that is the server's own.
    pub(crate) cancel_pid: Option<i32>,
    pub(crate) is_direct: bool,
    deferred: Vec<String>,
    begin: Begin,
    wants_flush: bool,
    requests: VecDeque<Awaited>,
    position: Position,
    flow: Flow,
    /// A COPY's CommandComplete. The client takes it for success, but the commit is yet to come.
    withheld: Vec<u8>,
    /// The statement that the user last bound, until they close it. A row stream keeps it open.
    bound: Option<Vec<u8>>,
    pooled: Option<PooledStatements>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Position {
    /// The first message has no tag.
    #[default]
    Startup,
    BetweenRequests,
    InRequest,
    AfterExecute,
    InCopy,
    /// Behind a pooler, COPY FROM STDIN goes without its first Sync. The server may or may not
    /// answer that one, and a pooler that miscounts gives the surplus to another client.
    InPooledCopy(PooledCopy),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum PooledCopy {
    Starting,
    Started,
    /// Nothing more is sent until it is answered, since the pooler loses count of that too.
    Ending,
}

/// What the answer under way has given the client a stream of.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Flow {
    #[default]
    None,
    Rows,
    Copy,
}

/// What awaits a ReadyForQuery.
enum Awaited {
    Client(Answer),
    /// A Close of our own, after COPY's data. The server answers both Syncs of a COPY that fails
    /// early, but only one of any other, and the client expects one.
    Fence {
        is_reached: bool,
    },
    FollowUp(Result<Vec<String>, ServerError>),
}

impl Protocol {
    pub(crate) fn new(pooler: Pooler) -> Self {
        Self { pooled: (pooler == Pooler::Transaction).then(<_>::default), ..Self::default() }
    }

    /// Whether each transaction may get another of the server's sessions.
    pub(crate) fn is_pooled(&self) -> bool {
        self.pooled.is_some()
    }

    /// The pooler is known to keep named statements for each of its clients.
    pub(crate) fn keep_statements(&mut self) {
        self.pooled.iter_mut().for_each(|pooled| pooled.are_kept = true);
    }

    /// Has BEGIN go ahead of the next statement that uses the extended protocol.
    pub(crate) fn defer_begin(&mut self, command: String) {
        self.deferred.push(command);
        self.begin = Begin::Deferred;
    }

    /// Likewise, but the server confirms it at once and not with the statement's answer, so that the
    /// statement can be [interrupted](Self::interrupt).
    pub(crate) fn defer_savepoint(&mut self, command: String) {
        self.deferred.push(command);
        self.wants_flush = !self.is_pooled();
    }

    pub(crate) fn has_deferred(&self) -> bool {
        !self.deferred.is_empty()
    }

    /// The commands that have not gone yet. A simple query cannot carry them.
    pub(crate) fn take_deferred(&mut self) -> Vec<String> {
        (self.wants_flush, self.begin) = (false, Begin::Settled);
        std::mem::take(&mut self.deferred)
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.requests.is_empty()
    }

    /// Whether the user may hold a stream of the answer that is under way.
    pub(crate) fn is_streaming(&self) -> bool {
        self.flow == Flow::Copy || self.flow == Flow::Rows && self.bound.is_some()
    }

    /// Returns whether a cancel request is due: a user's statement runs, and no command of the
    /// driver's is still ahead of it. No savepoint could make good a SAVEPOINT that was cancelled.
    pub(crate) fn interrupt(&mut self) -> bool {
        let is_users = |it: &Awaited| match it {
            Awaited::Client(answer) => !answer.has_commands(),
            Awaited::FollowUp(_) => true,
            Awaited::Fence { .. } => false,
        };
        let is_due = matches!(self.requests.front(), Some(Awaited::Client(_)))
            && match self.watch {
                Watch::Autocommit => true,
                Watch::Replies => self.requests.iter().all(is_users),
                Watch::Off | Watch::Everything => false,
            };
        self.is_interrupted |= is_due;
        is_due
    }

    /// Moves the client's whole messages from `input` to `output`, but for those that must wait for
    /// an answer.
    pub(crate) fn send(&mut self, input: &mut BytesMut, output: &mut BytesMut) {
        while self.position != Position::InPooledCopy(PooledCopy::Ending) {
            let tag_length = usize::from(self.position != Position::Startup);
            let Some(length) = whole_message(input, tag_length) else { return };
            let message = input.split_to(length);
            match (self.position, &*message) {
                _ if self.ended.is_some() => {}
                (Position::Startup, _) => {
                    self.position = Position::BetweenRequests;
                    output.put_slice(&message);
                }
                (_, [tag, _, _, _, _, body @ ..]) => self.inspect(*tag, body, output),
                _ => output.put_slice(&message),
            }
        }
    }

    /// Reads what the user sends, and passes on what may be sent.
    fn inspect(&mut self, tag: u8, body: &[u8], output: &mut BytesMut) {
        if let (Some(overheard), b'Q' | b'P' | b'B') = (&mut self.overheard, tag) {
            overheard.extend_from_slice(body);
        }
        let (name, rest) = match (tag, body) {
            _ if self.lent.is_none() && self.watch != Watch::Everything => (None, body),
            (b'Q', _) => (Some(&[][..]), body),
            (b'P', _) => (body.get(..=text(body).0.len()), text(body).1),
            (b'B', _) => {
                self.bound = Some(text(text(body).1).0.to_vec());
                (None, body)
            }
            (b'C', [b'S', name @ ..]) => {
                self.bound.take_if(|bound| bound == text(name).0);
                (None, body)
            }
            _ => (None, body),
        };
        let Some(name) = name else { return self.send_message(tag, body, output) };
        let (sql, types) = text(rest);
        let study = study(sql, self.syntax);
        self.lent = self.lent.map(|earlier| earlier.or(study));
        if self.watch == Watch::Everything && study.reading.effect == Effect::Controls {
            self.ended = Some(Ended::Refused);
        } else if study.has(Mark::Listens) {
            let body = [name, messages::listen_refusal().as_bytes(), b"\0", types].concat();
            self.send_message(tag, &body, output);
        } else {
            self.send_message(tag, body, output);
        }
    }

    fn send_message(&mut self, tag: u8, body: &[u8], output: &mut BytesMut) {
        use {PooledCopy::*, Position::*};
        match (self.position, tag) {
            // A password or a farewell, which has no ReadyForQuery of its own.
            (BetweenRequests, b'p' | b'X') => return put(output, tag, &[body]),
            // COPY's data and second Sync belong to the request that began it.
            (BetweenRequests | InPooledCopy(Started), b'd' | b'c' | b'f') => {}
            (BetweenRequests, _) => self.begin_request(tag, output),
            (InPooledCopy(Starting), b'S') => {
                self.position = InPooledCopy(Started);
                return put(output, b'H', &[]);
            }
            (InPooledCopy(Started), b'S') => {}
            // It was sent by a call that has no data to give.
            (InPooledCopy(Started), _) => {
                put(output, b'S', &[]);
                self.begin_request(tag, output);
                self.position = InRequest;
            }
            _ => {}
        }
        if let Some(repeats) = self.repeats.take_if(|it| tag == b'S' && it.statement.is_some()) {
            repeats.put(output);
        }
        self.pass_on(tag, body, output);
        self.has_executed |= tag == b'E';
        self.position = match (self.position, tag) {
            (InPooledCopy(_), b'S') => InPooledCopy(Ending),
            (_, b'S' | b'Q') => self.end_request(tag, output),
            (InPooledCopy(_), _) => self.position,
            (_, b'd' | b'c' | b'f') => InCopy,
            (_, b'E') => AfterExecute,
            _ => InRequest,
        };
    }

    /// Sends a message, or what must take its place behind a pooler, and notes what will answer it.
    fn pass_on(&mut self, tag: u8, body: &[u8], output: &mut BytesMut) {
        let terms = (self.syntax, self.lent.is_none() && self.watch != Watch::Off);
        let rewritten = self.pooled.as_mut().and_then(|it| it.send((tag, body), terms, output));
        rewritten.is_none().then(|| put(output, tag, &[body]));
        let Some(Awaited::Client(answer)) = self.requests.back_mut() else { return };
        let (name, columns) = match &rewritten {
            Some(Rewritten::Describe(name)) => {
                return answer.rest = Rest::Description(name.clone());
            }
            Some(Rewritten::Bind(binding)) => {
                answer.parses = binding.parses;
                if binding.copies_in {
                    self.position = Position::InPooledCopy(PooledCopy::Starting);
                }
                (&*binding.statement, binding.columns)
            }
            None if tag == b'B' => (text(text(body).1).0, None),
            _ => return,
        };
        if let Some(repeats) = &mut self.repeats {
            repeats.statement = Some(name.to_vec());
            answer.rest = Rest::Repeated { has_begun: false, rows: 0 };
        } else if let Some(columns) = columns {
            put(output, b'D', &[b"P", text(body).0, b"\0"]);
            answer.rest = Rest::Compared(columns);
        }
    }

    fn begin_request(&mut self, tag: u8, output: &mut BytesMut) {
        let mut answer = Answer::default();
        if matches!(tag, b'P' | b'B') {
            answer = Answer::behind(self.deferred.len());
            answer.is_guarded = self.begin == Begin::Unconfirmed;
            if answer.is_guarded {
                put(output, b'D', &[b"P", BEGIN_PORTAL, b"\0"]);
            }
            for command in self.deferred.drain(..) {
                let is_begin = self.begin == Begin::Deferred;
                put_command(output, &command, b"", if is_begin { BEGIN_PORTAL } else { b"" });
                self.begin = if is_begin { Begin::Unconfirmed } else { self.begin };
            }
            if std::mem::take(&mut self.wants_flush) {
                put(output, b'H', &[]);
            }
        }
        self.requests.push_back(Awaited::Client(answer));
    }

    fn end_request(&mut self, tag: u8, output: &mut BytesMut) -> Position {
        if self.position == Position::InCopy {
            self.requests.push_back(Awaited::Fence { is_reached: false });
            put(output, b'C', &[b"Ptxscope\0"]);
            put(output, b'S', &[]);
        } else if (tag == b'Q' || self.position == Position::AfterExecute)
            && let Some(follow_up) = self.follow_up.take()
        {
            self.requests.push_back(Awaited::FollowUp(Ok(Vec::new())));
            match follow_up {
                FollowUp::Query(sql) => put(output, b'Q', &[sql.as_bytes(), b"\0"]),
                FollowUp::ByName(sql) => {
                    put_command(output, sql, b"txscope", b"");
                    put(output, b'C', &[b"Stxscope\0"]);
                    put(output, b'S', &[]);
                }
            }
        }
        Position::BetweenRequests
    }

    /// Moves the server's whole messages from `input` to `output`, but for the replies that are ours.
    pub(crate) fn receive(&mut self, input: &mut BytesMut, output: &mut BytesMut) {
        while let Some(length) = whole_message(input, 1) {
            let (message, _) = input.split_at(length);
            let is_for_client = matches!(self.requests.front(), Some(Awaited::Client(_)));
            match message {
                [b'N', _, _, _, _, body @ ..]
                    if is_for_client && messages::is_unreplicated(body) =>
                {
                    self.withheld.clear();
                    messages::put_unreplicated(output);
                }
                [b'C', _, _, _, _, body @ ..] if is_for_client && self.flow == Flow::Copy => {
                    self.note_command(text(body).0);
                    self.withheld.extend_from_slice(message);
                }
                [tag, _, _, _, _, body @ ..] if self.receive_message(*tag, body, output) => {}
                [b'Z', ..] => {
                    output.put_slice(&std::mem::take(&mut self.withheld));
                    output.put_slice(message);
                }
                _ => output.put_slice(message),
            }
            input.advance(length);
        }
    }

    /// Returns whether the message is ours.
    fn receive_message(&mut self, tag: u8, body: &[u8], output: &mut BytesMut) -> bool {
        if let Some(Awaited::Client(answer)) = self.requests.front_mut() {
            if let (Rest::Description(name), Some(pooled)) = (&answer.rest, &mut self.pooled) {
                pooled.learn(name, tag, body);
            }
            let reader = answer.read(tag, body, output);
            match reader {
                Reader::Client => {}
                Reader::Command => (self.confirmed, self.begin) = (true, Begin::Settled),
                Reader::Nobody if tag == b'C' => self.note_command(text(body).0),
                Reader::Nobody => {}
            }
            if reader != Reader::Client {
                return true;
            }
        }
        match (tag, self.requests.front_mut()) {
            (b'1' | b'2' | b'3' | b'T' | b'D' | b'C', Some(Awaited::FollowUp(answer))) => {
                if let (b'D', Ok(values)) = (tag, answer) {
                    values.extend(messages::values(body));
                }
                return true;
            }
            (b'3', Some(Awaited::Fence { is_reached })) => {
                *is_reached = true;
                return true;
            }
            (b'Z', Some(Awaited::Fence { is_reached: false })) => return true,
            (b'Z', _) => return self.note_ready(body),
            (b'E', _) => return self.note_error(ServerError::new(body)),
            (b'C', _) => self.note_command(text(body).0),
            (b'S', _) => self.note_setting(text(body).0, text(text(body).1).0),
            (b'K', _) => self.cancel_pid = body.first_chunk().copied().map(i32::from_be_bytes),
            (b'2', _) => self.flow = Flow::Rows,
            (b'G' | b'H', _) => self.flow = Flow::Copy,
            _ => {}
        }
        false
    }

    fn note_ready(&mut self, status: &[u8]) -> bool {
        self.flow = Flow::None;
        self.status = match status {
            b"I" => Status::Idle,
            b"T" => Status::Open,
            _ => Status::Aborted,
        };
        if self.position == Position::InPooledCopy(PooledCopy::Ending) && self.requests.len() <= 1 {
            self.position = Position::BetweenRequests;
        }
        match self.requests.pop_front() {
            Some(Awaited::Client(Answer { rest: Rest::Repeated { rows, .. }, .. })) => {
                self.repeated_rows = rows;
                return false;
            }
            None | Some(Awaited::Client(_)) => return false,
            Some(Awaited::Fence { .. }) => {}
            Some(Awaited::FollowUp(answer)) => self.answer = Some(answer),
        }
        true
    }

    fn note_error(&mut self, error: ServerError) -> bool {
        (self.flow, self.withheld) = Default::default();
        if error.severity == Severity::Fatal {
            self.farewell = Some(error.clone());
        }
        match self.requests.front_mut() {
            Some(Awaited::FollowUp(answer)) => {
                *answer = Err(error);
                return true;
            }
            // The server skips the rest.
            Some(Awaited::Client(answer)) => {
                self.deferred_failed |= std::mem::take(answer).has_commands();
            }
            _ => {}
        }
        self.error.get_or_insert(error);
        false
    }

    fn note_setting(&mut self, name: &[u8], value: &[u8]) {
        self.has_shifted |= Context::includes(name);
        if name == b"standard_conforming_strings" {
            self.syntax = questions::syntax(value);
        }
    }

    fn note_command(&mut self, command: &[u8]) {
        self.committed |= command == b"COMMIT";
        let ended = match command {
            _ if self.watch < Watch::Replies => None,
            b"COMMIT" | b"PREPARE TRANSACTION" => Some(Ended::Escaped),
            _ if self.ended == Some(Ended::RolledBack) => Some(Ended::Escaped),
            b"ROLLBACK" => Some(Ended::RolledBack),
            _ => None,
        };
        self.ended = self.ended.max(ended);
    }
}
