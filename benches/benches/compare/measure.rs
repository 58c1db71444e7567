//! Timing all contenders in one interleaved run.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures::future::{BoxFuture, try_join_all};

use crate::contenders::Named;
use crate::work::{ROWS_PER_TASK, Work};

/// Each contender has one slice in each round, so that drift falls on all alike. Many short
/// rounds also even out which core the scheduler gives to whom.
const ROUNDS: usize = 25;
/// Untimed runs at the start of a slice, which open connections and prepare statements.
const WARM_UP: usize = 3;

/// One contender's figures for one kind of work.
pub(crate) struct Figures {
    pub(crate) name: String,
    /// The median of the rounds' medians. Fast rounds have more samples, and must not count more.
    pub(crate) median: Duration,
    pub(crate) p99: Duration,
    /// The median of the rounds.
    pub(crate) per_second: f64,
    /// How often the work ran, the warm-up included.
    pub(crate) runs: usize,
}

/// One run of one contender's work, on the rows of the task with this id.
pub(crate) type Job = Arc<dyn Fn(i64) -> BoxFuture<'static, Result<()>> + Send + Sync>;

pub(crate) async fn compare(
    contenders: &[Named],
    work: Work,
    tasks: i64,
    slice: Duration,
) -> Result<Vec<Figures>> {
    let job = |(name, contender): &Named| {
        let contender = Arc::clone(contender);
        let job: Job = Arc::new(move |id| {
            let contender = Arc::clone(&contender);
            Box::pin(async move { work.run(&*contender, id).await })
        });
        (name.clone(), job)
    };
    race(&Vec::from_iter(contenders.iter().map(job)), tasks, slice).await
}

pub(crate) async fn race(
    contenders: &[(String, Job)],
    tasks: i64,
    slice: Duration,
) -> Result<Vec<Figures>> {
    let mut samples: Vec<_> = contenders.iter().map(|it| (it, Samples::default())).collect();
    for round in 0..ROUNDS {
        for turn in 0..contenders.len() {
            let ((_, contender), samples) = &mut samples[(round + turn) % contenders.len()];
            let warm_up = run(contender, tasks, |done, _| done < WARM_UP).await?;
            let started = Instant::now();
            let mut timed = run(contender, tasks, move |_, elapsed| elapsed < slice).await?;
            samples.paces.push(started.elapsed() / u32::try_from(timed.len())?);
            samples.medians.push(percentile(&mut timed, 50));
            samples.runs += warm_up.len() + timed.len();
            samples.times.extend(timed);
        }
    }
    let figures = samples.into_iter().map(|((name, _), mut samples)| Figures {
        name: name.clone(),
        median: percentile(&mut samples.medians, 50),
        p99: percentile(&mut samples.times, 99),
        per_second: percentile(&mut samples.paces, 50).as_secs_f64().recip(),
        runs: samples.runs,
    });
    Ok(figures.collect())
}

#[derive(Default)]
struct Samples {
    times: Vec<Duration>,
    /// For each round, the median time, and the time from one run's end to the next.
    medians: Vec<Duration>,
    paces: Vec<Duration>,
    runs: usize,
}

fn percentile(times: &mut [Duration], percent: usize) -> Duration {
    *times.select_nth_unstable(times.len() * percent / 100).1
}

async fn run(
    contender: &Job,
    tasks: i64,
    goes_on: impl Fn(usize, Duration) -> bool + Copy + Send + 'static,
) -> Result<Vec<Duration>> {
    let started = Instant::now();
    let task = |id| {
        let contender = Arc::clone(contender);
        tokio::spawn(async move {
            let mut times = Vec::new();
            while times.is_empty() || goes_on(times.len(), started.elapsed()) {
                let before = Instant::now();
                contender(id).await?;
                times.push(before.elapsed());
            }
            anyhow::Ok(times)
        })
    };
    let times = try_join_all((0..tasks).map(|number| task(number * ROWS_PER_TASK))).await?;
    Ok(times.into_iter().collect::<Result<Vec<_>>>()?.concat())
}
