//! What recovery does with the branches that it finds, and what it leaves alone.

use std::time::Duration;

use futures::future::join_all;
use tracing::Level;
use txscope::ErrorKind;
use txscope::durable::Coordinator;
use xtask::fixtures::{NEVER, Observer, Site, eventually, fails};
use xtask::{Fault, Trigger};

use crate::logs::Log;
use crate::rig::Driver;
use crate::support::{Halt, Link, Shop, Tuning, builder, each_member};

each_member!(
    a_branch_follows_its_decision,
    others_branches_are_left_alone,
    a_branch_that_was_ended_by_hand_is_a_mixed_outcome,
    a_lost_decision_is_fenced_or_left_unknown,
    a_fence_that_overtakes_the_decision_is_a_conflict,
);
each!([postgres, mariadb]
    it_runs_at_start_and_on_a_timer,
    it_waits_for_a_home_that_is_down,
    rivals_finish_each_branch_once,
    a_member_may_be_renamed,
    one_member_may_be_finished_and_another_not,
    rivals_that_wait_together_for_a_home_that_rolls_back_all_go_on,
    a_home_with_a_new_identity_raises_no_false_alarm_but_shows_old_branches,
    a_copy_of_the_home_decides_nothing_of_the_originals,
    another_database_at_the_homes_address_is_not_believed,
    it_gets_a_connection_while_all_others_wait_for_the_branch,
);

async fn a_branch_follows_its_decision(driver: Driver) {
    let shop = Shop::new(driver).await;
    for (id, halt, counts) in [(1, Halt::AfterDecision, (1, 0)), (2, Halt::BeforeDecision, (0, 1))]
    {
        shop.abandon(id, halt).await;
        let report = shop.recover().await;
        assert!(report.is_settled(), "{report:?}");
        assert_eq!((report.committed, report.rolled_back), counts);
        shop.holds(&[1], &[1]).await;
    }
}

async fn it_runs_at_start_and_on_a_timer(driver: Driver) {
    let shop = Shop::new(driver).await;
    shop.abandon(1, Halt::AfterDecision).await;
    let builder =
        builder(&shop.home.rig, &shop.member.rig).recovery_interval(Duration::from_millis(50));
    let timed = builder.start().await.unwrap();
    assert_eq!(shop.member.site.stored().await, [1]);

    shop.member.go_down();
    shop.abandon(2, Halt::AfterDecision).await;
    shop.member.come_up();
    eventually("the timer", async || shop.member.site.stored().await == [1, 2]).await;
    timed.close().await.unwrap();
    fails(timed.recover().await, ErrorKind::Connection);
}

async fn it_waits_for_a_home_that_is_down(driver: Driver) {
    let (shop, log) = (Shop::new(driver).await, Log::start().await);
    shop.abandon(1, Halt::AfterDecision).await;
    shop.home.go_down();
    let report = shop.recover().await;
    let [branch] = &report.in_doubt[..] else { panic!("{report:?}") };
    assert_eq!((branch.member.as_str(), branch.reason.kind()), ("billing", ErrorKind::Connection));
    assert!(report.oldest().is_some_and(|age| age > Duration::ZERO && age < NEVER));
    let [line] = &log.lines(Level::WARN, &branch.id.to_string())[1..] else { panic!("no warning") };
    assert!(line.contains("count=1") && line.contains("oldest="), "{line}");

    shop.home.come_up();
    shop.member.go_down();
    let report = shop.recover().await;
    assert!(
        report.mixed.is_empty() && report.errors[0].to_string().contains("`billing`"),
        "{report:?}"
    );
    shop.member.come_up();
    assert_eq!(shop.recover().await.committed, 1);
    shop.holds(&[1], &[1]).await;
}

