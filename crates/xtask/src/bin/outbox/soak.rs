//! The run, and the audit after it.

use std::collections::BTreeSet;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::task::block_in_place;
use xtask::fixtures::{Crew, Kind, Record, Site, Teller};

use crate::client::{SENDER, WORKER, is_transactional};

/// A run fails if its backlog does not shrink for this long.
const STALL: Duration = Duration::from_secs(120);

pub(crate) async fn run(messages: usize, kinds: &[Kind]) -> Result<()> {
    for &kind in kinds {
        run_on(kind, messages).await?;
    }
    Ok(())
}

fn crew(size: usize, window: usize, args: &[&str]) -> Crew {
    let args = Vec::from_iter(args.iter().map(ToString::to_string));
    Crew::start(size, window, move || {
        Teller::spawn(Command::new(std::env::current_exe()?).args(&args))
    })
}

async fn run_on(kind: Kind, messages: usize) -> Result<()> {
    let start = || Site::builder(kind.engine()).durable().start();
    let server = (kind != Kind::Sqlite).then(start).transpose()?;
    let mut site = match &server {
        Some(server) => Site::on(server).await,
        None => Site::new(kind).await,
    };
    // With no key, so that a second write would stay.
    site.observer.run("CREATE TABLE handled (id BIGINT NOT NULL)").await?;
    let (senders, workers) =
        (crew(2, 4, &[SENDER, &site.url, &site.table]), crew(3, 0, &[WORKER, &site.url]));

    // Faults follow the progress, so a slow machine gets no more than a fast one.
    let (steps, mut crashes, started) = ((messages / 1000).clamp(8, 100), 0, Instant::now());
    for step in 1..=steps {
        senders.until_acknowledged(messages * step / steps).await?;
        // The workers must be at it too.
        workers.until_acknowledged(messages * step / steps / 2).await?;
        match &server {
            Some(server) if step % 10 == 3 => {
                block_in_place(|| server.kill().and_then(|()| server.restart()))?;
                (site, crashes) = (site.reconnected().await, crashes + 1);
            }
            _ if step % 4 == 0 => senders.kill(step / 4),
            _ => workers.kill(step),
        }
    }
    let sent = senders.finish().await?;
    until_no_sender_can_commit(&site).await?;
    until_empty(&site).await?;
    let delivered = workers.finish().await?;
    let tally = audit(&site, &sent, &delivered).await?;
    println!(
        "{kind:?}: {tally} in {:.0?}; {} senders and {} workers killed, {crashes} crashes",
        started.elapsed(),
        sent.kills,
        delivered.kills
    );
    Ok(())
}

/// A killed sender's COMMIT may still be on its way. Until it has ended, it has a lock on the table.
async fn until_no_sender_can_commit(site: &Site) -> Result<()> {
    let table = &site.table;
    let sql = match site.kind {
        Kind::Sqlite => return Ok(()),
        Kind::Postgres => format!("BEGIN; LOCK TABLE {table}; COMMIT"),
        Kind::MariaDb | Kind::MySql => format!("LOCK TABLES {table} WRITE; UNLOCK TABLES"),
    };
    tokio::time::timeout(STALL, site.observer.run(&sql)).await?
}

async fn until_empty(site: &Site) -> Result<()> {
    let (mut fewest, mut since) = (i64::MAX, Instant::now());
    while fewest > 0 {
        tokio::time::sleep(Duration::from_millis(100)).await;
        let left = site.count("txscope_outbox").await;
        (fewest, since) = if left < fewest { (left, Instant::now()) } else { (fewest, since) };
        ensure!(since.elapsed() < STALL, "{left} messages are never delivered");
    }
    Ok(())
}

async fn audit(site: &Site, sent: &Record, delivered: &Record) -> Result<String> {
    let stored = BTreeSet::from_iter(site.stored().await);
    let tally = sent.check(&stored)?;
    let heard = BTreeSet::from_iter(delivered.answers.iter().map(|(id, _)| *id));
    let (lost, false_ones) = (&stored - &heard, &heard - &stored);
    ensure!(lost.is_empty(), "these were committed, and never delivered: {lost:?}");
    ensure!(false_ones.is_empty(), "these were delivered, and never committed: {false_ones:?}");
    let handled = site.observer.numbers("SELECT id FROM handled ORDER BY id").await?;
    let expected = stored.iter().filter(|id| is_transactional(**id));
    ensure!(handled.iter().eq(expected), "the handlers' rows are not one for each message");
    let repeats = delivered.answers.len() - heard.len();
    Ok(format!("{tally} and delivered, {repeats} repeats, {} handled exactly once", handled.len()))
}
