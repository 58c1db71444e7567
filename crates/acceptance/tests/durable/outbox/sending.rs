//! What is stored, and what is refused.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use txscope::durable;
use txscope::outbox::{Message, Outbox};
use txscope::sqlx::Sqlx;
use txscope::{Error, ErrorKind, Propagation};
use xtask::fixtures::{Kind, NESTED, NEVER, OK, Site, connect, declined, fails, is_declined};

use super::{Inbox, Post, SOON, TOPIC, send};
use crate::rig::{Driver, sqlx_pool};
use crate::support::{Halt, Link, Shop, Tuning};

each!(all a_message_exists_exactly_if_its_work_commits, any_text_and_the_largest_payload_arrive);
each!([postgres, mariadb, sqlite] a_bad_send_costs_what_a_statement_does, a_delay_is_kept, a_missing_table_is_named);
each!([postgres, mariadb] a_coordinators_messages_share_its_outcome, a_message_in_doubt_follows_its_decision, another_schema_in_the_transaction_changes_nothing);
each!([pooler] it_works_behind_a_pooler);
each!([sqlite] it_works_on_sqlx_and_in_memory, it_needs_no_tokio_runtime);

async fn a_message_exists_exactly_if_its_work_commits(driver: Driver) {
    let (post, inbox) = (Post::new(driver).await, Inbox::new());
    let (db, send) = (&post.rig.db, async |n: i64| post.outbox.send(TOPIC, &n).await);
    let undone = async |n| send(n).await.and(Err::<(), _>(declined()));
    let worker = post.worker().handle(TOPIC, inbox.handler()).start();
    // Its only poll is over after this, so the rest must wake it.
    let ids = post.send([1]).await;
    let first = inbox.next().await.message;
    assert_eq!((first.id(), first.topic(), first.attempt()), (ids[0], TOPIC, 1));
    post.until_empty().await;

    let outer = async {
        db.run(Propagation::RequiresNew.into(), send(2)).await?;
        undone(3).await
    };
    assert!(is_declined(&db.transaction(outer).await));
    assert_eq!(inbox.take(1).await, [2]);
    post.until_empty().await;
    let outer = async {
        db.run(NESTED, send(4)).await?;
        assert!(is_declined(&db.run(NESTED, undone(5)).await));
        send(6).await?;
        assert_eq!(post.rows("1 = 1").await, 0);
        OK
    };
    db.transaction(outer).await.unwrap();
    assert_eq!(inbox.take(2).await, [4, 6]);
    worker.shutdown().await;
    assert!(post.rows("1 = 1").await == 0 && inbox.is_empty().await);
}

async fn any_text_and_the_largest_payload_arrive(driver: Driver) {
    let post = Post::new(driver).await;
    let long = "é".repeat(127) + "x";
    let topics = ["a", "A", "a ", "'); -- ? {ids} \\ 🦀", &long];
    let (sender, mut heard) = tokio::sync::mpsc::unbounded_channel();
    let mut worker = post.worker();
    for (at, topic) in topics.into_iter().enumerate() {
        let sender = sender.clone();
        let hear =
            move |it: Message<String>| std::future::ready(sender.send((at, it.into_payload())));
        worker = worker.handle(topic, hear);
    }
    let _worker = worker.try_start().unwrap();
    let largest = "x".repeat((1 << 20) - 2);
    for (at, payload) in ["", "\0", "\"\\", "🦀", &largest].into_iter().enumerate() {
        post.rig.db.transaction(post.outbox.send(topics[at], payload)).await.unwrap();
        assert!(heard.recv().await.unwrap() == (at, payload.to_owned()), "{at}");
    }
    post.until_empty().await;
}

