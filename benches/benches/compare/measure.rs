//! Timing contenders in turn, in short rounds, so that drift falls on all alike.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures::future::{BoxFuture, try_join_all};
use rustix::time::{ClockId, clock_gettime};

use crate::contenders::Named;
use crate::interval::{Interval, median};
use crate::work::{ROWS_PER_TASK, Work};

/// Of a plain race.
const ROUNDS: usize = 25;
/// Untimed runs at the start of a slice, which open connections and prepare statements.
const WARM_UP: usize = 3;

/// One run of one contender's work, on the rows of the task with this id.
pub(crate) type Job = Arc<dyn Fn(i64) -> BoxFuture<'static, Result<()>> + Send + Sync>;

/// One contender's figures for one kind of work.
pub(crate) struct Figures {
    pub(crate) name: String,
    job: Job,
    pub(crate) rounds: Vec<Round>,
    times: Vec<Duration>,
    /// How often the work ran, the warm-up included.
    pub(crate) runs: usize,
}

/// In seconds, for one run.
#[derive(Clone, Copy)]
pub(crate) struct Round {
    /// The median.
    pub(crate) time: f64,
    /// From one run's end to the next, among all tasks.
    pub(crate) pace: f64,
    /// Of this whole process, its time in the kernel included.
    pub(crate) cpu: f64,
}

impl Figures {
    pub(crate) fn new((name, job): (String, Job)) -> Self {
        Self { name, job, rounds: Vec::new(), times: Vec::new(), runs: 0 }
    }

    pub(crate) fn of(work: Work, named: &Named) -> Self {
        // The figures outlive the runtime, which some pools need in order to close.
        let contender = Arc::downgrade(&named.contender);
        let job: Job = Arc::new(move |id| {
            let contender = contender.upgrade();
            Box::pin(async move { work.run(&*contender.context("it has closed")?, id).await })
        });
        Self::new((named.name.clone(), job))
    }

    /// The median of the rounds. Fast rounds have more samples, and must not count more.
    pub(crate) fn typical(&self, figure: impl Fn(&Round) -> f64) -> f64 {
        median(self.rounds.iter().map(figure))
    }

    pub(crate) fn median(&self) -> Duration {
        Duration::from_secs_f64(self.typical(|it| it.time))
    }

    pub(crate) fn p99(&self) -> Duration {
        let mut times = self.times.clone();
        *times.select_nth_unstable(self.times.len() * 99 / 100).1
    }

    /// Its `figure` as a share of another's in the same round.
    pub(crate) fn ratio(&self, to: &Self, figure: impl Fn(&Round) -> f64) -> Interval {
        Interval::of(self.rounds.iter().zip(&to.rounds).map(|(it, to)| figure(it) / figure(to)))
    }

    async fn take_turn(&mut self, tasks: i64, slice: Duration) -> Result<()> {
        // Work that outlasts a slice warms itself up.
        if self.times.last().is_none_or(|last| *last < slice) {
            let warms = move |done, elapsed| done < WARM_UP && elapsed < slice;
            self.runs += run(&self.job, tasks, warms).await?.len();
        }
        let (started, cpu_before) = (Instant::now(), cpu_time()?);
        let timed = run(&self.job, tasks, move |_, elapsed| elapsed < slice).await?;
        let (elapsed, cpu) = (started.elapsed(), cpu_time()? - cpu_before);
        let count = f64::from(u32::try_from(timed.len())?);
        let time = median(timed.iter().map(Duration::as_secs_f64));
        let [pace, cpu] = [elapsed, cpu].map(|it| it.as_secs_f64() / count);
        self.rounds.push(Round { time, pace, cpu });
        self.runs += timed.len();
        self.times.extend(timed);
        Ok(())
    }
}

fn cpu_time() -> Result<Duration> {
    Ok(clock_gettime(ClockId::ProcessCPUTime).try_into()?)
}

/// Gives each a slice. Who goes first moves on with each round.
pub(crate) async fn round(all: &mut [Figures], tasks: i64, slice: Duration) -> Result<()> {
    let (first, count) = (all[0].rounds.len(), all.len());
    for turn in first..first + count {
        all[turn % count].take_turn(tasks, slice).await?;
    }
    Ok(())
}

pub(crate) async fn race(
    mut all: Vec<Figures>,
    tasks: i64,
    slice: Duration,
) -> Result<Vec<Figures>> {
    for _ in 0..ROUNDS {
        round(&mut all, tasks, slice).await?;
    }
    Ok(all)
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
