//! One statement with many sets of parameters, a batch to a round trip.

use std::collections::VecDeque;

use futures::future::join_all;
use tokio_postgres::{Client, Error, RowStream};
use txscope_core::driver::{Failure, Mode, Source, Statement};
use txscope_dialect::batch;

use crate::collect::{Collect, Count, Reply};
use crate::driver::PostgresDriver;
use crate::loan::PostgresLoan;
use crate::origin::Origin;
use crate::params::{Encoded, Encoder, ParamSet};
use crate::statement::PreparedQuery;
use crate::wire::{Repeats, Wire};

pub(crate) async fn execute(
    source: &Source<PostgresDriver>,
    sql: &str,
    mut rows: impl Iterator<Item: ParamSet> + Send,
) -> Result<u64, txscope_core::Error> {
    // A batch is encoded again if it must go to another connection, so its rows are kept.
    let (mut kept, mut total) = (VecDeque::new(), 0);
    loop {
        kept.extend(kept.is_empty().then(|| rows.next()).flatten());
        if kept.is_empty() {
            return Ok(total);
        }
        let (batch, mut taken) = (Batch(PreparedQuery::new(sql, Rest::default())), 0);
        total += source.submit(batch, |batch| taken = batch.fill(&mut kept, &mut rows)).await?;
        kept.drain(..taken);
    }
}

/// The statement has the first row as its parameters.
struct Batch(PreparedQuery<Rest>);

/// The rows after the first.
#[derive(Default)]
struct Rest {
    rows: Vec<Vec<Encoded>>,
    /// On one of the driver's own connections they share the first row's Sync, which saves the
    /// server a write for each.
    wire: Option<Wire>,
}

impl Batch {
    /// Encodes `kept` and then more of `rows`, which it keeps too. Returns how many it has taken.
    fn fill<R: ParamSet>(
        &mut self,
        kept: &mut VecDeque<R>,
        rows: &mut impl Iterator<Item = R>,
    ) -> usize {
        let Some(bound) = &mut self.0.bound else { return 0 };
        let mut encoder = Encoder::new(&bound.prepared.statement);
        let (mut encoded, mut bytes) = (Vec::new(), 0);
        while !batch::is_full(encoded.len(), bytes) {
            kept.extend((kept.len() == encoded.len()).then(|| rows.next()).flatten());
            let Some(mut row) = kept.get(encoded.len()).map(|row| encoder.encode(row)) else {
                break;
            };
            // A bad row goes by itself, for the client library to refuse.
            if !encoder.is_sound(&mut row) {
                encoded.extend(encoded.is_empty().then_some(row));
                break;
            }
            bytes += row.iter().map(|it| it.size() + size_of::<Encoded>()).sum::<usize>();
            encoded.push(row);
        }
        let taken = encoded.len();
        let mut encoded = encoded.into_iter();
        (bound.parameters, self.0.collect.rows) =
            (encoded.next().unwrap_or_default(), encoded.collect());
        taken
    }
}

impl Statement<PostgresDriver> for Batch {
    type Output = Option<u64>;

    async fn run(&mut self, loan: &mut PostgresLoan, mode: Mode) -> Result<Option<u64>, Failure> {
        self.0.collect.wire = match &loan.origin {
            Origin::Own(own) => Some(own.wire.clone()),
            Origin::Guest(_) => None,
        };
        self.0.advance(loan, mode).await
    }
}

impl Collect for Rest {
    type Answer = u64;

    async fn collect(&self, rows: RowStream) -> Result<u64, Error> {
        Count.collect(rows).await
    }

    async fn run(
        &self,
        client: &Client,
        statement: &tokio_postgres::Statement,
        first: &[Encoded],
    ) -> Reply<u64> {
        let Some(wire) = self.wire.as_ref().filter(|_| !self.rows.is_empty()) else {
            let rows = [first].into_iter().chain(self.rows.iter().map(Vec::as_slice));
            let runs = Vec::from_iter(rows.map(|row| Count.run(client, statement, row)));
            let mut replies = join_all(runs).await.into_iter();
            let first = replies.next().transpose()?;
            return Ok(first.into_iter().chain(replies.map(Result::flatten)).sum());
        };
        let mut repeats = Repeats::default();
        self.rows.iter().for_each(|row| repeats.push(row.iter().map(Encoded::on_wire)));
        wire.protocol().repeats = Some(repeats);
        let reply = Count.run(client, statement, first).await;
        let mut protocol = wire.protocol();
        protocol.repeats = None;
        Ok(reply?.map(|_| protocol.repeated_rows))
    }
}
