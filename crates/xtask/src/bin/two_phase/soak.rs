//! The run, and the audit after it.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::task::block_in_place;
use tokio::time::sleep;
use txscope::durable::Coordinator;
use xtask::Engine;
use xtask::fixtures::{ACCOUNTS, Crew, Record, Site, Teller, connect};

use crate::client::RETENTION;

/// How many transfers each process has under way.
const WINDOW: usize = 8;
/// How long recovery has, after the run.
const SETTLING: Duration = Duration::from_secs(30);

pub(crate) async fn run(transfers: usize, engines: [Engine; 2]) -> Result<()> {
    let start = |engine| Site::builder(engine).durable().primary().start();
    let servers = [start(engines[0])?, start(engines[1])?];
    let mut sites = [Site::on(&servers[0]).await, Site::on(&servers[1]).await];
    for site in &sites {
        Teller::open_accounts(site).await?;
    }
    let (own, started) = (sites.clone(), Instant::now());
    let tellers = Crew::start(2, WINDOW, move || {
        Teller::start(&std::env::current_exe()?, own.each_ref().map(|it| (it, &*it.url)), 500)
    });

    // Faults follow the progress, so a slow machine gets no more than a fast one.
    let (steps, mut crashes, mut peak) = ((transfers / 1000).clamp(8, 100), 0, [0; 2]);
    for step in 1..=steps {
        tellers.until_acknowledged(transfers * step / steps).await?;
        let rows =
            [sites[0].count("txscope_outcome").await, sites[1].count("txscope_marker").await];
        peak = [peak[0].max(rows[0]), peak[1].max(rows[1])];
        if step % 5 == 2 {
            let at = crashes % 2;
            block_in_place(|| servers[at].kill().and_then(|()| servers[at].restart()))?;
            (sites[at], crashes) = (sites[at].reconnected().await, crashes + 1);
        } else {
            tellers.kill(step);
        }
    }
    let (record, elapsed) = (tellers.finish().await?, started.elapsed());
    let (tally, kills) = (audit(&sites, &record).await?, record.kills);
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

async fn audit([home, member]: &[Site; 2], record: &Record) -> Result<String> {
    let (first, second) = (connect!(home.kind, &home.url)?, connect!(member.kind, &member.url)?);
    let last = Coordinator::builder("audit", &first).member("member", &second).start().await?;
    let started = Instant::now();
    loop {
        let report = last.recover().await?;
        let left = home.count("txscope_outcome WHERE stage = 1").await;
        if report.is_settled() && left == 0 && member.prepared().await.is_empty() {
            break;
        }
        ensure!(started.elapsed() < SETTLING, "{left} rows are not settled: {report:?}");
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
    record.check(&stored)
}
