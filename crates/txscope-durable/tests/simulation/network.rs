//! The driver, and all that can go wrong between a process and its servers.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures::channel::oneshot;
use parking_lot::Mutex;
use txscope_core::driver::{
    self, BranchId, Cancel, Damage, Description, Driver, Failure, Finish, Mode, Options, OwnSql,
    Resolution, SavepointName, Statement, TwoPhase, Value,
};
use txscope_core::{Error, ErrorKind, Isolation, async_trait};
use txscope_test::VirtualTime;

use crate::database::{Database, Reply, Request, SessionId, lost};

pub(crate) struct World {
    pub(crate) time: VirtualTime,
    pub(crate) databases: Vec<Mutex<Database>>,
    pub(crate) dice: Mutex<Dice>,
}

pub(crate) struct Dice {
    pub(crate) random: fastrand::Rng,
    /// How many calls in a thousand meet each kind of fault.
    pub(crate) havoc: u32,
    pub(crate) last_session: SessionId,
}

impl World {
    fn strikes(&self) -> bool {
        let dice = &mut *self.dice.lock();
        dice.random.u32(..1000) < dice.havoc
    }

    fn strikes_rarely(&self) -> bool {
        self.strikes() && self.dice.lock().random.u8(..4) == 0
    }

    /// Now and then it is longer than a timeout, or than a row is kept.
    async fn lag(&self) {
        let longest = if self.strikes() { 20_000 } else { 5 };
        let millis = self.dice.lock().random.u64(..longest);
        self.time.sleep(Duration::from_millis(millis)).await;
    }

    async fn serve(
        &self,
        database: usize,
        session: SessionId,
        request: Request,
    ) -> Result<Reply, Failure> {
        self.lag().await;
        let database = &self.databases[database];
        if self.strikes_rarely() {
            // The server crashes, and keeps only what is committed or prepared.
            database.lock().sessions.clear();
        }
        if matches!(request, Request::Commit(_) | Request::Prepare(..)) && self.strikes() {
            return Err(Failure::new(
                Error::new(ErrorKind::Conflict, "refused"),
                Damage::Transaction,
            ));
        }
        loop {
            let served =
                database.lock().serve(session, &request, self.time.elapsed().as_secs() as i64);
            match served {
                Some(reply) => return reply,
                None => self.time.sleep(Duration::from_millis(200)).await,
            }
        }
    }
}

#[derive(Clone)]
pub(crate) struct Link {
    pub(crate) world: Arc<World>,
    pub(crate) database: usize,
    /// Its process has crashed, so nothing more of it reaches a server.
    pub(crate) is_dead: Arc<AtomicBool>,
}

pub(crate) struct Connection {
    link: Link,
    session: SessionId,
    /// Ready once the last request has been served. The server sees the hang-up only after it.
    served: Option<oneshot::Receiver<()>>,
}

impl Connection {
    /// A request that has left is served, whatever becomes of its sender.
    async fn call(&mut self, request: Request) -> Result<Reply, Failure> {
        let (Link { world, database, is_dead }, session) = (self.link.clone(), self.session);
        is_dead.fetch_or(world.strikes_rarely(), Relaxed);
        if is_dead.load(Relaxed) || world.strikes() {
            return Err(lost());
        }
        let ((answer, answered), (serving, served)) = (oneshot::channel(), oneshot::channel());
        self.served = Some(served);
        let server = Arc::clone(&world);
        world.time.spawn(async move {
            drop((answer.send(server.serve(database, session, request).await), serving));
        });
        if world.strikes() {
            return Err(lost());
        }
        let reply = answered.await.unwrap();
        world.lag().await;
        reply
    }

    async fn tell(&mut self, request: Request) -> Result<(), Failure> {
        self.call(request).await.map(drop)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let (Link { world, database, .. }, session, served) =
            (self.link.clone(), self.session, self.served.take());
        self.link.world.time.spawn(async move {
            futures::future::OptionFuture::from(served).await;
            world.lag().await;
            world.databases[database].lock().sessions.remove(&session);
        });
    }
}

/// A cancel request that never arrives is the harder case.
struct Unheard;

#[async_trait]
impl Cancel for Unheard {
    async fn cancel(&self) {}
}

#[async_trait]
impl Driver for Link {
    type Connection = Connection;

