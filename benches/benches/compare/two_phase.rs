//! One UPDATE on each of two servers that flush to disk: a coordinator, and classic two-phase commit.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, ensure};
use deadpool_postgres::tokio_postgres::NoTls;
use futures::future::try_join;
use txscope::durable::{self, Coordinator};
use txscope::mysql::mysql_async::prelude::Queryable;
use txscope::mysql::{MySql, mysql_async};
use txscope::postgres::Postgres;
use txscope::{DataSource, Error};
use xtask::{Engine, Relay, Server};

use crate::measure::{self, Figures, Job};
use crate::work::{self, Sql};

const POOL_SIZE: usize = 20;

/// Prints a table, in which the first server is always Postgres.
pub(crate) async fn report() -> Result<()> {
    println!(
        "| Member | Network | Tasks | txscope | By hand, in turn | Ratio | By hand, side by side | Ratio |"
    );
    println!("|---|---|--:|--:|--:|--:|--:|--:|");
    let mysql = Engine::MySql.configured_url().map(|_| Engine::MySql);
    for engine in Engine::ALL.into_iter().chain(mysql) {
        let servers = [start(Engine::Postgres)?, start(engine)?];
        let relay = |server: &Server| Relay::start(server.engine(), &server.url());
        let relays = [relay(&servers[0])?, relay(&servers[1])?];
        relays.iter().for_each(|relay| relay.set_delay(Duration::from_millis(1)));
        let mut runs = 0;
        for (network, urls) in [
            ("loopback", servers.each_ref().map(Server::url)),
            ("+1 ms", relays.each_ref().map(Relay::url)),
        ] {
            let jobs = [
                coordinated(engine, &urls).await?,
                by_hand(engine, &urls, Order::InTurn)?,
                by_hand(engine, &urls, Order::SideBySide)?,
            ];
            for tasks in [1, 16] {
                let jobs = jobs.clone().map(|job| (String::new(), job));
                let figures = measure::race(
                    jobs.iter().cloned().map(Figures::new).collect(),
                    tasks,
                    Duration::from_millis(150),
                )
                .await?;
                runs += figures.iter().map(|it| it.runs).sum::<usize>();
                let [ours, in_turn, together] =
                    [0, 1, 2].map(|at| figures[at].median().as_secs_f64() * 1e6);
                println!(
                    "| {engine} | {network} | {tasks} | {ours:.0} | {in_turn:.0} | {:.2} | {together:.0} | {:.2} |",
                    ours / in_turn,
                    ours / together
                );
            }
        }
        for server in &servers {
            let cents = server.sql("SELECT sum(cents) FROM account")?;
            ensure!(cents == runs.to_string(), "{runs} transactions ran, but {cents} were stored");
        }
    }
    Ok(())
}

fn start(engine: Engine) -> Result<Server> {
    let builder = Server::builder(engine).durable();
    let server = match engine {
        Engine::Postgres => builder.setting("max_prepared_transactions", 100).start()?,
        Engine::MariaDb | Engine::MySql => builder.start()?,
    };
    server.sql(&(work::schema(engine) + "; CREATE TABLE decision (id BIGINT PRIMARY KEY)"))?;
    Ok(server)
}

#[derive(Clone)]
enum Handle {
    Postgres(Postgres),
    MySql(MySql),
}

impl Handle {
    async fn connect(engine: Engine, url: &str) -> Result<Self> {
        let handle = match engine {
            Engine::Postgres => {
                Self::Postgres(Postgres::builder(url).pool_size(POOL_SIZE).connect().await?)
            }
            _ => Self::MySql(MySql::builder(url).pool_size(POOL_SIZE).connect().await?),
        };
        durable::install(handle.source()).await?;
        Ok(handle)
    }

    fn source(&self) -> &DataSource {
        match self {
            Self::Postgres(db) => db,
            Self::MySql(db) => db,
        }
    }

    async fn update(&self, id: i64) -> Result<u64, Error> {
        match self {
            Self::Postgres(db) => db.execute(Sql::Account.text(Engine::Postgres), &[&id]).await,
            Self::MySql(db) => db.execute(Sql::Account.text(Engine::MariaDb), (id,)).await,
        }
    }
}

