//! What a coordinator refuses at start.

use std::time::Duration;

use txscope::durable::Coordinator;
use txscope::test::Mock;
use txscope::{DataSource, ErrorKind};
use xtask::fixtures::{Kind, Site, fails};
use xtask::{Engine, Server};

use crate::rig::Driver;
use crate::support::{Shop, Tuning, builder, connect, each_member};

each_member!(a_missing_privilege_is_named);
each!([mariadb] a_server_that_loses_commits_when_it_crashes_is_refused);
each!([postgres, from_pool, sqlx_postgres] a_server_that_keeps_no_prepared_transactions_is_refused);
each!([postgres] a_member_that_cannot_prepare_or_has_no_tables_is_refused, a_wrong_setting_is_refused, a_home_in_memory_gets_a_warning);
each!([postgres, mariadb] the_longest_name_fits_and_the_home_may_share_a_members_database);

async fn refusal(home: &DataSource, member: &DataSource, kind: ErrorKind, words: &str) {
    let started = Coordinator::builder("shop", home).member("billing", member).start().await;
    let message = fails(started, kind).to_string();
    assert!(message.contains(words), "{message}");
}

async fn a_server_that_keeps_no_prepared_transactions_is_refused(driver: Driver) {
    let server = Server::start(Engine::Postgres).unwrap();
    let (unable, able) = (Site::on(&server).await, Site::new(Kind::Postgres).await);
    let rig = connect(&unable, driver, &unable.url, Tuning::PLAIN).await;
    refusal(
        &able.db,
        &rig.db,
        ErrorKind::Config,
        "`billing` cannot take part; cause: `max_prepared_transactions`",
    )
    .await;
    Coordinator::builder("shop", &rig.db).member("billing", &able.db).start().await.unwrap();
}

async fn a_member_that_cannot_prepare_or_has_no_tables_is_refused(driver: Driver) {
    let (site, sqlite) = (Site::new(driver.kind()).await, Site::new(Kind::Sqlite).await);
    refusal(&site.db, &sqlite.db, ErrorKind::Unsupported, "can only be a coordinator's home").await;
    refusal(&site.db, &Mock::new(), ErrorKind::Unsupported, "`billing`").await;
    refusal(&Mock::new(), &site.db, ErrorKind::Unsupported, "the home").await;
    let empty = Site::empty(driver.kind()).await;
    refusal(&site.db, &empty.db, ErrorKind::Config, "durable::install").await;
    refusal(&empty.db, &site.db, ErrorKind::Config, "durable::install").await;
}

async fn a_missing_privilege_is_named(driver: Driver) {
    let (site, other) = (Site::new(driver.kind()).await, Site::new(driver.kind()).await);
    let (user, run) = (&site.table, async |sql: String| site.observer.run(&sql).await.unwrap());
    run(format!("CREATE USER {user}")).await;
    for table in ["txscope_format", "txscope_outcome", "txscope_marker", "txscope_once"] {
        run(format!("GRANT SELECT, INSERT, UPDATE ON {table} TO {user}")).await;
    }
    let url = site.url.replace("txscope:throwaway-secret", user);
    let rig = connect(&site, driver, &url, Tuning::PLAIN).await;
    if driver.kind() == Kind::MySql {
        refusal(&other.db, &rig.db, ErrorKind::Config, "XA_RECOVER_ADMIN").await;
        run(format!("GRANT XA_RECOVER_ADMIN ON *.* TO {user}")).await;
    }
    refusal(&other.db, &rig.db, ErrorKind::Database, "txscope_marker").await;
    refusal(
        &rig.db,
        &other.db,
        ErrorKind::Database,
        driver.kind().pick("txscope_outcome", "DELETE"),
    )
    .await;

    let resolving = xtask::fixtures::connect!(site.kind, &url, .resolve_commits(true));
    assert!(fails(resolving, ErrorKind::Database).to_string().contains("txscope_outcome"));

    // These are all that it needs.
    for table in ["txscope_outcome", "txscope_marker", "txscope_once"] {
        run(format!("GRANT DELETE ON {table} TO {user}")).await;
    }
    run(format!("GRANT INSERT ON {user} TO {user}")).await;
    txscope::durable::install(&rig.db).await.unwrap();
    for (id, home, member) in [(1, &rig.db, &*other.db), (2, &*other.db, &rig.db)] {
        let shop =
            Coordinator::builder("shop", home).member("billing", member).start().await.unwrap();
        shop.transaction(async { rig.insert(id).await.and(other.insert(id).await) }).await.unwrap();
        assert!(shop.recover().await.unwrap().is_settled());
    }
    assert_eq!(site.stored().await, [1, 2]);
}

