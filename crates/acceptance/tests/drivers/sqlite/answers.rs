//! The caller hears from a connection's thread, whatever goes on around either.

use std::panic::panic_any;
use std::sync::mpsc;
use std::time::Duration;

use futures::executor::block_on;
use tokio::runtime::Builder;
use txscope::sqlite::rusqlite;
use xtask::fixtures::bounded;

use super::File;

/// As clean-up in a `Drop` does. The runtime cannot run, so no wake-up may be left to it.
#[test]
fn a_caller_that_blocks_its_runtime_is_answered() {
    let file = File::with("CREATE TABLE t (id INTEGER PRIMARY KEY)");
    let (builder, (done, has_ended)) = (file.builder(), mpsc::channel());
    let work = async move {
        let db = builder.connect().await?;
        // Enough that the caller waits for one of them awake, however slow the thread is.
        let inserts =
            (0..20_i64).map(|id| block_on(db.execute("INSERT INTO t VALUES (?)", &[&id])));
        inserts.sum::<Result<u64, _>>()
    };
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    std::thread::spawn(move || done.send(runtime.block_on(work)));
    assert_eq!(has_ended.recv_timeout(Duration::from_secs(30)).unwrap().unwrap(), 20);
    assert_eq!(file.numbers("SELECT id FROM t"), Vec::from_iter(0..20));
}

#[tokio::test]
async fn a_panic_that_panics_again_leaves_no_call_unanswered() {
    struct Again;

    impl Drop for Again {
        fn drop(&mut self) {
            panic!("again");
        }
    }

    let file = File::new();
    let db = file.connect().await;
    let connection = db.connection().await.unwrap();
    connection.call(|_| -> rusqlite::Result<()> { panic_any(Again) }).await.unwrap_err();
    let error = bounded(connection.call(|_| Ok(()))).await.unwrap_err();
    assert!(error.to_string().contains("was closed"), "{error}");
}
