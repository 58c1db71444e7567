use std::time::{Duration, Instant};

use anyhow::Result;
use apalis::prelude::*;
use apalis_postgres::queries::push_tasks;
use apalis_postgres::{Config, PgPool, PostgresStorage};
use txscope::async_trait;

use super::queue::{self, Order, Origin, Queue, TALLY, sqlx_pool};

/// The size of a batch.
const TUNINGS: [usize; 2] = [500, 5000];

pub(super) struct Apalis(PgPool);

pub(super) async fn connect(url: &str) -> Result<Apalis> {
    let pool = sqlx_pool(url).await?;
    PostgresStorage::setup(&pool).await?;
    Ok(Apalis(pool))
}

impl Apalis {
    async fn send(&self, count: usize) -> Result<Instant> {
        let task = |id| Ok(TaskBuilder::new(serde_json::to_vec(&Order { id })?).build());
        let (tasks, mut tx) = ((0..count).map(task).collect::<Result<_>>()?, self.0.begin().await?);
        push_tasks(&mut *tx, "order", tasks).await?;
        let committing = Instant::now();
        Ok(tx.commit().await.map(|()| committing)?)
    }
}

#[async_trait]
impl Queue for Apalis {
    fn name(&self) -> &'static str {
        "apalis"
    }

    fn table(&self) -> &'static str {
        "apalis.workers, apalis.jobs"
    }

    fn tunings(&self) -> Vec<String> {
        TUNINGS.map(|size| format!("batches of {size}")).into()
    }

    async fn send_all(&self, count: usize) -> Result<()> {
        self.send(count).await.map(drop)
    }

    async fn send_one(&self, _: Origin) -> Result<Instant> {
        self.send(1).await
    }

    async fn worker(&self, tuning: usize) -> Result<queue::Worker> {
        let config = Config::default().queue("order").batch_size(TUNINGS[tuning]).lock_tasks(false);
        let storage = PostgresStorage::<Order>::new(&self.0).with_config(config);
        let backend = storage.with_pubsub().poll_with_interval(Duration::from_millis(20));
        let worker =
            WorkerBuilder::new("bench").backend(backend).build(|_: Order| async { TALLY.count() });
        let until = |stop: tokio::sync::oneshot::Receiver<()>| async {
            stop.await.or(Ok::<_, std::io::Error>(()))
        };
        Ok(queue::Worker::new(move |stop| async move { Ok(worker.run_until(until(stop)).await?) }))
    }

    async fn has_unsettled(&self) -> Result<bool> {
        let sql =
            "SELECT 1 FROM apalis.jobs WHERE status IN ('Pending', 'Queued', 'Running') LIMIT 1";
        Ok(sqlx::query(sql).fetch_optional(&self.0).await?.is_some())
    }
}
