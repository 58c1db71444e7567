//! `resolve_commits`: a COMMIT whose answer is lost.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use txscope::{ErrorKind, Outcome, RetryPolicy, TxDefinition};
use xtask::fixtures::{Site, eventually, fails};
use xtask::{Fault, Trigger};

use crate::rig::{Driver, Notes, rig};
use crate::support::{Link, Shop, Tuning, builder, each_member};

each_member!(
    the_caller_and_its_hooks_hear_what_happened,
    a_commit_that_did_not_happen_is_retried,
    a_commit_that_arrives_after_the_fence_is_refused,
    it_stays_unknown_while_the_database_is_away,
    it_adds_no_round_trip,
    a_transaction_that_moves_elsewhere_still_uses_the_same_table,
    a_coordinators_sole_writer_can_be_resolved,
);
each!(all without_the_tables_nothing_commits);
each!([postgres] the_fence_waits_for_a_commit_that_is_under_way, a_commit_that_the_fence_has_found_outlives_a_crash);

async fn the_caller_and_its_hooks_hear_what_happened(driver: Driver) {
    let (link, heard) = (Link::new(driver, Tuning::RESOLVING).await, Notes::new());
    let insert = async |id, trigger| {
        // sqlx's clean-up after the last cut has a COMMIT of its own.
        link.until_idle().await;
        link.relay().inject(trigger, Fault::Cut);
        let (rig, notes) = (&link.rig, heard.clone());
        let told = rig.db.transaction(async {
            rig.status().after_commit(heard.note(Outcome::Committed));
            rig.status().after_rollback(heard.note(Outcome::RolledBack));
            rig.status().after_completion(move |outcome| notes.note(outcome));
            rig.insert(id).await
        });
        (told.await.map_err(|it| it.kind()), link.relay().fired(), heard.take())
    };
    let kept = insert(1, Trigger::answer_to("COMMIT")).await;
    assert_eq!(kept, (Ok(()), true, vec![Outcome::Committed; 2]));
    let undone = insert(2, Trigger::request("COMMIT")).await;
    assert_eq!(undone, (Err(ErrorKind::Connection), true, vec![Outcome::RolledBack; 2]));
    link.rig.ends_with(&[1]).await;
    link.until_idle().await;
}

async fn a_commit_that_did_not_happen_is_retried(driver: Driver) {
    let (link, runs) = (Link::new(driver, Tuning::RESOLVING).await, AtomicUsize::new(0));
    link.relay().inject(Trigger::request("COMMIT"), Fault::Cut);
    let body = || link.rig.insert(runs.fetch_add(1, SeqCst) as i64);
    link.rig.db.retry(TxDefinition::new(), RetryPolicy::new(), body).await.unwrap();
    assert_eq!(link.site.stored().await, [1]);
}

async fn a_commit_that_arrives_after_the_fence_is_refused(driver: Driver) {
    let link = Link::new(driver, Tuning::RESOLVING).await;
    link.relay().inject(Trigger::request("COMMIT"), Fault::Stall);
    let (told, ()) = tokio::join!(link.rig.db.transaction(link.rig.insert(1)), async {
        link.until_struck().await;
        let sent = link.relay().transcript();
        let attempt =
            &sent.iter().rev().find_map(|it| it.text.split_once("VALUES ('")).unwrap().1[..32];
        let fence =
            format!("INSERT INTO txscope_outcome VALUES ('{attempt}', 'aborted', '', 0, 0, 1)");
        link.site.observer.run(&fence).await.unwrap();
        link.relay().resume();
    });
    fails(told, ErrorKind::Database);
    link.rig.ends_with(&[]).await;
}

async fn it_stays_unknown_while_the_database_is_away(driver: Driver) {
    let brief = Tuning { commit_timeout: Duration::from_secs(3), ..Tuning::RESOLVING };
    let link = Link::new(driver, brief).await;
    for (id, comes_back) in [(1, true), (2, false)] {
        link.relay().inject(Trigger::answer_to("COMMIT"), Fault::Stall);
        let (told, ()) = tokio::join!(link.rig.db.transaction(link.rig.insert(id)), async {
            eventually("the commit", async || link.site.stored().await.contains(&id)).await;
            link.go_down();
            tokio::time::sleep(Duration::from_millis(200)).await;
            if comes_back {
                link.come_up();
            }
        });
        if comes_back {
            told.unwrap();
            continue;
        }
        let message = fails(told, ErrorKind::CommitUnknown).to_string();
        let attempts =
            link.site.observer.texts("SELECT id FROM txscope_outcome ORDER BY id").await.unwrap();
        assert!(message.contains(&attempts[1]), "{message}");
    }
}

async fn it_adds_no_round_trip(driver: Driver) {
    let mut trips = Vec::new();
    for tuning in [Tuning::PLAIN, Tuning::RESOLVING] {
        let (link, mut fewest) = (Link::new(driver, tuning).await, usize::MAX);
        for id in 0..8 {
            link.relay().reset();
            link.rig.db.transaction(link.rig.execute("SELECT 1")).await.unwrap();
            link.until_quiet().await;
            fewest = fewest.min(link.relay().round_trips());
            assert_eq!(
                link.site.count("txscope_outcome").await,
                if tuning.resolves { id + 1 } else { 0 }
            );
        }
        trips.push(fewest);
        link.rig
            .db
            .run(TxDefinition::new().read_only(true), link.rig.execute("SELECT 1"))
            .await
            .unwrap();
        assert_eq!(link.site.count("txscope_outcome").await, if tuning.resolves { 8 } else { 0 });
    }
    assert_eq!(trips[0], trips[1]);
}

