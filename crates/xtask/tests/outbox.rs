//! The short form of `cargo xtask soak --outbox`.

#![cfg(unix)]

use std::process::Command;

use xtask::fixtures::{Kind, on};

on!([postgres, mariadb, sqlite] a_short_soak_passes);

async fn a_short_soak_passes(kind: Kind) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_outbox"));
    command.args(["--messages", "1000", "--only", &format!("{kind:?}")]);
    let output = tokio::task::block_in_place(|| command.output()).unwrap();
    let [report, errors] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    let crashes = if kind == Kind::Sqlite { "0 crashes" } else { "1 crashes" };
    assert!(output.status.success() && report.contains(crashes), "{report}{errors}");
}