/// Its recovery and clean-up run meanwhile, as they do by default.
async fn coordinated(engine: Engine, urls: &[String; 2]) -> Result<Job> {
    let (home, member) = (
        Handle::connect(Engine::Postgres, &urls[0]).await?,
        Handle::connect(engine, &urls[1]).await?,
    );
    let coordinator = Coordinator::builder("bench", home.source())
        .member("member", member.source())
        .start()
        .await?;
    let all = Arc::new((coordinator, home, member));
    Ok(Arc::new(move |id| {
        let all = Arc::clone(&all);
        Box::pin(async move {
            let (coordinator, home, member) = &*all;
            coordinator
                .transaction(async { home.update(id).await.and(member.update(id).await) })
                .await?;
            Ok(())
        })
    }))
}

#[derive(Clone, Copy)]
enum Order {
    InTurn,
    /// Both servers prepare at once, and commit at once.
    SideBySide,
}

#[derive(Clone)]
enum Pool {
    Postgres(deadpool_postgres::Pool),
    MySql(mysql_async::Pool),
}

enum Branch {
    Postgres(Box<deadpool_postgres::Object>),
    MySql(mysql_async::Conn),
}

impl Pool {
    fn new(engine: Engine, url: &str) -> Result<Self> {
        if engine != Engine::Postgres {
            return crate::contenders::tuned_mysql_pool(url).map(Self::MySql);
        }
        let manager = deadpool_postgres::Manager::new(url.parse()?, NoTls);
        Ok(Self::Postgres(deadpool_postgres::Pool::builder(manager).max_size(POOL_SIZE).build()?))
    }

    /// Begins a branch, and runs the UPDATE in it.
    async fn update(&self, name: u64, id: i64) -> Result<Branch> {
        match self {
            Self::Postgres(pool) => {
                let client = pool.get().await?;
                client.batch_execute("BEGIN").await?;
                client
                    .execute(
                        &client.prepare_cached(Sql::Account.text(Engine::Postgres)).await?,
                        &[&id],
                    )
                    .await?;
                Ok(Branch::Postgres(Box::new(client)))
            }
            Self::MySql(pool) => {
                let mut conn = pool.get_conn().await?;
                conn.query_drop(format!("XA START '{name}'")).await?;
                conn.exec_drop(Sql::Account.text(Engine::MariaDb), (id,)).await?;
                Ok(Branch::MySql(conn))
            }
        }
    }
}

impl Branch {
    async fn send(&mut self, [postgres, mysql]: &[String; 2]) -> Result<()> {
        match self {
            Self::Postgres(client) => client.batch_execute(postgres).await?,
            Self::MySql(conn) => conn.query_drop(mysql).await?,
        }
        Ok(())
    }
}

impl Order {
    async fn send(self, [first, second]: &mut [Branch; 2], sql: [String; 2]) -> Result<()> {
        match self {
            Self::InTurn => first.send(&sql).await.and(second.send(&sql).await),
            Self::SideBySide => try_join(first.send(&sql), second.send(&sql)).await.map(drop),
        }
    }
}

/// Prepares both, logs the decision on the first server, and commits both. It cleans nothing up.
fn by_hand(engine: Engine, urls: &[String; 2], order: Order) -> Result<Job> {
    static NAMES: AtomicU64 = AtomicU64::new(0);
    let pools = [Pool::new(Engine::Postgres, &urls[0])?, Pool::new(engine, &urls[1])?];
    Ok(Arc::new(move |id| {
        let (pools, name) = (pools.clone(), NAMES.fetch_add(1, Relaxed));
        Box::pin(async move {
            let mut branches = [pools[0].update(name, id).await?, pools[1].update(name, id).await?];
            let prepare = [
                format!("PREPARE TRANSACTION '{name}'"),
                format!("XA END '{name}'; XA PREPARE '{name}'"),
            ];
            order.send(&mut branches, prepare).await?;
            branches[0]
                .send(&[format!("INSERT INTO decision VALUES ({name})"), String::new()])
                .await?;
            order
                .send(
                    &mut branches,
                    [format!("COMMIT PREPARED '{name}'"), format!("XA COMMIT '{name}'")],
                )
                .await
        })
    }))
}
