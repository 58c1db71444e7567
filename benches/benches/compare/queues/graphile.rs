use std::time::{Duration, Instant};

use anyhow::Result;
use graphile_worker::tokio_postgres::TokioPostgresDatabase;
use graphile_worker::{
    Database, IntoTaskHandlerResult, JobSpec, LocalQueueConfig, TaskHandler, WorkerContext,
    WorkerOptions, WorkerUtils,
};
use sqlx::PgPool;
use txscope::async_trait;

use super::queue::{Order, Origin, POOL_SIZE, Queue, TALLY, Worker, sqlx_pool};

/// The concurrency, and the size and number of local queues. Each is tried on both its drivers.
const TUNINGS: [(usize, usize, usize); 5] =
    [(1, 1, 1), (24, 500, 1), (100, 1000, 2), (24, 5000, 2), (100, 1000, 4)];
const DRIVERS: [&str; 2] = ["sqlx", "tokio-postgres"];

impl TaskHandler for Order {
    const IDENTIFIER: &'static str = "order";

    async fn run(self, _: WorkerContext) -> impl IntoTaskHandlerResult {
        TALLY.count();
    }
}

pub(super) struct Graphile {
    pool: PgPool,
    databases: [Database; 2],
    utils: WorkerUtils,
}

pub(super) async fn connect(url: &str) -> Result<Graphile> {
    let pool = sqlx_pool(url).await?;
    let native = TokioPostgresDatabase::from_url(url, POOL_SIZE.into())?;
    let options = WorkerOptions::default().listen_os_shutdown_signals(false).pg_pool(pool.clone());
    let utils = options.define_job::<Order>().init().await?.create_utils();
    Ok(Graphile { databases: [pool.clone().into(), native.into()], pool, utils })
}

#[async_trait]
impl Queue for Graphile {
    fn name(&self) -> &'static str {
        "graphile_worker"
    }

    fn table(&self) -> &'static str {
        "graphile_worker._private_jobs"
    }

    fn tunings(&self) -> Vec<String> {
        let names = |(at_once, size, count)| {
            DRIVERS.map(|it| format!("{at_once} at once, {count} queues of {size}, on {it}"))
        };
        TUNINGS.map(names).concat()
    }

    async fn send_all(&self, count: usize) -> Result<()> {
        let spec = JobSpec::default();
        let jobs = Vec::from_iter((0..count).map(|id| (Order { id }, &spec)));
        Ok(self.utils.add_jobs(&jobs).await.map(drop)?)
    }

    async fn send_one(&self, _: Origin) -> Result<Instant> {
        let mut tx = self.pool.begin().await?;
        sqlx::query("SELECT 1 FROM graphile_worker.add_job('order', '{\"id\":0}')")
            .execute(&mut *tx)
            .await?;
        let committing = Instant::now();
        Ok(tx.commit().await.map(|()| committing)?)
    }

    async fn worker(&self, tuning: usize) -> Result<Worker> {
        let (at_once, size, count) = TUNINGS[tuning / DRIVERS.len()];
        let mut options = WorkerOptions::default()
            .database(self.databases[tuning % DRIVERS.len()].clone())
            .listen_os_shutdown_signals(false)
            .concurrency(at_once)
            .define_job::<Order>();
        if size > 1 {
            options = options
                .local_queue(LocalQueueConfig::default().with_size(size).with_queue_count(count));
        }
        let worker = options.complete_job_batch_delay(Duration::from_millis(2)).init().await?;
        Ok(Worker::new(|stop| async move {
            let stopping = async {
                let _ = stop.await;
                worker.request_shutdown();
            };
            Ok(tokio::join!(worker.run(), stopping).0?)
        }))
    }

    async fn has_unsettled(&self) -> Result<bool> {
        let sql = "SELECT 1 FROM graphile_worker._private_jobs ORDER BY id DESC LIMIT 1";
        Ok(sqlx::query(sql).fetch_optional(&self.pool).await?.is_some())
    }
}
