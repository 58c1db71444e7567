//! A coordinator over two new databases, with a relay in front of each.

use std::time::Duration;

use txscope::durable::{Coordinator, CoordinatorBuilder, Recovery};
use txscope::{Error, ErrorKind};
use xtask::fixtures::{Kind, NEVER, Site, eventually};
use xtask::{Direction, Fault, Relay, Trigger};

use crate::rig::{Driver, Rig, rig};

/// Makes a test for each driver that can be a member.
macro_rules! each_member {
    ($($name:ident),+ $(,)?) => {
        each!([postgres, from_pool, mariadb, sqlx_postgres, sqlx_mariadb] $($name),+);
    };
}
pub(crate) use each_member;

/// What a test changes on a data source.
#[derive(Clone, Copy)]
pub(crate) struct Tuning {
    pub(crate) resolves: bool,
    pub(crate) commit_timeout: Duration,
    pub(crate) cleanup_timeout: Duration,
}

impl Tuning {
    pub(crate) const PLAIN: Self = Self {
        resolves: false,
        commit_timeout: Duration::from_secs(20),
        cleanup_timeout: Duration::from_secs(10),
    };
    pub(crate) const RESOLVING: Self = Self { resolves: true, ..Self::PLAIN };
}

pub(crate) async fn connect(site: &Site, driver: Driver, url: &str, tuning: Tuning) -> Rig {
    let fixture = xtask::fixtures::Fixture::clone(site);
    rig!(at url.to_owned(), fixture, driver, 6, .max_overflow(1).resolve_commits(tuning.resolves)
        .commit_timeout(tuning.commit_timeout).cleanup_timeout(tuning.cleanup_timeout))
}

/// Gives later sessions of a Postgres database REPEATABLE READ.
pub(crate) async fn make_strict(site: &Site) {
    let name = site.url.rsplit('/').next().unwrap();
    let sql =
        format!("ALTER DATABASE {name} SET default_transaction_isolation = 'repeatable read'");
    site.observer.run(&sql).await.unwrap();
}

/// A site, and a data source that reaches it through a relay. SQLite has none.
pub(crate) struct Link {
    pub(crate) site: Site,
    pub(crate) rig: Rig,
    pub(crate) relay: Option<Relay>,
    pub(crate) driver: Driver,
}

impl Link {
    pub(crate) async fn new(driver: Driver, tuning: Tuning) -> Self {
        Self::to(Site::new(driver.kind()).await, driver, tuning).await
    }

    pub(crate) async fn to(site: Site, driver: Driver, tuning: Tuning) -> Self {
        let start = || Relay::start(site.kind.engine(), &site.url).unwrap();
        let relay = (site.kind != Kind::Sqlite).then(start);
        let url = relay.as_ref().map_or_else(|| site.url.clone(), Relay::url);
        Self { rig: connect(&site, driver, &url, tuning).await, site, relay, driver }
    }

    pub(crate) fn relay(&self) -> &Relay {
        self.relay.as_ref().expect("a server")
    }

    /// How many messages to the server since the reset have `text` in them.
    pub(crate) fn sent(&self, text: &str) -> usize {
        let all = self.relay().transcript();
        all.iter()
            .filter(|it| it.direction == Direction::ToServer && it.text.contains(text))
            .count()
    }

    /// What only the request that prepares a branch says.
    pub(crate) fn prepare(&self) -> &'static str {
        self.site.kind.pick("PREPARE TRANSACTION", "XA PREPARE")
    }

    /// Likewise for the one that commits it.
    pub(crate) fn finish(&self) -> &'static str {
        self.site.kind.pick("COMMIT PREPARED", "XA COMMIT")
    }

    pub(crate) async fn until_struck(&self) {
        eventually("the fault strikes", async || self.relay().fired()).await;
    }

    pub(crate) async fn until_idle(&self) {
        eventually("an idle pool", async || self.rig.db.pool_status().in_use == 0).await;
    }

    /// Waits for sqlx's ping of each connection that has come back, too.
    pub(crate) async fn until_quiet(&self) {
        let is_quiet = async || self.rig.db.pool_status().idle == self.relay().open_connections();
        eventually("every connection is back", is_quiet).await;
    }

    /// MariaDB keeps a branch with its session, until it has noticed that the client is gone.
    pub(crate) async fn until_let_go(&self, branch: &str) {
        if self.site.kind == Kind::MariaDb {
            let sql = format!("SELECT IS_FREE_LOCK({})", branch.replace("','", ":"));
            let is_free = async || self.site.observer.numbers(&sql).await.unwrap() == [1];
            eventually("the session ends", is_free).await;
        }
    }

    /// Cuts the link, and has new connections refused.
    pub(crate) fn go_down(&self) {
        self.relay().redirect(self.relay().port());
        self.relay().cut_all();
    }

    pub(crate) fn come_up(&self) {
        self.relay().redirect(Site::server(self.site.kind.engine()).port());
    }
}