/// One is not txscope's, one has another home, and one is another database's on the same server.
async fn others_branches_are_left_alone(driver: Driver) {
    let shop = Shop::new(driver).await;
    let link = |site: &Site| Link::to(site.clone(), driver, Tuning::PLAIN);
    let other_home =
        Shop::over(Link::new(driver, Tuning::PLAIN).await, link(&shop.member.site).await).await;
    let other_member =
        Shop::over(link(&shop.home.site).await, Link::new(driver, Tuning::PLAIN).await).await;
    other_home.abandon(1, Halt::AfterDecision).await;
    other_member.abandon(2, Halt::AfterDecision).await;
    let (site, name) = (&shop.member.site, &shop.member.site.table);
    let (foreign, insert) =
        (Observer::connect(site.kind, &site.url).await.unwrap(), shop.member.rig.insert_sql(3));
    let prepare = site.kind.pick(
        format!("BEGIN; {insert}; PREPARE TRANSACTION '{name}:billing'"),
        format!("XA START '{name}','b'; {insert}; XA END '{name}','b'; XA PREPARE '{name}','b'"),
    );
    foreign.run(&prepare).await.unwrap();

    let report = shop.recover().await;
    assert!(report.is_settled() && report.committed + report.rolled_back == 0, "{report:?}");
    assert_eq!(
        (other_home.recover().await.committed, other_member.recover().await.committed),
        (1, 1)
    );
    let commit = site
        .kind
        .pick(format!("COMMIT PREPARED '{name}:billing'"), format!("XA COMMIT '{name}','b'"));
    foreign.run(&commit).await.unwrap();
    shop.holds(&[2], &[1, 3]).await;
}

async fn a_branch_that_was_ended_by_hand_is_a_mixed_outcome(driver: Driver) {
    for (halt, verb, words) in [
        (Halt::AfterDecision, "ROLLBACK", "rolled back by hand"),
        (Halt::BeforeDecision, "COMMIT", "committed by hand"),
    ] {
        let shop = Shop::new(driver).await;
        shop.abandon(1, halt).await;
        let (site, name) = (&shop.member.site, shop.member.site.prepared().await.remove(0));
        let sql = site.kind.pick(format!("{verb} PREPARED {name}"), format!("XA {verb} {name}"));
        // MariaDB must be left time to let go of it.
        tokio::time::sleep(Duration::from_millis(300)).await;
        eventually("the owner has gone", async || site.observer.run(&sql).await.is_ok()).await;
        for _ in 0..2 {
            let report = shop.recover().await;
            let [branch] = &report.mixed[..] else { panic!("{report:?}") };
            assert!(
                branch.reason.to_string().contains(words) && name.contains(branch.id.transaction())
            );
        }
        // The manual's way to say that it has been repaired.
        let attempt = shop.recover().await.mixed[0].id.transaction()[26..].to_owned();
        shop.home
            .site
            .observer
            .run(&format!("DELETE FROM txscope_outcome WHERE id = '{attempt}'"))
            .await
            .unwrap();
        site.observer
            .run(&format!("DELETE FROM txscope_marker WHERE id LIKE '%.{attempt}:%'"))
            .await
            .unwrap();
        assert!(shop.recover().await.is_settled());
    }
}

async fn a_lost_decision_is_fenced_or_left_unknown(driver: Driver) {
    let brief = Tuning { commit_timeout: Duration::from_secs(3), ..Tuning::PLAIN };
    let shop =
        Shop::over(Link::new(driver, brief).await, Link::new(driver, Tuning::PLAIN).await).await;
    shop.home.relay().inject(Trigger::answer_to("COMMIT"), Fault::Cut);
    shop.transfer(1).await.unwrap();
    shop.home.until_idle().await;
    shop.home.relay().inject(Trigger::request("COMMIT"), Fault::Cut);
    fails(shop.transfer(2).await, ErrorKind::Connection);
    shop.holds(&[1], &[1]).await;

    shop.home.relay().inject(Trigger::answer_to("COMMIT"), Fault::Stall);
    let (told, ()) = tokio::join!(shop.transfer(3), async {
        eventually("the decision", async || shop.home.site.stored().await == [1, 3]).await;
        shop.home.go_down();
    });
    let (error, prepared) =
        (fails(told, ErrorKind::CommitUnknown), shop.member.site.prepared().await);
    assert!(error.to_string().contains(&prepared[0][27..59]), "{error} does not name {prepared:?}");
    shop.home.come_up();
    shop.member.until_idle().await;
    assert_eq!(shop.recover().await.committed, 1);
    shop.holds(&[1, 3], &[1, 3]).await;
}

