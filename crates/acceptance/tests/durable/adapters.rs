//! The ORMs and sqlx's SQLite in a coordinator's transaction.

use diesel_async::RunQueryDsl;
use futures::TryStreamExt;
use sea_orm::{ConnectionTrait, TransactionTrait};
use sqlx::AssertSqlSafe;
use txscope::BoxError;
use txscope::diesel::DieselPostgres;
use txscope::durable::{self, Coordinator};
use txscope::sea_orm::SeaOrm;
use txscope::sqlx::Sqlx;
use xtask::fixtures::{Kind, Site, on};

use crate::rig::sqlx_pool;

on!([mariadb] sqlx_sea_orm_and_diesel_commit_together);

async fn sqlx_sea_orm_and_diesel_commit_together(kind: Kind) {
    let sqlite = Site::empty(Kind::Sqlite).await;
    let (mysql, postgres) = (Site::new(kind).await, Site::new(Kind::Postgres).await);
    let pool = sqlx_pool::<sqlx::Sqlite>(&format!("sqlite://{}", sqlite.url), 4);
    let home = Sqlx::from_pool(pool).resolve_commits(true).connect().await.unwrap();
    durable::install(&home).await.unwrap();
    let orm = SeaOrm::new(
        &Sqlx::from_pool(sqlx_pool::<sqlx::MySql>(&mysql.url, 4)).connect().await.unwrap(),
    );
    let diesel = DieselPostgres::connect(&postgres.url).await.unwrap();
    let builder = Coordinator::builder("shop", &home).member("orm", &orm).member("diesel", &diesel);
    let shop = builder.start().await.unwrap();

    let insert = |table: &str, id: i64| format!("INSERT INTO {table} (id) VALUES ({id})");
    let work = async |key: &str, first: i64, ending: Result<(), BoxError>| {
        durable::once(&shop, key, async {
            // A stream on one database, with statements on the others inside its loop.
            let mut ids = sqlx::query_scalar::<_, i64>("SELECT ?1 UNION SELECT ?1 + 1")
                .bind(first)
                .fetch(&home);
            while let Some(id) = ids.try_next().await? {
                let nested = orm.begin().await?;
                nested.execute_unprepared(&insert(&mysql.table, id)).await?;
                if id == first {
                    nested.commit().await?
                } else {
                    nested.rollback().await?
                }
                diesel::sql_query(insert(&postgres.table, id))
                    .execute(&mut diesel.connection().await?)
                    .await?;
            }
            sqlx::query(AssertSqlSafe(insert(&sqlite.table, first))).execute(&home).await?;
            ending
        })
        .await
    };
    work("a", 1, Ok(())).await.unwrap();
    work("a", 3, Ok(())).await.unwrap();
    assert_eq!(work("b", 5, Err("declined".into())).await.unwrap_err().to_string(), "declined");
    home.transaction(async {
        Ok::<_, BoxError>(
            sqlx::query(AssertSqlSafe(insert(&sqlite.table, 9))).execute(&home).await?,
        )
    })
    .await
    .unwrap();
    let stored = [sqlite.stored().await, mysql.stored().await, postgres.stored().await];
    assert_eq!(stored, [vec![1, 9], vec![1], vec![1, 2]]);
    assert!(shop.recover().await.unwrap().is_settled());
    assert_eq!(
        sqlite.observer.numbers("SELECT stage FROM txscope_outcome ORDER BY id").await.unwrap(),
        [2, 0, 0]
    );
}
