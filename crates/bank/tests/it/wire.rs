use std::io::{BufRead, BufReader};
use std::process::Stdio;

use xtask::Server;
use xtask::fixtures::{Fixture, Kind, Site, on};

use crate::support::bank;

on!([postgres, mariadb] a_wire_that_is_killed_half_way_is_finished_by_the_next);

/// Its server flushes each commit, since a coordinator warns of one that does not.
async fn database(kind: Kind) -> (Fixture, Option<Server>) {
    if kind == Kind::Sqlite {
        return (Fixture::new(kind).await, None);
    }
    let server = Site::builder(kind.engine()).durable().start().unwrap();
    (Fixture::at(kind, &server.url()).await, Some(server))
}

async fn a_wire_that_is_killed_half_way_is_finished_by_the_next(partner: Kind) {
    for home in [Kind::Sqlite, partner.pick(Kind::MariaDb, Kind::Postgres)] {
        let (home, _server) = database(home).await;
        let (partner, _server) = database(partner).await;
        let wire = || {
            let mut command = bank();
            command.arg("wire").env("DATABASE_URL", &home.url).env("PARTNER_URL", &partner.url);
            command
        };
        let mut paused = wire().arg("--pause").stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(paused.stdout.take().unwrap()).lines().map(Result::unwrap);
        let is_half_way = lines.any(|line| line.ends_with(&format!("kill -9 {}", paused.id())));
        paused.kill().and_then(|()| paused.wait()).unwrap();
        assert!(is_half_way);

        let output = wire().output().unwrap();
        assert_eq!(
            String::from_utf8_lossy(&[output.stdout, output.stderr].concat()),
            "Before recovery: Ada has sent 100 cents, and Ben has received 0\n\
             After recovery: Ada has sent 100 cents, and Ben has received 100\n\
             After the wire: Ada has sent 200 cents, and Ben has received 200\n"
        );
        let received =
            partner.observer.numbers("SELECT balance FROM bank_account WHERE deposit = 0").await;
        assert_eq!(received.unwrap(), [200]);
    }
}

#[test]
fn a_wire_needs_two_urls() {
    let output = bank()
        .arg("wire")
        .env("DATABASE_URL", "sqlite::memory:")
        .env_remove("PARTNER_URL")
        .output();
    assert!(String::from_utf8_lossy(&output.unwrap().stderr).starts_with("bank: set PARTNER_URL"));
}