async fn a_wrong_setting_is_refused(driver: Driver) {
    let Shop { home, member, coordinator } = Shop::new(driver).await;
    let (good, other) = (|| builder(&home.rig, &member.rig), &home.site.db);
    for (builder, words) in [
        (good().member("billing", other), "repeats"),
        (good().member("again", &member.rig.db), "repeats"),
        (good().member("home", &home.rig.db), "repeats"),
        (good().member("inner", &coordinator), "part of another"),
        (good().member("", other), "member 2"),
        (good().member("it's", other), "member 2"),
        (good().member("n".repeat(48), other), "47"),
        (good().retention(Duration::ZERO), "`retention`"),
        (good().recovery_interval(Duration::ZERO), "`recovery_interval`"),
        (good().default_timeout(Duration::ZERO), "`default_timeout`"),
    ] {
        let message = fails(builder.start().await, ErrorKind::Config).to_string();
        assert!(message.contains(words), "{message}");
    }
    let endless = good()
        .retention(Duration::MAX)
        .recovery_interval(Duration::MAX)
        .default_timeout(Duration::MAX);
    let body = async { home.rig.insert(1).await.and(member.rig.insert(1).await) };
    endless.start().await.unwrap().transaction(body).await.unwrap();
}

async fn the_longest_name_fits_and_the_home_may_share_a_members_database(driver: Driver) {
    let site = Site::new(driver.kind()).await;
    let rig = async || connect(&site, driver, &site.url, Tuning::PLAIN).await;
    let (first, second) = (rig().await, rig().await);
    let builder = Coordinator::builder("shop", &site.db).member("n".repeat(47), &first.db);
    let shop = builder.member("second", &second.db).start().await.unwrap();
    let body =
        async { site.insert(1).await.and(first.insert(2).await).and(second.insert(3).await) };
    shop.transaction(body).await.unwrap();
    assert_eq!((site.stored().await, site.count("txscope_marker").await), (vec![1, 2, 3], 2));
    assert!(shop.recover().await.unwrap().is_settled());
    assert_eq!(site.count("txscope_outcome WHERE stage = 2").await, 1);
}

async fn a_server_that_loses_commits_when_it_crashes_is_refused(driver: Driver) {
    let lax = Site::builder(driver.kind().engine()).setting("innodb_flush_log_at_trx_commit", 0);
    let server = lax.start().unwrap();
    let (lax, sound) = (Site::on(&server).await, Site::new(driver.kind()).await);
    for (home, member) in [(&lax, &sound), (&sound, &lax)] {
        refusal(&home.db, &member.db, ErrorKind::Config, "innodb_flush_log_at_trx_commit").await;
    }
}

async fn a_home_in_memory_gets_a_warning(_: Driver) {
    let log = crate::logs::Log::start().await;
    let home =
        xtask::fixtures::connect!(Kind::Sqlite, "sqlite::memory:", .name("fleeting")).unwrap();
    txscope::durable::install(&home).await.unwrap();
    Coordinator::builder("shop", &home).start().await.unwrap();
    let [line] = &log.lines(tracing::Level::WARN, "fleeting")[..] else { panic!("no warning") };
    assert!(line.contains("journal_mode") && line.contains("memory"), "{line}");
}
