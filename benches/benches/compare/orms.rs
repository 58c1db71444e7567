//! Each ORM with and without txscope, on Postgres.

use std::time::Duration;

use anyhow::Result;
use xtask::{Engine, Relay, Server};

use crate::measure::Figures;
use crate::work::{self, Contender, Work};
use crate::{contenders, measure};

const COUNTED_RUNS: u32 = 10;
/// sqlx pings a connection after it has been given back.
const AFTERMATH: Duration = Duration::from_millis(20);

/// Prints a table of round trips and median times, with one task.
pub(crate) async fn report(works: &[Work]) -> Result<()> {
    let works = Vec::from_iter(works.iter().copied().filter(|it| it.is_for_all()));
    let server = Server::builder(Engine::Postgres).start()?;
    server.sql(&work::schema(Engine::Postgres))?;
    let relay = Relay::start(Engine::Postgres, &server.url())?;
    relay.set_delay(Duration::from_millis(1));
    let (near, far) =
        (contenders::orms(&server.url()).await?, contenders::orms(&relay.url()).await?);

    let mut lines: Vec<_> = far.iter().map(|it| format!("| {} |", it.name)).collect();
    for &work in &works {
        let slice = Duration::from_millis(30);
        let race = |all: &[_]| {
            measure::race(all.iter().map(|it| Figures::of(work, it)).collect(), 1, slice)
        };
        let (on_loopback, delayed) = (race(&near).await?, race(&far).await?);
        for (at, named) in far.iter().enumerate() {
            let trips = round_trips(&relay, &*named.contender, work).await?;
            let [near, far] = [&on_loopback, &delayed].map(|it| it[at].median().as_micros());
            lines[at] += &format!(" {trips} / {near} / {far} |");
        }
    }
    let heads: String = works.iter().map(|work| format!(" {work:?} |")).collect();
    println!("Round trips / median µs on loopback / median µs with 1 ms added\n");
    println!("| Library |{heads}\n|---|{}\n{}", "--:|".repeat(works.len()), lines.join("\n"));
    Ok(())
}

/// The fewest of several runs, since a pool may now and then give a connection that is new.
async fn round_trips(relay: &Relay, contender: &dyn Contender, work: Work) -> Result<usize> {
    let mut fewest = usize::MAX;
    for _ in 0..COUNTED_RUNS {
        tokio::time::sleep(AFTERMATH).await;
        relay.reset();
        work.run(contender, 0).await?;
        tokio::time::sleep(AFTERMATH).await;
        fewest = fewest.min(relay.round_trips());
    }
    Ok(fewest)
}
