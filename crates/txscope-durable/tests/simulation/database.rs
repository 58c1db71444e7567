//! A mock server with txscope's tables. It knows each of the statements that Postgres is sent.

use std::collections::{BTreeMap, BTreeSet};

use txscope_core::driver::{BranchId, Damage, Failure, Finish, Resolution, Value};
use txscope_core::{Error, ErrorKind, Violation};

pub(crate) type SessionId = u64;

#[derive(Clone, Debug)]
pub(crate) enum Request {
    Nothing,
    Insert(usize),
    Query(String, Vec<Value>),
    HasWritten,
    Commit(Option<String>),
    Rollback,
    Prepare(BranchId, String),
    Finish(BranchId, Resolution),
    List,
}

#[derive(Debug)]
pub(crate) enum Reply {
    Rows(Vec<Vec<Value>>),
    HasWritten(bool),
    Finish(Finish),
    List(Vec<BranchId>),
}

/// How the server answers a fence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fence {
    Writes,
    /// As if txscope had only looked for the row.
    Selects,
}

#[derive(Clone, Debug)]
pub(crate) struct Outcome {
    pub(crate) is_committed: bool,
    branches: String,
    stage: i64,
    expires: i64,
}

#[derive(Clone, Debug)]
pub(crate) enum Write {
    Row(usize),
    Outcome(String, Outcome),
    Marker(String),
    Unmark(BTreeSet<String>),
    /// Moves decisions on from a stage, and keeps them until at least a time.
    Advance(BTreeSet<String>, [i64; 2], i64),
    Expire(BTreeSet<String>, i64),
}

pub(crate) struct Database {
    pub(crate) rows: BTreeSet<usize>,
    pub(crate) outcomes: BTreeMap<String, Outcome>,
    pub(crate) markers: BTreeSet<String>,
    pub(crate) prepared: BTreeMap<BranchId, (SessionId, Vec<Write>)>,
    pub(crate) sessions: BTreeMap<SessionId, Vec<Write>>,
    /// As on MariaDB, only its own session can finish a branch while that is open.
    keeps_branches: bool,
    id: usize,
    fence: Fence,
}

/// The request must wait for a lock.
struct Blocked;

fn text(value: &Value) -> String {
    let Value::Text(text) = value else { panic!("{value:?} is no text") };
    text.clone()
}

fn number(value: &Value) -> i64 {
    let Value::Integer(number) = value else { panic!("{value:?} is no number") };
    *number
}

pub(crate) fn lost() -> Failure {
    Failure::new(Error::new(ErrorKind::Connection, "the link is cut"), Damage::Connection)
}

fn duplicate() -> Failure {
    let error =
        Error::new(ErrorKind::Database, "a duplicate key").with_violation(Violation::Unique);
    Failure::new(error, Damage::Transaction)
}

impl Database {
    pub(crate) fn new(id: usize, keeps_branches: bool, fence: Fence) -> Self {
        let (rows, outcomes, markers, prepared, sessions) = Default::default();
        Self { rows, outcomes, markers, prepared, sessions, keeps_branches, id, fence }
    }

    /// `None` means that it must be asked again later.
    pub(crate) fn serve(
        &mut self,
        session: SessionId,
        request: &Request,
        now: i64,
    ) -> Option<Result<Reply, Failure>> {
        let Some(mut writes) = self.sessions.get(&session).cloned() else {
            return Some(Err(lost()));
        };
        let mut reply = Reply::Rows(Vec::new());
        if let Request::Commit(Some(last)) | Request::Prepare(_, last) = request {
            self.query(session, &mut writes, last, &[], now).ok()?;
        }
        match request {
            Request::Nothing => {}
            Request::Insert(row) => writes.push(Write::Row(*row)),
            Request::Query(sql, values)
                if sql.contains("'committed', $2")
                    && self.outcomes.contains_key(&text(&values[0])) =>
            {
                return Some(Err(duplicate()));
            }
            Request::Query(sql, values) => {
                reply = Reply::Rows(self.query(session, &mut writes, sql, values, now).ok()?)
            }
            Request::HasWritten => reply = Reply::HasWritten(!writes.is_empty()),
            Request::Commit(_) if writes.iter().any(|it| self.is_fenced(it)) => {
                return Some(Err(duplicate()));
            }
            Request::Commit(_) => self.apply(std::mem::take(&mut writes)),
            Request::Rollback => writes.clear(),
            Request::Prepare(id, _) => {
                _ = self.prepared.insert(id.clone(), (session, std::mem::take(&mut writes)))
            }
            Request::Finish(id, how) => reply = Reply::Finish(self.finish(session, id, *how)),
            Request::List => reply = Reply::List(self.prepared.keys().cloned().collect()),
        }
        self.sessions.insert(session, writes);
        Some(Ok(reply))
    }

    fn is_fenced(&self, write: &Write) -> bool {
        matches!(write, Write::Outcome(id, it) if it.is_committed && self.outcomes.contains_key(id))
    }

    fn finish(&mut self, session: SessionId, id: &BranchId, how: Resolution) -> Finish {
        let Some((owner, writes)) = self.prepared.get(id).cloned() else { return Finish::Missing };
        if self.keeps_branches && owner != session && self.sessions.contains_key(&owner) {
            return Finish::Held;
        }
        self.prepared.remove(id);
        if how == Resolution::Commit {
            self.apply(writes);
        }
        Finish::Done
    }

