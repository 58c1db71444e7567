//! Two processes send messages and three deliver them, while they and their server are killed.

mod client;
mod soak;

use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use xtask::fixtures::Kind;

const USAGE: &str = "\
Usage: cargo xtask soak [--newest] --outbox [OPTIONS]
  --messages N    Acknowledged messages on each database, from 1000 (default 100000)
  --with-mysql    On MySQL too; --newest implies it
  --only NAME     On postgres, mariadb, mysql or sqlite alone";

fn parse(args: &[String]) -> Result<(usize, Vec<Kind>)> {
    let (mut messages, mut kinds) = (100_000, vec![Kind::Postgres, Kind::MariaDb, Kind::Sqlite]);
    let mut args = args.iter();
    while let Some(name) = args.next() {
        let mut value = || args.next().with_context(|| format!("`{name}` needs a value"));
        match name.as_str() {
            "--with-mysql" => kinds.push(Kind::MySql),
            "--messages" => messages = value()?.parse().context("`--messages` needs a number")?,
            "--only" => {
                let (wanted, all) =
                    (value()?, [Kind::Postgres, Kind::MariaDb, Kind::MySql, Kind::Sqlite]);
                let found =
                    all.into_iter().find(|it| format!("{it:?}").eq_ignore_ascii_case(wanted));
                kinds = vec![found.with_context(|| format!("no database is called `{wanted}`"))?];
            }
            _ => bail!("unexpected `{name}`"),
        }
    }
    ensure!((1000..=10_000_000).contains(&messages), "`--messages` must be from 1000 to 10000000");
    Ok((messages, kinds))
}

#[tokio::main]
async fn main() -> ExitCode {
    let args = Vec::from_iter(std::env::args().skip(1));
    let result = match (&args[..], parse(&args)) {
        ([role, url, table], _) if role == client::SENDER => client::send(url, table).await,
        ([role, url], _) if role == client::WORKER => client::work(url).await,
        (_, Ok((messages, kinds))) => soak::run(messages, &kinds).await,
        (_, Err(error)) => {
            eprintln!("soak: {error:#}\n\n{USAGE}");
            return ExitCode::from(2);
        }
    };
    result
        .inspect_err(|error| eprintln!("soak: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