async fn a_bad_send_costs_what_a_statement_does(driver: Driver) {
    let post = Post::new(driver).await;
    let (db, outbox) = (&post.rig.db, &post.outbox);
    fails(outbox.send(TOPIC, &1).await, ErrorKind::Propagation);
    let suspended = db.run(Propagation::NotSupported.into(), outbox.send(TOPIC, &1));
    fails(db.transaction(suspended).await, ErrorKind::Propagation);
    fails(post.site.db.transaction(outbox.send(TOPIC, &1)).await, ErrorKind::Propagation);

    let too_large = "x".repeat((1 << 20) - 1);
    let goes_on = async {
        for (result, words) in [
            (outbox.send(TOPIC, &too_large).await, "1048576"),
            (outbox.send(TOPIC, &HashMap::from([((1, 2), 3)])).await, "JSON"),
            (outbox.send("", &1).await, "255"),
            (outbox.send(&"t".repeat(256), &1).await, "255"),
            (outbox.send("a\0", &1).await, "control"),
            (outbox.send_after(TOPIC, &1, Duration::MAX).await, "100 years"),
        ] {
            let message = fails(result, ErrorKind::Invalid).to_string();
            assert!(message.contains(words), "{message}");
        }
        post.rig.insert(1).await
    };
    db.transaction(goes_on).await.unwrap();

    let aborting = connect!(post.site.kind, &post.site.url, .abort_on_error(true)).unwrap();
    let careless = async {
        aborting.insert(&post.site.table, 2).await?;
        Outbox::new(&aborting).send(TOPIC, &too_large).await.map(drop).or(OK)
    };
    fails(aborting.transaction(careless).await, ErrorKind::UnexpectedRollback);
    assert_eq!((post.site.stored().await, post.rows("1 = 1").await), (vec![1], 0));
}

async fn a_delay_is_kept(driver: Driver) {
    let (post, inbox) = (Post::new(driver).await, Inbox::new());
    let worker = post.worker().poll_interval(SOON).handle(TOPIC, inbox.handler()).start();
    let (started, delay) = (Instant::now(), Duration::from_millis(300));
    let both = async {
        post.outbox.send_after(TOPIC, &1, NEVER).await?;
        post.outbox.send_after(TOPIC, &2, delay).await
    };
    post.rig.db.transaction(both).await.unwrap();
    assert!(inbox.take(1).await == [2] && started.elapsed() >= delay);
    worker.shutdown().await;
    assert_eq!((post.rows("1 = 1").await, post.rows("attempts = 0").await), (1, 1));
}

async fn a_missing_table_is_named(driver: Driver) {
    let (fixture, inbox) = (Site::empty(driver.kind()).await, Inbox::new());
    let outbox = Outbox::new(&fixture.db);
    let _worker = outbox.worker().poll_interval(SOON).handle(TOPIC, inbox.handler()).start();
    let send = async || fixture.db.transaction(outbox.send(TOPIC, &1)).await;
    assert!(fails(send().await, ErrorKind::Config).to_string().contains("durable::install"));
    durable::install(&connect!(fixture.kind, &fixture.url).unwrap()).await.unwrap();
    send().await.unwrap();
    assert_eq!(inbox.take(1).await, [1]);
}

async fn a_coordinators_messages_share_its_outcome(driver: Driver) {
    let (shop, inbox) = (Shop::new(driver).await, Inbox::new());
    let (home, member) = (Outbox::new(&shop.coordinator), Outbox::new(&shop.member.rig.db));
    let (rigs, hear) = ([shop.home.rig.clone(), shop.member.rig.clone()], inbox.handler());
    let write_both = move |message: Message<i64>| {
        let (rigs, id, heard) = (rigs.clone(), *message.payload(), hear(message));
        async move {
            rigs[0].insert(id).await.and(rigs[1].insert(id).await)?;
            heard.await
        }
    };
    let workers = [
        home.worker()
            .backoff(SOON, SOON)
            .poll_interval(SOON)
            .handle_in_transaction(TOPIC, write_both),
        member.worker().poll_interval(NEVER).handle(TOPIC, inbox.handler()),
    ]
    .map(|it| it.start());
    let send = async |outbox: &Outbox, n: i64, ending: Result<(), Error>| {
        let body = async {
            shop.both(10 + n).await?;
            let undone = async { outbox.send(TOPIC, &-n).await.and(Err::<(), _>(declined())) };
            assert!(is_declined(&shop.coordinator.run(NESTED, undone).await));
            outbox.send(TOPIC, &n).await.and(ending)
        };
        shop.coordinator.transaction(body).await
    };
    assert!(is_declined(&send(&member, 1, Err(declined())).await));
    assert!(is_declined(&send(&home, 2, Err(declined())).await));
    send(&member, 3, OK).await.unwrap();
    assert_eq!(inbox.take(1).await, [3]);
    send(&home, 4, OK).await.unwrap();
    inbox.next().await.fail("not yet");
    assert_eq!(inbox.take(1).await, [4]);
    futures::future::join_all(workers.map(|it| it.shutdown())).await;
    shop.holds(&[4, 13, 14], &[4, 13, 14]).await;
    for site in [&shop.home.site, &shop.member.site] {
        assert_eq!(site.count("txscope_outbox").await, 0);
    }
}