async fn rivals_finish_each_branch_once(driver: Driver) {
    let shop = Shop::new(driver).await;
    let rivals = join_all((0..4).map(|_| shop.rival(Tuning::PLAIN))).await;
    let doomed = [(1, Halt::AfterDecision), (2, Halt::BeforeDecision), (3, Halt::AfterDecision)];
    let mut counts = (0, 0);
    for (id, halt) in doomed {
        shop.abandon(id, halt).await;
        for report in join_all(rivals.iter().map(Shop::recover)).await {
            assert!(report.is_settled(), "{report:?}");
            counts = (counts.0 + report.committed, counts.1 + report.rolled_back);
        }
    }
    assert_eq!(counts, (2, 1));
    shop.holds(&[1, 3], &[1, 3]).await;
}

async fn a_member_may_be_renamed(driver: Driver) {
    let shop = Shop::new(driver).await;
    shop.abandon(1, Halt::AfterDecision).await;
    let renamed =
        Coordinator::builder("store", &shop.home.rig.db).member("invoices", &shop.member.rig.db);
    assert!(renamed.start().await.unwrap().recover().await.unwrap().is_settled());
    assert_eq!(shop.home.site.count("txscope_outcome WHERE stage = 2").await, 1);
    shop.holds(&[1], &[1]).await;
}

async fn another_database_at_the_homes_address_is_not_believed(driver: Driver) {
    let shop = Shop::new(driver).await;
    shop.abandon(1, Halt::AfterDecision).await;
    let replace =
        "DELETE FROM txscope_outcome; UPDATE txscope_format SET database_id = '0123456789abcdef'";
    shop.home.site.observer.run(replace).await.unwrap();
    let report = shop.recover().await;
    assert_eq!((report.in_doubt[0].reason.kind(), report.rolled_back), (ErrorKind::Config, 0));
    assert_eq!(shop.member.site.prepared().await.len(), 1);
}

async fn it_gets_a_connection_while_all_others_wait_for_the_branch(driver: Driver) {
    let shop = Shop::new(driver).await;
    shop.abandon(1, Halt::BeforeDecision).await;
    let waiters = join_all((0..12).map(|_| shop.member.rig.insert(1)));
    let (inserted, report) = tokio::join!(waiters, async {
        eventually("a full pool", async || shop.member.rig.db.pool_status().waiting == 6).await;
        shop.recover().await
    });
    assert_eq!((report.rolled_back, inserted.iter().flatten().count()), (1, 1));
}

async fn a_copy_of_the_home_decides_nothing_of_the_originals(driver: Driver) {
    let (shop, copy) = (Shop::new(driver).await, Site::new(driver.kind()).await);
    let id = shop.home.site.observer.text("SELECT database_id FROM txscope_format").await.unwrap();
    copy.observer.run(&format!("UPDATE txscope_format SET database_id = '{id}'")).await.unwrap();
    shop.abandon(1, Halt::AfterDecision).await;
    let copy = Link::to(copy, driver, Tuning::PLAIN).await;
    builder(&copy.rig, &shop.member.rig).start().await.unwrap();
    assert_eq!(shop.recover().await.committed, 1);
    shop.holds(&[1], &[1]).await;
}

async fn a_fence_that_overtakes_the_decision_is_a_conflict(driver: Driver) {
    let shop = Shop::new(driver).await;
    let rival = shop.rival(Tuning::PLAIN).await;
    shop.home.relay().inject(Trigger::request(".billing"), Fault::Stall);
    let (told, ()) = tokio::join!(shop.transfer(1), async {
        eventually("a branch", async || !shop.member.site.prepared().await.is_empty()).await;
        rival.recover().await;
        shop.home.relay().resume();
    });
    fails(told, ErrorKind::Conflict);
    shop.holds(&[], &[]).await;
}

