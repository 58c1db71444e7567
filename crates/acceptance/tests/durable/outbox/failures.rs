//! Handlers that fail, and dead messages.

use std::future::pending;

use tracing::Level;
use txscope::outbox::{Message, MessageId, Outbox};
use txscope::{BoxError, ErrorKind, Isolation, TxDefinition};
use xtask::fixtures::{Kind, NEVER, connect, declined, eventually, fails, is_declined};
use xtask::{Fault, Trigger};

use super::{Inbox, Post, SOON, TOPIC};
use crate::logs::Log;
use crate::rig::Driver;

each!(all the_dead_keep_their_errors_and_hold_up_no_other, a_handlers_writes_are_stored_once);
each!([postgres, mariadb, sqlite] a_failure_waits_for_its_pause, the_dead_are_listed_in_pages, one_that_outlived_its_workers_is_dead,
    a_hook_or_a_destructor_fails_its_attempt, a_foreign_row_holds_up_no_other);
each!([postgres, mariadb] a_handlers_lost_commit_is_not_repeated);
each!([sqlite] an_attempt_whose_handler_never_ran_does_not_count);
each!([postgres] the_log_names_the_dead_and_quotes_no_payload);

async fn the_dead_keep_their_errors_and_hold_up_no_other(driver: Driver) {
    let (post, inbox) = (Post::new(driver).await, Inbox::new());
    let (outbox, db) = (&post.outbox, &post.rig.db);
    let undecodable = db.transaction(outbox.send(TOPIC, "four")).await.unwrap();
    let ids = post.send(1..=4).await;
    let picky = |message: Message<i64>| async move {
        match message.payload() {
            1 => Err(BoxError::from(format!(
                "attempt {} \0{}",
                message.attempt(),
                "🦀".repeat(2000)
            ))),
            2 => panic!("not {}", message.payload()),
            3 => pending().await,
            _ => Ok(()),
        }
    };
    let worker = post.worker().concurrency(1).max_attempts(3).backoff(SOON, SOON).timeout(SOON);
    let worker = worker.poll_interval(SOON).handle(TOPIC, picky).start();
    post.until_rows("due IS NULL", 4).await;
    post.until_rows("due IS NOT NULL", 0).await;
    worker.shutdown().await;

    let dead = outbox.dead(None).await.unwrap();
    assert_eq!(dead.len(), 4);
    for (dead, (id, payload, attempts, words)) in dead.iter().zip([
        (undecodable, "\"four\"", 1, "as `i64`: invalid type"),
        (ids[0], "1", 3, "attempt 3 \0🦀"),
        (ids[1], "2", 1, "panicked: not 2"),
        (ids[2], "3", 3, "did not end in 10ms"),
    ]) {
        assert_eq!(
            (dead.id, &*dead.topic, &*dead.payload, dead.attempts),
            (id, TOPIC, payload, attempts)
        );
        assert!(dead.error.contains(words) && dead.error.len() <= 4096, "{}", dead.error);
    }

    let worker = post.worker().handle(TOPIC, inbox.handler()).start();
    let alive = post.send([5]).await[0];
    let call = inbox.next().await;
    let unknown = "0".repeat(32).parse::<MessageId>().unwrap();
    for id in [alive, unknown] {
        assert!(!outbox.requeue(id).await.unwrap() && !outbox.delete(id).await.unwrap());
    }
    let undone = async { outbox.delete(ids[0]).await.and(Err::<(), _>(declined())) };
    assert!(is_declined(&db.transaction(undone).await));
    assert!(outbox.delete(undecodable).await.unwrap());
    assert!(outbox.requeue(ids[0].to_string().parse().unwrap()).await.unwrap());
    let again = inbox.next().await.message;
    assert_eq!((again.id(), again.attempt()), (ids[0], 1));
    drop(call);
    worker.shutdown().await;
    assert_eq!((post.rows("1 = 1").await, post.rows("due IS NULL").await), (2, 2));
    fails("seven".parse::<MessageId>(), ErrorKind::Invalid);
}

