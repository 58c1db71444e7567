//! Two processes move money between two servers, while all four are killed.

mod client;
mod soak;

use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use xtask::Engine;

const USAGE: &str = "\
Usage: cargo xtask soak [--newest] --two-phase [OPTIONS]
  --transfers N   Acknowledged transfers, from 1000 (default 100000)
  --with-mysql    MySQL in place of MariaDB; --newest implies it
  --swap          Make that one the home, and Postgres the member";

fn parse(args: &[String]) -> Result<(usize, [Engine; 2])> {
    let (mut transfers, mut other, mut is_swapped) = (100_000, Engine::MariaDb, false);
    let mut args = args.iter();
    while let Some(name) = args.next() {
        match name.as_str() {
            "--with-mysql" => other = Engine::MySql,
            "--swap" => is_swapped = true,
            "--transfers" => {
                transfers = args
                    .next()
                    .and_then(|it| it.parse().ok())
                    .context("`--transfers` needs a number")?;
            }
            _ => bail!("unexpected `{name}`"),
        }
    }
    ensure!(
        (1000..=10_000_000).contains(&transfers),
        "`--transfers` must be from 1000 to 10000000"
    );
    Ok((transfers, if is_swapped { [other, Engine::Postgres] } else { [Engine::Postgres, other] }))
}

#[tokio::main]
async fn main() -> ExitCode {
    let args = Vec::from_iter(std::env::args().skip(1));
    let result = match (args.split_first(), parse(&args)) {
        (Some((first, rest)), _) if first == "--client" => client::serve(rest).await,
        (_, Ok((transfers, engines))) => soak::run(transfers, engines).await,
        (_, Err(error)) => {
            eprintln!("soak: {error:#}\n\n{USAGE}");
            return ExitCode::from(2);
        }
    };
    result
        .inspect_err(|error| eprintln!("soak: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
