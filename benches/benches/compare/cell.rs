//! One kind of work in one setting: a heat of all contenders, and a final of txscope and the best.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::contenders::Named;
use crate::interval::Interval;
use crate::measure::{self, Figures, Round};
use crate::site::Setting;
use crate::work::{Database, Work};

const HEAT_ROUNDS: usize = 3;
/// The runner-up is in the final too, unless it took this much longer than the best.
const CLOSE: f64 = 1.6;
/// The final ends at the first of these that holds: its rounds, its time and the ratio's margin.
const ENOUGH: [(usize, Duration, f64); 4] = [
    (24, Duration::ZERO, 0.03),
    (24, Duration::from_secs(3), 0.05),
    (6, Duration::from_secs(7), 0.09),
    (6, Duration::from_secs(25), f64::INFINITY),
];
/// It also ends once the ratio is surely further from 1 than this factor.
const DECIDED: f64 = 1.5;

pub(crate) struct Cell {
    pub(crate) database: Database,
    pub(crate) setting: Setting,
    pub(crate) tasks: i64,
    pub(crate) work: Work,
    /// In both, txscope is the first.
    pub(crate) heat: Vec<Figures>,
    pub(crate) finalists: Vec<Figures>,
}

impl Cell {
    pub(crate) async fn run(&mut self, contenders: &[Named]) -> Result<()> {
        let (work, tasks) = (self.work, self.tasks);
        let slice = Duration::from_millis(if tasks == 1 { 15 } else { 60 });
        let entrants = Vec::from_iter(contenders.iter().filter(|it| it.takes_part_in(work)));
        self.heat = entrants.iter().map(|it| Figures::of(work, it)).collect();
        let started = Instant::now();
        while self.heat[0].rounds.len() < HEAT_ROUNDS && started.elapsed() < Duration::from_secs(3)
        {
            measure::round(&mut self.heat, tasks, slice).await?;
        }
        let mut peers: Vec<_> = self.heat.iter().map(|it| self.cost(it)).zip(entrants).collect();
        let (_, ours) = peers.remove(0);
        peers.sort_by(|a, b| a.0.total_cmp(&b.0));
        let best = peers.iter().take(2).filter(|(cost, _)| *cost <= peers[0].0 * CLOSE);
        let finalists = [ours].into_iter().chain(best.map(|(_, peer)| *peer));
        self.finalists = finalists.map(|it| Figures::of(work, it)).collect();

        let started = Instant::now();
        loop {
            measure::round(&mut self.finalists, tasks, slice).await?;
            let (done, ratio) = (self.ours().rounds.len(), self.ratio());
            let is_decided = ratio.low > DECIDED || ratio.high < DECIDED.recip();
            let margin = if is_decided { ratio.margin().min(0.09) } else { ratio.margin() };
            let holds = |(rounds, time, most)| {
                done >= rounds && started.elapsed() >= time && margin <= most
            };
            if ENOUGH.into_iter().any(holds) {
                return Ok(());
            }
        }
    }

    /// One task is judged by its time, and many by their pace.
    fn figure(&self) -> fn(&Round) -> f64 {
        if self.tasks == 1 { |it| it.time } else { |it| it.pace }
    }

    fn cost(&self, contender: &Figures) -> f64 {
        contender.typical(self.figure())
    }

    pub(crate) fn ours(&self) -> &Figures {
        &self.finalists[0]
    }

    pub(crate) fn best_peer(&self) -> &Figures {
        let peers = self.finalists[1..].iter();
        peers.min_by(|a, b| self.cost(a).total_cmp(&self.cost(b))).expect("a peer ran")
    }

    /// Below 1, txscope is faster.
    pub(crate) fn ratio(&self) -> Interval {
        self.ours().ratio(self.best_peer(), self.figure())
    }

    pub(crate) fn runs(&self) -> usize {
        self.heat.iter().chain(&self.finalists).map(|it| it.runs).sum()
    }

    pub(crate) fn place(&self) -> String {
        format!("{}, {}", self.database, self.setting)
    }
}
