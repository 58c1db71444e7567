//! The project's commands: `cargo xtask help` lists them.

mod release;
mod suite;

use std::ffi::{OsStr, OsString};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitCode};
use std::{env, thread};

use anyhow::{Context, Result, anyhow};
use xtask::{Engine, Package, Server};

const USAGE: &str = "\
Usage:
  cargo xtask test [--newest] [--clusters] [-- CARGO_TEST_ARGS...]
      Run all tests. With --clusters, go on to those of replicas, PgBouncer and clusters.
  cargo xtask with-servers [--newest] -- COMMAND [ARGS...]
      Run any command with the variables below set.
  cargo xtask soak [--newest] [ARGS...]
      Run the soak test, which starts and kills servers of its own. With --two-phase as the first of
      ARGS, it is that of transfers between two servers, and with --outbox that of messages.
  cargo xtask interleavings
      Run the random programs on several threads under a seeded scheduler. TXSCOPE_SEEDS says how
      many.
  cargo xtask compat [--record]
      Check that nothing public in the last release has gone or changed. With --record, make the
      present API the one to keep.
  cargo xtask features
      Check that each feature of txscope builds alone and brings in no other driver.
  cargo xtask package [--each-feature]
      Package the crates, and run a program against them and against a git URL. With --each-feature,
      go on to build each feature alone from both, and the client libraries with theirs on.

With --newest, the servers are the newest PostgreSQL, MariaDB and PgBouncer, and Oracle's MySQL too,
and `test` leaves out most tests that need no server. They are unpacked from Debian's unstable suite,
unless TXSCOPE_SERVER_PATH lists the folders that hold their programs.

TXSCOPE_POSTGRES_URL, TXSCOPE_MYSQL_URL (for MariaDB) and TXSCOPE_ORACLE_MYSQL_URL name the servers
to use. For each that is unset, a throwaway server runs on loopback. Missing programs are installed
with apt when run as root.";

/// Which servers a command runs on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Versions {
    /// The PostgreSQL and MariaDB that the system has.
    System,
    /// The newest of those, and MySQL.
    Newest,
}

impl Versions {
    /// Makes these the servers that this process and its children find.
    fn put_on_path(self) -> Result<()> {
        let is_named = env::var_os(Package::PATH_VARIABLE).is_some_and(|it| !it.is_empty());
        if self == Self::System || is_named {
            return Ok(());
        }
        // A process cannot safely change its own environment, so this one starts again.
        let mut again = Command::new(env::current_exe()?);
        again.args(env::args_os().skip(1)).env(Package::PATH_VARIABLE, xtask::newest_servers()?);
        Err(again.exec().into())
    }
}

#[derive(Debug)]
enum Task<'a> {
    Test { versions: Versions, clusters: bool, args: &'a [String] },
    WithServers { versions: Versions, program: &'a str, args: &'a [String] },
    Soak { versions: Versions, args: &'a [String] },
    Compat { args: &'a [String] },
    Interleavings,
    Features,
    Package(release::Depth),
    Help,
}

fn main() -> ExitCode {
    let args: Result<Vec<_>, _> = env::args_os().skip(1).map(OsString::into_string).collect();
    let task = args.as_deref().map_err(|arg| format!("{arg:?} is not UTF-8")).and_then(parse);
    match task.map(perform) {
        Ok(Ok(code)) => code,
        Ok(Err(error)) => {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        }
        Err(problem) => {
            eprintln!("xtask: {problem}\n\n{USAGE}");
            ExitCode::from(2)
        }
    }
}

fn parse(args: &[String]) -> Result<Task<'_>, String> {
    let (name, rest) = args.split_first().ok_or("no command given")?;
    match name.as_str() {
        "test" => {
            let (early, rest) = strip("--clusters", rest);
            let (versions, rest) = strip_versions(rest);
            let (late, rest) = strip("--clusters", rest);
            match strip("--", rest) {
                (false, [unknown, ..]) => {
                    Err(format!("unexpected `{unknown}`; arguments for `cargo test` go after `--`"))
                }
                (_, args) => Ok(Task::Test { versions, clusters: early || late, args }),
            }
        }
        "with-servers" => {
            let (versions, rest) = strip_versions(rest);
            match strip("--", rest) {
                (true, [program, args @ ..]) => Ok(Task::WithServers { versions, program, args }),
                _ => Err("`with-servers` needs `--` and then a command".to_owned()),
            }
        }
        "soak" => {
            let (versions, rest) = strip_versions(rest);
            Ok(Task::Soak { versions, args: strip("--", rest).1 })
        }
        "compat" => match strip("--record", rest) {
            (_, []) => Ok(Task::Compat { args: rest }),
            (_, [unknown, ..]) => Err(format!("unexpected `{unknown}`")),
        },
        "interleavings" if rest.is_empty() => Ok(Task::Interleavings),
        "features" if rest.is_empty() => Ok(Task::Features),
        "package" => match strip("--each-feature", rest) {
            (true, []) => Ok(Task::Package(release::Depth::EachFeature)),
            (false, []) => Ok(Task::Package(release::Depth::Quick)),
            (_, [unknown, ..]) => Err(format!("unexpected `{unknown}`")),
        },
        "interleavings" | "features" => Err(format!("`{name}` takes no arguments")),
        "help" | "--help" | "-h" => Ok(Task::Help),
        unknown => Err(format!("unknown command `{unknown}`")),
    }
}

/// Whether `args` starts with `flag`, and what remains without it.
fn strip<'a>(flag: &str, args: &'a [String]) -> (bool, &'a [String]) {
    match args {
        [first, rest @ ..] if first == flag => (true, rest),
        _ => (false, args),
    }
}

