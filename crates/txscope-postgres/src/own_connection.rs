//! A connection that the driver opened itself, and so can see the wire of.

use std::sync::Arc;
use std::time::Duration;

use hashlink::LruCache;
use tokio_postgres::{Client, Statement};
use txscope_core::driver::{Cancel, Damage, Failure, Mode, Runtime};
use txscope_core::{Error, ErrorKind};
use txscope_dialect::postgres::{
    self, Restoration, SessionState, Study, Survey, questions, sqlstate,
};
use txscope_dialect::{Writes, connection_lost, left_open, transaction_ended};
use txscope_pool::Limits;
use txscope_pool::background::Background;

use crate::ask::{self, ask_all};
use crate::errors::classify;
use crate::wire::{Ended, FollowUp, Status, Watch, Wire};

/// How often a wait for native statements looks for a row stream that blocks them.
const STREAM_CHECK: Duration = Duration::from_millis(10);
/// How often a connection that is left to a stream looks whether that is over.
const STREAM_WATCH: Duration = Duration::from_millis(100);
const CANCEL_LIMIT: Duration = Duration::from_secs(5);

const POOLER_REMEDY: &str = "a pooler has given this client another of the server's sessions; \
    behind PgBouncer in transaction mode, add `pgbouncer=true` to the connection string";

/// One of the driver's own connections.
pub struct OwnConnection {
    /// First, so that it sees the wire before the client's own farewell.
    _hang_up: HangUp,
    /// Shared with the statements that are in flight.
    pub(crate) client: Arc<Client>,
    pub(crate) wire: Wire,
    pub(crate) state: SessionState,
    pub(crate) statements: LruCache<String, (Statement, Study)>,
    pub(crate) canceller: Arc<dyn Cancel>,
    /// What it means if the server refuses a write on the native client.
    writes: Writes,
    /// A stream of the user's has outlived their loan.
    pub(crate) has_stream: bool,
    background: Background,
}

impl OwnConnection {
    pub(crate) fn new(
        (client, wire): (Client, Wire),
        canceller: Arc<dyn Cancel>,
        limits: &Limits,
    ) -> Self {
        wire.protocol().overheard = limits.sessions.resets().then(Vec::new);
        Self {
            _hang_up: HangUp(wire.clone()),
            client: Arc::new(client),
            wire,
            state: SessionState::new(None),
            statements: LruCache::new(limits.statement_cache),
            canceller,
            writes: Writes::Refused,
            has_stream: false,
            background: limits.background,
        }
    }

    /// Whether a prepared statement outlives its transaction. A pooler is asked.
    pub(crate) async fn can_keep_statements(&self) -> bool {
        if !self.wire.protocol().is_pooled() {
            return true;
        }
        self.wire.protocol().follow_up = Some(FollowUp::ByName(questions::KEEPS_STATEMENTS));
        let _ = self.client.batch_execute("").await;
        self.wire.settled().await;
        let mut protocol = self.wire.protocol();
        let keeps = protocol.answer.take().is_some_and(|it| it.is_ok_and(|it| it == ["t"]));
        keeps.then(|| protocol.keep_statements()).is_some()
    }

    /// Takes the session as the after-connect hooks have left it for the one to keep.
    pub(crate) async fn settle(&mut self) -> Result<(), Failure> {
        let (client, sent) = (&self.client, self.wire.protocol().overheard.take());
        ask::context(client, &mut self.state, Study::default()).await?;
        self.wire.protocol().has_shifted = false;
        let Some(sent) = sent else { return Ok(()) };
        let restoration = if self.wire.protocol().is_pooled() {
            Restoration::pooled(&ask_all(client, Restoration::POOLED_QUESTION).await?)
        } else {
            let catalog = match sent.is_empty() {
                true => Vec::new(),
                false => ask_all(client, &Survey::catalog_question()).await?,
            };
            Restoration::new(&ask_all(client, &Restoration::question(&sent, &catalog)).await?)
        };
        let answer = ask_all(client, restoration.sql()).await?;
        self.state.keep_to(restoration.expecting(answer));
        Ok(())
    }

