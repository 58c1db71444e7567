//! Checks of the crates as users get them: feature by feature, and from outside the checkout.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::cargo;

/// Each feature of the facade, and which of the large dependencies it may bring.
const FEATURES: [(&str, &[&str]); 26] = [
    ("macros", &[]),
    ("serde", &[]),
    ("test", &[]),
    ("rustls", &[]),
    ("uuid", &[]),
    ("chrono", &[]),
    ("time", &[]),
    ("json", &[]),
    ("decimal", &[]),
    ("metrics", &["metrics"]),
    ("durable", &["uuid"]),
    ("durable,sqlite", &["rusqlite", "tokio", "uuid"]),
    ("outbox", &["tokio", "uuid"]),
    ("tower", &["tower-service"]),
    ("tonic", &["tokio", "tonic", "tower-service"]),
    ("actix", &["actix-web", "time", "tokio"]),
    ("postgres", &["tokio", "tokio-postgres"]),
    ("mysql", &["mysql_async", "tokio", "uuid"]),
    ("sqlite", &["rusqlite", "tokio"]),
    ("sqlx-postgres", &["sqlx-postgres", "tokio"]),
    ("sqlx-mysql", &["sqlx-mysql", "tokio"]),
    ("sqlx-sqlite", &["sqlx-sqlite", "tokio"]),
    ("sea-orm", &["sea-orm", "tokio"]),
    ("sea-orm,sqlx-sqlite", &["sea-orm", "sqlx-sqlite", "tokio"]),
    ("diesel-postgres", &["diesel", "tokio", "tokio-postgres"]),
    ("diesel-mysql", &["diesel", "mysql_async", "tokio", "uuid"]),
];
/// What none of them brings alone.
const NEVER_ALONE: [&str; 3] = ["chrono", "rust_decimal", "rustls"];

/// What an application may turn on in the client libraries, all at once. The rest need a nightly
/// compiler, another SQLite or a C library of the system's, or only fit inside an extension.
const CLIENT_FEATURES: &str = r#"
rusqlite = { version = "0.43", features = [
    "array", "bundled-full", "extra_check", "fallible_uint", "i128_blob", "pointer", "serialize",
] }
tokio-postgres = { version = "0.7", features = [
    "array-impls", "with-bit-vec-0_6", "with-bit-vec-0_7", "with-bit-vec-0_8", "with-bit-vec-0_9",
    "with-chrono-0_4", "with-cidr-0_2", "with-cidr-0_3", "with-eui48-1", "with-geo-types-0_6",
    "with-geo-types-0_7", "with-jiff-0_1", "with-jiff-0_2", "with-serde_json-1", "with-smol_str-01",
    "with-time-0_2", "with-time-0_3", "with-uuid-0_8", "with-uuid-1",
] }
mysql_async = { version = "0.37", features = [
    "bigdecimal", "binlog", "chrono", "client_ed25519", "client_parsec", "default-rustls", "derive",
    "frunk", "ring", "rust_decimal", "time", "tracing",
] }
"#;

/// How much of the packages is tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Depth {
    /// One program on the three native drivers.
    Quick,
    /// Also each feature alone, and the client libraries with their own features on.
    EachFeature,
}

const PROGRAM: &str = r#"
use txscope::{Error, ErrorKind, mysql::MySql, postgres::Postgres, sqlite::Sqlite, transactional};

#[transactional(on = db)]
async fn add(db: &Sqlite, first: i64, second: i64) -> Result<u64, Error> {
    db.execute("INSERT INTO t VALUES (?)", &[&first]).await?;
    db.execute("INSERT INTO t VALUES (?)", &[&second]).await
}

fn main() -> Result<(), Error> {
    futures::executor::block_on(async {
        let db = Sqlite::connect("sqlite::memory:").await?;
        db.batch_execute("CREATE TABLE t (n INTEGER PRIMARY KEY)").await?;
        add(&db, 1, 2).await?;
        assert!(add(&db, 3, 1).await.unwrap_err().is_unique_violation());
        assert_eq!(db.query("SELECT n FROM t", &[]).await?.len(), 2);

        // Without the `rustls` feature, asking for TLS is refused before anything is dialled.
        let postgres = Postgres::connect("postgres://u@127.0.0.1:1?sslmode=require").await.map(drop);
        let mysql = MySql::connect("mysql://u@127.0.0.1:1?ssl-mode=REQUIRED").await.map(drop);
        for error in [postgres.unwrap_err(), mysql.unwrap_err()] {
            assert!(error.kind() == ErrorKind::Config && error.to_string().contains("rustls"));
        }
        Ok(())
    })
}
"#;

/// Checks that each feature builds alone, and brings in nothing of another.
pub(crate) fn features() -> Result<()> {
    let watched: Vec<_> = FEATURES.iter().flat_map(|it| it.1).chain(&NEVER_ALONE).collect();
    for (feature, allowed) in FEATURES {
        let only = ["-p", "txscope", "--no-default-features", "--features", feature];
        let tree = output(cargo(&["tree", "--edges", "normal", "--prefix", "none"]).args(only))?;
        for name in tree.lines().filter_map(|line| line.split(' ').next()) {
            let is_stray = watched.contains(&&name) && !allowed.contains(&name);
            ensure!(!is_stray, "the feature `{feature}` brings in {name}");
        }
        succeed(cargo(&["clippy"]).args(only).args(["--", "-D", "warnings"]))?;
    }
    Ok(())
}

