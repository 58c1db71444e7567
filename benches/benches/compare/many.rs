//! `execute_many` at ten and a hundred times one batch. It needs Linux.

use std::fs;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use crate::contenders;
use crate::site::{Setting, Site};
use crate::work::Database;

pub(crate) async fn report(databases: &[Database]) -> Result<()> {
    println!(
        "| Database | Rows | µs for each | Peak memory, MiB more than before |\n|---|--:|--:|--:|"
    );
    for &database in databases {
        let site = Site::start(database, Setting::Loopback)?;
        let db = contenders::Txscope::connect(database, Setting::Loopback, &site.url).await?;
        let before = kib("VmRSS:")?;
        // This makes the peak start again.
        fs::write("/proc/self/clear_refs", "5")?;
        for rows in [100_000, 1_000_000] {
            let started = Instant::now();
            db.insert(1, rows).await?;
            let each = started.elapsed().as_secs_f64() * 1e6 / rows as f64;
            println!(
                "| {database} | {rows} | {each:.1} | {:.1} |",
                (kib("VmHWM:")? - before) / 1024.0
            );
            ensure!(site.audit()?.1 == rows, "not all rows are stored");
        }
    }
    Ok(())
}

fn kib(field: &str) -> Result<f64> {
    let status = fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix(field)).context("no such field")?;
    Ok(line.trim_end_matches("kB").trim().parse()?)
}
