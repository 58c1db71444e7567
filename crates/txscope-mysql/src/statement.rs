//! Running a user's statement.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mysql_async::consts::MAX_PAYLOAD_LEN;
use mysql_async::prelude::Queryable;
use mysql_async::{BinaryProtocol, Conn, DriverError, Params, Row, TextProtocol, Value};
use txscope_core::driver::{Damage, Failure, Mode, Runtime};
use txscope_dialect::mysql::{End, Remedy, Trail};
use txscope_dialect::rows::Sink;
use txscope_dialect::{Effect, client_error};

use crate::channel::{Channel, Progress};
use crate::connection::MySqlConnection;
use crate::connector::MySqlLoan;
use crate::params::{Positional, Sets};

/// A socket that the server had already closed fails sooner than this. One that fails later was
/// lost while the statement ran, perhaps on purpose, and that statement is not sent again.
const AT_ONCE: Duration = Duration::from_millis(25);

pub(crate) struct Sql<A> {
    pub(crate) text: String,
    /// `None` for a script, which is sent as text.
    pub(crate) params: Option<Params>,
    /// Sets of parameters, and how many of them go by MariaDB's bulk command. The first is `params`.
    pub(crate) bulk: Option<(Arc<Sets>, usize)>,
    /// What to keep of the server's answer.
    pub(crate) read: fn(&Conn, Vec<Row>) -> A,
    /// Takes the rows, in place of `read`.
    pub(crate) sink: Option<Arc<dyn Sink<Row>>>,
}

type Bound = (mysql_async::Statement, Vec<Value>);

impl<A> Sql<A> {
    pub(crate) fn new(
        text: String,
        params: Option<Params>,
        read: fn(&Conn, Vec<Row>) -> A,
    ) -> Self {
        Self { text, params, bulk: None, read, sink: None }
    }

    /// Prepares the statement and checks its parameters, since mysql_async would close the
    /// connection over a wrong count or size. `None` means that it goes as text.
    async fn bind(
        &mut self,
        loan: &mut MySqlLoan,
        is_first: bool,
    ) -> Result<Option<Bound>, Failure> {
        let Some(params) = &mut self.params else { return Ok(None) };
        // The first statement may have to be sent again, on another connection.
        let params =
            if is_first { params.clone() } else { std::mem::replace(params, Params::Empty) };
        let positional = Positional::of(&self.text)?;
        let values = positional.values(params)?;
        loan.monitor.check_size(longest_request(&values))?;
        let prepared = match prepare(loan, positional.text.as_bytes()).await {
            Err(error) if remedy(&error) == Some(Remedy::SendAsText) && values.is_empty() => {
                return Ok(None);
            }
            prepared => prepared.map_err(|error| loan.channel.classify(error))?,
        };
        let (required, supplied) = (prepared.num_params(), values.len());
        if usize::from(required) != supplied {
            return Err(client_error(DriverError::StmtParamsMismatch { required, supplied }));
        }
        Ok(Some((prepared, values)))
    }

    /// Returns the rows of the first result.
    async fn send(
        &self,
        channel: &mut Channel,
        bound: Option<Bound>,
        progress: &mut Progress,
    ) -> mysql_async::Result<Vec<Row>> {
        let (mut rows, is_script) = (Vec::new(), self.params.is_none());
        self.sink.iter().for_each(|sink| sink.start());
        let keep = |result, row| match &self.sink {
            _ if result > 0 || is_script => {}
            Some(sink) => sink.put(row),
            None => rows.push(row),
        };
        match (bound, &self.bulk) {
            (Some((prepared, values)), None) => {
                channel.conn.exec_iter(prepared, values).await?;
                channel.read::<BinaryProtocol>(progress, keep).await?;
            }
            (Some((prepared, _)), Some((sets, count))) => {
                let sets = sets.iter().take(*count).map(|set| Params::Positional(set.to_vec()));
                channel.conn.exec_batch(prepared, sets).await?;
                progress.end = channel.observe();
            }
            (None, _) => {
                channel.conn.query_iter(&*self.text).await?;
                channel.read::<TextProtocol>(progress, keep).await?;
            }
        }
        Ok(rows)
    }
}

/// Values that do not fit one packet together are sent apart.
fn longest_request(values: &[Value]) -> usize {
    let lengths = values.iter().map(|value| usize::try_from(value.bin_len()).unwrap_or(usize::MAX));
    let header = 11 + values.len().div_ceil(8) + 2 * values.len();
    let together = lengths.clone().fold(header, usize::saturating_add);
    if together > MAX_PAYLOAD_LEN { lengths.max().unwrap_or(0) } else { together }
}

fn remedy(error: &mysql_async::Error) -> Option<Remedy> {
    let mysql_async::Error::Server(server) = error else { return None };
    Remedy::of(server.code)
}

