//! A `Conn`, and the status flags of its server's answers.

use mysql_async::consts::StatusFlags;
use mysql_async::prelude::{Protocol, Queryable};
use mysql_async::{Conn, QueryResult, Row, TextProtocol, Value};
use txscope_core::driver::Failure;
use txscope_dialect::mysql::{self, Answer, Ask, End};
use txscope_dialect::{Writes, connection_lost};

pub(crate) struct Channel {
    pub(crate) conn: Conn,
    pub(crate) writes: Writes,
    /// Nothing has been sent since it was taken from the pool.
    pub(crate) is_untried: bool,
    /// From the last OK packet. An error packet has no flags.
    flags: StatusFlags,
}

/// What the results of one request showed, besides their rows.
#[derive(Default)]
pub(crate) struct Progress {
    pub(crate) completed: usize,
    pub(crate) end: Option<End>,
}

impl Channel {
    pub(crate) fn new(conn: Conn) -> Self {
        Self { conn, writes: Writes::Refused, is_untried: true, flags: StatusFlags::empty() }
    }

    /// True only once the transaction has touched a transactional table, or was begun by name.
    pub(crate) fn has_transaction(&self) -> bool {
        self.flags.contains(StatusFlags::SERVER_STATUS_IN_TRANS)
    }

    pub(crate) fn autocommits(&self) -> bool {
        self.flags.contains(StatusFlags::SERVER_STATUS_AUTOCOMMIT)
    }

    pub(crate) fn classify(&self, error: mysql_async::Error) -> Failure {
        match &error {
            mysql_async::Error::Server(server) => {
                let server = server.clone();
                mysql::server_error(&server.state, server.code, &server.message, self.writes, error)
            }
            // mysql_async closes the stream after any other error.
            _ => connection_lost(error),
        }
    }

    /// Takes in the last OK packet, and returns how it shows the end of a transaction.
    pub(crate) fn observe(&mut self) -> Option<End> {
        let (ok, had_transaction) = (self.conn.last_ok_packet()?, self.has_transaction());
        let end = if ok.warnings() > 0 { End::Warned } else { End::Silent };
        self.flags = ok.status_flags();
        (had_transaction && !self.has_transaction()).then_some(end)
    }

    /// Reads the results of a request whose answer has begun, one by one: a later statement would
    /// set the flag again that an earlier one has cleared. `keep` gets each row, with the number of
    /// results before its own.
    pub(crate) async fn read<P: Protocol>(
        &mut self,
        progress: &mut Progress,
        mut keep: impl FnMut(usize, Row) + Send,
    ) -> mysql_async::Result<()> {
        loop {
            let index = progress.completed;
            progress.completed += 1;
            if QueryResult::<P>::new(&mut self.conn).columns_ref().is_empty() {
                let end = self.observe();
                progress.end = progress.end.or(end);
            }
            let mut result = QueryResult::<P>::new(&mut self.conn);
            if result.is_empty() {
                return result.drop_result().await;
            }
            result.for_each(|row| keep(index, row)).await?;
        }
    }
}

impl Ask for Channel {
    async fn ask(&mut self, sql: &str) -> Answer {
        let text = |value| match value {
            Value::Bytes(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
            _ => String::new(),
        };
        let (mut rows, mut progress) = (Vec::new(), Progress::default());
        let read = async {
            self.conn.query_iter(sql).await?;
            self.is_untried = false;
            let keep =
                |_, row: Row| rows.push(row.unwrap_raw().into_iter().flatten().map(text).collect());
            self.read::<TextProtocol>(&mut progress, keep).await
        };
        let failure = read.await.err().map(|error| self.classify(error));
        Answer { rows, completed: progress.completed, failure }
    }

    fn is_in_transaction(&self) -> Option<bool> {
        Some(self.has_transaction())
    }
}
