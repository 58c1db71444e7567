//! Running a user's statement.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use rusqlite::fallible_iterator::FallibleIterator;
use rusqlite::{Batch, ToSql};
use txscope_core::driver::{Failure, Mode};
use txscope_dialect::{Effect, client_error, sqlite};

use crate::authorizer::{Author, Storage};
use crate::callbacks::Hooked;
use crate::errors::interrupted;
use crate::files;
use crate::loan::SqliteLoan;
use crate::params::{Binder, Copies};
use crate::row::Row;
use crate::writers::Writers;

pub(crate) struct Sql {
    text: Arc<str>,
    /// `None` for a script.
    params: Option<Arc<Copies>>,
    keeps_rows: bool,
}

#[derive(Default)]
pub(crate) struct Answer {
    pub(crate) rows: Vec<Row>,
    pub(crate) changes: u64,
}

impl Sql {
    pub(crate) fn new(text: &str, values: &[&(dyn ToSql + Sync)]) -> Self {
        Self { keeps_rows: true, ..Self::repeated(text, Copies::of(values)) }
    }

    /// It runs once for each set, in one visit to the connection's thread.
    pub(crate) fn repeated(text: &str, sets: Copies) -> Self {
        Self { text: text.into(), params: Some(Arc::new(sets)), keeps_rows: false }
    }

    pub(crate) fn script(text: &str) -> Self {
        Self { text: text.into(), params: None, keeps_rows: false }
    }

    fn admit(&self, loan: &SqliteLoan, mode: Mode) -> Result<Execution, Failure> {
        self.params.as_ref().and_then(|it| it.refusal.clone()).map_or(Ok(()), Err)?;
        if self.text.trim_end_matches('\0').contains('\0') {
            let message = "the SQL holds a NUL, where SQLite would stop reading it; pass such text \
                           as a parameter";
            return Err(client_error(message));
        }
        let (connector, reading) = (loan.connector(), sqlite::read(self.text.as_bytes()));
        let is_alone = (reading.admit(mode)?.effect, mode) == (Effect::Plain, Mode::Autocommit);
        let is_passing = is_alone && connector.limits.sessions.resets();
        let author = if is_passing { Author::HandleInPassing } else { Author::Handle };
        let redirected =
            (connector.storage == Storage::Memory).then(|| files::redirect(&self.text));
        let text = redirected.flatten().map_or_else(|| Arc::clone(&self.text), Arc::from);
        Ok(Execution {
            text,
            params: self.params.clone(),
            keeps_rows: self.keeps_rows,
            author,
            mode,
        })
    }

    pub(crate) async fn perform(
        &mut self,
        loan: &mut SqliteLoan,
        mode: Mode,
    ) -> Result<Option<Answer>, Failure> {
        let execution = self.admit(loan, mode)?;
        loan.has_only_read = loan.has_only_read && sqlite::only_selects(self.text.as_bytes());
        if mode == Mode::Autocommit && loan.connection()?.may_write() {
            let writers = Some(Arc::clone(&loan.connector().writers));
            if let Some(answer) = execution.clone().start(loan, writers).await? {
                return Ok(Some(answer));
            }
            Box::pin(loan.queue_statement()).await?;
        }
        execution.start(loan, None).await
    }
}

/// A statement with its own copy of everything, since it runs on another thread.
#[derive(Clone)]
struct Execution {
    text: Arc<str>,
    params: Option<Arc<Copies>>,
    keeps_rows: bool,
    author: Author,
    mode: Mode,
}

impl Execution {
    /// With `writers`, a write needs their turn, and has no answer if it would have to wait.
    async fn start(
        self,
        loan: &mut SqliteLoan,
        writers: Option<Arc<Writers>>,
    ) -> Result<Option<Answer>, Failure> {
        let connection = loan.connection()?;
        connection.worker.switches().interrupted.store(false, SeqCst);
        let mode = self.mode;
        let work = move |connection: &mut Hooked| {
            let perform = |connection: &Hooked| {
                let answer =
                    connection.watch(self.author, |_| self.perform(connection, writers.as_deref()));
                connection.switches().may_interrupt.store(false, SeqCst);
                answer
            };
            match self.mentions(b"busy_timeout") {
                true => connection.with_busy_timeout(perform),
                false => perform(connection),
            }
        };
        connection.run(mode, work).await
    }

    fn mentions(&self, word: &[u8]) -> bool {
        self.text.as_bytes().windows(word.len()).any(|part| part.eq_ignore_ascii_case(word))
    }

    fn perform(
        &self,
        connection: &Hooked,
        writers: Option<&Writers>,
    ) -> rusqlite::Result<Option<Answer>> {
        // To prepare may be to wait for a lock, and changes nothing.
        connection.switches().may_interrupt.store(true, SeqCst);
        let prepare = |copies| Ok((connection.prepare_cached(&self.text)?, copies));
        let prepared: Option<rusqlite::Result<(_, &Copies)>> = self.params.as_deref().map(prepare);
        let prepared = prepared.transpose()?;
        // Only the prepared statement can say whether it writes. A script is taken to.
        let is_write = prepared.as_ref().is_none_or(|(statement, _)| !statement.readonly());
        let turn = writers.filter(|_| is_write).map(Writers::try_write);
        match (&turn, prepared) {
            (Some(None), _) => Ok(None),
            (_, Some((mut statement, copies))) => {
                let (mut binder, mut answer) = (Binder::new(&self.text), Answer::default());
                for set in copies.sets() {
                    binder.bind(&mut statement, set)?;
                    self.query(connection, &mut statement, &mut answer)?;
                }
                Ok(Some(answer))
            }
            (_, None) => self.script(connection).map(|()| Some(Answer::default())),
        }
    }

    /// Says whether `next` may be interrupted, unless it is not to start at all.
    fn before(&self, next: &rusqlite::Statement<'_>, connection: &Hooked) -> rusqlite::Result<()> {
        let switches = connection.switches();
        switches.may_interrupt.store(self.mode == Mode::Autocommit || next.readonly(), SeqCst);
        if switches.interrupted.load(SeqCst) { Err(interrupted()) } else { Ok(()) }
    }

    fn query(
        &self,
        connection: &Hooked,
        statement: &mut rusqlite::Statement<'_>,
        answer: &mut Answer,
    ) -> rusqlite::Result<()> {
        self.before(statement, connection)?;
        let changes_before = connection.total_changes();
        let mut cursor = statement.raw_query();
        let mut columns = None::<Arc<[String]>>;
        while let Some(row) = cursor.next()? {
            if !self.keeps_rows {
                continue;
            }
            // Read after the first step, which prepares the statement again if the schema changed.
            let names = || row.as_ref().column_names().map(str::to_owned).collect();
            let columns = Arc::clone(columns.get_or_insert_with(names));
            let values = (0..columns.len()).map(|at| row.get(at)).collect::<Result<_, _>>()?;
            answer.rows.push(Row { columns, values });
        }
        // `changes` still has the count of an earlier statement after one that changes no rows.
        if connection.total_changes() != changes_before {
            answer.changes += connection.changes();
        }
        Ok(())
    }

    /// rusqlite's `execute_batch` stops at a statement's first row, and loses any error after it,
    /// even that of the commit.
    fn script(&self, connection: &Hooked) -> rusqlite::Result<()> {
        Batch::new(connection, &self.text).for_each(|mut statement| {
            self.before(&statement, connection)?;
            statement.raw_query().map(|_| Ok(())).count().map(drop)
        })
    }
}
