//! The stored format. The files in `format-*/` are what a release has left in users' databases, so
//! they are never edited.

use futures::future::try_join_all;
use txscope::durable::{self, Coordinator, Key, schema};
use txscope::outbox::Outbox;
use txscope::{Error, ErrorKind};
use xtask::fixtures::{Fixture, Kind, Observer, Site, connect, eventually, fails, on};

use crate::rig::{Driver, rig};

each!(all installs_can_race_and_repeat, version_1_gains_the_outbox);
on!([postgres, mariadb, sqlite] the_text_is_the_same_as_an_install, a_newer_format_is_refused, version_1_opens, version_2_opens);
on!([postgres, mariadb] version_1_works_for_a_user_who_may_not_migrate);
on!([postgres] the_outbox_joins_the_other_tables);

async fn installs_can_race_and_repeat(driver: Driver) {
    let fixture = Site::empty(driver.kind()).await;
    let rig = rig!(at fixture.url.clone(), fixture, driver, 6, .strict(true));
    let mut ids = Vec::new();
    for _ in 0..2 {
        try_join_all((0..6).map(|_| durable::install(&rig.db))).await.unwrap();
        ids.push(rig.observer().texts("SELECT database_id FROM txscope_format").await.unwrap());
    }
    assert_eq!((ids[0].len(), &ids[0]), (1, &ids[1]));
}

async fn the_text_is_the_same_as_an_install(kind: Kind) {
    let fixture = Site::empty(kind).await;
    let sql = match kind {
        Kind::Postgres => schema::POSTGRES,
        Kind::MariaDb | Kind::MySql => schema::MYSQL,
        Kind::Sqlite => schema::SQLITE,
    };
    for _ in 0..2 {
        fixture.observer.run(sql).await.unwrap();
    }
    for id in [1, 2] {
        durable::once(&fixture.db, "key", fixture.insert(id)).await.unwrap();
    }
    assert_eq!(fixture.stored().await, [1]);
    sends(&fixture.db).await.unwrap();
}

async fn sends(db: &txscope::DataSource) -> Result<(), Error> {
    db.transaction(Outbox::new(db).send("topic", &1)).await.map(drop)
}

/// The tables and rows of format 1, without its prepared branches.
async fn version_1(kind: Kind) -> Fixture {
    load(kind, format_1(kind).split("\n\n").next().unwrap()).await
}

async fn version_1_gains_the_outbox(driver: Driver) {
    let fixture = version_1(driver.kind()).await;
    let rig = rig!(at fixture.url.clone(), fixture, driver, 6);
    let early = &rig.fixture.db;
    let message = fails(sends(early).await, ErrorKind::Config).to_string();
    assert!(message.contains("version 1") && message.contains("durable::install"), "{message}");
    try_join_all((0..6).map(|_| durable::install(&rig.db))).await.unwrap();
    sends(&rig.db).await.and(sends(early).await).unwrap();
    let state = "SELECT version FROM txscope_format WHERE database_id = '5f0c6a1e9b3d7a42' \
                 UNION ALL SELECT count(*) FROM txscope_outbox";
    assert_eq!(rig.observer().numbers(state).await.unwrap(), [2, 2]);
}

async fn version_1_works_for_a_user_who_may_not_migrate(kind: Kind) {
    let fixture = version_1(kind).await;
    let user = &fixture.table;
    fixture.observer.run(&format!("CREATE USER {user}")).await.unwrap();
    for table in ["txscope_format", "txscope_outcome", "txscope_once"] {
        let grant = format!("GRANT SELECT, INSERT, UPDATE, DELETE ON {table} TO {user}");
        fixture.observer.run(&grant).await.unwrap();
    }
    let db = connect!(kind, &fixture.url.replace("txscope:throwaway-secret", user)).unwrap();
    durable::install(&db).await.unwrap();
    assert_eq!(durable::once(&db, "new", async { Ok::<_, Error>(1) }).await.unwrap(), 1);
    fails(sends(&db).await, ErrorKind::Config);
}

