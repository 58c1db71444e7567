//! Workers beside each other, and beside senders.
//!
//! Where a lease is to run out, the message is sent before its worker starts. Otherwise both the
//! first poll and the commit would wake the worker, and the second claim could take it again.

use std::time::Duration;

use txscope::outbox::Outbox;
use txscope::{Error, TxDefinition};
use xtask::fixtures::{NEVER, connect, eventually};
use xtask::{Fault, Trigger};

use super::{Inbox, Post, SOON, TOPIC};
use crate::rig::Driver;

each!(all a_slow_handlers_lease_is_renewed);
each!([postgres, mariadb, sqlite] a_worker_whose_lease_ran_out_changes_nothing, a_worker_does_not_overtake_itself);
each!([postgres, mariadb, sqlx_postgres, sqlx_mariadb]
    a_late_commit_behind_higher_ids_is_delivered,
    a_claim_blocks_neither_sender_nor_worker,
    a_handler_in_a_transaction_needs_no_lease,
);
each!([postgres, mariadb] a_late_handler_in_a_transaction_does_not_run, a_late_failure_spares_its_own_workers_next_attempt);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Ending {
    Succeeds,
    Fails,
    IsInterrupted,
}

async fn due(post: &Post) -> i64 {
    post.site.observer.numbers("SELECT max(due) FROM txscope_outbox").await.unwrap()[0]
}

async fn a_slow_handlers_lease_is_renewed(driver: Driver) {
    let (post, inbox) = (Post::new(driver).await, Inbox::new());
    post.send([1]).await;
    let worker =
        post.worker().lease(Duration::from_millis(150)).handle(TOPIC, inbox.handler()).start();
    let (call, first) = (inbox.next().await, due(&post).await);
    eventually("three more leases", async || due(&post).await > first + 450).await;
    assert_eq!(post.rows("attempts = 1").await, 1);
    drop(call);
    worker.shutdown().await;
    assert_eq!(post.rows("1 = 1").await, 0);
}

async fn a_worker_whose_lease_ran_out_changes_nothing(driver: Driver) {
    let post = Post::new(driver).await;
    let state = async || {
        let sql = "SELECT coalesce(due, 0) + attempts + holder % 1000000 FROM txscope_outbox";
        post.site.observer.numbers(sql).await.unwrap()
    };
    let endings = [Ending::Succeeds, Ending::Fails, Ending::IsInterrupted];
    for (is_successor_done, ending) in
        [false, true].into_iter().flat_map(|done| endings.map(|it| (done, it)))
    {
        let (stale, fresh) = (Inbox::new(), Inbox::new());
        let grace = if ending == Ending::IsInterrupted { Duration::ZERO } else { NEVER };
        let id = post.send([1]).await[0];
        let first = post.worker().grace(grace).handle(TOPIC, stale.handler()).start();
        let late = stale.next().await;
        post.update("due = 1").await;
        let successor = post.worker().max_attempts(2).handle(TOPIC, fresh.handler()).start();
        let mut call = Some(fresh.next().await);
        assert!(call.iter().all(|it| (it.message.id(), it.message.attempt()) == (id, 2)));
        if let Some(call) = call.take_if(|_| is_successor_done) {
            call.fail("no");
            post.until_rows("due IS NULL", 1).await;
        }

        let before = state().await;
        match ending {
            Ending::Succeeds => drop(late),
            Ending::Fails => late.fail("too late"),
            Ending::IsInterrupted => {}
        }
        first.shutdown().await;
        assert_eq!(
            (state().await, before.len()),
            (before.clone(), 1),
            "{is_successor_done} {ending:?}"
        );
        drop(call);
        successor.shutdown().await;
        assert_eq!(post.outbox.delete(id).await.unwrap(), is_successor_done);
        assert_eq!(post.rows("1 = 1").await, 0);
    }
}

async fn a_worker_does_not_overtake_itself(driver: Driver) {
    let (post, inbox) = (Post::new(driver).await, Inbox::new());
    let worker = post.worker().poll_interval(SOON).handle(TOPIC, inbox.handler()).start();
    post.send([1]).await;
    let call = inbox.next().await;
    post.update("due = 1").await;
    post.until_rows("attempts = 2", 1).await;
    post.send([2]).await;
    assert_eq!(inbox.take(1).await, [2]);
    drop(call);
    worker.shutdown().await;
    assert!(post.rows("1 = 1").await == 0 && inbox.is_empty().await);
}

async fn a_late_failure_spares_its_own_workers_next_attempt(driver: Driver) {
    let (post, inbox) = (Post::new(driver).await, Inbox::new());
    let worker = post.worker().poll_interval(SOON).handle(TOPIC, inbox.handler()).start();
    post.send([1]).await;
    let first = inbox.next().await;
    post.relay().inject(Trigger::request("SET holder = 0"), Fault::Stall);
    first.fail("no");
    post.until_struck().await;
    post.update("due = 1").await;
    let second = inbox.next().await;
    post.relay().resume();
    drop(second);
    worker.shutdown().await;
    assert_eq!(post.rows("1 = 1").await, 0);
}

