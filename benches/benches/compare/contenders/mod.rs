//! txscope and its peers.

mod deadpool;
mod diesel;
mod mysql_async;
mod sea_orm;
mod sqlx;
mod txscope;

use std::sync::Arc;

use anyhow::Result;
use xtask::Engine;

pub(crate) use self::mysql_async::tuned_mysql_pool;
use crate::work::Contender;

/// Enough for 32 tasks to hold two connections each, since the peers' pools could deadlock.
const POOL_SIZE: u16 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Tuning {
    Default,
    /// No ping or reset, and prepared statements kept.
    Fastest,
}

pub(crate) type Named = (String, Arc<dyn Contender>);

/// txscope, at its defaults, is the first.
pub(crate) async fn all(engine: Engine, url: &str) -> Result<Vec<Named>> {
    let mut all = vec![("txscope".to_owned(), txscope::connect(engine, url).await?)];
    for tuning in [Tuning::Default, Tuning::Fastest] {
        let peers = match engine {
            Engine::Postgres => vec![
                ("deadpool-postgres", deadpool::connect(url, tuning)?),
                ("diesel-async", diesel::connect(url, tuning)?),
                ("SeaORM", sea_orm::connect(url, tuning).await?),
                ("sqlx", sqlx::postgres(url, tuning).await?),
            ],
            Engine::MariaDb | Engine::MySql => vec![
                ("mysql_async", mysql_async::connect(url, tuning)?),
                ("sqlx", sqlx::mysql(url, tuning).await?),
            ],
        };
        let suffix = if tuning == Tuning::Fastest { ", tuned" } else { "" };
        all.extend(peers.into_iter().map(|(name, peer)| (format!("{name}{suffix}"), peer)));
    }
    Ok(all)
}

/// Each ORM on Postgres: on txscope, and alone.
pub(crate) async fn orms(url: &str) -> Result<Vec<Named>> {
    let all = [
        ("diesel-async on txscope", diesel::on_txscope(url).await?),
        ("diesel-async", diesel::connect(url, Tuning::Default)?),
        ("diesel-async, tuned", diesel::connect(url, Tuning::Fastest)?),
        ("SeaORM on txscope", sea_orm::on_txscope(url).await?),
        ("SeaORM", sea_orm::connect(url, Tuning::Default).await?),
        ("SeaORM, tuned", sea_orm::connect(url, Tuning::Fastest).await?),
    ];
    Ok(all.map(|(name, contender)| (name.to_owned(), contender)).into())
}