/// Packages the workspace, and runs a program against the packages and against a git URL.
pub(crate) fn package(depth: Depth) -> Result<()> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").canonicalize()?;
    let scratch = tempfile::tempdir()?;
    let scratch = scratch.path();
    // The program below verifies them, with one build of their dependencies instead of one each.
    let packaging = ["package", "--workspace", "--allow-dirty", "--no-verify", "--target-dir"];
    succeed(cargo(&packaging).arg(scratch))?;

    let mut patches = "[patch.crates-io]\n".to_owned();
    for entry in fs::read_dir(scratch.join("package"))? {
        let path = entry?.path();
        let file = path.file_name().unwrap_or_default().to_string_lossy();
        if let Some(directory) = file.strip_suffix(".crate").filter(|it| it.starts_with("txscope"))
        {
            succeed(Command::new("tar").arg("-xzf").arg(&path).arg("-C").arg(scratch))?;
            let (name, _) = directory.rsplit_once('-').context("a package without a version")?;
            patches += &format!("{name} = {{ path = {:?} }}\n", scratch.join(directory));
        }
    }
    Program { root: &root, scratch, source: "version = \"*\"", patches: &patches }.try_at(depth)?;

    // A copy, so that uncommitted changes are tried too.
    let repository = scratch.join("repository");
    succeed(Command::new("git").args(["init", "--quiet"]).arg(&repository))?;
    let git = || {
        let mut git = Command::new("git");
        git.current_dir(&root).env("GIT_DIR", repository.join(".git")).env("GIT_WORK_TREE", &root);
        git.args(["-c", "user.name=xtask", "-c", "user.email=xtask@localhost"]);
        git
    };
    succeed(git().args(["add", "--all"]))?;
    succeed(git().args(["commit", "--quiet", "--no-gpg-sign", "--no-verify", "--message=copy"]))?;
    let source = &format!("git = \"file://{}\"", repository.display());
    Program { root: &root, scratch, source, patches: "" }.try_at(depth)
}

/// A program outside the checkout, and where it gets txscope from.
struct Program<'a> {
    root: &'a Path,
    scratch: &'a Path,
    source: &'a str,
    patches: &'a str,
}

impl Program<'_> {
    fn try_at(&self, depth: Depth) -> Result<()> {
        const NATIVE: &str = "macros,mysql,postgres,sqlite";
        self.cargo("run", PROGRAM, NATIVE, "")?;
        eprintln!("xtask: a program with txscope = {{ {} }} ran its transactions", self.source);
        if depth == Depth::EachFeature {
            let types = "uuid,chrono,time,json,decimal";
            let drivers = FEATURES
                .iter()
                .map(|it| it.0)
                .filter(|it| it.contains("sql") || it.contains("postgres"));
            let with_types = drivers.map(|driver| format!("{driver},{types}"));
            let others = ["sea-orm,sqlx-postgres", "sea-orm,sqlx-mysql"];
            let alone = FEATURES.iter().map(|it| it.0).chain(others).map(str::to_owned);
            for features in alone.chain(with_types) {
                self.cargo("check", "fn main() {}", &features, "")?;
                eprintln!("xtask: it builds with {features}");
            }
            self.cargo("check", PROGRAM, &format!("{NATIVE},rustls"), CLIENT_FEATURES)?;
            eprintln!("xtask: it builds with the client libraries' own features");
        }
        Ok(())
    }

    fn cargo(&self, command: &str, code: &str, features: &str, others: &str) -> Result<()> {
        let (Self { source, patches, .. }, program) = (self, self.scratch.join("program"));
        fs::create_dir_all(program.join("src"))?;
        fs::write(program.join("src/main.rs"), code)?;
        fs::copy(self.root.join("Cargo.lock"), program.join("Cargo.lock"))?;
        let features = Vec::from_iter(features.split(','));
        let manifest = format!(
            "[package]\nname = \"program\"\nedition = \"2024\"\n[profile.dev]\ndebug = false\n\
             [dependencies]\nfutures = \"0.3\"\n{others}\n\
             txscope = {{ {source}, default-features = false, features = {features:?} }}\n{patches}"
        );
        fs::write(program.join("Cargo.toml"), manifest)?;
        succeed(cargo(&[command, "--quiet"]).current_dir(program))
    }
}

fn succeed(command: &mut Command) -> Result<()> {
    output(command.stdout(Stdio::inherit())).map(drop)
}

fn output(command: &mut Command) -> Result<String> {
    let name = format!("{:?} {:?}", command.get_program(), Vec::from_iter(command.get_args()));
    let output = command.stderr(Stdio::inherit()).output();
    let output = output.with_context(|| format!("cannot run {name}"))?;
    ensure!(output.status.success(), "{name} failed");
    Ok(String::from_utf8(output.stdout)?)
}
