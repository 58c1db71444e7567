//! Keys.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures::future::join_all;
use txscope::durable::{Key, once};
use txscope::{Error, ErrorKind, Isolation, TxDefinition};
use xtask::fixtures::{Kind, NESTED, OK, Site, declined, fails, is_declined};
use xtask::{Fault, Trigger};

use crate::rig::{Driver, Rig};
use crate::support::{Link, Shop, Tuning, connect};

each!(all
    a_repeat_gets_the_stored_value,
    keys_are_compared_as_bytes,
    a_bad_key_or_value_is_refused,
    a_key_shares_its_transactions_fate,
    of_many_at_once_one_runs_and_another_takes_over_if_it_fails,
);
each!([postgres, mariadb] a_repeat_after_a_lost_commit_runs_nothing, it_covers_all_of_a_coordinators_work);

async fn installed(driver: Driver) -> Rig {
    let site = Site::new(driver.kind()).await;
    connect(&site, driver, &site.url, Tuning::PLAIN).await
}

async fn pay(rig: &Rig, key: impl Into<Key>, id: i64) -> Result<i64, Error> {
    once(&rig.db, key, async { rig.insert(id).await.map(|()| id) }).await
}

async fn a_repeat_gets_the_stored_value(driver: Driver) {
    let rig = installed(driver).await;
    let key = |request| Key::new("key").request(request);
    assert_eq!(
        [pay(&rig, key("a"), 1).await.unwrap(), pay(&rig, key("a"), 2).await.unwrap()],
        [1, 1]
    );
    fails(pay(&rig, key("b"), 3).await, ErrorKind::Incompatible);
    fails(once(&rig.db, "key", async { Ok(String::new()) }).await, ErrorKind::Invalid);
    let float = || once(&rig.db, "float", async { Ok::<_, Error>((0.1 + 0.2, "\0é".to_owned())) });
    assert_eq!(float().await.unwrap(), float().await.unwrap());
    rig.ends_with(&[1]).await;
}

async fn keys_are_compared_as_bytes(driver: Driver) {
    let (rig, long) = (installed(driver).await, |last| [&[b'k'; 254][..], &[last]].concat());
    let keys: [&[u8]; 11] = [
        b"Ab",
        b"aB",
        b"Ab ",
        b"Ab\0",
        b"\xff",
        b"\xfe",
        b"1",
        b"01",
        b"'); --",
        &long(1),
        &long(2),
    ];
    for _ in 0..2 {
        for (id, key) in (0..).zip(keys) {
            assert_eq!(pay(&rig, key, id).await.unwrap(), id);
        }
    }
    rig.ends_with(&Vec::from_iter(0..11)).await;
}

async fn a_bad_key_or_value_is_refused(driver: Driver) {
    let rig = installed(driver).await;
    pay(&rig, Key::new("taken").request("a"), 1).await.unwrap();
    let goes_on = rig.db.transaction(async {
        assert!(
            fails(pay(&rig, [0; 256], 8).await, ErrorKind::Invalid).to_string().contains("255")
        );
        fails(pay(&rig, "", 8).await, ErrorKind::Invalid);
        fails(pay(&rig, Key::new("taken").request("b"), 8).await, ErrorKind::Incompatible);
        rig.insert(2).await
    });
    goes_on.await.unwrap();
    let text = async |length| {
        once(&rig.db, "long", async { rig.insert(3).await.map(|()| "x".repeat(length)) }).await
    };
    fails(text(1 << 20).await.map(drop), ErrorKind::Invalid);
    assert_eq!(text((1 << 20) - 2).await.unwrap().len(), text(0).await.unwrap().len());
    fails(
        once(&rig.db, "nan", async { rig.insert(8).await.map(|()| f64::NAN) }).await,
        ErrorKind::Invalid,
    );
    fails(once(&rig.db, "again", Box::pin(pay(&rig, "again", 8))).await, ErrorKind::Busy);
    rig.ends_with(&[1, 2, 3]).await;
}

async fn a_key_shares_its_transactions_fate(driver: Driver) {
    let rig = installed(driver).await;
    let undone = async |id| pay(&rig, "key", id).await.and(Err::<(), _>(declined()));
    assert!(is_declined(&once(&rig.db, "key", async { Err::<(), _>(declined()) }).await));
    assert!(is_declined(&rig.db.transaction(undone(1)).await));
    let result = rig.db.transaction(async {
        assert!(is_declined(&rig.db.run(NESTED, undone(2)).await));
        assert_eq!([pay(&rig, "key", 3).await?, pay(&rig, "key", 4).await?], [3, 3]);
        OK
    });
    result.await.unwrap();
    rig.ends_with(&[3]).await;
}

/// MySQL's waiters deadlock when the first rolls back, and Postgres's fail at this level.
async fn of_many_at_once_one_runs_and_another_takes_over_if_it_fails(driver: Driver) {
    let site = Site::new(driver.kind()).await;
    if driver.kind() == Kind::Postgres {
        crate::support::make_strict(&site).await;
    }
    let (rig, runs) = (connect(&site, driver, &site.url, Tuning::PLAIN).await, AtomicUsize::new(0));
    let body = async |id| {
        assert!(rig.status().isolation() >= Isolation::RepeatableRead);
        rig.insert(id).await?;
        let sleep = driver.kind().pick("SELECT 1 FROM pg_sleep(0.1)", "SELECT SLEEP(0.1)");
        if driver != Driver::Sqlite {
            rig.execute(sleep).await?;
        }
        if runs.fetch_add(1, SeqCst) == 0 { Err(declined()) } else { Ok(id) }
    };
    let results = join_all((0..10).map(|id| once(&rig.db, "key", body(id)))).await;
    assert_eq!(results.iter().filter(|it| is_declined(it)).count(), 1, "{results:?}");
    let stored = site.stored().await;
    assert_eq!(Vec::from_iter(results.into_iter().flatten()), stored.repeat(9));
    assert_eq!(runs.into_inner(), 2);
}

async fn a_repeat_after_a_lost_commit_runs_nothing(driver: Driver) {
    let link = Link::new(driver, Tuning::PLAIN).await;
    link.relay().inject(Trigger::answer_to("COMMIT"), Fault::Cut);
    fails(pay(&link.rig, "key", 1).await, ErrorKind::CommitUnknown);
    let repeat = link.rig.db.run(TxDefinition::new(), pay(&link.rig, "key", 2));
    assert_eq!((repeat.await.unwrap(), link.site.stored().await), (1, vec![1]));
}

async fn it_covers_all_of_a_coordinators_work(driver: Driver) {
    let shop = Shop::new(driver).await;
    shop.member.relay().inject(Trigger::request(shop.member.prepare()), Fault::Cut);
    fails(once(&shop.coordinator, "key", shop.both(1)).await, ErrorKind::Connection);
    for id in [2, 3] {
        once(&shop.coordinator, "key", shop.both(id)).await.unwrap();
    }
    shop.holds(&[2], &[2]).await;
}