async fn the_outbox_joins_the_other_tables(kind: Kind) {
    let fixture = version_1(kind).await;
    // The default search path starts with the schema that has the user's name.
    fixture.observer.run("CREATE SCHEMA txscope").await.unwrap();
    let db = connect!(kind, &fixture.url).unwrap();
    durable::install(&db).await.and(sends(&db).await).unwrap();
    let count = fixture.observer.numbers("SELECT count(*) FROM public.txscope_outbox").await;
    assert_eq!(count.unwrap(), [1]);
}

async fn version_2_opens(kind: Kind) {
    let fixture = version_1(kind).await;
    let file = match kind {
        Kind::Postgres => include_str!("format-2/postgres.sql"),
        Kind::MariaDb | Kind::MySql => include_str!("format-2/mysql.sql"),
        Kind::Sqlite => include_str!("format-2/sqlite.sql"),
    };
    fixture.observer.run(file).await.unwrap();
    durable::install(&fixture.db).await.unwrap();
    let (outbox, (sender, mut heard)) =
        (Outbox::new(&fixture.db), tokio::sync::mpsc::unbounded_channel());
    let hear = move |it: txscope::outbox::Message<i64>| {
        std::future::ready(sender.send((*it.payload(), it.attempt())))
    };
    let _worker = outbox.worker().concurrency(1).handle("paid", hear).start();
    assert_eq!([heard.recv().await, heard.recv().await], [Some((1, 1)), Some((2, 2))]);
    let [dead] = &outbox.dead(None).await.unwrap()[..] else { panic!("one is dead") };
    assert_eq!((&*dead.payload, dead.attempts, &*dead.error), ("3", 25, "no such customer"));
}

async fn a_newer_format_is_refused(kind: Kind) {
    let site = Site::new(kind).await;
    site.observer.run("UPDATE txscope_format SET version = 99").await.unwrap();
    let db = connect!(kind, &site.url).unwrap();
    for result in [
        durable::install(&db).await,
        durable::once(&db, "key", db.insert(&site.table, 1)).await,
        Coordinator::builder("shop", &db).start().await.map(drop),
        connect!(kind, &site.url, .resolve_commits(true)).map(drop),
    ] {
        let message = fails(result, ErrorKind::Config).to_string();
        assert!(message.contains("version 99") && message.contains("newer txscope"), "{message}");
    }
}

/// Runs a file's statements, which may leave branches prepared, each on a connection that then closes.
async fn load(kind: Kind, file: &str) -> Fixture {
    let fixture = Site::empty(kind).await;
    // The names of branches depend on that of the database, which is new in each run.
    for part in file.replace("<id>", &Site::id_of(&fixture, "5f0c6a1e9b3d7a42")).split("\n\n") {
        Observer::connect(kind, &fixture.url).await.unwrap().run(part).await.unwrap();
    }
    fixture
}

fn format_1(kind: Kind) -> &'static str {
    match kind {
        Kind::Postgres => include_str!("format-1/postgres.sql"),
        Kind::MariaDb | Kind::MySql => include_str!("format-1/mysql.sql"),
        Kind::Sqlite => include_str!("format-1/sqlite.sql"),
    }
}

async fn version_1_opens(kind: Kind) {
    let fixture = load(kind, format_1(kind)).await;
    durable::install(&fixture.db).await.unwrap();
    let repeat = async |request| {
        let body = async { Ok::<_, Error>((0, String::new())) };
        durable::once(&fixture.db, Key::new("order-7").request(request), body).await
    };
    assert_eq!(repeat("abc").await.unwrap(), (70, "paid".to_owned()));
    fails(repeat("abd").await, ErrorKind::Incompatible);

    let (builder, member) =
        (Coordinator::builder("shop", &fixture.db), connect!(kind, &fixture.url).unwrap());
    let builder = if kind == Kind::Sqlite { builder } else { builder.member("billing", &member) };
    let shop = builder.start().await.unwrap();
    eventually("recovery", async || shop.recover().await.unwrap().is_settled()).await;
    let numbers = async |sql| fixture.observer.numbers(sql).await.unwrap();
    assert_eq!(numbers("SELECT count(*) FROM txscope_outcome WHERE expires = 1").await, [0]);
    if kind != Kind::Sqlite {
        assert_eq!(numbers("SELECT id FROM payment ORDER BY id").await, [1, 2]);
        assert_eq!(numbers("SELECT count(*) FROM txscope_outcome WHERE stage = 2").await, [2]);
    }
}
