//! Deleting rows whose time has passed.

use std::time::Duration;

use txscope_core::DataSource;
use txscope_core::driver::{Failure, Value};
use txscope_core::internal::Internals;

use super::catalog::Notes;
use super::errand::Access;
use super::query::text;
use super::tables::{BATCH, MAX_BATCHES, Tables};

/// A data source is swept after this many new rows, or with the first after this long.
const SWEEP_AFTER: (usize, Duration) = (1000, Duration::from_secs(60));

impl Tables<'_> {
    /// Returns how many have gone.
    pub(crate) async fn expire_outcomes(self) -> Result<usize, Failure> {
        self.expire("txscope_outcome", "stage = 0 AND expires < {now}", |id| {
            Value::Text(text(&id).to_owned())
        })
        .await
    }

    /// Sweeps both tables that expire. A failure only leaves the rows for the next time.
    pub(crate) async fn sweep(self) {
        let keys = self.expire("txscope_once", "expires < {now}", |key| key).await;
        if let Err(failure) = keys.and(self.expire_outcomes().await) {
            let (source, error) = (self.source.name(), failure.error());
            tracing::warn!(target: "txscope", source, %error, "old rows could not be deleted");
        }
    }

    /// `as_parameter` gives an id its column's type, since text may read as bytes.
    async fn expire(
        self,
        table: &str,
        due: &str,
        as_parameter: fn(Value) -> Value,
    ) -> Result<usize, Failure> {
        let find = format!("SELECT id FROM {{schema}}.{table} WHERE {due} LIMIT {BATCH}");
        let delete = self.delete_from(table);
        let mut count = 0;
        for _ in 0..MAX_BATCHES {
            let found = self.run(Access::Read, &find, &[]).await?.concat();
            let ids = Vec::from_iter(found.into_iter().map(as_parameter));
            let is_last = ids.len() < BATCH;
            count += ids.len();
            self.run_on(ids, Access::Write, [&delete, due], &[]).await?;
            if is_last {
                break;
            }
        }
        Ok(count)
    }
}

/// Notes a new row that will expire, and now and then sweeps in the background.
pub(crate) fn sweep_if_due(source: &DataSource) {
    let Some(notes) = Internals(source).notes::<Notes>() else { return };
    let (runtime, (rows, since)) = (Internals(source).runtime(), &mut *notes.unswept.lock());
    let now = runtime.now();
    *rows += 1;
    if *rows < SWEEP_AFTER.0 && now.duration_since(*since.get_or_insert(now)) < SWEEP_AFTER.1 {
        return;
    }
    (*rows, *since) = (0, Some(now));
    let source = source.clone();
    runtime.spawn(Box::pin(async move {
        let notes = Internals(&source).notes::<Notes>();
        if let Some(_alone) = notes.and_then(|notes| notes.sweeper.try_lock())
            && let Ok(tables) = Tables::open(&source).await
        {
            tables.sweep().await;
        }
    }));
}
