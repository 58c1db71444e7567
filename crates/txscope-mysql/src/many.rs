//! One statement with many sets of parameters.

use std::collections::VecDeque;
use std::mem::{self, discriminant};

use mysql_async::{Conn, DriverError, Params, Value};
use mysql_common::named_params::ParsedNamedParams;
use txscope_core::Error;
use txscope_core::driver::{Damage, Failure, Mode, Source, Statement};
use txscope_dialect::mysql::{Remedy, Repetition, Settings, with_rows};
use txscope_dialect::{batch, client_error};

use crate::connector::MySqlLoan;
use crate::driver::MySqlDriver;
use crate::statement::Sql;

/// The most rows in one INSERT. Fewer go in powers of two, so that few texts are ever prepared.
const MAX_ROWS: usize = 512;
/// What a request has besides its rows, and each value besides its bytes.
const OVERHEAD: (usize, usize) = (64, 4);

pub(crate) async fn execute(
    source: &Source<MySqlDriver>,
    sql: &str,
    mut rows: impl Iterator<Item = Params>,
) -> Result<u64, Error> {
    let (mut batch, mut total) = (Batch::new(sql), 0);
    loop {
        batch.fill(&mut rows);
        if batch.rows.is_empty() && batch.refusal.is_none() {
            return Ok(total);
        }
        let changed;
        (changed, batch) = source.submit(batch, |_| {}).await?;
        total += changed;
    }
}

/// The rows that are yet to be sent. Each run is one request, and gives the rest back.
#[derive(Default)]
struct Batch {
    /// The text with a `?` for each of `names`, if it has those.
    text: String,
    names: Vec<Vec<u8>>,
    rows: VecDeque<Vec<Value>>,
    bytes: usize,
    repetition: Option<Repetition>,
    /// The engine must hear of a bad row as of any other failure.
    refusal: Option<Failure>,
}

fn size(row: &[Value]) -> usize {
    let size = |value: &Value| usize::try_from(value.bin_len()).unwrap_or(usize::MAX);
    row.iter()
        .fold(0, |all: usize, value| all.saturating_add(size(value).saturating_add(OVERHEAD.1)))
}

impl Batch {
    fn new(sql: &str) -> Self {
        let Ok(parsed) = ParsedNamedParams::parse(sql.as_bytes()) else {
            return Self {
                refusal: Some(client_error(DriverError::MixedParams)),
                ..Self::default()
            };
        };
        let names = parsed.params().iter().map(|name| name.to_vec()).collect();
        Self { text: String::from_utf8_lossy(parsed.query()).into(), names, ..Self::default() }
    }

    fn fill(&mut self, rows: &mut impl Iterator<Item = Params>) {
        while self.refusal.is_none() && !batch::is_full(self.rows.len(), self.bytes) {
            let Some(row) = rows.next() else { return };
            match row.into_values((!self.names.is_empty()).then_some(&self.names)) {
                Ok(row) => {
                    self.bytes += size(&row);
                    self.rows.push_back(row);
                }
                Err(error) => self.refusal = Some(client_error(error)),
            }
        }
    }

    /// How many rows can go in one request. Those must agree in their types, as a column has only
    /// one there.
    fn alike(&self, settings: &Settings, most: usize) -> usize {
        let mut room = settings.max_packet.unwrap_or(usize::MAX).saturating_sub(OVERHEAD.0);
        let mut types = vec![None; self.rows.front().map_or(0, Vec::len)];
        let arity = types.len();
        let mut agrees = |row: &[Value]| {
            row.iter().zip(&mut types).all(|(value, known)| match value {
                Value::NULL => settings.is_strict,
                _ => *known.get_or_insert(discriminant(value)) == discriminant(value),
            })
        };
        let fits = |row: &&Vec<Value>| {
            room = room.saturating_sub(size(row));
            room > 0 && row.len() == arity && agrees(row)
        };
        self.rows.iter().take(most).take_while(fits).count()
    }

    /// The next request, and how many rows it has. They stay, in case it must be sent again.
    fn request(&self, repetition: Repetition, settings: &Settings) -> (Sql<u64>, usize) {
        let first = self.rows.front().cloned().unwrap_or_default();
        let read = |conn: &Conn, _| conn.affected_rows();
        let mut sql = Sql::new(self.text.clone(), Some(Params::Empty), read);
        let (values, count) = match repetition {
            Repetition::Bulk if !first.is_empty() => {
                let count = self.alike(settings, usize::MAX).max(1);
                sql.further = self.rows.iter().take(count).skip(1).cloned().collect();
                (first, count)
            }
            Repetition::Rows(arity) if arity == first.len() => {
                let alike = self.alike(settings, MAX_ROWS.min(usize::from(u16::MAX) / arity));
                let count = 1 << alike.max(1).ilog2();
                sql.text = with_rows(&self.text, arity, count);
                (self.rows.iter().take(count).flatten().cloned().collect(), count)
            }
            _ => (first, 1),
        };
        sql.params = Some(values.into());
        (sql, count)
    }
}

impl Statement<MySqlDriver> for Batch {
    type Output = Option<(u64, Self)>;

    async fn run(&mut self, loan: &mut MySqlLoan, mode: Mode) -> Result<Self::Output, Failure> {
        self.refusal.take().map_or(Ok(()), Err)?;
        loan.examine(b"").await.map_err(|failure| loan.stale_if_untried(failure))?;
        let settings = loan.monitor.session.settings();
        let repetition =
            *self.repetition.get_or_insert_with(|| Repetition::of(self.text.as_bytes(), settings));
        let (mut request, count) = self.request(repetition, settings);
        match request.perform(loan, mode).await {
            Err(failure) if count > 1 && is_unsupported(&failure) => {
                self.repetition = Some(Repetition::Singly);
                Ok(Some((0, mem::take(self))))
            }
            changed => {
                let changed = changed?.unwrap_or_default();
                self.bytes -= self.rows.drain(..count).map(|row| size(&row)).sum::<usize>();
                Ok(Some((changed, mem::take(self))))
            }
        }
    }
}

/// The server says so before it runs any row.
fn is_unsupported(failure: &Failure) -> bool {
    let code = failure.error().vendor_code().and_then(|code| u16::try_from(code).ok());
    failure.damage() == Damage::Statement && code.and_then(Remedy::of) == Some(Remedy::SendAsText)
}