    pub(crate) fn is_clean(&self) -> bool {
        self.state.is_reusable() && is_at_rest(&self.wire)
    }

    /// Gives up everything but the client, which keeps the connection open.
    pub(crate) async fn into_client(self) -> Result<Client, Failure> {
        self.wire.settled().await;
        Arc::into_inner(self.client).ok_or_else(busy)
    }

    /// The user has had the client, and what they did is not yet known.
    pub(crate) fn is_lent(&self) -> bool {
        self.wire.protocol().lent.is_some()
    }

    pub(crate) fn start_loan(&mut self, writes: Writes) {
        (self.writes, self.wire.protocol().watch) = (writes, Watch::Autocommit);
    }

    pub(crate) fn begin(&self, sql: String) {
        let mut protocol = self.wire.protocol();
        (protocol.confirmed, protocol.deferred_failed, protocol.has_executed) = Default::default();
        protocol.watch = Watch::Replies;
        protocol.defer_begin(sql);
    }

    /// Runs `call` with `sql` behind its request, and returns what each gave.
    pub(crate) async fn followed<T>(
        &self,
        call: impl Future<Output = T>,
        sql: &str,
    ) -> (T, Result<Vec<String>, Failure>) {
        self.wire.protocol().follow_up = Some(FollowUp::Query(sql.to_owned()));
        let output = call.await;
        let is_unsent = self.wire.protocol().follow_up.take().is_some();
        if is_unsent {
            return (output, ask_all(&self.client, sql).await);
        }
        self.wire.settled().await;
        let answer = match self.wire.protocol().answer.take() {
            Some(answer) => answer.map_err(|error| error.failure(Writes::Refused)),
            None => Err(connection_lost("it broke just after a statement")),
        };
        (output, answer)
    }

    /// Sends the deferred commands, and then `last`, as one simple query.
    pub(crate) async fn command(&self, last: Option<&str>, then: Watch) -> Result<(), Failure> {
        let sql = {
            let mut protocol = self.wire.protocol();
            let deferred = protocol.take_deferred();
            let sql = deferred.iter().map(String::as_str).chain(last).collect::<Vec<_>>().join(";");
            protocol.watch = if sql.is_empty() { then } else { Watch::Off };
            sql
        };
        if sql.is_empty() {
            return Ok(());
        }
        let sent = self.client.batch_execute(&sql).await;
        if sent.is_err() {
            self.wire.settled().await;
        }
        let mut protocol = self.wire.protocol();
        protocol.watch = then;
        protocol.confirmed |= sent.is_ok();
        sent.map_err(|error| classify(error, Writes::Refused))
    }

    /// Sends the deferred commands now, for a statement that cannot carry them.
    pub(crate) async fn flush(&self, then: Watch) -> Result<(), Failure> {
        let flushed = self.command(None, then).await;
        flushed.map_err(|failure| self.stale_if_unstarted(failure).at_least(Damage::Transaction))
    }

    /// A transaction may move to another connection only if no statement of it can have started.
    /// Silence does not show that. A farewell that comes before any answer to BEGIN does, if it is
    /// the server's own and not a pooler's.
    fn stale_if_unstarted(&self, failure: Failure) -> Failure {
        let protocol = self.wire.protocol();
        let was_unread =
            protocol.farewell.as_ref().is_some_and(|it| it.sqlstate.starts_with("57P"));
        let is_unstarted = !protocol.confirmed && (!protocol.has_executed || was_unread);
        match failure.damage() {
            Damage::Connection if is_unstarted => Failure::new(failure.into(), Damage::Stale),
            _ => failure,
        }
    }