async fn a_failure_waits_for_its_pause(driver: Driver) {
    let (post, inbox) = (Post::new(driver).await, Inbox::new());
    let worker =
        post.worker().poll_interval(SOON).concurrency(20).handle(TOPIC, inbox.handler()).start();
    post.send(0..20).await;
    for _ in 0..20 {
        inbox.next().await.fail("not now");
    }
    post.until_rows("holder = 0 AND attempts = 1", 20).await;
    post.send([20]).await;
    assert_eq!(inbox.take(1).await, [20]);
    worker.shutdown().await;
    // Each waits for 300 to 600 seconds.
    let spread = post.site.observer.numbers("SELECT max(due) - min(due) FROM txscope_outbox").await;
    assert!((30_000..330_000).contains(&spread.unwrap()[0]) && inbox.is_empty().await);
    let [backlog] = &post.outbox.backlog().await.unwrap()[..] else { panic!("one topic") };
    assert_eq!(
        (backlog.waiting, backlog.age.as_millis(), backlog.scheduled, backlog.dead),
        (0, 0, 20, 0)
    );
}

async fn the_dead_are_listed_in_pages(driver: Driver) {
    let post = Post::new(driver).await;
    let ids = post.send(0..301).await;
    let worker =
        post.worker().concurrency(300).handle(TOPIC, |_: Message<String>| async {}).start();
    post.until_rows("due IS NULL", 301).await;
    worker.shutdown().await;
    let mut listed = Vec::new();
    for length in [100, 100, 100, 1, 0] {
        let page = post.outbox.dead(listed.last().copied()).await.unwrap();
        assert_eq!(page.len(), length);
        listed.extend(page.iter().map(|it| it.id));
    }
    assert_eq!(listed, ids);
}

async fn one_that_outlived_its_workers_is_dead(driver: Driver) {
    let (post, inbox) = (Post::new(driver).await, Inbox::new());
    post.send([1]).await;
    // As the claims of two workers that died have left it.
    post.update("attempts = 2, holder = 7").await;
    let _worker = post.worker().max_attempts(2).handle(TOPIC, inbox.handler()).start();
    post.until_rows("due IS NULL AND attempts = 2", 1).await;
    assert!(post.outbox.dead(None).await.unwrap()[0].error.contains("worker died"));
    assert!(inbox.is_empty().await);
}

async fn a_hook_or_a_destructor_fails_its_attempt(driver: Driver) {
    let post = Post::new(driver).await;
    let hang_in_a_hook = |_: Message<i64>| async {
        txscope::current().unwrap().before_commit(pending::<Result<(), txscope::Error>>());
    };
    let panic_when_dropped = |_: Message<i64>| async {
        let _guard = scopeguard::guard((), |()| panic!("on drop"));
        pending::<()>().await;
    };
    let worker = post.worker().max_attempts(1).poll_interval(SOON).backoff(SOON, SOON);
    let worker = worker.timeout(20 * SOON).handle_in_transaction("hook", hang_in_a_hook);
    let _worker = worker.handle("drop", panic_when_dropped).start();
    for (topic, words) in [("hook", "did not end"), ("drop", "panicked: on drop")] {
        let id = post.rig.db.transaction(post.outbox.send(topic, &1)).await.unwrap();
        post.until_rows("due IS NULL", 1).await;
        assert!(post.outbox.dead(None).await.unwrap()[0].error.contains(words), "{topic}");
        assert!(post.outbox.delete(id).await.unwrap());
    }
}

async fn an_attempt_whose_handler_never_ran_does_not_count(driver: Driver) {
    let (post, inbox) = (Post::new(driver).await, Inbox::new());
    let refuse = "BEFORE DELETE ON txscope_outbox BEGIN SELECT raise(ABORT, 'busy'); END";
    post.site.observer.run(&format!("CREATE TRIGGER refuse {refuse}")).await.unwrap();
    let worker = post.worker().max_attempts(1).poll_interval(SOON).backoff(SOON, SOON);
    let _worker = worker.handle_in_transaction(TOPIC, inbox.handler()).start();
    post.send([1]).await;
    post.until_rows("error IS NOT NULL AND due IS NOT NULL", 1).await;
    post.site.observer.run("DROP TRIGGER refuse").await.unwrap();
    assert_eq!(inbox.next().await.message.attempt(), 1);
}

