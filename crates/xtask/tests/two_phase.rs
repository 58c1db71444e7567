//! A process is killed, or only paused, at each step of a two-phase commit, and another recovers.

#![cfg(unix)]

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;
use tokio::task::block_in_place;
use txscope::durable::Coordinator;
use xtask::fixtures::{Kind, NEVER, Site, Teller, Told, connect, eventually, on};
use xtask::{Engine, Fault, Relay, Trigger};

on!([postgres, mariadb] killed_at_each_step, paused_at_each_step);
on!([mariadb] a_short_soak_passes);

const PROGRAM: &str = env!("CARGO_BIN_EXE_two_phase");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fate {
    /// What it was sending is lost with it.
    Killed,
    /// That arrives only after recovery has run.
    KilledWhileSending,
    Paused,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Side {
    Home,
    Member,
}

/// Each step, and whether the home has committed by then. SQLite's lie between the member's.
fn steps(member: Kind) -> Vec<(Side, Trigger, bool)> {
    let prepare = member.pick("PREPARE TRANSACTION", "XA PREPARE");
    let finish = member.pick("COMMIT PREPARED", "XA COMMIT");
    // The name of a member is among the decision's parameters.
    let sent = [
        (Side::Home, ".member"),
        (Side::Member, prepare),
        (Side::Home, "COMMIT"),
        (Side::Member, finish),
    ];
    let both = sent.into_iter().flat_map(|(side, text)| {
        [(side, Trigger::request(text)), (side, Trigger::answer_to(text))]
    });
    both.enumerate().map(|(at, (side, trigger))| (side, trigger, at >= 5)).collect()
}

async fn killed_at_each_step(member: Kind) {
    with_each_home(member, &[Fate::Killed, Fate::KilledWhileSending]).await;
}

async fn paused_at_each_step(member: Kind) {
    with_each_home(member, &[Fate::Paused]).await;
}

async fn with_each_home(member: Kind, fates: &'static [Fate]) {
    let mysql = Engine::MySql.configured_url().map(|_| Kind::MySql);
    let homes = [Kind::Postgres, Kind::MariaDb, Kind::Sqlite].into_iter().chain(mysql);
    let runs = homes.map(|home| async move {
        let mut scene = Scene::new(home, member).await;
        for (fate, (side, trigger, is_decided)) in
            fates.iter().flat_map(|it| steps(member).into_iter().map(move |step| (*it, step)))
        {
            let is_sending = matches!(trigger, Trigger::Request(_));
            if (home != Kind::Sqlite || side == Side::Member)
                && (is_sending || fate != Fate::KilledWhileSending)
            {
                scene.play(fate, side, trigger, is_decided).await;
            }
        }
    });
    futures::future::join_all(runs).await;
}

struct Scene {
    sites: [Site; 2],
    relays: [Option<Relay>; 2],
    rival: Coordinator,
    stored: Vec<i64>,
    next: i64,
}

impl Scene {
    async fn new(home: Kind, member: Kind) -> Self {
        let sites = [Site::new(home).await, Site::new(member).await];
        for site in &sites {
            Teller::open_accounts(site).await.unwrap();
        }
        let relay = |site: &Site| {
            (site.kind != Kind::Sqlite)
                .then(|| Relay::start(site.kind.engine(), &site.url).unwrap())
        };
        // So that it does not wait long for the open transaction of a process that is paused.
        let impatient =
            connect!(home, &sites[0].url, .cleanup_timeout(Duration::from_secs(1))).unwrap();
        let builder = Coordinator::builder("rival", &impatient).member("member", &sites[1].db);
        let rival = builder.recovery_interval(NEVER).start().await.unwrap();
        Self { relays: sites.each_ref().map(relay), sites, rival, stored: Vec::new(), next: 0 }
    }

    async fn play(&mut self, fate: Fate, side: Side, trigger: Trigger, is_decided: bool) {
        let what =
            format!("{fate:?} at {side:?} {trigger:?}, with the home on {:?}", self.sites[0].kind);
        let url =
            |at: usize| self.relays[at].as_ref().map_or(self.sites[at].url.clone(), Relay::url);
        let sites = [(&self.sites[0], &*url(0)), (&self.sites[1], &*url(1))];
        let mut teller =
            block_in_place(|| Teller::start(Path::new(PROGRAM), sites, 600_000)).unwrap();
        let (relay, id) = (self.relays[side as usize].as_ref().unwrap(), self.next);
        let may_commit_late =
            fate == Fate::KilledWhileSending && trigger == Trigger::request("COMMIT");
        // The decision's row travels while the branch is prepared, so a fence can overtake it.
        let is_overtaken = trigger == Trigger::request(".member");
        self.relays.iter().flatten().for_each(Relay::reset);
        relay.inject(trigger, Fault::Stall);
        if let (Side::Member, Some(home)) = (side, &self.relays[0]) {
            // A barrier: at a member's steps the row is inserted before the process is stopped.
            home.inject(Trigger::answer_to(".member"), Fault::Delay(Duration::ZERO));
        }
        teller.order(id).unwrap();
        let awaited = self.relays[..=side as usize].iter().flatten();
        eventually(&what, async || awaited.clone().all(Relay::fired)).await;
        if is_overtaken {
            eventually(&what, async || !self.sites[1].prepared().await.is_empty()).await;
        }

        teller.signal(if fate == Fate::Paused { Signal::STOP } else { Signal::KILL }).unwrap();
        if fate == Fate::Killed {
            relay.cut_all();
        }
        let early = self.rival.recover().await.unwrap();
        assert!(early.mixed.is_empty(), "{what}: {early:?}");
        relay.resume();
        if fate == Fate::Paused {
            teller.signal(Signal::CONT).unwrap();
            assert_eq!(
                block_in_place(|| teller.answer()).unwrap(),
                Some((id, if is_overtaken { Told::RolledBack } else { Told::Committed })),
                "{what}"
            );
        }
        drop(teller);

        let [home, member] = &self.sites;
        eventually(&what, async || {
            self.relays.iter().flatten().all(|it| it.open_connections() == 0)
        })
        .await;
        eventually(&what, async || {
            self.rival.recover().await.unwrap().is_settled() && member.prepared().await.is_empty()
        })
        .await;
        self.stored.extend(
            (is_decided || may_commit_late || fate == Fate::Paused && !is_overtaken).then_some(id),
        );
        assert_eq!([home.stored().await, member.stored().await], [&*self.stored; 2], "{what}");
        self.next += 1;
    }
}

async fn a_short_soak_passes(other: Kind) {
    let mut command = Command::new(PROGRAM);
    command.args(["--transfers", "1000"]).args((other == Kind::MySql).then_some("--with-mysql"));
    let output = block_in_place(|| command.output()).unwrap();
    let [report, errors] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(output.status.success() && report.contains("2 crashes"), "{report}{errors}");
}
