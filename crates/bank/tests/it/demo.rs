use std::collections::BTreeSet;
use std::process::Command;

use tempfile::TempDir;
use txscope::sqlite::rusqlite;
use xtask::Engine;

use crate::support::{bank, on_each_database, shared, sqlite_file};

on_each_database!(runs_twice);

fn succeeds(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    assert!(output.status.success());
    String::from_utf8(output.stdout).unwrap()
}

fn fails(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}

fn runs_twice(url: &str) {
    for _ in 0..2 {
        let report = succeeds(bank().env("DATABASE_URL", url));
        assert!(report.contains("\n  transfer 9000 cents"), "no audit row: {report}");
        let receipts =
            report.lines().filter_map(|it| it.strip_prefix("  receipt for ")?.split(' ').next());
        assert_eq!(BTreeSet::from_iter(receipts), ["100", "300", "50"].into(), "{report}");
        assert!(report.contains("The money adds up"), "{report}");
    }
}

#[test]
fn needs_no_set_up_and_leaves_no_file() {
    let directory = TempDir::new().unwrap();
    let report = succeeds(bank().current_dir(&directory).env("TMPDIR", directory.path()));
    assert!(report.ends_with("1500 cents were paid in, and the bank holds 1500\n"), "{report}");
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
}

#[test]
fn takes_a_pasted_url() {
    let (url, _turn) = shared(Engine::Postgres);
    let report = succeeds(bank().env("DATABASE_URL", format!(" \"{url}\"\r\n")));
    assert!(report.starts_with("Opening three accounts on postgresql"), "{report}");
}

#[test]
fn fails_when_the_money_does_not_add_up() {
    let (path, _directory) = sqlite_file();
    succeeds(bank().env("DATABASE_URL", &path));
    let theft = "UPDATE bank_account SET balance = balance - 1 WHERE id = 1";
    rusqlite::Connection::open(&path).unwrap().execute_batch(theft).unwrap();
    let error = fails(bank().env("DATABASE_URL", &path));
    assert_eq!(error, "bank: 3000 cents were paid in, but the bank holds 2999\n");
}

#[test]
fn explains_a_bad_url_without_its_password() {
    let wrong_password = |engine: Engine| {
        let url = engine.shared_url();
        let ((scheme, _), (_, place)) =
            (url.split_once(':').unwrap(), url.rsplit_once('@').unwrap());
        format!("{scheme}://nobody:hunter2@{place}")
    };
    for url in [
        "oracle://ada:hunter2@127.0.0.1/bank".to_owned(),
        "postgres://ada:hunter2@127.0.0.1:port/bank".to_owned(),
        "hunter2".to_owned(),
        wrong_password(Engine::Postgres),
        wrong_password(Engine::MariaDb),
    ] {
        let error = fails(bank().env("DATABASE_URL", &url));
        assert!(error.starts_with("bank: cannot use DATABASE_URL: "), "{error}");
        assert!(!error.contains("hunter2"), "{error}");
    }
}

#[test]
fn explains_bad_arguments() {
    assert!(fails(bank().arg("rob")).contains("usage: bank"));
    assert!(fails(bank().args(["serve", "70000"])).contains("the port must be a number"));
}