    /// Gives a loss the reason that the server gave, if it did so while nobody was asking.
    pub(crate) fn with_farewell(&self, failure: Failure) -> Failure {
        let is_loss = matches!(failure.damage(), Damage::Stale | Damage::Connection);
        match &self.wire.protocol().farewell {
            Some(farewell) if is_loss && failure.error().sqlstate().is_none() => {
                let said = farewell.failure(Writes::Refused);
                Failure::new(said.error().clone(), said.damage().min(failure.damage()))
            }
            _ => failure,
        }
    }

    pub(crate) async fn commit(&self, last: Option<&str>) -> Result<(), Failure> {
        if !self.wire.is_open() {
            let lost = connection_lost("the server had hung up before COMMIT");
            return Err(Failure::new(lost.into(), Damage::Stale));
        }
        if !self.prepare_to_end() {
            // Outside a transaction, too, the server would answer COMMIT with its tag.
            return if self.wire.protocol().confirmed { Err(transaction_ended()) } else { Ok(()) };
        }
        let sql = last.map(|last| format!("{last}; COMMIT"));
        let sent = self.command(sql.as_deref().or(Some("COMMIT")), Watch::Off).await;
        let is_in_doubt =
            sent.as_ref().is_err_and(|it| it.error().kind() == ErrorKind::CommitUnknown);
        // The tag is the server's own word. An error can follow it, and `Ok` can come without it.
        if self.wire.protocol().committed && !is_in_doubt {
            return Ok(());
        }
        sent.map_err(postgres::commit_failure)?;
        let error = Error::new(ErrorKind::Database, "the server answered COMMIT with a rollback");
        Err(Failure::new(error, Damage::Savepoint))
    }

    /// Drops what is deferred, and returns whether the server has a transaction to end.
    fn prepare_to_end(&self) -> bool {
        let mut protocol = self.wire.protocol();
        protocol.take_deferred();
        (protocol.watch, protocol.committed) = (Watch::Off, false);
        protocol.status != Status::Idle
    }

    /// Fails while a row stream of the user's is still open, behind which a rollback would wait.
    pub(crate) fn check_can_undo(&self) -> Result<(), Failure> {
        if self.is_lent() { Err(busy().at_least(Damage::Connection)) } else { Ok(()) }
    }

    pub(crate) async fn rollback(&self) -> Result<(), Failure> {
        if self.prepare_to_end() {
            self.command(Some("ROLLBACK"), Watch::Off).await?;
        }
        Ok(())
    }

    pub(crate) async fn rollback_to(&self, sql: &str) -> Result<(), Failure> {
        self.check_can_undo()?;
        // A cancel request that came too late for its statement may be spent on this one. With
        // commands ahead of it, nobody could tell which savepoint has the name by then.
        let may_repeat = {
            let protocol = self.wire.protocol();
            protocol.is_interrupted && !protocol.has_deferred()
        };
        match self.command(Some(sql), Watch::Replies).await {
            Err(it) if may_repeat && it.error().sqlstate() == Some(sqlstate::CANCELLED) => {
                self.command(Some(sql), Watch::Replies).await
            }
            result => result,
        }
    }

    pub(crate) async fn lend(&self, mode: Mode) -> Result<(), Failure> {
        if mode == Mode::Transaction {
            self.flush(Watch::Everything).await?;
        }
        let mut protocol = self.wire.protocol();
        (protocol.error, protocol.lent) = (None, Some(Study::default()));
        Ok(())
    }

    /// Waits for the user's calls to end, and returns what their SQL said. It fails with `Busy`,
    /// and loses nothing, while a row stream is open.
    pub(crate) async fn take_back(&self) -> Result<Study, Failure> {
        self.wire.drained().await;
        while self.background.within(STREAM_CHECK, self.wire.settled()).await.is_none() {
            if self.wire.is_blocked() {
                return Err(busy());
            }
        }
        Ok(self.wire.protocol().lent.take().unwrap_or_default())
    }

