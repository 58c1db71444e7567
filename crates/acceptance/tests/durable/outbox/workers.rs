//! What a worker takes, and how it starts and stops.

use std::sync::Arc;
use std::time::Duration;

use tracing::Level;
use txscope::outbox::{Message, Outbox, Worker};
use txscope::{DataSource, ErrorKind};
use xtask::fixtures::{NEVER, connect, eventually, fails};
use xtask::{Fault, Trigger};

use super::{Inbox, Post, SOON, TOPIC, send};
use crate::logs::Log;
use crate::rig::Driver;
use crate::support::Shop;

each!([postgres, mariadb, sqlite]
    it_takes_its_own_topics_and_no_more_than_it_can_run,
    a_shutdown_waits_for_the_handlers_and_then_gives_back,
    nothing_is_claimed_once_it_is_told_to_stop,
    three_workers_share_a_backlog,
);
each!([postgres, mariadb] it_outlasts_an_outage, a_claim_that_ends_after_the_stop_is_given_back);
each!([postgres] a_backlog_that_comes_suddenly_is_not_scanned, it_ends_when_its_coordinator_closes);
each!([sqlite] a_wrong_setting_is_named, it_ends_when_dropped_or_closed, a_handler_is_in_no_transaction_of_its_starters);

async fn it_takes_its_own_topics_and_no_more_than_it_can_run(driver: Driver) {
    let (post, inbox) = (Post::new(driver).await, Inbox::new());
    post.send(0..10).await;
    for topic in ["rare", "unhandled"] {
        post.rig.db.transaction(post.outbox.send(topic, &99)).await.unwrap();
    }
    // More than one poll's statement asks about.
    let idle = (0..150).fold(post.worker(), |it, n| it.handle(&n.to_string(), inbox.handler()));
    let worker =
        idle.concurrency(3).handle(TOPIC, inbox.handler()).handle("rare", inbox.handler()).start();
    let mut calls = vec![inbox.next().await, inbox.next().await, inbox.next().await];
    assert_eq!(post.rows("attempts > 0").await, 3);
    calls.pop();
    assert_eq!(inbox.take(1).await, [99], "a flood kept another topic waiting");
    drop(calls);
    assert_eq!(inbox.take(7).await, Vec::from_iter(3..10));
    worker.shutdown().await;

    post.update("due = due - 60000").await;
    let [left] = &post.outbox.backlog().await.unwrap()[..] else { panic!("one topic") };
    assert_eq!((&*left.topic, left.waiting, left.scheduled, left.dead), ("unhandled", 1, 0, 0));
    assert!((60..120).contains(&left.age.as_secs()) && post.rows("attempts = 0").await == 1);
}

async fn a_shutdown_waits_for_the_handlers_and_then_gives_back(driver: Driver) {
    let (post, inbox) = (Post::new(driver).await, Inbox::new());
    let worker = post.worker().concurrency(1).grace(NEVER).handle(TOPIC, inbox.handler()).start();
    post.send([1, 2]).await;
    let (call, mut stopping) = (inbox.next().await, Box::pin(worker.shutdown()));
    assert!(tokio::time::timeout(10 * SOON, &mut stopping).await.is_err());
    drop(call);
    stopping.await;
    assert_eq!((post.rows("1 = 1").await, post.rows("attempts = 0").await), (1, 1));

    let impatient = || post.worker().grace(SOON).max_attempts(1);
    for builder in [
        impatient().handle(TOPIC, inbox.handler()),
        impatient().handle_in_transaction(TOPIC, inbox.handler()),
    ] {
        let worker = builder.poll_interval(SOON).start();
        let call = inbox.next().await;
        assert_eq!((*call.message.payload(), call.message.attempt()), (2, 1));
        worker.shutdown().await;
        assert!(call.verdict.is_closed(), "the handler still runs");
        assert_eq!(post.rows("attempts = 0 AND holder = 0 AND due IS NOT NULL").await, 1);
    }
}

