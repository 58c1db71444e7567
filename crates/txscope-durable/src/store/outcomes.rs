//! `txscope_outcome`: a row that commits with a transaction, and so says that it did.

use std::time::Duration;

use txscope_core::driver::{BranchId, Damage, Failure, Request, Value};
use txscope_core::internal::Part;
use txscope_core::{Error, ErrorKind};

use super::dialect::Dialect;
use super::errand::{Access, Errand, Priority};
use super::query::{Query, seconds, text, text_of, unreadable};
use super::tables::{BATCH, Tables};
use crate::ids::AttemptId;

const INSERT: &str =
    "INSERT INTO {schema}.txscope_outcome (id, outcome, branches, stage, expires) VALUES";
const SELECT: &str = "SELECT id, branches, stage FROM {schema}.txscope_outcome";
/// An `aborted` row must outlive any decision or COMMIT that is still on its way.
pub(crate) const ABORTED_FOR: Duration = Duration::from_secs(24 * 3600);

/// What has become of an attempt, for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Committed,
    Aborted,
}

/// How far the clean-up of a committed attempt has got. It outlives its markers, so a marker with
/// no decision is always wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// Its markers are gone, and it only waits to expire.
    Settled = 0,
    /// Some marker has yet to be seen.
    Decided = 1,
    /// Each has been seen once. They are looked for again when it is due, in case of a failover.
    Seen = 2,
    /// Each has been seen again, and may be deleted.
    Confirmed = 3,
}

/// The row of a committed attempt.
#[derive(Debug)]
pub(crate) struct Decision {
    pub(crate) attempt: AttemptId,
    pub(crate) branches: Vec<BranchId>,
    pub(crate) stage: Stage,
}

impl Decision {
    fn read(row: &[Value]) -> Option<Self> {
        let [id, branches, Value::Integer(stage)] = row else { return None };
        let stages = [Stage::Settled, Stage::Decided, Stage::Seen, Stage::Confirmed];
        Some(Self {
            attempt: AttemptId::parse(text(id))?,
            branches: text(branches)
                .split_whitespace()
                .map(BranchId::parse)
                .collect::<Option<_>>()?,
            stage: stages.into_iter().find(|it| *it as i64 == *stage)?,
        })
    }

    fn read_all(rows: &[Vec<Value>]) -> Result<Vec<Self>, Failure> {
        rows.iter()
            .map(|row| Self::read(row).ok_or_else(|| unreadable("txscope_outcome")))
            .collect()
    }
}

