//! txscope beside its peers, on throwaway servers.
//!
//! Arguments: names of work, such as `Update`, to run only those; a path that ends in `.svg`, to
//! write the chart there. A relative path starts in `benches/`. With `--orms`, it compares each ORM
//! with itself on txscope, and with `--two-phase` a coordinator with two-phase commit by hand.

mod contenders;
mod measure;
mod orms;
mod report;
mod two_phase;
mod work;

use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::runtime::Runtime;
use xtask::{Engine, Relay, Server};

use crate::report::{Cell, Network};
use crate::work::Work;

fn main() -> Result<()> {
    if std::env::args().any(|it| it == "--two-phase") {
        return Runtime::new()?.block_on(two_phase::report());
    }
    let args = std::env::args().skip(1).filter(|it| it != "--bench" && it != "--orms");
    let (charts, names): (Vec<_>, Vec<_>) = args.partition(|it| it.ends_with(".svg"));
    let is_named = |work: &Work| names.contains(&format!("{work:?}"));
    let works: Vec<_> =
        Work::ALL.into_iter().filter(|it| names.is_empty() || is_named(it)).collect();
    ensure!(works.len() >= names.len(), "the kinds of work are {:?}", Work::ALL);
    if std::env::args().any(|it| it == "--orms") {
        return Runtime::new()?.block_on(orms::report(&works));
    }

    println!("{}", report::SUMMARY);
    let mut cells = Vec::new();
    for engine in Engine::ALL {
        for network in [Network::Loopback, Network::Pinned, Network::Delayed] {
            let start = || Server::builder(engine).setting("max_connections", 700).start();
            let server = on_core(network, 0, start)?;
            let measure = || Runtime::new()?.block_on(run(&server, network, &works));
            cells.extend(on_core(network, 1, measure)?);
        }
    }
    println!("\n{}", report::DETAILS);
    cells.iter().flat_map(Cell::details).for_each(|line| println!("{line}"));
    for path in charts {
        std::fs::write(path, report::chart(&cells)?)?;
    }
    Ok(())
}

/// Runs `work` on a thread whose core, if `network` calls for one, all that it starts inherits.
fn on_core<T: Send>(
    network: Network,
    core: usize,
    work: impl FnOnce() -> Result<T> + Send,
) -> Result<T> {
    let pinned = || {
        if network == Network::Pinned {
            let id = core_affinity::get_core_ids().and_then(|ids| ids.get(core).copied());
            ensure!(id.is_some_and(core_affinity::set_for_current), "cannot have core {core}");
        }
        work()
    };
    std::thread::scope(|scope| scope.spawn(pinned).join().expect("no panic"))
}

async fn run(server: &Server, network: Network, works: &[Work]) -> Result<Vec<Cell>> {
    let engine = server.engine();
    server.sql(&work::schema(engine))?;
    let relay = Relay::start(engine, &server.url())?;
    relay.set_delay(Duration::from_millis(1));
    let url = if network == Network::Delayed { relay.url() } else { server.url() };
    let contenders = contenders::all(engine, &url).await?;

    let mut cells = Vec::new();
    for (tasks, slice) in
        [(1, Duration::from_millis(30)), (work::MAX_TASKS, Duration::from_millis(80))]
    {
        for &work in works {
            let figures = measure::compare(&contenders, work, tasks, slice).await?;
            let cell = Cell { engine, network, tasks, work, figures };
            println!("{}", cell.summary());
            cells.push(cell);
            relay.reset();
        }
    }
    let runs: usize = cells.iter().flat_map(|cell| &cell.figures).map(|it| it.runs).sum();
    let cents = server.sql("SELECT sum(cents) FROM account")?;
    ensure!(cents.trim() == runs.to_string(), "{runs} transactions ran, but {cents} were stored");
    Ok(cells)
}