async fn a_message_in_doubt_follows_its_decision(driver: Driver) {
    let (shop, inbox) = (Shop::new(driver).await, Inbox::new());
    let outbox = Outbox::new(&shop.member.site.db);
    let worker = outbox.worker().poll_interval(SOON).handle(TOPIC, inbox.handler()).start();
    for (n, halt) in [(1, Halt::BeforeDecision), (2, Halt::AfterDecision)] {
        let work = async |doomed: &Shop| {
            doomed.both(n).await?;
            Outbox::new(&doomed.member.rig.db).send(TOPIC, &n).await.map(drop)
        };
        shop.abandon_work(halt, work).await;
        // It holds up no other meanwhile.
        send(&shop.member.site.db, [0]).await;
        assert_eq!(inbox.take(1).await, [0]);
        assert!(shop.recover().await.is_settled());
    }
    assert_eq!(inbox.take(1).await, [2]);
    worker.shutdown().await;
    assert!(shop.member.site.count("txscope_outbox").await == 0 && inbox.is_empty().await);
}

async fn another_schema_in_the_transaction_changes_nothing(driver: Driver) {
    let post = Post::new(driver).await;
    durable::install(&post.rig.db).await.unwrap();
    let elsewhere = async {
        let sql =
            driver.kind().pick("SET LOCAL search_path = pg_catalog", "USE information_schema");
        post.rig.script(sql).await?;
        post.outbox.send(TOPIC, &1).await
    };
    post.rig.db.transaction(elsewhere).await.unwrap();
    assert_eq!(post.rows("1 = 1").await, 1);
}

async fn it_works_behind_a_pooler(driver: Driver) {
    let post = Post::over(Link::to(Site::new(Kind::Postgres).await, driver, Tuning::PLAIN).await);
    delivers(&post.outbox, &post.rig.db).await;
    assert_eq!(post.rows("1 = 1").await, 0);
}

async fn it_works_on_sqlx_and_in_memory(_: Driver) {
    let site = Site::new(Kind::Sqlite).await;
    let pool = sqlx_pool::<sqlx::Sqlite>(&format!("sqlite://{}", site.url), 4);
    let db = Sqlx::from_pool(pool).strict(true).connect().await.unwrap();
    delivers(&Outbox::new(&db), &db).await;
    assert_eq!(site.count("txscope_outbox").await, 0);

    let db = connect!(Kind::Sqlite, "sqlite::memory:", .pool_size(1).max_overflow(0)).unwrap();
    durable::install(&db).await.unwrap();
    delivers(&Outbox::new(&db), &db).await;
}

async fn it_needs_no_tokio_runtime(_: Driver) {
    let site = Site::new(Kind::Sqlite).await;
    let db = site.db.clone();
    let thread = std::thread::spawn(move || smol::block_on(delivers(&Outbox::new(&db), &db)));
    tokio::task::spawn_blocking(move || thread.join().unwrap()).await.unwrap();
    assert_eq!(site.count("txscope_outbox").await, 0);
}

/// Takes a message through both kinds of handler, and through its death.
async fn delivers(outbox: &Outbox, db: &txscope::DataSource) {
    let inbox = Inbox::new();
    let worker = outbox.worker().poll_interval(NEVER).max_attempts(1).concurrency(1);
    let worker =
        worker.handle("a", inbox.handler()).handle_in_transaction("b", inbox.handler()).start();
    for topic in ["a", "b"] {
        let undone = async || outbox.send(topic, &2).await.and(Err::<(), _>(declined()));
        assert!(is_declined(&db.transaction(undone()).await));
        let body = async {
            assert!(is_declined(&db.run(NESTED, undone()).await));
            outbox.send(topic, &1).await
        };
        let id = db.transaction(body).await.unwrap();
        inbox.next().await.fail("no");
        while !outbox.requeue(id).await.unwrap() {
            smol::Timer::after(SOON).await;
        }
        assert_eq!(inbox.take(1).await, [1]);
    }
    worker.shutdown().await;
    assert_eq!(outbox.backlog().await.unwrap(), []);
}