    fn describe(&self) -> Description {
        Description::new("postgresql")
    }

    fn accept(&self, _: Options) -> Result<Isolation, Error> {
        Ok(Isolation::ReadCommitted)
    }

    async fn acquire(&self, _: &driver::Request) -> Result<Connection, Error> {
        if self.is_dead.load(Relaxed) || self.world.strikes() {
            return Err(lost().into());
        }
        let dice = &mut *self.world.dice.lock();
        dice.last_session += 1;
        self.world.databases[self.database].lock().sessions.insert(dice.last_session, Vec::new());
        Ok(Connection { link: self.clone(), session: dice.last_session, served: None })
    }

    fn release(&self, it: Connection) {
        let database = &mut *self.world.databases[self.database].lock();
        let writes = database.sessions.remove(&it.session);
        assert!(writes.is_none_or(|it| it.is_empty()), "a connection goes back with work on it");
        assert!(
            database.prepared.values().all(|(owner, _)| *owner != it.session),
            "or with its branch"
        );
    }

    fn canceller(&self, _: &Connection) -> Arc<dyn Cancel> {
        Arc::new(Unheard)
    }

    async fn begin(&self, _: &mut Connection, _: Options) -> Result<(), Failure> {
        Ok(())
    }

    async fn commit(&self, it: &mut Connection) -> Result<(), Failure> {
        it.tell(Request::Commit(None)).await
    }

    async fn rollback(&self, it: &mut Connection) -> Result<(), Failure> {
        it.tell(Request::Rollback).await
    }

    async fn create_savepoint(&self, _: &mut Connection, _: SavepointName) -> Result<(), Failure> {
        panic!("no transfer nests")
    }

    async fn rollback_to_savepoint(
        &self,
        it: &mut Connection,
        name: SavepointName,
    ) -> Result<(), Failure> {
        self.create_savepoint(it, name).await
    }

    async fn release_savepoint(
        &self,
        it: &mut Connection,
        name: SavepointName,
    ) -> Result<(), Failure> {
        self.create_savepoint(it, name).await
    }

    fn own_sql<'a>(&self, it: &'a mut Connection) -> Option<Box<dyn OwnSql + 'a>> {
        Some(Box::new(it))
    }

    fn two_phase<'a>(&self, it: &'a mut Connection) -> Option<Box<dyn TwoPhase + 'a>> {
        Some(Box::new(it))
    }
}

#[async_trait]
impl OwnSql for &mut Connection {
    async fn query(
        &mut self,
        _: Mode,
        sql: &str,
        values: &[Value],
    ) -> Result<Vec<Vec<Value>>, Failure> {
        let Reply::Rows(rows) = self.call(Request::Query(sql.into(), values.into())).await? else {
            panic!()
        };
        Ok(rows)
    }

    async fn commit_after(&mut self, last: &str) -> Result<(), Failure> {
        self.tell(Request::Commit(Some(last.into()))).await
    }

    async fn has_written(&mut self) -> Result<bool, Failure> {
        Ok(matches!(self.call(Request::HasWritten).await?, Reply::HasWritten(true)))
    }
}

#[async_trait]
impl TwoPhase for &mut Connection {
    async fn check(&mut self) -> Result<(), Failure> {
        Ok(())
    }

    async fn begin(&mut self, _: Options, _: &BranchId) -> Result<(), Failure> {
        Ok(())
    }

    async fn prepare(&mut self, id: &BranchId, last: &[&str]) -> Result<(), Failure> {
        self.tell(Request::Prepare(id.clone(), last[last.len() - 1].into())).await
    }

    async fn finish(&mut self, id: &BranchId, how: Resolution) -> Result<Finish, Failure> {
        let Reply::Finish(finish) = self.call(Request::Finish(id.clone(), how)).await? else {
            panic!()
        };
        Ok(finish)
    }

    async fn list(&mut self) -> Result<Vec<BranchId>, Failure> {
        let Reply::List(ids) = self.call(Request::List).await? else { panic!() };
        Ok(ids)
    }
}

impl Statement<Link> for Request {
    type Output = ();

    async fn run(&mut self, connection: &mut Connection, _: Mode) -> Result<(), Failure> {
        connection.tell(self.clone()).await
    }
}