    /// Fails if the native use that has just ended did harm.
    pub(crate) fn check_native_use(&self, mode: Mode) -> Result<(), Failure> {
        let error = self.wire.protocol().error.take().map(|error| error.failure(self.writes));
        if mode == Mode::Autocommit {
            // A server that has been demoted must lose this connection.
            return match error.filter(|it| it.damage() == Damage::Stale) {
                Some(refusal) => Err(refusal),
                None if is_at_rest(&self.wire) => Ok(()),
                None => Err(left_open()),
            };
        }
        self.check_not_ended()?;
        let (is_open, mut protocol) = (self.wire.is_open(), self.wire.protocol());
        protocol.watch = Watch::Replies;
        match error {
            Some(failure) if !is_open => Err(failure.at_least(Damage::Connection)),
            None if !is_open => {
                Err(connection_lost("it broke while the native connection was held"))
            }
            Some(failure) if protocol.status == Status::Aborted => Err(failure),
            _ => Ok(()),
        }
    }

    /// Stays open for as long as the user reads their stream, and stops it if they give up.
    pub(crate) async fn serve_stream(self) {
        while self.wire.has_reader().await {
            self.background.sleep(STREAM_WATCH).await;
        }
        if self.background.within(STREAM_WATCH, self.wire.settled()).await.is_none() {
            self.background.within(CANCEL_LIMIT, self.canceller.cancel()).await;
        }
    }

    /// Fails if the user's SQL ended the transaction, or tried to.
    pub(crate) fn check_not_ended(&self) -> Result<(), Failure> {
        let protocol = self.wire.protocol();
        match protocol.ended {
            None => Ok(()),
            Some(Ended::Escaped) => Err(transaction_ended()),
            Some(Ended::RolledBack) if !protocol.is_settled() => Err(transaction_ended()),
            Some(Ended::Refused | Ended::RolledBack) => {
                Err(txscope_dialect::control_refused().at_least(Damage::Connection))
            }
        }
    }

    /// Completes the picture of a statement's failure from what the wire saw.
    pub(crate) async fn examine(&self, failure: Failure, mode: Mode) -> Failure {
        if failure.damage() == Damage::Connection {
            let ended = self.check_not_ended().err().filter(|it| it.damage() == Damage::Escaped);
            let failure = ended.unwrap_or(failure);
            return if mode == Mode::Transaction {
                self.stale_if_unstarted(failure)
            } else {
                failure
            };
        }
        // The error comes before the status that follows from it.
        self.wire.settled().await;
        if let Err(ended) = self.check_not_ended() {
            return ended;
        }
        let protocol = self.wire.protocol();
        let failure = match failure.error().sqlstate() {
            Some(sqlstate::NO_SUCH_STATEMENT | sqlstate::DUPLICATE_STATEMENT)
                if !protocol.is_direct && !protocol.is_pooled() =>
            {
                let error = Error::new(failure.error().kind(), POOLER_REMEDY);
                Failure::new(error.caused_by(failure.error().clone()), failure.damage())
            }
            _ => failure,
        };
        let is_gone = protocol.status == Status::Idle && failure.damage() > Damage::Statement;
        if mode == Mode::Transaction && (protocol.deferred_failed || is_gone) {
            failure.at_least(Damage::Transaction)
        } else {
            failure
        }
    }
}

fn busy() -> Failure {
    let message = "a row stream from the native connection is still open; read it to its end, or \
                   drop it, first";
    Failure::new(Error::new(ErrorKind::Busy, message), Damage::Statement)
}

fn is_at_rest(wire: &Wire) -> bool {
    let (is_open, protocol) = (wire.is_open(), wire.protocol());
    let is_untouched = protocol.ended.is_none() && !protocol.is_interrupted;
    is_open && is_untouched && protocol.lent.is_none() && protocol.status == Status::Idle
}

struct HangUp(Wire);

impl Drop for HangUp {
    fn drop(&mut self) {
        // One that is at rest says goodbye from its task. Any other must not wait for that to run.
        if !is_at_rest(&self.0) || !self.0.protocol().is_settled() {
            self.0.close();
        }
    }
}

impl std::fmt::Debug for OwnConnection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("OwnConnection").finish_non_exhaustive()
    }
}
