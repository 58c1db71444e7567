//! A table, a relay in front of its server, and the checks that follow every fault.

use std::ops::Deref;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use futures::future::join_all;
use tokio::sync::Barrier;
use txscope::postgres::tokio_postgres::NoTls;
use txscope::postgres::{Postgres, deadpool_postgres};
use txscope::{DataSource, Error, Outcome, Propagation, TxDefinition};
use xtask::fixtures::{Db, Fixture, Kind, Observer, connect, eventually};
pub(crate) use xtask::fixtures::{NESTED, NEVER, NO_ROWS, bounded, declined, drop_at, is_declined};
use xtask::{Engine, Relay, Server};

pub(crate) const REQUIRES_NEW: TxDefinition =
    TxDefinition::new().propagation(Propagation::RequiresNew);
pub(crate) const SHORT: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Driver {
    Postgres,
    FromPool,
    MariaDb,
    MySql,
    Sqlite,
}

impl Driver {
    pub(crate) fn kind(self) -> Kind {
        match self {
            Self::Postgres | Self::FromPool => Kind::Postgres,
            Self::MariaDb => Kind::MariaDb,
            Self::MySql => Kind::MySql,
            Self::Sqlite => Kind::Sqlite,
        }
    }
}

/// Postgres asks for no password: the tests connect thousands of times, and SCRAM is slow in a
/// debug build.
pub(crate) fn start_server(engine: Engine) -> Server {
    match engine {
        Engine::Postgres => Server::builder(engine).hba(["host all all 127.0.0.1/32 trust"]),
        Engine::MariaDb => Server::builder(engine),
        // Only there does it show a session's table locks and prepared statements.
        Engine::MySql => Server::builder(engine).setting("performance_schema", "ON"),
    }
    .start()
    .unwrap()
}

/// A data source's settings. Its limits are out of reach until a test lowers one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pool {
    pub(crate) size: usize,
    pub(crate) overflow: usize,
    pub(crate) acquire: Duration,
    pub(crate) cleanup: Duration,
    pub(crate) commit: Duration,
    pub(crate) suspension: Duration,
}

impl Pool {
    pub(crate) const ONE: Self = Self::of(1, 0);

    pub(crate) const fn of(size: usize, overflow: usize) -> Self {
        Self { size, overflow, acquire: NEVER, cleanup: NEVER, commit: NEVER, suspension: NEVER }
    }
}

/// Derefs to its [`Fixture`], whose data source goes through the relay.
#[derive(Clone)]
pub(crate) struct Rig {
    pub(crate) driver: Driver,
    fixture: Fixture,
    pool: Pool,
    relay: Option<Arc<Relay>>,
}

impl Rig {
    pub(crate) async fn new(driver: Driver, pool: Pool) -> Self {
        static POSTGRES: LazyLock<Server> = LazyLock::new(|| start_server(Engine::Postgres));
        static MARIADB: LazyLock<Server> = LazyLock::new(|| start_server(Engine::MariaDb));
        static MYSQL: LazyLock<Server> = LazyLock::new(|| start_server(Engine::MySql));
        match driver.kind() {
            Kind::Postgres => Self::on(&POSTGRES, driver, pool).await,
            Kind::MariaDb => Self::on(&MARIADB, driver, pool).await,
            Kind::MySql => Self::on(&MYSQL, driver, pool).await,
            Kind::Sqlite => {
                let fixture = Fixture::new(Kind::Sqlite).await;
                Self { driver, fixture, pool, relay: None }.reopen().await
            }
        }
    }

    pub(crate) async fn on(server: &Server, driver: Driver, pool: Pool) -> Self {
        let fixture = Fixture::at(driver.kind(), &server.url()).await;
        let relay = Relay::start(server.engine(), &server.url()).unwrap();
        Self { driver, fixture, pool, relay: Some(Arc::new(relay)) }.reopen().await
    }

    /// The same table and relay, with a new data source.
    pub(crate) async fn reopen(&self) -> Self {
        self.through(self.relay.as_ref().map_or(self.url.clone(), |relay| relay.url())).await
    }

    /// The same table, with a new data source that leaves out the relay.
    pub(crate) async fn direct(&self) -> Self {
        self.through(self.url.clone()).await
    }

    async fn through(&self, mut url: String) -> Self {
        let pool = self.pool;
        if self.kind == Kind::Postgres {
            url += &format!("?application_name={}", self.table);
        }
        let db = if self.driver == Driver::FromPool {
            let manager = deadpool_postgres::Manager::new(url.parse().unwrap(), NoTls);
            let theirs = deadpool_postgres::Pool::builder(manager);
            let theirs = theirs.max_size(pool.size + pool.overflow).build().unwrap();
            let builder = Postgres::from_pool(theirs, NoTls)
                .max_overflow(pool.overflow)
                .acquire_timeout(pool.acquire)
                .cleanup_timeout(pool.cleanup)
                .commit_timeout(pool.commit)
                .suspension_timeout(pool.suspension);
            builder.connect().await.map(Db::Postgres)
        } else {
            // Health checks by the clock would add messages on a slow machine, and hide staleness.
            connect!(self.kind, &url, .pool_size(pool.size).health_check_after(NEVER)
                .max_overflow(pool.overflow).acquire_timeout(pool.acquire)
                .cleanup_timeout(pool.cleanup).commit_timeout(pool.commit)
                .suspension_timeout(pool.suspension))
        };
        Self { fixture: self.fixture.with(db.unwrap()), ..self.clone() }
    }

    pub(crate) fn relay(&self) -> &Relay {
        self.relay.as_ref().expect("SQLite has no relay")
    }