/// Where it goes there is a table of the same name, which the fence would not read.
async fn a_transaction_that_moves_elsewhere_still_uses_the_same_table(driver: Driver) {
    let link = Link::new(driver, Tuning::RESOLVING).await;
    let (kind, tenant) = (driver.kind(), &link.site.table);
    let copy = kind.pick("(LIKE txscope_outcome INCLUDING ALL)", "LIKE txscope_outcome");
    let create = format!("CREATE SCHEMA {tenant}; CREATE TABLE {tenant}.txscope_outcome {copy}");
    link.site.observer.run(&create).await.unwrap();
    link.relay().inject(Trigger::answer_to("COMMIT"), Fault::Cut);
    let enter = kind.pick(format!("SET LOCAL search_path = {tenant}"), format!("USE {tenant}"));
    let body = async { link.rig.insert(1).await.and(link.rig.script(&enter).await) };
    link.rig.db.transaction(body).await.unwrap();
    assert!(link.relay().fired());
    assert_eq!(link.site.stored().await, [1]);
}

async fn a_coordinators_sole_writer_can_be_resolved(driver: Driver) {
    let shop = Shop::new(driver).await;
    let resolving =
        builder(&shop.home.rig, &shop.member.rig).resolve_commits(true).start().await.unwrap();
    let mut told = Vec::new();
    for (id, coordinator, trigger) in [
        (1, &shop.coordinator, Trigger::request("COMMIT")),
        (2, &resolving, Trigger::request("COMMIT")),
        (3, &resolving, Trigger::answer_to("COMMIT")),
    ] {
        shop.member.until_idle().await;
        shop.member.relay().inject(trigger, Fault::Cut);
        told.push(
            coordinator.transaction(shop.member.rig.insert(id)).await.map_err(|it| it.kind()),
        );
    }
    assert_eq!(told, [Err(ErrorKind::CommitUnknown), Err(ErrorKind::Connection), Ok(())]);
    shop.holds(&[], &[3]).await;
}

async fn without_the_tables_nothing_commits(driver: Driver) {
    let fixture = Site::empty(driver.kind()).await;
    let rig = rig!(at fixture.url.clone(), fixture, driver, 1, .resolve_commits(true));
    let refusal = fails(rig.db.transaction(rig.insert(1)).await, ErrorKind::Config);
    assert!(refusal.to_string().contains("durable::install"), "{refusal}");
    txscope::durable::install(&rig.db).await.unwrap();
    rig.ends_with(&[]).await;
}

/// The COMMIT has inserted its row and waits in a deferred trigger, and the request to cancel it is
/// lost. A SELECT would find nothing, and a fence at the database's own level would fail.
async fn the_fence_waits_for_a_commit_that_is_under_way(driver: Driver) {
    let site = Site::new(driver.kind()).await;
    crate::support::make_strict(&site).await;
    let link = Link::to(site, driver, Tuning::RESOLVING).await;
    let trigger = format!(
        "CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
         PERFORM pg_advisory_xact_lock(7); RETURN NULL; END $$; \
         CREATE CONSTRAINT TRIGGER dawdle AFTER INSERT ON {} INITIALLY DEFERRED \
         FOR EACH ROW EXECUTE FUNCTION dawdle(); SELECT pg_advisory_lock(7)",
        link.site.table
    );
    link.site.observer.run(&trigger).await.unwrap();
    // The trigger could not swallow it: Postgres signals twice, and the second may hit the handler.
    link.relay().inject(Trigger::CancelRequest, Fault::Cut);
    let waits = async |event| {
        let waiting = format!(
            "pg_stat_activity WHERE datname = current_database() AND wait_event = '{event}'"
        );
        eventually(event, async || link.site.count(&waiting).await == 1).await;
    };
    let (told, ()) = tokio::join!(link.rig.db.transaction(link.rig.insert(1)), async {
        waits("advisory").await;
        link.relay().cut_all();
        link.until_struck().await;
        waits("transactionid").await;
        link.site.observer.run("SELECT pg_advisory_unlock(7)").await.unwrap();
    });
    assert_eq!((told.is_ok(), link.site.stored().await), (true, vec![1]));
    assert!(link.relay().transcript().iter().all(|it| !it.text.contains("40001")));
}

/// The commit itself did not wait for the disk.
async fn a_commit_that_the_fence_has_found_outlives_a_crash(driver: Driver) {
    let lazy =
        Site::builder(xtask::Engine::Postgres).durable().setting("synchronous_commit", "off");
    let server = lazy.setting("wal_writer_delay", "10s").start().unwrap();
    let link = Link::to(Site::on(&server).await, driver, Tuning::RESOLVING).await;
    link.relay().inject(Trigger::answer_to("COMMIT"), Fault::Cut);
    link.rig.db.transaction(link.rig.insert(1)).await.unwrap();
    server.kill().and_then(|()| server.restart()).unwrap();
    assert_eq!(link.site.reconnected().await.stored().await, [1]);
}