/// Recovery runs only where a test calls it.
pub(crate) fn builder(home: &Rig, member: &Rig) -> CoordinatorBuilder {
    Coordinator::builder("shop", &home.db).member("billing", &member.db).recovery_interval(NEVER)
}

pub(crate) struct Shop {
    pub(crate) home: Link,
    pub(crate) member: Link,
    pub(crate) coordinator: Coordinator,
}

/// Where a process stops for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Halt {
    /// The branch is prepared, and the home has not committed.
    BeforeDecision,
    /// The home has committed, and the branch is still prepared.
    AfterDecision,
}

impl Shop {
    /// With the same driver at home.
    pub(crate) async fn new(driver: Driver) -> Self {
        Self::of(driver, driver).await
    }

    pub(crate) async fn of(home: Driver, member: Driver) -> Self {
        Self::over(Link::new(home, Tuning::PLAIN).await, Link::new(member, Tuning::PLAIN).await)
            .await
    }

    pub(crate) async fn over(home: Link, member: Link) -> Self {
        let coordinator = builder(&home.rig, &member.rig).start().await.unwrap();
        let shop = Self { home, member, coordinator };
        shop.reset();
        shop
    }

    pub(crate) fn reset(&self) {
        self.home.relay.iter().chain(&self.member.relay).for_each(Relay::reset);
    }

    /// The same databases, as another process has them.
    pub(crate) async fn rival(&self, tuning: Tuning) -> Self {
        let link = |link: &Link| Link::to(link.site.clone(), link.driver, tuning);
        Self::over(link(&self.home).await, link(&self.member).await).await
    }

    pub(crate) async fn both(&self, id: i64) -> Result<(), Error> {
        self.home.rig.insert(id).await?;
        self.member.rig.insert(id).await
    }

    pub(crate) async fn transfer(&self, id: i64) -> Result<(), Error> {
        self.coordinator.transaction(self.both(id)).await
    }

    /// Has another process, which then loses both its links, leave a branch prepared.
    pub(crate) async fn abandon(&self, id: i64, halt: Halt) {
        self.abandon_work(halt, async |doomed| doomed.both(id).await).await;
    }

    pub(crate) async fn abandon_work(
        &self,
        halt: Halt,
        work: impl AsyncFnOnce(&Self) -> Result<(), Error>,
    ) {
        let brief = Tuning { commit_timeout: Duration::from_secs(5), ..Tuning::PLAIN };
        let Self { member, .. } = self;
        let doomed = self.rival(brief).await;
        let trigger = match halt {
            Halt::BeforeDecision => Trigger::answer_to(member.prepare()),
            Halt::AfterDecision => Trigger::request(member.finish()),
        };
        doomed.member.relay().inject(trigger, Fault::Stall);
        let before = member.site.prepared().await;
        let (told, ()) = tokio::join!(doomed.coordinator.transaction(work(&doomed)), async {
            doomed.member.until_struck().await;
            eventually("a branch", async || member.site.prepared().await.len() > before.len())
                .await;
            doomed.member.go_down();
        });
        let expected =
            if halt == Halt::AfterDecision { Ok(()) } else { Err(ErrorKind::Connection) };
        assert_eq!(told.map_err(|it| it.kind()), expected);
        let prepared = member.site.prepared().await;
        assert_eq!(prepared.len(), before.len() + 1);
        for name in prepared.iter().filter(|it| !before.contains(it)) {
            member.until_let_go(name).await;
        }
    }

    pub(crate) async fn recover(&self) -> Recovery {
        self.coordinator.recover().await.unwrap()
    }

    /// Checks that each database has these rows, and that nothing is prepared or on loan.
    pub(crate) async fn holds(&self, home: &[i64], member: &[i64]) {
        assert_eq!(
            (self.home.site.stored().await, self.member.site.stored().await),
            (home.into(), member.into())
        );
        assert_eq!(self.member.site.prepared().await, [""; 0]);
        self.home.until_idle().await;
        self.member.until_idle().await;
    }
}