    fn apply(&mut self, writes: Vec<Write>) {
        for write in writes {
            match write {
                Write::Row(row) => _ = self.rows.insert(row),
                Write::Outcome(id, outcome) => _ = self.outcomes.entry(id).or_insert(outcome),
                Write::Marker(id) => _ = self.markers.insert(id),
                Write::Unmark(ids) => self.markers.retain(|id| !ids.contains(id)),
                Write::Advance(ids, [from, to], until) => {
                    let rows = self
                        .outcomes
                        .iter_mut()
                        .filter(|(id, it)| ids.contains(*id) && it.stage == from);
                    rows.for_each(|(_, it)| (it.stage, it.expires) = (to, it.expires.max(until)));
                }
                Write::Expire(ids, now) => {
                    self.outcomes
                        .retain(|id, it| !(ids.contains(id) && it.stage == 0 && it.expires < now));
                }
            }
        }
    }

    fn query(
        &self,
        session: SessionId,
        writes: &mut Vec<Write>,
        sql: &str,
        values: &[Value],
        now: i64,
    ) -> Result<Vec<Vec<Value>>, Blocked> {
        let has = |words| sql.contains(words);
        let ids = |skip| BTreeSet::from_iter(values.iter().skip(skip).map(text));
        let quoted = || sql.split('\'').nth(1).unwrap().to_owned();
        let literal_time =
            || sql.split("+ ").nth(1).unwrap().split(')').next().unwrap().parse::<i64>().unwrap();
        let write = match sql.split(' ').next().unwrap() {
            "SELECT" => return Ok(self.select(sql, values, now)),
            "INSERT" if has("txscope_marker") => Write::Marker(quoted()),
            "INSERT" if has("'aborted'") && self.fence == Fence::Selects => return Ok(Vec::new()),
            "INSERT" => {
                assert!(!has("'aborted'") || has("DO UPDATE"), "a fence must always write");
                let (id, branches, keep) = match values {
                    [id, branches, keep] => (text(id), text(branches), number(keep)),
                    [id] => (text(id), String::new(), literal_time()),
                    _ => (quoted(), String::new(), literal_time()),
                };
                let others = self.sessions.iter().filter(|(other, _)| **other != session);
                if others
                    .flat_map(|it| it.1)
                    .any(|it| matches!(it, Write::Outcome(held, _) if *held == id))
                {
                    return Err(Blocked);
                }
                let (is_committed, stage) = (has("'committed'"), i64::from(!branches.is_empty()));
                Write::Outcome(id, Outcome { is_committed, branches, stage, expires: now + keep })
            }
            "UPDATE" => {
                let [to, keep, from] = [0, 1, 2].map(|at| number(&values[at]));
                Write::Advance(ids(3), [from, to], now + keep)
            }
            "DELETE" if has("txscope_marker") => Write::Unmark(ids(0)),
            "DELETE" if has("txscope_outcome") => Write::Expire(ids(0), now),
            _ => panic!("the mock does not know {sql}"),
        };
        writes.push(write);
        Ok(Vec::new())
    }

    fn select(&self, sql: &str, values: &[Value], now: i64) -> Vec<Vec<Value>> {
        let (has, one) = (|words| sql.contains(words), |id: &String| vec![Value::Text(id.clone())]);
        let is_named =
            |id: &String| values.iter().any(|it| matches!(it, Value::Text(it) if it == id));
        let place = || vec![Value::Text(self.id.to_string()), Value::Text("mock".into())];
        let decision = |(id, it): (&String, &Outcome)| {
            vec![
                Value::Text(id.clone()),
                Value::Text(it.branches.clone()),
                Value::Integer(it.stage),
            ]
        };
        let (outcomes, markers) = (self.outcomes.iter(), self.markers.iter());
        match () {
            () if has("synchronous_commit") || has("txscope_once") => Vec::new(),
            () if has("fsync") => vec![one(&"on".into())],
            () if has("to_regclass") || has("current_user") => vec![one(&"public".into())],
            () if has("SELECT version") => vec![[vec![Value::Integer(1)], place()].concat()],
            () if has("SELECT outcome") => {
                let stored = self.outcomes.get(&text(&values[0]));
                let outcome =
                    if stored.is_some_and(|it| it.is_committed) { "committed" } else { "aborted" };
                vec![[vec![Value::Text(outcome.into())], place()].concat()]
            }
            () if has("OFFSET") => {
                let stage =
                    (1..=3).find(|stage| sql.contains(&format!("stage = {stage}"))).unwrap();
                let ready = outcomes
                    .filter(|it| it.1.stage == stage && (it.1.expires < now || !has("expires <")));
                ready.skip(number(&values[0]) as usize).map(decision).collect()
            }
            () if has("outcome = 'committed'") => {
                outcomes.filter(|it| it.1.is_committed && is_named(it.0)).map(decision).collect()
            }
            () if has("expires <") => outcomes
                .filter(|it| it.1.stage == 0 && it.1.expires < now)
                .map(|it| one(it.0))
                .collect(),
            () if has("id IN") => markers.filter(|id| is_named(id)).map(one).collect(),
            () if has("id >") => markers.filter(|id| **id > text(&values[0])).map(one).collect(),
            () => panic!("the mock does not know {sql}"),
        }
    }
}
