//! txscope beside its peers, on throwaway servers.
//!
//! Arguments: names of work, databases or settings, such as `Update`, `MariaDB` or `Pinned`, to run
//! only those; a path that ends in `.svg`, to write the chart there. A relative path starts in
//! `benches/`. With `--orms`, it compares each ORM with itself on txscope, with `--two-phase` a
//! coordinator with two-phase commit by hand, and with `--outbox` the outbox with job queues.
//! `--backlogs` measures a million messages through the outbox, and `--many` a million rows through
//! `execute_many`.

mod cell;
mod chart;
mod contenders;
mod interval;
mod many;
mod measure;
mod orms;
mod queues;
mod report;
mod site;
mod two_phase;
mod work;

use anyhow::{Result, ensure};
use tokio::runtime::Runtime;
use xtask::Engine;

use crate::cell::Cell;
use crate::site::{Setting, Site};
use crate::work::{Database, Work};

fn main() -> Result<()> {
    let mut args = Vec::from_iter(std::env::args().skip(1));
    if let [flag, url] = &*args
        && flag == site::RELAY
    {
        return site::relay(url);
    }
    let mut has = |flag| args.extract_if(.., |it| it == flag).count() > 0;
    let (_, two_phase, orms) = (has("--bench"), has("--two-phase"), has("--orms"));
    let (outbox, backlogs, many) = (has("--outbox"), has("--backlogs"), has("--many"));
    let charts = Vec::from_iter(args.extract_if(.., |it| it.ends_with(".svg")));
    // It runs where `cargo xtask with-servers --newest` has made it known.
    let mysql = Engine::MySql.configured_url().map(|_| Engine::MySql);
    let servers = Engine::ALL.into_iter().chain(mysql).map(Database::Server);
    let databases = chosen(&mut args, servers.chain([Database::Sqlite]), Database::to_string);
    let settings = chosen(&mut args, Setting::ALL, |it| format!("{it:?}"));
    let works = chosen(&mut args, Work::ALL, |it| format!("{it:?}"));
    ensure!(
        args.is_empty(),
        "{args:?}: no database, or one of {:?} or {:?}",
        Work::ALL,
        Setting::ALL
    );
    if two_phase {
        return Runtime::new()?.block_on(two_phase::report());
    } else if many {
        return Runtime::new()?.block_on(many::report(&databases));
    } else if outbox {
        return Runtime::new()?.block_on(queues::report());
    } else if backlogs {
        return Runtime::new()?.block_on(queues::report_backlogs());
    } else if orms {
        return Runtime::new()?.block_on(orms::report(&works));
    }

    println!("{}", report::FINALS);
    let mut cells = Vec::new();
    for database in databases {
        for &setting in settings.iter().filter(|it| it.applies_to(database)) {
            let site = Site::start(database, setting)?;
            let measure = || Runtime::new()?.block_on(run(&site, database, setting, &works));
            cells.extend(setting.on_core(1, measure)?);
        }
    }
    println!("{}", report::tables(&cells, &works));
    for path in charts {
        std::fs::write(path, chart::chart(&cells)?)?;
    }
    Ok(())
}

/// Those of `all` that `args` names, or else all. Their names are taken out of `args`.
fn chosen<T: Copy>(
    args: &mut Vec<String>,
    all: impl IntoIterator<Item = T>,
    name: impl Fn(&T) -> String,
) -> Vec<T> {
    let all = Vec::from_iter(all);
    let is_named = |it: &T| args.extract_if(.., |arg| *arg == name(it)).count() > 0;
    let named = Vec::from_iter(all.iter().copied().filter(is_named));
    if named.is_empty() { all } else { named }
}

async fn run(
    site: &Site,
    database: Database,
    setting: Setting,
    works: &[Work],
) -> Result<Vec<Cell>> {
    let contenders = contenders::all(database, setting, &site.url).await?;
    let (mut cells, mut cents) = (Vec::new(), 0);
    // SQLite has one writer at a time.
    let works = works.iter().filter(|it| (database, **it) != (Database::Sqlite, Work::RequiresNew));
    for tasks in [1, work::MAX_TASKS] {
        for &work in works.clone() {
            // On one core, MariaDB's threads can then spin for minutes.
            let spins = (Engine::MariaDb.into(), Setting::Pinned, work::MAX_TASKS, Work::Inserts);
            if (database, setting, tasks, work) == spins {
                continue;
            }
            let (heat, finalists) = Default::default();
            let mut cell = Cell { database, setting, tasks, work, heat, finalists };
            cell.run(&contenders).await?;
            cents += cell.runs() * work.leaves().0;
            let (told, stored) = ((cents, cell.runs() * work.leaves().1), site.audit()?);
            ensure!(told == stored, "{told:?} cents and rows were written, but {stored:?} stored");
            println!("{}", report::final_line(&cell));
            cells.push(cell);
        }
    }
    Ok(cells)
}
