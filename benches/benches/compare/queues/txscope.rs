use std::time::{Duration, Instant};

use anyhow::Result;
use txscope::async_trait;
use txscope::outbox::{Message, Outbox};
use txscope::postgres::Postgres;

use super::queue::{Order, Origin, POOL_SIZE, Queue, TALLY, Worker};

/// How many workers, the concurrency of each, and the milliseconds between polls.
const TUNINGS: [(usize, usize, u64); 5] =
    [(1, 8, 1), (1, 8, 100), (1, 1000, 100), (3, 500, 100), (2, 1000, 100)];
pub(super) const WIDEST: usize = TUNINGS.len() - 1;

/// What `send` stores, but it wakes no worker.
const INSERT: &str = "INSERT INTO txscope_outbox (id, topic, payload, due) \
    SELECT lpad(to_hex(txid_current()), 16, '0') || lpad(to_hex(n), 16, '0'), 'order', \
    convert_to('{\"id\":' || n || '}', 'UTF8'), (date_part('epoch', now()) * 1000)::bigint - ($1 - n) / 20 - 1 \
    FROM generate_series(1, $1::bigint) AS n";

pub(super) struct Txscope(Postgres);

pub(super) async fn connect(url: &str) -> Result<Txscope> {
    let db = Postgres::builder(url).pool_size(POOL_SIZE.into()).connect().await?;
    txscope::durable::install(&db).await?;
    Ok(Txscope(db))
}

#[async_trait]
impl Queue for Txscope {
    fn name(&self) -> &'static str {
        "txscope"
    }

    fn table(&self) -> &'static str {
        "txscope_outbox"
    }

    fn tunings(&self) -> Vec<String> {
        let name = |(workers, at_once, poll)| {
            format!("{workers} × {at_once} at once, a poll of {poll} ms")
        };
        TUNINGS.map(name).into()
    }

    async fn send_all(&self, count: usize) -> Result<()> {
        let outbox = Outbox::new(&self.0);
        let all = async {
            for id in 0..count {
                outbox.send("order", &Order { id }).await?;
            }
            Ok(())
        };
        self.0.transaction(all).await
    }

    async fn stock(&self, count: usize) -> Result<()> {
        Ok(self.0.execute(INSERT, &[&i64::try_from(count)?]).await.map(drop)?)
    }

    async fn send_one(&self, origin: Origin) -> Result<Instant> {
        let send = async {
            match origin {
                Origin::Here => self.send_all(1).await?,
                Origin::Elsewhere => self.stock(1).await?,
            }
            Ok(Instant::now())
        };
        self.0.transaction(send).await
    }

    async fn worker(&self, tuning: usize) -> Result<Worker> {
        let ((workers, at_once, poll), outbox) = (TUNINGS[tuning], Outbox::new(&self.0));
        let start = move |_| {
            let builder =
                outbox.worker().concurrency(at_once).poll_interval(Duration::from_millis(poll));
            builder.handle("order", |_: Message<Order>| async { TALLY.count() }).try_start()
        };
        Ok(Worker::new(move |stop| async move {
            let workers = (0..workers).map(start).collect::<Result<Vec<_>, _>>()?;
            let _ = stop.await;
            futures::future::join_all(workers.into_iter().map(|it| it.shutdown())).await;
            Ok(())
        }))
    }

    async fn has_unsettled(&self) -> Result<bool> {
        // A handled message is the last in this order, so few dead rows are stepped over.
        let sql = "SELECT 1 FROM txscope_outbox ORDER BY id DESC LIMIT 1";
        Ok(self.0.query_opt(sql, &[]).await?.is_some())
    }
}