impl Tables<'_> {
    /// The statement that records an attempt with no branches, as the last of its transaction.
    pub(crate) fn record(self, attempt: AttemptId, keep: Duration) -> String {
        let values = format!("('{attempt}', 'committed', '', 0, {{now}} + {})", seconds(keep));
        self.catalog.sql(&format!("{INSERT} {values}"))
    }

    /// Writes the decision in the home's open transaction. From then on, a fence waits for that. It
    /// fails with `Conflict` if a fence has come first.
    pub(crate) async fn decide(
        self,
        home: &mut Part,
        attempt: AttemptId,
        branches: &[String],
        keep: Duration,
    ) -> Result<(), Failure> {
        let flush = self.catalog.dialect.flush_commit().map(|it| format!(" RETURNING {it}"));
        let sql =
            format!("{INSERT} (?, 'committed', ?, 1, {{now}} + ?){}", flush.unwrap_or_default());
        let values = [text_of(attempt), text_of(branches.join(" ")), Value::Integer(seconds(keep))];
        home.query(&self.catalog.sql(&sql), &values).await.map(drop).map_err(|failure| {
            if !failure.error().is_unique_violation() {
                return failure;
            }
            let message = "another process's recovery found the transaction undecided, and has \
                           rolled it back; it may be run again";
            Failure::new(Error::new(ErrorKind::Conflict, message), failure.damage())
        })
    }

    /// Makes sure that an attempt which has not committed never will, and says which it is.
    ///
    /// A SELECT would miss a COMMIT that is on its way. This writes the key, so it waits for one. It
    /// writes even if the row is there, which takes that row to the disk and the standbys too.
    pub(crate) async fn fence(
        self,
        attempt: AttemptId,
        around: Option<&Request>,
    ) -> Result<Verdict, Failure> {
        let mut errand = Errand::new(self.source, Access::Write, Priority::Urgent(around));
        let verdict = self.fence_in(&mut errand, attempt).await?;
        errand.commit().await.map(|()| verdict)
    }

    async fn fence_in(
        self,
        errand: &mut Errand<'_>,
        attempt: AttemptId,
    ) -> Result<Verdict, Failure> {
        let bump = match self.catalog.dialect {
            Dialect::MySql => "ON DUPLICATE KEY UPDATE fences = fences + 1",
            _ => "ON CONFLICT (id) DO UPDATE SET fences = txscope_outcome.fences + 1",
        };
        let upsert =
            format!("{INSERT} (?, 'aborted', '', 0, {{now}} + {}) {bump}", seconds(ABORTED_FOR));
        let read = format!(
            "SELECT outcome, database_id, {} FROM {{schema}}.txscope_outcome AS o, \
             {{schema}}.txscope_format WHERE o.id = ?",
            self.catalog.dialect.database()
        );
        errand.query(&self.catalog.sql(&upsert), &[text_of(attempt)]).await?;
        let row = errand.query(&self.catalog.sql(&read), &[text_of(attempt)]).await?.concat();
        match Vec::from_iter(row.iter().map(text)).as_slice() {
            // Any other database would say `aborted` of work that is committed.
            [_, id, database] if !self.catalog.is(id, database) => {
                let message = format!(
                    "`{}` is no longer the database that it was at start",
                    self.source.name()
                );
                Err(Failure::new(Error::new(ErrorKind::Config, message), Damage::Statement))
            }
            ["committed", ..] => Ok(Verdict::Committed),
            ["aborted", ..] => Ok(Verdict::Aborted),
            _ => Err(unreadable("txscope_outcome")),
        }
    }

    /// Fails unless this user may do all that a home's does. It changes nothing.
    pub(crate) async fn probe_outcomes(self) -> Result<(), Failure> {
        let (mut errand, attempt) = (self.errand(Access::Write), AttemptId::new());
        self.fence_in(&mut errand, attempt).await?;
        let delete = self.catalog.sql("DELETE FROM {schema}.txscope_outcome WHERE id = ?");
        errand.query(&delete, &[text_of(attempt)]).await?;
        errand.leave().await;
        Ok(())
    }

    /// A batch of the decisions that are ready to leave `stage`, behind the first `skip`.
    pub(crate) async fn ready(self, stage: Stage, skip: usize) -> Result<Vec<Decision>, Failure> {
        let due = if stage == Stage::Seen { " AND expires < {now}" } else { "" };
        let (stage, skip) = (stage as i64, Value::Integer(skip.try_into().unwrap_or(i64::MAX)));
        let sql = format!(
            "{SELECT} WHERE stage = {stage}{due} ORDER BY expires, id LIMIT {BATCH} OFFSET ?"
        );
        Decision::read_all(&self.run(Access::Read, &sql, &[skip]).await?)
    }

    /// The decisions of those among `attempts` that have committed.
    pub(crate) async fn decisions(self, attempts: &[AttemptId]) -> Result<Vec<Decision>, Failure> {
        let sql = [SELECT, "outcome = 'committed'"];
        Decision::read_all(&self.run_on(ids(attempts), Access::Read, sql, &[]).await?)
    }

    /// Moves on those of `attempts` that are still at `from`. They are due once `keep` has passed,
    /// and no sooner than their writers asked.
    pub(crate) async fn advance(
        self,
        attempts: &[AttemptId],
        [from, to]: [Stage; 2],
        keep: Duration,
    ) -> Result<(), Failure> {
        let later = if self.catalog.dialect == Dialect::Sqlite { "max" } else { "greatest" };
        let table = self.by_id("txscope_outcome");
        let sql = format!("UPDATE {table} SET stage = ?, expires = {later}(expires, {{now}} + ?)");
        let values = [to as i64, seconds(keep), from as i64].map(Value::Integer);
        self.run_on(ids(attempts), Access::Write, [&sql, "stage = ?"], &values).await.map(drop)
    }
}

fn ids(attempts: &[AttemptId]) -> Vec<Value> {
    attempts.iter().map(text_of).collect()
}