async fn a_foreign_row_holds_up_no_other(driver: Driver) {
    let (post, inbox) = (Post::new(driver).await, Inbox::new());
    for id in ["7", &"A".repeat(32), &"x".repeat(32)] {
        let row = format!("(id, topic, payload, due) VALUES ('{id}', '{TOPIC}', '0', 1)");
        let stored = post.site.observer.run(&format!("INSERT INTO txscope_outbox {row}")).await;
        assert_eq!(stored.is_ok(), driver.kind() == Kind::Postgres, "{id}");
    }
    let worker = post.worker().concurrency(1).poll_interval(SOON);
    let _worker = worker.handle(TOPIC, inbox.handler()).start();
    post.send([1]).await;
    assert_eq!(inbox.take(1).await, [1]);
}

async fn a_handlers_writes_are_stored_once(driver: Driver) {
    let post = Post::new(driver).await;
    let (rig, outbox) = (post.rig.clone(), post.outbox.clone());
    let stubborn = move |message: Message<i64>| {
        let (rig, outbox, attempt) = (rig.clone(), outbox.clone(), i64::from(message.attempt()));
        async move {
            assert_eq!(rig.status().isolation(), Isolation::Serializable);
            rig.insert(10 * message.payload() + attempt).await?;
            outbox.send("next", &attempt).await?;
            match (message.payload(), attempt) {
                (1, 1) => return Err(declined()),
                (1, 2) => rig.status().set_rollback_only(),
                (1, 3) => rig.status().before_commit(async { Err(declined()) }),
                (1, _) => {}
                _ => panic!("no"),
            }
            Ok(())
        }
    };
    let worker = post.worker().poll_interval(SOON).backoff(SOON, SOON).concurrency(1);
    let worker = worker.definition(TxDefinition::new().isolation(Isolation::Serializable));
    let worker = worker.handle_in_transaction(TOPIC, stubborn).start();
    post.send([1, 2]).await;
    post.until_rows("topic = 'next' OR due IS NULL", 2).await;
    worker.shutdown().await;
    assert_eq!((post.site.stored().await, post.rows("1 = 1").await), (vec![14], 2));
}

async fn a_handlers_lost_commit_is_not_repeated(driver: Driver) {
    let (post, inbox) = (Post::new(driver).await, Inbox::new());
    let (rig, hear) = (post.rig.clone(), inbox.handler());
    let write = move |message: Message<i64>| {
        let (rig, id) = (rig.clone(), 10 * message.payload() + i64::from(message.attempt()));
        let heard = hear(message);
        async move {
            heard.await?;
            Ok::<_, BoxError>(rig.insert(id).await?)
        }
    };
    let worker = post.worker().backoff(SOON, SOON).handle_in_transaction(TOPIC, write).start();
    post.send([1]).await;
    let call = inbox.next().await;
    post.relay().reset();
    post.relay().inject(Trigger::answer_to("COMMIT"), Fault::Cut);
    drop(call);
    post.until_struck().await;
    worker.shutdown().await;
    assert_eq!((post.site.stored().await, post.rows("1 = 1").await), (vec![11], 0));
}

async fn the_log_names_the_dead_and_quotes_no_payload(driver: Driver) {
    let (post, log) = (Post::new(driver).await, Log::start().await);
    let db = connect!(driver.kind(), &post.site.url, .name("mourning")).unwrap();
    let (outbox, own) = (Outbox::new(&db), db.clone());
    let cast = move |it: Message<String>| {
        let db = own.clone();
        async move { db.execute(&format!("SELECT '{}'::int", it.payload())).await.map(drop) }
    };
    let worker = outbox.worker().max_attempts(1).poll_interval(NEVER).handle("cast", cast);
    let _worker = worker.handle("decode", |_: Message<i64>| async {}).start();
    for (topic, reason) in [("cast", "Database 22P02"), ("decode", "cannot be read back")] {
        let id = db.transaction(outbox.send(topic, "hunter2")).await.unwrap().to_string();
        eventually("a line", async || !log.lines(Level::ERROR, &id).is_empty()).await;
        let line = &log.lines(Level::ERROR, &id)[0];
        assert!(
            line.contains("is dead") && line.contains("mourning") && line.contains(reason),
            "{line}"
        );
        assert!(!line.contains("hunter2"), "{line}");
    }
    assert!(outbox.dead(None).await.unwrap().iter().all(|it| it.error.contains("hunter2")));
}