/// The worker's task finds the stop and a free slot at the same moment.
async fn nothing_is_claimed_once_it_is_told_to_stop(driver: Driver) {
    let post = Post::new(driver).await;
    post.send([1, 2]).await;
    let (workers, own) = tokio::sync::mpsc::unbounded_channel::<Worker>();
    let own = Arc::new(tokio::sync::Mutex::new(own));
    let stop_it = move |_: Message<i64>| {
        let own = Arc::clone(&own);
        async move { drop(own.lock().await.recv().await) }
    };
    workers.send(post.worker().concurrency(1).handle(TOPIC, stop_it).start()).unwrap();
    tokio::select! {
        () = workers.closed() => {}
        () = post.until_rows("attempts = 0", 0) => panic!("it took the second message"),
    }
    assert_eq!((post.rows("1 = 1").await, post.rows("attempts = 0").await), (1, 1));
}

async fn a_claim_that_ends_after_the_stop_is_given_back(driver: Driver) {
    let (post, inbox) = (Post::strict(driver).await, Inbox::new());
    post.send([1]).await;
    for grace in [Duration::ZERO, NEVER] {
        post.relay().inject(Trigger::answer_to("COMMIT"), Fault::Stall);
        let worker = post.worker().grace(grace).handle(TOPIC, inbox.handler()).start();
        post.until_struck().await;
        post.until_rows("attempts = 1", 1).await;
        let mut stopping = Box::pin(worker.shutdown());
        assert!(tokio::time::timeout(10 * SOON, &mut stopping).await.is_err(), "it is left");
        post.relay().resume();
        tokio::select! {
            () = stopping => {}
            _ = inbox.next() => panic!("it started a handler"),
        }
        assert_eq!(post.rows("attempts = 0 AND holder = 0 AND due IS NOT NULL").await, 1);
    }
}

async fn three_workers_share_a_backlog(driver: Driver) {
    let (post, inbox) = (Post::new(driver).await, Inbox::new());
    let outbox = Outbox::new(&post.site.db);
    let workers = [1, 20, 600].map(|concurrency| {
        let worker = outbox.worker().lease(NEVER).poll_interval(SOON).concurrency(concurrency);
        worker.handle(TOPIC, inbox.handler()).start()
    });
    send(&post.site.db, 0..1500).await;
    assert_eq!(inbox.take(1500).await, Vec::from_iter(0..1500));
    futures::future::join_all(workers.map(|it| it.shutdown())).await;
    assert!(post.rows("1 = 1").await == 0 && inbox.is_empty().await);
}

async fn it_outlasts_an_outage(driver: Driver) {
    let (post, inbox, log) = (Post::new(driver).await, Inbox::new(), Log::start().await);
    let (url, mut db) = (post.relay().url(), None);
    eventually("a connection within the short limit", async || {
        db = connect!(driver.kind(), &url, .name("outage").acquire_timeout(50 * SOON)).ok();
        db.is_some()
    })
    .await;
    send(&post.site.db, [1]).await;
    let worker = Outbox::new(&db.unwrap()).worker().lease(NEVER).poll_interval(NEVER);
    let worker = worker.handle(TOPIC, inbox.handler()).start();
    let call = inbox.next().await;
    post.go_down();
    drop(call);
    send(&post.site.db, [2]).await;
    for task in ["could not delete", "could not claim"] {
        let has_warned = || log.lines(Level::WARN, task).iter().any(|it| it.contains("outage"));
        eventually(task, async || has_warned()).await;
    }
    post.come_up();
    assert_eq!(inbox.take(1).await, [2]);
    post.until_empty().await;
    worker.shutdown().await;
    assert!(inbox.is_empty().await);
}

