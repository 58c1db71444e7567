//! txscope and its peers.

mod deadpool;
mod diesel;
mod mysql_async;
mod rusqlite;
mod sea_orm;
mod sqlx;
mod txscope;

use std::sync::Arc;

use anyhow::Result;
use xtask::Engine;

pub(crate) use self::mysql_async::tuned_mysql_pool;
pub(crate) use self::txscope::Txscope;
use crate::site::Setting;
use crate::work::{Contender, Database, Work};

/// Enough for 32 tasks to hold two connections each, since the peers' pools could deadlock.
const POOL_SIZE: u16 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Tuning {
    Default,
    /// No ping or reset, and prepared statements kept.
    Fastest,
}

pub(crate) struct Named {
    pub(crate) name: String,
    pub(crate) contender: Arc<dyn Contender>,
    does_all_work: bool,
}

impl Named {
    fn new(name: &str, contender: Arc<dyn Contender>) -> Self {
        Self { name: name.to_owned(), contender, does_all_work: true }
    }

    pub(crate) fn takes_part_in(&self, work: Work) -> bool {
        self.does_all_work || work.is_for_all()
    }
}

/// txscope, at its defaults, is the first.
pub(crate) async fn all(database: Database, setting: Setting, url: &str) -> Result<Vec<Named>> {
    let ours = Named::new("txscope", Arc::new(Txscope::connect(database, setting, url).await?));
    let Database::Server(engine) = database else {
        let sync = setting.synchronous();
        return Ok(vec![
            ours,
            Named::new("rusqlite and deadpool, tuned", rusqlite::connect(url, sync).await?),
            Named::new("sqlx, tuned", sqlx::sqlite(url, sync).await?),
        ]);
    };
    let mut all = vec![ours];
    for tuning in [Tuning::Default, Tuning::Fastest] {
        let orm = |name, orm| Named { does_all_work: false, ..Named::new(name, orm) };
        let mut peers = match engine {
            Engine::Postgres => vec![
                Named::new("deadpool-postgres", deadpool::connect(url, tuning)?),
                orm("diesel-async", diesel::connect(url, tuning)?),
                orm("SeaORM", sea_orm::connect(url, tuning).await?),
                Named::new("sqlx", sqlx::postgres(url, tuning).await?),
            ],
            Engine::MariaDb | Engine::MySql => vec![
                Named::new("mysql_async", mysql_async::connect(url, tuning)?),
                Named::new("sqlx", sqlx::mysql(url, tuning).await?),
            ],
        };
        for peer in &mut peers {
            match tuning {
                Tuning::Default => peer.does_all_work = false,
                Tuning::Fastest => peer.name += ", tuned",
            }
        }
        all.extend(peers);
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
    Ok(all.map(|(name, contender)| Named::new(name, contender)).into())
}
