//! Old rows go, and no row that is still needed.

use std::time::Duration;

use txscope::durable::{self, Key};
use txscope::{Error, ErrorKind};
use xtask::fixtures::{OK, Site, eventually};

use crate::rig::Driver;
use crate::support::{Halt, Link, Shop, Tuning, builder, each_member};

each_member!(a_decision_goes_once_its_markers_are_seen_and_its_time_has_passed);
each!([postgres, mariadb] a_prepared_branch_holds_up_no_clean_up);
each!([postgres, mariadb, sqlite] attempts_and_keys_are_swept_with_no_coordinator);

/// Moves the clock of the rows, in place of the database's.
async fn age(site: &Site, table: &str, seconds: u64) {
    site.observer.run(&format!("UPDATE {table} SET expires = expires - {seconds}")).await.unwrap();
}

async fn a_decision_goes_once_its_markers_are_seen_and_its_time_has_passed(driver: Driver) {
    let home = Link::new(driver, Tuning::PLAIN).await;
    let shop = Shop::over(home, Link::new(driver, Tuning::PLAIN).await).await;
    let (home, member) = (&shop.home.site, &shop.member.site);
    // More than two batches of what a transfer leaves.
    let id = |n| format!("{n:032x}");
    let qualifier = format!("{}.billing", member.database_id);
    let branch = |n| format!("txscope1.{}.{}:{qualifier}", home.database_id, id(n));
    let decisions =
        (0..450).map(|n| format!("('{}', 'committed', '{}', 1, 0, 1)", id(n), branch(n)));
    let markers = (0..450).map(|n| format!("('{}')", branch(n)));
    home.observer
        .run(&format!("INSERT INTO txscope_outcome VALUES {}", Vec::from_iter(decisions).join(",")))
        .await
        .unwrap();
    member
        .observer
        .run(&format!("INSERT INTO txscope_marker VALUES {}", Vec::from_iter(markers).join(",")))
        .await
        .unwrap();
    shop.transfer(1).await.unwrap();

    let after = async |seconds| {
        age(home, "txscope_outcome", seconds).await;
        let report = shop.recover().await;
        (
            report.mixed.len(),
            home.count("txscope_outcome").await,
            member.count("txscope_marker").await,
        )
    };
    shop.member.go_down();
    assert_eq!(after(0).await, (0, 451, 451));
    shop.member.come_up();
    assert_eq!([after(0).await, after(500).await], [(0, 451, 451); 2]);
    // As a failover would, after the marker has been seen.
    member
        .observer
        .run(&format!("DELETE FROM txscope_marker WHERE id LIKE '%{}:%'", id(7)))
        .await
        .unwrap();
    assert_eq!([after(200).await, after(500).await], [(1, 451, 0); 2]);
    assert_eq!(after(200).await, (1, 1, 0));
}

/// The branch's marker is locked, and so is the decision of a transaction that is still open.
async fn a_prepared_branch_holds_up_no_clean_up(driver: Driver) {
    let shop = Shop::new(driver).await;
    let member = Link::to(shop.member.site.clone(), driver, Tuning::PLAIN).await;
    let other = Shop::over(Link::new(driver, Tuning::PLAIN).await, member).await;
    other.abandon(1, Halt::AfterDecision).await;
    let brief = builder(&shop.home.rig, &shop.member.rig).retention(Duration::from_secs(1));
    let brief = brief.start().await.unwrap();
    brief.transaction(shop.both(2)).await.unwrap();
    let open = shop.home.rig.another_observer().await;
    open.run("BEGIN; INSERT INTO txscope_outcome VALUES ('0', 'committed', '', 2, 0, 1)")
        .await
        .unwrap();
    eventually("the clean-up", async || brief.recover().await.unwrap().cleaned == 1).await;
    assert_eq!(shop.member.site.count("txscope_marker").await, 0);
    assert_eq!(other.recover().await.committed, 1);
}

async fn attempts_and_keys_are_swept_with_no_coordinator(driver: Driver) {
    let site = Site::new(driver.kind()).await;
    let rig = crate::support::connect(&site, driver, &site.url, Tuning::RESOLVING).await;
    let hour = Duration::from_secs(3600);
    for key in [Key::new("brief").keep_for(hour), Key::new("usual")] {
        durable::once(&rig.db, key, async { OK }).await.unwrap();
    }
    age(&site, "txscope_outcome", 4000).await;
    age(&site, "txscope_once", 4000).await;
    for _ in 0..1000 {
        rig.db.transaction(rig.execute("SELECT 1")).await.unwrap();
    }
    eventually("the sweep", async || site.count("txscope_outcome").await == 1000).await;
    let rerun = async |key| {
        durable::once(&rig.db, key, async { Err::<(), _>(Error::new(ErrorKind::Hook, "ran")) })
            .await
    };
    assert!(rerun("brief").await.is_err() && rerun("usual").await.is_ok());
}
