//! Each link is cut at each message of a transaction.

use txscope::ErrorKind;
use xtask::fixtures::{Kind, eventually, on};
use xtask::{Engine, Fault, Trigger};

use crate::rig::Driver;
use crate::support::{Link, Shop};

on!([postgres, mariadb] with_each_home, on_other_pools);

fn native(kind: Kind) -> Driver {
    match kind {
        Kind::Postgres => Driver::Postgres,
        Kind::MariaDb => Driver::MariaDb,
        Kind::MySql => Driver::MySql,
        Kind::Sqlite => Driver::Sqlite,
    }
}

async fn with_each_home(member: Kind) {
    let mysql = Engine::MySql.configured_url().map(|_| Kind::MySql);
    let homes = [Kind::Postgres, Kind::MariaDb, Kind::Sqlite].into_iter().chain(mysql);
    futures::future::join_all(homes.map(|home| sweep(native(home), native(member)))).await;
}

async fn on_other_pools(kind: Kind) {
    let drivers: &[Driver] = match kind {
        Kind::Postgres => &[Driver::FromPool, Driver::SqlxPostgres],
        Kind::MariaDb => &[Driver::SqlxMariaDb],
        _ => &[Driver::SqlxMySql],
    };
    futures::future::join_all(drivers.iter().map(|driver| sweep(*driver, *driver))).await;
}

async fn sweep(home: Driver, member: Driver) {
    let (shop, mut ids, mut stored) = (Shop::of(home, member).await, 0.., Vec::new());
    for link in [&shop.home, &shop.member].into_iter().filter(|link| link.relay.is_some()) {
        let (mut kept, mut undone) = (0, 0);
        for nth in 1.. {
            // Each cut is on a warm connection, so that all count the same messages.
            stored.push(ids.next().unwrap());
            shop.transfer(stored[stored.len() - 1]).await.unwrap();
            let id = ids.next().unwrap();
            let Some(is_kept) = cut(&shop, link, nth, id).await else {
                stored.push(id);
                break;
            };
            stored.extend(is_kept.then_some(id));
            *if is_kept { &mut kept } else { &mut undone } += 1;
            shop.holds(&stored, &stored).await;
        }
        assert!(kept >= 2 && undone >= 2, "{home:?} and {member:?}: {kept} kept, {undone} undone");
    }
}

/// Returns whether the caller was told that it committed, or `None` if it had no such message.
async fn cut(shop: &Shop, link: &Link, nth: usize, id: i64) -> Option<bool> {
    link.relay().reset();
    link.relay().inject(Trigger::Nth(nth), Fault::Cut);
    // sqlx pings a connection once it is back, and that may have taken the number.
    if link.relay().messages() > 0 {
        return Box::pin(cut(shop, link, nth, id)).await;
    }
    let told = shop.transfer(id).await;
    let was_cut = link.relay().fired();
    link.relay().reset();
    if let Err(error) = &told {
        assert!(was_cut && error.kind() == ErrorKind::Connection, "message {nth}: {error}");
    }
    eventually("recovery", async || {
        let report = shop.recover().await;
        assert!(report.mixed.is_empty(), "message {nth}: {report:?}");
        report.is_settled() && shop.member.site.prepared().await.is_empty()
    })
    .await;
    was_cut.then_some(told.is_ok())
}
