//! A small bank, in layers. No layer passes a transaction to another.
//!
//! | Module | Job |
//! |---|---|
//! | [`demo`], [`wire`], [`server`] | the front ends: the command line and HTTP |
//! | [`service`] | the rules of the bank, and where its transactions begin and end |
//! | [`mail`] | the worker that delivers receipts |
//! | [`repository`] | the SQL |
//! | [`db`] | one handle for the three drivers |

mod db;
mod demo;
mod mail;
mod model;
mod repository;
mod server;
mod service;
mod wire;

use std::env::{self, VarError};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

use crate::db::Db;
use crate::service::Bank;
use crate::wire::Pause;

const USAGE: &str = "\
usage: bank                  run three transfers and check the books
       bank serve [PORT]     serve HTTP on 127.0.0.1; the default port is 3000
       bank wire [--pause]   move money to a second bank, in one transaction over both databases;
                             --pause stops half-way for a minute, so that you can kill it

DATABASE_URL  a Postgres, MySQL or SQLite database; the default is SQLite in memory
PARTNER_URL   the second bank's database, on Postgres or MySQL
RUST_LOG      txscope=debug shows each decision about a transaction, and bank=info each receipt";

#[tokio::main]
async fn main() -> ExitCode {
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::WARN.into());
    let log = tracing_subscriber::fmt().with_env_filter(filter.from_env_lossy());
    log.with_writer(std::io::stderr).init();

    match run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("bank: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run() -> Result<()> {
    let arguments: Vec<_> = env::args_os().skip(1).collect();
    let arguments: Vec<_> = arguments.iter().map(|it| it.to_str().unwrap_or_default()).collect();
    match arguments[..] {
        [] => with_bank(demo::run).await,
        ["serve"] => with_bank(async |bank| server::run(bank, 3000).await).await,
        ["serve", port] => {
            let port = port.parse().context("the port must be a number from 0 to 65535")?;
            with_bank(async |bank| server::run(bank, port).await).await
        }
        ["wire"] => wire_money(None).await,
        ["wire", "--pause"] => wire_money(Some(Duration::from_secs(60))).await,
        ["help" | "--help" | "-h"] => {
            println!("{USAGE}");
            Ok(())
        }
        _ => bail!("unknown arguments\n\n{USAGE}"),
    }
}

/// Opens the bank for `work`, and waits for its last transaction afterwards.
async fn with_bank(work: impl AsyncFnOnce(Bank) -> Result<()>) -> Result<()> {
    let bank = open("DATABASE_URL", Some("sqlite::memory:"), Pause::default()).await?;
    let result = work(bank.clone()).await;
    result.and(bank.db.close().await.map_err(Into::into))
}

async fn wire_money(half_way: Option<Duration>) -> Result<()> {
    // A home in memory would forget its decisions, and leave the partner's branches prepared.
    let pause = Pause::default();
    let home = open("DATABASE_URL", None, pause.clone()).await?;
    let partner = open("PARTNER_URL", None, Pause::default()).await?;
    let result = wire::run(&home, &partner, || pause.arm(half_way)).await;
    let closed = home.db.close().await.and(partner.db.close().await);
    result.and(closed.map_err(Into::into))
}

async fn open(variable: &str, default: Option<&str>, pause: Pause) -> Result<Bank> {
    let url = match env::var(variable) {
        Ok(url) if !url.trim().is_empty() => url,
        Ok(_) | Err(VarError::NotPresent) => {
            default.with_context(|| format!("set {variable} to a database\n\n{USAGE}"))?.to_owned()
        }
        // This error's own message would show the password.
        Err(VarError::NotUnicode(_)) => bail!("cannot use {variable}: it is not UTF-8"),
    };
    let db = Db::connect(&url, pause)
        .await
        .map_err(|error| anyhow!("cannot use {variable}: {error}"))?;
    repository::create_tables(&db).await?;
    txscope::durable::install(&db).await?;
    Ok(Bank::new(db))
}
