//! The run, and the audit after it.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rustix::process::Signal;
use tokio::task::{block_in_place, spawn_blocking};
use tokio::time::sleep;
use txscope::durable::Coordinator;
use xtask::Engine;
use xtask::fixtures::{ACCOUNTS, Site, Teller, Told, connect};

use crate::client::RETENTION;

/// How many transfers each process has under way.
const WINDOW: usize = 8;
/// A run fails if no transfer is acknowledged for this long.
const STALL: Duration = Duration::from_secs(120);

#[derive(Default)]
struct Shared {
    next: AtomicI64,
    acknowledged: AtomicUsize,
    answers: Mutex<Vec<(i64, Told)>>,
    /// For each process: it is to be killed.
    doomed: [AtomicBool; 2],
    kills: AtomicUsize,
    is_over: AtomicBool,
}

pub(crate) async fn run(transfers: usize, engines: [Engine; 2]) -> Result<()> {
    let start = |engine| Site::builder(engine).durable().primary().start();
    let servers = [start(engines[0])?, start(engines[1])?];
    let mut sites = [Site::on(&servers[0]).await, Site::on(&servers[1]).await];
    for site in &sites {
        Teller::open_accounts(site).await?;
    }
    let (shared, started) = (Arc::new(Shared::default()), Instant::now());
    let _ending = Ending(Arc::clone(&shared));
    let clerks = [0, 1].map(|at| {
        let (shared, sites) = (Arc::clone(&shared), sites.clone());
        spawn_blocking(move || keep_busy(at, &shared, &sites))
    });

    // Faults follow the progress, so a slow machine gets no more than a fast one.
    let (steps, mut crashes, mut peak) = ((transfers / 1000).clamp(8, 100), 0, [0; 2]);
    for step in 1..=steps {
        let (mut seen, mut since) = (0, Instant::now());
        while seen < transfers * step / steps {
            sleep(Duration::from_millis(5)).await;
            let now = shared.acknowledged.load(SeqCst);
            since = if now > seen { Instant::now() } else { since };
            ensure!(since.elapsed() < STALL, "nothing was acknowledged for {STALL:?}");
            seen = now;
        }
        let rows =
            [sites[0].count("txscope_outcome").await, sites[1].count("txscope_marker").await];
        peak = [peak[0].max(rows[0]), peak[1].max(rows[1])];
        if step % 5 == 2 {
            let at = crashes % 2;
            block_in_place(|| servers[at].kill().and_then(|()| servers[at].restart()))?;
            (sites[at], crashes) = (sites[at].reconnected().await, crashes + 1);
        } else {
            shared.doomed[step % 2].store(true, SeqCst);
        }
    }
    shared.is_over.store(true, SeqCst);
    for clerk in clerks {
        clerk.await??;
    }
    let elapsed = started.elapsed();
    let tally = audit(&sites, &shared).await?;
    let kills = shared.kills.load(SeqCst);
    println!(
        "{} and {}: {tally} in {elapsed:.0?}; {kills} processes killed, {crashes} crashes; at most \
         {} decisions and {} markers",
        engines[0], engines[1], peak[0], peak[1]
    );
    // A run of less than a minute is too short to reach this.
    let most = transfers as f64 * (4 * RETENTION).div_duration_f64(elapsed);
    ensure!(peak.iter().all(|rows| (*rows as f64) < most), "the tables grew past {most:.0} rows");
    Ok(())
}

/// Stops the clerks of a run that has failed.
struct Ending(Arc<Shared>);

impl Drop for Ending {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

/// Keeps one process supplied with orders, and replaces it when it has been killed.
fn keep_busy(at: usize, shared: &Shared, sites: &[Site; 2]) -> Result<()> {
    let program = std::env::current_exe()?;
    while !shared.is_over.load(SeqCst) {
        // It does not start while a server is down.
        let Ok(mut teller) =
            Teller::start(&program, sites.each_ref().map(|it| (it, &*it.url)), 500)
        else {
            std::thread::sleep(Duration::from_millis(500));
            continue;
        };
        (0..WINDOW).try_for_each(|_| teller.order(shared.next.fetch_add(1, SeqCst)))?;
        let mut is_killed = false;
        while let Some((id, told)) = teller.answer()? {
            shared.acknowledged.fetch_add(usize::from(told == Told::Committed), SeqCst);
            shared.answers.lock().expect("no panic").push((id, told));
            if !is_killed && (shared.doomed[at].swap(false, SeqCst) || shared.is_over.load(SeqCst))
            {
                teller.signal(Signal::KILL)?;
                shared.kills.fetch_add(1, SeqCst);
                is_killed = true;
            } else if !is_killed {
                teller.order(shared.next.fetch_add(1, SeqCst))?;
            }
        }
        ensure!(is_killed, "a process has ended by itself");
    }
    Ok(())
}

async fn audit([home, member]: &[Site; 2], shared: &Shared) -> Result<String> {
    let (first, second) = (connect!(home.kind, &home.url)?, connect!(member.kind, &member.url)?);
    let last = Coordinator::builder("audit", &first).member("member", &second).start().await?;
    let started = Instant::now();
    loop {
        let report = last.recover().await?;
        let left = home.count("txscope_outcome WHERE stage = 1").await;
        if report.is_settled() && left == 0 && member.prepared().await.is_empty() {
            break;
        }
        ensure!(started.elapsed() < STALL / 4, "{left} rows are not settled: {report:?}");
        sleep(Duration::from_millis(100)).await;
    }
    let stored = BTreeSet::from_iter(home.stored().await);
    let differing = Vec::from_iter(&stored ^ &BTreeSet::from_iter(member.stored().await));
    ensure!(differing.is_empty(), "only one server has the transfers {differing:?}");
    let moved: i64 = stored.iter().map(|id| id % ACCOUNTS + 1).sum();
    for (site, expected) in [(home, -moved), (member, moved)] {
        let cents: i64 = site.observer.numbers("SELECT cents FROM account").await?.iter().sum();
        ensure!(cents == expected, "{:?} has {cents} cents, not {expected}", site.kind);
    }
    let answers = shared.answers.lock().expect("no panic");
    for (id, told) in answers.iter().filter(|(_, told)| *told != Told::Unknown) {
        ensure!(stored.contains(id) == (*told == Told::Committed), "transfer {id} is not {told:?}");
    }
    let count = |wanted| answers.iter().filter(|(_, told)| *told == wanted).count();
    let [committed, undone, unknown] =
        [Told::Committed, Told::RolledBack, Told::Unknown].map(count);
    let unanswered = shared.next.load(SeqCst) as usize - answers.len();
    Ok(format!(
        "{committed} acknowledged, {undone} rolled back, {unknown} unknown, {unanswered} unanswered, \
         {} stored",
        stored.len()
    ))
}
