//! One statement with many sets of parameters.

use std::mem::{self, discriminant};
use std::sync::Arc;

use mysql_async::{Conn, Params, Value};
use txscope_core::Error;
use txscope_core::driver::{Failure, Mode, Source, Statement};
use txscope_dialect::batch;
use txscope_dialect::mysql::{Repetition, Settings, refuses_bulk, with_rows};

use crate::connector::MySqlLoan;
use crate::driver::MySqlDriver;
use crate::params::{Positional, Sets};
use crate::statement::Sql;

/// The most rows in one INSERT. Fewer go as hundreds, tens and ones, so that few texts are prepared.
const MAX_ROWS: usize = 1_000;
/// What a request has besides its rows, at most.
const HEADER: usize = 64;

pub(crate) async fn execute(
    source: &Source<MySqlDriver>,
    sql: &str,
    mut rows: impl Iterator<Item = Params>,
) -> Result<u64, Error> {
    let (mut batch, mut total) = (Batch::default(), 0);
    loop {
        if batch.sets.len() == 0 {
            batch.refusal = batch.fill(sql, &mut rows).err();
        }
        if batch.sets.len() == 0 && batch.refusal.is_none() {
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
    text: String,
    /// A request shares them, since they must stay in case it is sent again.
    sets: Arc<Sets>,
    repetition: Option<Repetition>,
    /// The engine must hear of a bad row as of any other failure.
    refusal: Option<Failure>,
}

impl Batch {
    fn fill(&mut self, sql: &str, rows: &mut impl Iterator<Item = Params>) -> Result<(), Failure> {
        let (positional, mut sets, mut bytes) = (Positional::of(sql)?, Sets::default(), 0);
        while !batch::is_full(sets.len(), bytes) {
            let Some(row) = rows.next() else { break };
            bytes += sets.push(positional.values(row)?);
        }
        (self.text, self.sets) = (positional.text.into(), Arc::new(sets));
        Ok(())
    }

    /// How many rows can go in one request. Those must agree in their types, as a column has only
    /// one there.
    fn alike(&self, settings: &Settings, most: usize) -> usize {
        let mut room = settings.max_packet.unwrap_or(usize::MAX).saturating_sub(HEADER);
        let mut types = vec![None; self.sets.iter().next().map_or(0, <[_]>::len)];
        let fits = |(set, bytes): &(&[Value], usize)| {
            room = room.saturating_sub(*bytes);
            let agrees = |(value, known): (&Value, &mut Option<_>)| match value {
                Value::NULL => settings.is_strict || self.repetition == Some(Repetition::Bulk),
                _ => *known.get_or_insert(discriminant(value)) == discriminant(value),
            };
            room > 0 && set.len() == types.len() && set.iter().zip(&mut types).all(agrees)
        };
        self.sets.iter().zip(self.sets.bytes()).take(most).take_while(fits).count().max(1)
    }

    /// The next request, and how many rows it has.
    fn request(&self, repetition: Repetition, settings: &Settings) -> (Sql<u64>, usize) {
        let first = self.sets.iter().next().unwrap_or_default();
        let (mut sql, mut count) =
            (Sql::new(self.text.clone(), None, |conn: &Conn, _| conn.affected_rows()), 1);
        let values = match repetition {
            Repetition::Bulk if !first.is_empty() => {
                count = self.alike(settings, usize::MAX);
                sql.bulk = (count > 1).then(|| (Arc::clone(&self.sets), count));
                first.to_vec()
            }
            Repetition::Rows(arity) if arity == first.len() => {
                let alike = self.alike(settings, MAX_ROWS.min(usize::from(u16::MAX) / arity));
                count = alike - alike % 10_usize.pow(alike.ilog10());
                sql.text = with_rows(&self.text, arity, count);
                self.sets.iter().take(count).flatten().cloned().collect()
            }
            _ => first.to_vec(),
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
        let plan = if loan.has_bulk { Repetition::of } else { Repetition::without_bulk };
        let known = self.repetition.filter(|it| loan.has_bulk || *it != Repetition::Bulk);
        let repetition = known.unwrap_or_else(|| plan(self.text.as_bytes(), settings));
        self.repetition = Some(repetition);
        let (mut request, count) = self.request(repetition, settings);
        let changed = request.perform(loan, mode).await;
        drop(request);
        if repetition == Repetition::Bulk && changed.as_ref().is_err_and(refuses_bulk) {
            let settings = loan.monitor.session.settings();
            self.repetition = Some(Repetition::without_bulk(self.text.as_bytes(), settings));
            return Ok(Some((0, mem::take(self))));
        }
        let changed = changed?.unwrap_or_default();
        Arc::make_mut(&mut self.sets).skip(count);
        Ok(Some((changed, mem::take(self))))
    }
}