async fn one_member_may_be_finished_and_another_not(driver: Driver) {
    let (shop, second) = (Shop::new(driver).await, Link::new(driver, Tuning::PLAIN).await);
    let builder = builder(&shop.home.rig, &shop.member.rig).member("stock", &second.rig.db);
    let coordinator = builder.start().await.unwrap();
    for (id, trigger, counts) in [
        (1, Trigger::request(second.finish()), (1, 0)),
        (2, Trigger::answer_to(second.prepare()), (0, 1)),
    ] {
        second.relay().inject(trigger, Fault::Stall);
        let body = async { shop.both(id).await.and(second.rig.insert(id).await) };
        let (told, ()) = tokio::join!(coordinator.transaction(body), async {
            second.until_struck().await;
            eventually("a branch", async || !second.site.prepared().await.is_empty()).await;
            second.go_down();
        });
        assert_eq!(told.is_ok(), id == 1);
        shop.holds(&[1], &[1]).await;
        // It has the same home, and knows nothing of the second member.
        assert!(shop.recover().await.is_settled());
        second.come_up();
        second.until_let_go(&second.site.prepared().await[0]).await;
        let report = coordinator.recover().await.unwrap();
        assert_eq!((report.is_settled(), (report.committed, report.rolled_back)), (true, counts));
        assert_eq!(second.site.stored().await, [1]);
    }
}

/// On MySQL and MariaDB, their fences then deadlock.
async fn rivals_that_wait_together_for_a_home_that_rolls_back_all_go_on(driver: Driver) {
    let shop = Shop::of(driver, Driver::Postgres).await;
    let (rivals, home) =
        (join_all((0..3).map(|_| shop.rival(Tuning::PLAIN))).await, &shop.home.site);
    shop.abandon(1, Halt::BeforeDecision).await;
    let attempt = shop.member.site.prepared().await[0][27..59].to_owned();
    let holder = shop.home.rig.another_observer().await;
    holder
        .run(&format!(
            "BEGIN; INSERT INTO txscope_outcome VALUES ('{attempt}', 'committed', '', 0, 0, 1)"
        ))
        .await
        .unwrap();
    let waiting = home.kind.pick(
        "pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'",
        "information_schema.PROCESSLIST WHERE DB = DATABASE() AND COMMAND = 'Execute'",
    );
    let (reports, ()) = tokio::join!(join_all(rivals.iter().map(Shop::recover)), async {
        eventually("three fences", async || home.count(waiting).await == 3).await;
        holder.run("ROLLBACK").await.unwrap();
    });
    assert!(reports.iter().all(|it| it.is_settled()), "{reports:?}");
    shop.holds(&[], &[]).await;
}

async fn a_home_with_a_new_identity_raises_no_false_alarm_but_shows_old_branches(driver: Driver) {
    let shop = Shop::of(driver, Driver::Postgres).await;
    shop.transfer(1).await.unwrap();
    let (home, member) = (&shop.home.site, &shop.member.site);
    home.observer.run("UPDATE txscope_format SET database_id = '0123456789abcdef'").await.unwrap();
    let renamed = shop.rival(Tuning::PLAIN).await;
    assert!(renamed.recover().await.is_settled());

    // It began at the start of 2025.
    let branch = format!(
        "txscope1.{}.01941f297c0070008000000000000000:{}.billing",
        home.database_id, member.database_id
    );
    member.observer.run(&format!("BEGIN; PREPARE TRANSACTION '{branch}'")).await.unwrap();
    let report = renamed.recover().await;
    assert!(report.in_doubt[0].reason.to_string().contains("another home"), "{report:?}");
    assert_eq!(member.prepared().await.len(), 1);
}