fn strip_versions(args: &[String]) -> (Versions, &[String]) {
    let (is_newest, rest) = strip("--newest", args);
    (if is_newest { Versions::Newest } else { Versions::System }, rest)
}

fn perform(task: Task<'_>) -> Result<ExitCode> {
    match task {
        Task::Test { versions, clusters, args } => {
            versions.put_on_path()?;
            // Even with all the variables set, some tests start servers of their own.
            Package::require(if clusters { &Package::CLUSTERS } else { &Package::SERVERS })?;
            let servers = start_servers(versions)?;
            let (targets, args) = match versions {
                Versions::System => (Vec::new(), args.iter().map(String::as_str).collect()),
                Versions::Newest => (suite::targets_on_servers(args)?, suite::with_mysql(args)),
            };
            // The benchmarks have no tests, and their features would build the peer libraries.
            let test = || cargo(&["test", "--workspace", "--exclude", "benches", "--all-features"]);
            let code = run(test().args(targets).args(&args), &servers)?;
            if !clusters || code != ExitCode::SUCCESS {
                return Ok(code);
            }
            run(test().args(["--test", suite::CLUSTERS]).args(args), &servers)
        }
        Task::WithServers { versions, program, args } => {
            versions.put_on_path()?;
            run(&mut command(program, args), &start_servers(versions)?)
        }
        Task::Soak { versions, args } => {
            versions.put_on_path()?;
            Package::require(&Package::SERVERS)?;
            let mut soak = cargo(&["run", "--release", "-p", "xtask", "--features", "fixtures"]);
            let (program, args) = match args {
                [first, rest @ ..] if first == "--two-phase" => ("two_phase", rest),
                [first, rest @ ..] if first == "--outbox" => ("outbox", rest),
                _ => ("soak", args),
            };
            soak.args(["--bin", program, "--"]);
            soak.args((versions == Versions::Newest).then_some("--with-mysql"));
            run(soak.args(args), &[])
        }
        Task::Compat { args } => {
            run(cargo(&["run", "--quiet", "-p", "compat", "--"]).args(args), &[])
        }
        Task::Interleavings => {
            // A folder of its own, since the flag would rebuild everything in the usual one.
            let mut test = cargo(&["test", "--release", "--target-dir", "target/interleavings"]);
            test.args(["-p", "txscope-test", "--test", "it", "in_seeded_interleavings"]);
            run(test.env("RUSTFLAGS", "--cfg txscope_shuttle"), &[])
        }
        Task::Features => release::features().map(|()| ExitCode::SUCCESS),
        Task::Package(depth) => release::package(depth).map(|()| ExitCode::SUCCESS),
        Task::Help => {
            println!("{USAGE}");
            Ok(ExitCode::SUCCESS)
        }
    }
}

/// Starts, side by side, a server for each engine whose variable is unset.
fn start_servers(versions: Versions) -> Result<Vec<Server>> {
    let start = |engine: Engine| {
        let server = Server::start(engine)?;
        let version = server.sql(match engine {
            Engine::Postgres => "SHOW server_version",
            Engine::MariaDb | Engine::MySql => "SELECT version()",
        })?;
        let number = version.split([' ', '-']).next().unwrap_or_default();
        eprintln!("xtask: started {engine} {number} on 127.0.0.1:{}", server.port());
        Ok(server)
    };
    let starting: Vec<_> = Engine::ALL
        .into_iter()
        .chain((versions == Versions::Newest).then_some(Engine::MySql))
        .filter(|engine| engine.configured_url().is_none())
        .map(|engine| thread::spawn(move || start(engine)))
        .collect();
    let outcomes: Vec<_> = starting.into_iter().map(thread::JoinHandle::join).collect();
    outcomes.into_iter().map(|o| o.map_err(|_| anyhow!("starting a server panicked"))?).collect()
}

fn cargo(args: &[&str]) -> Command {
    command(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()), args)
}

fn command(program: impl AsRef<OsStr>, args: &[impl AsRef<OsStr>]) -> Command {
    let mut command = Command::new(program);
    command.args(args);
    // These describe xtask. Build scripts that watch them would make a nested cargo rebuild.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            command.env_remove(&name);
        }
    }
    command
}

/// Runs `command` with the URLs of `servers`, and returns its exit code as a shell would.
fn run(command: &mut Command, servers: &[Server]) -> Result<ExitCode> {
    command.envs(servers.iter().map(|server| (server.engine().variable(), server.url())));
    let status =
        command.status().with_context(|| format!("cannot run {:?}", command.get_program()))?;
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    Ok(code.and_then(|code| u8::try_from(code).ok()).map_or(ExitCode::FAILURE, ExitCode::from))
}