/// Where the server has no room, this connection's statements go, and then the idle connections.
async fn prepare(loan: &mut MySqlLoan, sql: &[u8]) -> mysql_async::Result<mysql_async::Statement> {
    let mut pauses = std::iter::once(None).chain(Remedy::PAUSES.map(Some));
    loop {
        let MySqlConnection { cache, channel, .. } = &mut **loan;
        let prepared = cache.prepare(&mut channel.conn, sql).await;
        let is_full = prepared.as_ref().err().and_then(remedy) == Some(Remedy::MakeRoom);
        match is_full.then(|| pauses.next()).flatten() {
            None => return prepared,
            Some(None) => cache.clear(&mut channel.conn).await?,
            Some(Some(pause)) => {
                loan.close_idle();
                loan.background.sleep(pause).await;
            }
        }
    }
}

impl<A: Send> Sql<A> {
    pub(crate) async fn perform(
        &mut self,
        loan: &mut MySqlLoan,
        mode: Mode,
    ) -> Result<Option<A>, Failure> {
        let is_first = loan.channel.is_untried;
        let unsent = |loan: &MySqlConnection, failure: Failure| match (failure.damage(), mode) {
            (Damage::Connection, Mode::Autocommit) => Failure::new(failure.into(), Damage::Stale),
            _ => loan.stale_if_untried(failure),
        };
        let statement = loan.examine(self.text.as_bytes()).await.map_err(|it| unsent(loan, it))?;
        let effect = loan.policy.admit(statement.reading, mode)?.effect;
        let guard = loan.monitor.guard_for(&loan.channel, &statement);
        loan.prepare(mode, guard.filter(|_| mode == Mode::Transaction)).await?;
        let link: &mut MySqlConnection = loan;
        let watched = link.monitor.before(&mut link.channel, &statement).await;
        watched.map_err(|it| unsent(loan, it))?;
        loan.canceller.open();
        let bound = match self.bind(loan, is_first).await {
            Ok(bound) => bound,
            Err(failure) => {
                loan.end_interruptible().await;
                loan.monitor.disarm();
                return Err(unsent(loan, failure));
            }
        };

        let link: &mut MySqlConnection = loan;
        link.monitor.note(&statement);
        let was_untried = std::mem::take(&mut link.channel.is_untried);
        let mut progress = Progress::default();
        let (sent, was_at_once) = timed(self.send(&mut link.channel, bound, &mut progress)).await;
        let is_quiet = link.channel.conn.get_warnings() == 0;
        let sent = sent.map(|rows| (self.read)(&link.channel.conn, rows));
        let was_interrupted = link.end_interruptible().await;
        // Anything more than one plain statement may have stored some of its work.
        let may_repeat =
            effect == Effect::Plain || (effect, mode) == (Effect::Script, Mode::Transaction);
        let (answer, failure) = match sent {
            Ok(answer) => (Some(answer), None),
            Err(error) => {
                let is_outdated = remedy(&error) == Some(Remedy::Prepare);
                let failure = link.channel.classify(error);
                if is_outdated {
                    let _ = link.cache.clear(&mut link.channel.conn).await;
                }
                let was_dead = failure.damage() == Damage::Connection
                    && mode == Mode::Transaction
                    && was_at_once;
                match failure.damage() {
                    _ if (was_dead || is_outdated) && was_untried && may_repeat => {
                        return Err(Failure::new(failure.into(), Damage::Stale));
                    }
                    Damage::Stale if !may_repeat => {
                        link.monitor.session.spoil();
                        (None, Some(Failure::new(failure.into(), Damage::Transaction)))
                    }
                    _ => (None, Some(failure)),
                }
            }
        };
        let has_escaped = mode == Mode::Transaction && link.channel.autocommits();
        let end = progress.end.or(has_escaped.then_some(End::Silent));
        let trail = Trail { failure, end, is_quiet, was_interrupted };
        link.monitor.judge(&mut link.channel, &statement, mode, trail).await.map(|()| answer)
    }
}

/// Also returns whether `future` was ready at once.
async fn timed<F: Future>(future: F) -> (F::Output, bool) {
    let (mut future, mut waiting_since) = (pin!(future), None);
    let output = poll_fn(|cx| {
        let polled = future.as_mut().poll(cx);
        if polled.is_pending() {
            waiting_since.get_or_insert_with(Instant::now);
        }
        polled
    })
    .await;
    (output, waiting_since.is_none_or(|since| since.elapsed() < AT_ONCE))
}

impl MySqlConnection {
    /// Returns whether a KILL QUERY was sent. One that came too late for its statement may stop
    /// the next, so that is one which changes nothing, not even the warnings.
    async fn end_interruptible(&mut self) -> bool {
        let was_interrupted = self.canceller.shut();
        if was_interrupted {
            self.monitor.session.spoil();
            let _ = self.channel.conn.query_drop("SHOW WARNINGS").await;
        }
        was_interrupted
    }
}