async fn a_backlog_that_comes_suddenly_is_not_scanned(driver: Driver) {
    const COUNT: i64 = 20_000;
    let post = Post::new(driver).await;
    for sql in [
        "ALTER TABLE txscope_outbox SET (autovacuum_enabled = off)",
        "VACUUM ANALYZE txscope_outbox",
    ] {
        post.site.observer.run(sql).await.unwrap();
    }
    let db = connect!(driver.kind(), &post.site.url, .pool_size(1).max_overflow(0)).unwrap();
    let worker = Outbox::new(&db).worker().poll_interval(SOON).concurrency(100);
    let worker = worker.handle(TOPIC, |_: Message<i64>| async {}).start();
    // Postgres settles on its plans while the table is all but empty.
    for _ in 0..10 {
        send(&db, [1, 2]).await;
        post.until_empty().await;
    }
    let fill = format!(
        "INSERT INTO txscope_outbox (id, topic, payload, due) \
         SELECT md5(n::text), '{TOPIC}', '1', n FROM generate_series(1, {COUNT}) AS n"
    );
    post.site.observer.run(&fill).await.unwrap();
    post.until_rows(&format!("id = md5('{COUNT}')"), 0).await;
    worker.shutdown().await;
    db.close().await.unwrap();

    let (observer, stats) =
        (&post.site.observer, "FROM pg_stat_user_tables WHERE relname = 'txscope_outbox'");
    let number =
        async |column| observer.numbers(&format!("SELECT {column} {stats}")).await.unwrap()[0];
    eventually("its figures", async || number("n_tup_del").await >= COUNT).await;
    let read = number("seq_tup_read + idx_tup_fetch").await;
    assert!(read < 10 * COUNT, "{read} rows were read");
}

async fn a_wrong_setting_is_named(driver: Driver) {
    let (post, inbox, log) = (Post::new(driver).await, Inbox::new(), Log::start().await);
    let good = || post.worker().handle(TOPIC, inbox.handler());
    for (builder, words) in [
        (post.worker(), "no handler"),
        (good().handle_in_transaction(TOPIC, inbox.handler()), "two handlers"),
        (good().handle("", inbox.handler()), "255"),
        (good().concurrency(0), "`concurrency`"),
        (good().concurrency(usize::MAX), "`concurrency`"),
        (good().lease(Duration::ZERO), "`lease`"),
        (good().poll_interval(Duration::from_nanos(1)), "`poll_interval`"),
        (good().timeout(Duration::ZERO), "`timeout`"),
        (good().max_attempts(0), "`max_attempts`"),
        (good().backoff(NEVER, SOON), "`backoff`"),
    ] {
        let message = fails(builder.try_start(), ErrorKind::Config).to_string();
        assert!(message.contains(words), "{message}");
    }
    post.send([1]).await;
    good().max_attempts(0).start().shutdown().await;
    assert_eq!(log.lines(Level::ERROR, "`max_attempts`").len(), 1);

    let most = Duration::MAX;
    let endless =
        good().lease(most).poll_interval(most).timeout(most).backoff(most, most).grace(most);
    let worker = endless.max_attempts(u32::MAX).try_start().unwrap();
    inbox.next().await.fail("no");
    worker.shutdown().await;
    assert_eq!(post.rows("attempts = 1 AND holder = 0 AND due > 0").await, 1);
}

async fn it_ends_when_dropped_or_closed(driver: Driver) {
    let post = Post::new(driver).await;
    let start = || {
        let (alive, ended) = tokio::sync::oneshot::channel::<()>();
        let handler = move |_: Message<i64>| std::future::ready(_ = &alive);
        (post.worker().handle(TOPIC, handler).start(), ended)
    };
    let ((dropped, ended), (_kept, closed)) = (start(), start());
    drop(dropped);
    ended.await.unwrap_err();
    post.rig.db.close().await.unwrap();
    closed.await.unwrap_err();
}

async fn it_ends_when_its_coordinator_closes(driver: Driver) {
    let shop = Shop::new(driver).await;
    let (alive, ended) = tokio::sync::oneshot::channel::<()>();
    let handler = move |_: Message<i64>| std::future::ready(_ = &alive);
    let _worker = Outbox::new(&shop.coordinator).worker().handle(TOPIC, handler).start();
    shop.coordinator.close().await.unwrap();
    ended.await.unwrap_err();
}

async fn a_handler_is_in_no_transaction_of_its_starters(driver: Driver) {
    let post = Post::new(driver).await;
    let (db, (sender, mut seen)) = (&post.rig.db, tokio::sync::mpsc::unbounded_channel());
    let look = move |_: Message<i64>| {
        let found = (txscope::current().is_some(), DataSource::get_default().ok());
        std::future::ready(sender.send(found))
    };
    let start = async { Ok::<_, txscope::Error>(post.worker().handle(TOPIC, look).start()) };
    let _worker = db.with_default(db.transaction(start)).await.unwrap();
    post.send([1]).await;
    assert_eq!(seen.recv().await, Some((false, Some(db.clone()))));
}
