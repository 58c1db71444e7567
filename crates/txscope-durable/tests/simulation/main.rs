//! Processes that transfer and recover at once, in virtual time, while they and their servers crash
//! and their messages are lost or late.
//!
//! `TXSCOPE_SEEDS=1000000` runs more seeds, and `TXSCOPE_SEEDS=17..18` runs one again.

mod database;
mod network;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures::future::{join, join_all};
use parking_lot::Mutex;
use txscope_core::driver::{Settings, Source};
use txscope_core::{Error, ErrorKind};
use txscope_durable::Coordinator;
use txscope_test::VirtualTime;

use self::database::{Database, Fence, Request};
use self::network::{Dice, Link, World};

const QUICK: u64 = 2000;
const HOUR: Duration = Duration::from_secs(3600);

fn seeds() -> Range<u64> {
    let text = std::env::var("TXSCOPE_SEEDS").unwrap_or_else(|_| QUICK.to_string());
    let (first, end) = text.split_once("..").unwrap_or(("0", &text));
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn all_have_the_work_or_none_and_each_caller_was_told_which() {
    let mut seen = BTreeSet::new();
    for seed in seeds() {
        seen.extend(run(seed, Fence::Writes).unwrap_or_else(|it| panic!("seed {seed}: {it}")));
    }
    // Every answer that can be true has been given.
    assert!(seen.len() == 6 || seeds().count() < QUICK as usize, "{seen:?}");
}

#[test]
fn that_fails_if_the_fence_is_a_select() {
    let problems = (0..QUICK).filter_map(|seed| run(seed, Fence::Selects).err());
    assert_eq!(problems.filter(|it| it.contains("is stored on")).take(3).count(), 3);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Told {
    Committed,
    RolledBack,
    Unknown,
    /// Its process crashed first.
    Nothing,
}

#[derive(Debug)]
struct Transfer {
    row: usize,
    writers: Vec<usize>,
    told: Told,
}

struct Process {
    world: Arc<World>,
    sources: Vec<Source<Link>>,
    coordinator: Coordinator,
    is_dead: Arc<AtomicBool>,
}

impl Process {
    async fn start(world: &Arc<World>) -> Self {
        let (mut random, is_dead) = (world.dice.lock().random.fork(), Arc::<AtomicBool>::default());
        let mut seconds = |choices: [u64; 2]| Duration::from_secs(random.choice(choices).unwrap());
        // Under long limits, a late message is as a pause of the whole process.
        let settings = Settings::new().runtime(world.time.clone()).warn_after(None);
        let settings =
            settings.commit_timeout(seconds([3, 600])).cleanup_timeout(seconds([1, 600]));
        let link =
            |database| Link { world: Arc::clone(world), database, is_dead: Arc::clone(&is_dead) };
        let sources = Vec::from_iter(
            (0..world.databases.len()).map(|at| Source::new(link(at), settings.clone())),
        );
        let builder = Coordinator::builder("shop", &sources[0]).recovery_interval(24 * HOUR);
        let builder = builder.retention(seconds([2, 600])).default_timeout(seconds([5, 600]));
        let members = sources.iter().enumerate().skip(1);
        let builder = members.fold(builder, |it, (at, source)| it.member(format!("m{at}"), source));
        let coordinator = builder.resolve_commits(random.bool()).start().await.unwrap();
        Self { world: Arc::clone(world), sources, coordinator, is_dead }
    }

    async fn pause(&self, longest: u64) {
        let millis = self.world.dice.lock().random.u64(..longest);
        self.world.time.sleep(Duration::from_millis(millis)).await;
    }

    async fn transfer(&self, row: usize) -> Transfer {
        self.pause(100).await;
        let (mut random, mut order) =
            (self.world.dice.lock().random.fork(), Vec::from_iter(0..self.sources.len()));
        random.shuffle(&mut order);
        order.truncate(random.usize(2..=order.len()));
        let writers = Vec::from_iter(order.iter().copied().filter(|_| random.u8(..5) > 0));
        let result = self.coordinator.transaction(async {
            for at in &order {
                let request =
                    if writers.contains(at) { Request::Insert(row) } else { Request::Nothing };
                self.sources[*at].execute(request).await?;
            }
            Ok::<_, Error>(())
        });
        let told = match result.await.map_err(|error| error.kind()) {
            _ if self.is_dead.load(Relaxed) => Told::Nothing,
            Ok(()) => Told::Committed,
            Err(ErrorKind::CommitUnknown) => Told::Unknown,
            Err(_) => Told::RolledBack,
        };
        Transfer { row, writers, told }
    }

    /// Nobody meddles, so a mixed outcome is either txscope's doing or a false alarm.
    async fn recover(&self) -> Result<(), String> {
        let report = self.coordinator.recover().await.unwrap();
        if report.mixed.is_empty() { Ok(()) } else { Err(format!("{report:?}")) }
    }

    async fn keep_recovering(&self) -> Result<(), String> {
        for longest in [100, 100, 3000, 20_000] {
            self.pause(longest).await;
            self.recover().await?;
        }
        Ok(())
    }
}

/// Returns what callers were told, each with whether its work was stored.
fn run(seed: u64, fence: Fence) -> Result<Vec<(Told, bool)>, String> {
    let (time, mut random) = (VirtualTime::new(), fastrand::Rng::with_seed(seed));
    let (count, havoc) = (random.usize(2..=3), random.choice([5, 20, 50]).unwrap());
    let databases =
        (0..count).map(|id| Mutex::new(Database::new(id, random.bool(), fence))).collect();
    let dice = Mutex::new(Dice { random, havoc: 0, last_session: 0 });
    let world = Arc::new(World { time: time.clone(), databases, dice });

    let storm = async {
        let processes = join_all((0..2).map(|_| Process::start(&world))).await;
        world.dice.lock().havoc = havoc;
        let transfers = join_all((0..4).map(|row| processes[row % 2].transfer(row)));
        join(transfers, join_all(processes.iter().map(Process::keep_recovering))).await
    };
    let (transfers, recoveries) = time.block_on(storm).unwrap();
    world.dice.lock().havoc = 0;
    time.settle().unwrap();
    let calm = async {
        let survivor = Process::start(&world).await;
        for _ in 0..2 {
            survivor.recover().await?;
            time.sleep(HOUR).await;
        }
        survivor.recover().await
    };
    let last = time.block_on(calm).unwrap();
    time.settle().unwrap();

    let verdicts = transfers.iter().filter(|it| !it.writers.is_empty()).map(|it| judge(&world, it));
    let verdicts = verdicts.collect::<Result<_, _>>()?;
    recoveries.into_iter().chain([last]).collect::<Result<(), _>>()?;
    for (at, database) in world.databases.iter().enumerate() {
        let Database { prepared, markers, outcomes, sessions, .. } = &*database.lock();
        // A sole writer's row on a member is swept by that member's own later commits.
        let decisions = outcomes.values().filter(|it| it.is_committed && at == 0).count();
        if prepared.len() + markers.len() + decisions + sessions.len() > 0 {
            return Err(format!("left over: {prepared:?} {markers:?} {outcomes:?} {sessions:?}"));
        }
    }
    Ok(verdicts)
}

fn judge(world: &World, transfer: &Transfer) -> Result<(Told, bool), String> {
    let has_row = |at: &usize| world.databases[*at].lock().rows.contains(&transfer.row);
    let stored = Vec::from_iter((0..world.databases.len()).filter(has_row));
    let is_whole = stored.len() == transfer.writers.len();
    match transfer.told {
        Told::Committed | Told::Unknown | Told::Nothing if is_whole => Ok((transfer.told, true)),
        Told::RolledBack | Told::Unknown | Told::Nothing if stored.is_empty() => {
            Ok((transfer.told, false))
        }
        _ => Err(format!("{transfer:?} is stored on {stored:?}")),
    }
}