async fn a_late_commit_behind_higher_ids_is_delivered(driver: Driver) {
    let (post, inbox) = (Post::new(driver).await, Inbox::new());
    let worker = post.worker().concurrency(2).handle(TOPIC, inbox.handler()).start();
    let late = post.rig.db.begin(TxDefinition::new()).await.unwrap();
    let id = late.scope(post.outbox.send(TOPIC, &0)).await.unwrap();
    assert!(post.send(1..10).await.iter().all(|later| *later > id));
    assert_eq!(inbox.take(9).await, Vec::from_iter(1..10));
    late.commit().await.unwrap();
    assert_eq!(inbox.take(1).await, [0]);
    worker.shutdown().await;

    // Likewise from another process, while the worker never runs out of later ones.
    let other = post.rig.another_observer().await;
    let insert = "INSERT INTO txscope_outbox (id, topic, payload, due)";
    other.run(&format!("BEGIN; {insert} VALUES ('{id}', '{TOPIC}', '0', 1)")).await.unwrap();
    let _worker =
        post.worker().concurrency(1).poll_interval(SOON).handle(TOPIC, inbox.handler()).start();
    post.send([1, 1, 1]).await;
    assert_eq!(inbox.take(2).await, [1, 1]);
    other.run("COMMIT").await.unwrap();
    while inbox.take(1).await != [0] {
        post.send([1]).await;
    }
}

async fn a_claim_blocks_neither_sender_nor_worker(driver: Driver) {
    let (post, stalled, inbox) = (Post::strict(driver).await, Inbox::new(), Inbox::new());
    let direct = connect!(driver.kind(), &post.site.url).unwrap();
    let outbox = Outbox::new(&direct);
    // One claim ends among the messages, and one takes them all.
    for (limit, others) in [(3, 7), (20, 0)] {
        post.send(0..10).await;
        post.relay().reset();
        post.relay().inject(Trigger::request("COMMIT"), Fault::Stall);
        let first = post.worker().concurrency(limit).handle(TOPIC, stalled.handler()).start();
        post.until_struck().await;

        let sends = async {
            outbox.send(TOPIC, &10).await?;
            outbox.send_after(TOPIC, &11, NEVER).await?;
            Ok::<_, Error>([outbox.send("a", &12).await?, outbox.send("z", &13).await?])
        };
        direct.transaction(sends).await.unwrap();
        let second = outbox.worker().handle(TOPIC, inbox.handler()).start();
        assert_eq!(inbox.take(others + 1).await.last(), Some(&10));
        second.shutdown().await;
        assert!(stalled.is_empty().await && inbox.is_empty().await);
        post.relay().resume();
        assert_eq!(stalled.take(10 - others).await.len(), 10 - others);
        first.shutdown().await;
    }
    assert_eq!(post.rows("1 = 1").await, 6);
}

async fn a_handler_in_a_transaction_needs_no_lease(driver: Driver) {
    let (post, slow, other) = (Post::new(driver).await, Inbox::new(), Inbox::new());
    let lease = Duration::from_millis(150);
    post.send([1]).await;
    let worker = post.worker().lease(lease).handle_in_transaction(TOPIC, slow.handler());
    let worker = worker.handle("other", slow.handler()).start();
    let call = slow.next().await;
    // Its row's lock does not keep another's lease from being renewed.
    post.rig.db.transaction(post.outbox.send("other", &2)).await.unwrap();
    let (beside, first) = (slow.next().await, due(&post).await);
    eventually("three more leases", async || due(&post).await > first + 450).await;
    drop(beside);

    // Its own has run out by now. This one is due behind it, and wakes nobody.
    post.rig.db.transaction(post.outbox.send_after(TOPIC, &3, SOON)).await.unwrap();
    let rival = post.worker().poll_interval(SOON).handle(TOPIC, other.handler()).start();
    assert_eq!(other.take(1).await, [3]);
    drop(call);
    tokio::join!(worker.shutdown(), rival.shutdown());
    assert!(post.rows("1 = 1").await == 0 && other.is_empty().await);
}

async fn a_late_handler_in_a_transaction_does_not_run(driver: Driver) {
    let (post, stale, fresh) = (Post::strict(driver).await, Inbox::new(), Inbox::new());
    post.send([1]).await;
    post.relay().reset();
    // The claim has committed, and its worker has yet to hear so.
    post.relay().inject(Trigger::answer_to("COMMIT"), Fault::Stall);
    let first = post.worker().handle_in_transaction(TOPIC, stale.handler()).start();
    post.until_struck().await;
    post.update("due = 1").await;
    let successor = Outbox::new(&post.site.db).worker().handle(TOPIC, fresh.handler()).start();
    let call = fresh.next().await;
    post.relay().reset();
    post.relay().resume();
    eventually("its transaction", async || post.sent("COMMIT") > 0).await;
    first.shutdown().await;
    assert!(stale.is_empty().await && post.rows("attempts = 2").await == 1);
    drop(call);
    successor.shutdown().await;
}
