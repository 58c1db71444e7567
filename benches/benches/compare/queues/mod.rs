//! The outbox beside two job queues, on one Postgres.

mod apalis;
mod graphile;
mod queue;
mod txscope;

use std::time::{Duration, Instant};

use anyhow::Result;
use xtask::{Engine, Server};

use self::queue::{Origin, Queue, TALLY};
use crate::interval::{Interval, median};

const BACKLOG: usize = 50_000;
/// A tuning that takes this long for each message of a backlog is given up.
const HOPELESS: Duration = Duration::from_micros(150);
/// How many single messages each round times.
const SINGLES: usize = 40;

#[derive(Clone, Copy, Debug)]
enum Trial {
    /// From a worker's start until a backlog is handled, and the database has been told so.
    Drain,
    /// From the call of COMMIT until the handler starts.
    Latency(Origin),
    /// One transaction that sends a backlog.
    Fill,
}

impl Trial {
    /// With how many rounds each gets.
    const ALL: [(Self, usize, &str); 4] = [
        (Self::Drain, 12, "Handling a backlog"),
        (Self::Latency(Origin::Here), 24, "Commit to handler"),
        (Self::Latency(Origin::Elsewhere), 12, "Commit to handler, as if from another process"),
        (Self::Fill, 6, "Sending 50,000 in one transaction"),
    ];

    /// Microseconds for each message.
    async fn run(self, server: &Server, queue: &dyn Queue, tuning: usize) -> Result<f64> {
        server.sql(&format!("TRUNCATE {} CASCADE", queue.table()))?;
        let seconds = match self {
            Self::Drain => {
                queue.stock(BACKLOG).await?;
                server.sql("VACUUM ANALYZE; CHECKPOINT")?;
                drain(queue, tuning, BACKLOG).await?
            }
            Self::Latency(origin) => latency(queue, tuning, origin).await?,
            Self::Fill => {
                let started = Instant::now();
                queue.send_all(BACKLOG).await?;
                started.elapsed().as_secs_f64() / BACKLOG as f64
            }
        };
        Ok(seconds * 1e6)
    }

    /// The tuning that does best in one try.
    async fn tune(self, server: &Server, queue: &dyn Queue) -> Result<usize> {
        let mut best = (f64::INFINITY, 0);
        for (tuning, name) in
            queue.tunings().iter().enumerate().filter(|_| !matches!(self, Self::Fill))
        {
            let time = self.run(server, queue, tuning).await?;
            eprintln!("{self:?}, {}, {name}: {time:.1} µs", queue.name());
            best = if time < best.0 { (time, tuning) } else { best };
        }
        Ok(best.1)
    }
}

async fn drain(queue: &dyn Queue, tuning: usize, count: usize) -> Result<f64> {
    let worker = queue.worker(tuning).await?;
    let (started, all) = (Instant::now(), TALLY.expect(count));
    let running = worker.start();
    let Ok(handled) = tokio::time::timeout(HOPELESS * count.try_into()?, all).await else {
        return running.stop().await.map(|()| f64::INFINITY);
    };
    handled?;
    while queue.has_unsettled().await? {
        anyhow::ensure!(started.elapsed() < queue::PATIENCE, "they were never settled");
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    let elapsed = started.elapsed();
    running.stop().await?;
    Ok(elapsed.as_secs_f64() / count as f64)
}

async fn latency(queue: &dyn Queue, tuning: usize, origin: Origin) -> Result<f64> {
    let (running, mut times) = (queue.worker(tuning).await?.start(), Vec::new());
    for number in 0..SINGLES + 10 {
        // The worker comes to rest, and the sends keep no time with its polls.
        tokio::time::sleep(Duration::from_millis(3 + number as u64 % 5)).await;
        let handled = TALLY.expect(1);
        let committing = queue.send_one(origin).await?;
        times.push((handled.await? - committing).as_secs_f64());
    }
    running.stop().await?;
    Ok(median(times.into_iter().skip(10)))
}

fn start_server() -> Result<Server> {
    let server = Server::builder(Engine::Postgres).durable().setting("shared_buffers", "1GB");
    server.setting("max_wal_size", "8GB").start()
}

pub(crate) async fn report() -> Result<()> {
    let server = start_server()?;
    let url = server.url();
    let ours = txscope::connect(&url).await?;
    let queues: [&dyn Queue; 3] =
        [&ours, &graphile::connect(&url).await?, &apalis::connect(&url).await?];
    println!(
        "| Work, in µs for each message | txscope | graphile_worker | apalis | Ratio to the best |"
    );
    println!("|---|--:|--:|--:|--:|");
    for (trial, rounds, name) in Trial::ALL {
        let mut entrants = Vec::new();
        for queue in queues {
            entrants.push((queue, trial.tune(&server, queue).await?, Vec::new()));
        }
        for _ in 0..rounds {
            for (queue, tuning, times) in &mut entrants {
                times.push(trial.run(&server, *queue, *tuning).await?);
            }
        }
        let [ours, first, second] = [0, 1, 2].map(|at| median(entrants[at].2.iter().copied()));
        let best = &entrants[if first < second { 1 } else { 2 }].2;
        let ratio = Interval::of(entrants[0].2.iter().zip(best).map(|(ours, best)| ours / best));
        println!("| {name} | {ours:.1} | {first:.1} | {second:.1} | {ratio} |");
    }

    Ok(())
}

/// What a message costs in a small backlog, and in a large one.
pub(crate) async fn report_backlogs() -> Result<()> {
    let server = start_server()?;
    let ours = txscope::connect(&server.url()).await?;
    let cost = async |count| {
        // The planner is left to think that the table is empty.
        server.sql(&format!("TRUNCATE {0}; VACUUM ANALYZE {0}", ours.table()))?;
        ours.stock(count).await?;
        server.sql("CHECKPOINT")?;
        drain(&ours, txscope::WIDEST, count).await.map(|seconds| seconds * 1e6)
    };
    let mut rounds = Vec::new();
    for _ in 0..20 {
        let mut small = Vec::new();
        for _ in 0..9 {
            small.push(cost(10_000).await?);
        }
        rounds.push([median(small.into_iter()), cost(1_000_000).await?]);
    }
    let [small, large] = [0, 1].map(|at| median(rounds.iter().map(|it| it[at])));
    let ratio = Interval::of(rounds.iter().map(|[small, large]| large / small));
    println!("µs for each message: {small:.1} of 10,000, and {large:.1} of 1,000,000: {ratio}");
    Ok(())
}