    /// Makes every answer late enough that the caller has to wait for it.
    pub(crate) fn slow_down(&self) {
        self.relay.iter().for_each(|relay| relay.set_delay(Duration::from_millis(1)));
    }

    pub(crate) async fn another_observer(&self) -> Observer {
        Observer::connect(self.kind, &self.url).await.unwrap()
    }

    pub(crate) async fn clear(&self) {
        self.observer.run(&format!("DELETE FROM {}", self.table)).await.unwrap();
    }

    /// The server's number for the connection that a statement gets.
    pub(crate) async fn session(&self) -> Result<i64, Error> {
        let sql = match self.kind {
            Kind::Postgres => "SELECT pg_backend_pid()::bigint",
            _ => "SELECT CONNECTION_ID()",
        };
        Ok(self.db.numbers(sql).await?[0])
    }

    /// Waits until the server works on a statement that starts with `start` and names the table.
    pub(crate) async fn until_running(&self, start: &str) {
        let like = format!("LIKE '{start}%{}%'", self.table);
        let sql = match self.kind {
            Kind::Postgres => format!(
                "SELECT pid FROM pg_stat_activity WHERE wait_event_type IN ('Lock', 'Timeout') \
                 AND query {like}"
            ),
            _ => format!(
                "SELECT ID FROM information_schema.PROCESSLIST \
                 WHERE ID <> CONNECTION_ID() AND COMMAND <> 'Prepare' AND INFO {like}"
            ),
        };
        let is_running = async || !self.observer.numbers(&sql).await.unwrap().is_empty();
        eventually("the statement runs", is_running).await;
    }

    /// Whether any session is in a transaction. MariaDB's own list of them is a cache that polling
    /// keeps stale, so there it is asked for the table's lock, which each of them holds.
    pub(crate) async fn has_open_transaction(&self) -> bool {
        let table = &self.table;
        let lock = match self.kind {
            Kind::Postgres => {
                let sql = format!(
                    "SELECT pid FROM pg_stat_activity \
                     WHERE application_name = '{table}' AND state <> 'idle'"
                );
                return !self.observer.numbers(&sql).await.unwrap().is_empty();
            }
            Kind::MariaDb => format!("LOCK TABLES {table} WRITE NOWAIT; UNLOCK TABLES"),
            Kind::MySql => {
                let sql = format!(
                    "SELECT owner_thread_id FROM performance_schema.metadata_locks \
                     WHERE object_name = '{table}'"
                );
                return !self.observer.numbers(&sql).await.unwrap().is_empty();
            }
            Kind::Sqlite => "PRAGMA busy_timeout = 0; BEGIN IMMEDIATE; ROLLBACK".to_owned(),
        };
        self.observer.run(&lock).await.is_err()
    }

    /// Waits until every connection is back, and no session is in a transaction.
    pub(crate) async fn settle(&self) {
        eventually("every connection is back", async || self.db.pool_status().in_use == 0).await;
        eventually("no transaction is open", async || !self.has_open_transaction().await).await;
    }

    /// Has `size` transactions at once, and checks that each sees just what is committed.
    pub(crate) async fn assert_pool_is_whole(&self) {
        let (all, stored) = (Barrier::new(self.pool.size), self.stored().await);
        let select = format!("SELECT id FROM {} ORDER BY id", self.table);
        let definition = TxDefinition::new().read_only(self.kind == Kind::Sqlite);
        let borrower = |_| {
            self.db.run(definition, async {
                let seen = self.db.numbers(&select).await;
                all.wait().await;
                seen
            })
        };
        for seen in bounded(join_all((0..self.pool.size).map(borrower))).await {
            assert_eq!(seen.unwrap(), stored);
        }
        assert_eq!(self.stored().await, stored, "a borrower committed someone else's work");
    }

    /// The rows that are stored once all clean-up is over and the pool has been found whole.
    pub(crate) async fn aftermath(&self) -> Vec<i64> {
        self.settle().await;
        self.assert_pool_is_whole().await;
        self.stored().await
    }
}

impl Deref for Rig {
    type Target = Fixture;

    fn deref(&self) -> &Fixture {
        &self.fixture
    }
}

/// What a transaction's hooks were told.
#[derive(Clone, Default)]
pub(crate) struct Hooks(Arc<Mutex<Heard>>);

#[derive(Default)]
struct Heard {
    is_listening: bool,
    commits: u32,
    rollbacks: u32,
    outcome: Option<Outcome>,
}

impl Hooks {
    pub(crate) fn listen(&self, db: &DataSource) {
        let (status, [commit, rollback, end]) =
            (db.status().unwrap(), [(); 3].map(|()| self.0.clone()));
        self.0.lock().unwrap().is_listening = true;
        status.after_commit(async move { commit.lock().unwrap().commits += 1 });
        status.after_rollback(async move { rollback.lock().unwrap().rollbacks += 1 });
        status.after_completion(async move |it| end.lock().unwrap().outcome = Some(it));
    }

    /// Waits for the outcome, and checks that only the matching hook ran, once. A body that never
    /// started counts as rolled back.
    pub(crate) async fn outcome(&self) -> Outcome {
        if !self.0.lock().unwrap().is_listening {
            return Outcome::RolledBack;
        }
        eventually("the hooks run", async || self.0.lock().unwrap().outcome.is_some()).await;
        let Heard { commits, rollbacks, outcome, .. } = *self.0.lock().unwrap();
        let once_if = |wanted| u32::from(outcome == Some(wanted));
        assert_eq!(
            (commits, rollbacks),
            (once_if(Outcome::Committed), once_if(Outcome::RolledBack))
        );
        outcome.unwrap()
    }
}
