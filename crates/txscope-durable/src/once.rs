//! Running a body once for a key.

use std::fmt;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};
use txscope_core::driver::Value;
use txscope_core::internal::Internals;
use txscope_core::{DataSource, Error, ErrorKind, TxDefinition};

use crate::ids::AttemptId;
use crate::json::{decode, encode};
use crate::store::{Catalog, Dialect, InScope, Query, bytes, home, seconds, sweep_if_due, text};

const MAX_KEY: usize = 255;
const VALUE: &str = "the body's value";
/// How often a claim is tried that loses a race.
const CLAIMS: u32 = 20;
const SCOPE: TxDefinition = TxDefinition::new().name("once");

/// What [`once`] knows a request by. Any text or bytes convert into one.
///
/// ```
/// # let (header, body) = ("7c9e6679", r#"{"cents":70}"#);
/// let key = txscope_durable::Key::new(header).request(body);
/// ```
#[derive(Clone)]
#[must_use]
pub struct Key {
    /// `Err` holds the length of one that is refused.
    bytes: Result<Vec<u8>, usize>,
    request: Vec<u8>,
    keep: Duration,
}

impl Key {
    /// A key of 1 to 255 bytes, which are compared exactly. All callers of a database share one set
    /// of keys, so put the user or the tenant in it.
    pub fn new(key: impl AsRef<[u8]>) -> Self {
        let key = key.as_ref();
        let bytes =
            if (1..=MAX_KEY).contains(&key.len()) { Ok(key.to_vec()) } else { Err(key.len()) };
        Self { bytes, request: Vec::new(), keep: Duration::from_secs(24 * 3600) }
    }

    /// Has the key refused if it was first used with another `request`. Only a hash is stored.
    pub fn request(self, request: impl AsRef<[u8]>) -> Self {
        Self { request: Sha256::digest(request).to_vec(), ..self }
    }

    /// How long the key is remembered, at least. The default is 24 hours.
    pub fn keep_for(self, keep: Duration) -> Self {
        Self { keep, ..self }
    }
}

impl<T: AsRef<[u8]>> From<T> for Key {
    fn from(key: T) -> Self {
        Self::new(key)
    }
}

// Whoever has a key can read its result.
impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key").field("keep", &self.keep).finish_non_exhaustive()
    }
}

/// Runs `body` once for `key`, and stores its value in the same transaction. A repeat gets that
/// value, and first waits for a run that is under way.
///
/// It joins the current transaction, or begins one. If that rolls back, as it does when the body
/// fails, the key is free again. The value is stored as JSON, of at most 1 MiB.
///
/// ```
/// # use txscope_core::*; async fn pay(_: &DataSource) -> Result<u64, Error> { Ok(7) }
/// # async fn example(db: &DataSource) -> Result<(), Error> {
/// let receipt = txscope_durable::once(db, "ada/7c9e6679", pay(db)).await?;
/// assert_eq!(txscope_durable::once(db, "ada/7c9e6679", pay(db)).await?, receipt);
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// `Invalid` for a key or a value that cannot be stored or read back, and `Incompatible` for a key
/// that was used with another [request](Key::request). A refused key leaves the caller's
/// transaction as it was.
pub async fn once<T, E>(
    db: &DataSource,
    key: impl Into<Key>,
    body: impl Future<Output = Result<T, E>>,
) -> Result<T, E>
where
    T: Serialize + DeserializeOwned,
    E: From<Error>,
{
    let entry = Entry::new(home(db), key.into())?;
    let is_own = !db.status().is_some_and(|status| status.has_transaction());
    let (mut body, mut claims) = (Some(body), 0);
    loop {
        let mut has_lost_race = false;
        let run = async {
            let claim = entry.claim().await;
            has_lost_race = claim.as_ref().is_err_and(|it| it.kind() == ErrorKind::Conflict);
            match (claim?, body.take()) {
                (Claim::Won(catalog), Some(body)) => {
                    let value = body.await?;
                    let json = encode_readable(&value)?;
                    entry.store(catalog, json).await?;
                    Ok::<_, E>(Ok(value))
                }
                (Claim::Taken(json), _) => Ok(json.and_then(|json| decode(VALUE, &json))),
                (Claim::Won(_), None) => Err(still_running().into()),
            }
        };
        let result = db.run(SCOPE, run).await;
        claims += 1;
        if !(has_lost_race && is_own && claims < CLAIMS) {
            return Ok(result??);
        }
        drop(result);
        let pause = Duration::from_micros(fastrand::u64(..1000) * u64::from(claims));
        Internals(db).runtime().sleep(pause).await;
    }
}

enum Claim<'a> {
    Won(&'a Catalog),
    /// The stored value, or why the caller may not have it.
    Taken(Result<Vec<u8>, Error>),
}

/// A key's row in `txscope_once`.
struct Entry<'a> {
    home: &'a DataSource,
    key: Value,
    request: Vec<u8>,
    keep: Duration,
}

impl<'a> Entry<'a> {
    fn new(home: &'a DataSource, Key { bytes, request, keep }: Key) -> Result<Self, Error> {
        let key = bytes.map(Value::Bytes).map_err(|length| {
            let message = format!("the key has {length} bytes, and must have from 1 to {MAX_KEY}");
            Error::new(ErrorKind::Invalid, message)
        })?;
        Ok(Self { home, key, request, keep })
    }

    /// The insert waits for any open transaction that has the key.
    async fn claim(&self) -> Result<Claim<'a>, Error> {
        let (mut scope, attempt) = (InScope(self.home), AttemptId::new().to_string());
        let catalog = Catalog::of(self.home, &mut scope).await?;
        // A plain read on MySQL would use an older snapshot, and a failed insert would abort on Postgres.
        let (if_taken, lock) = match catalog.dialect {
            Dialect::MySql => ("ON DUPLICATE KEY UPDATE id = id", " FOR UPDATE"),
            _ => ("ON CONFLICT (id) DO NOTHING RETURNING attempt, request, result", ""),
        };
        let insert = format!(
            "INSERT INTO {{schema}}.txscope_once (id, attempt, request, result, expires) \
             VALUES (?, ?, ?, ?, {{now}} + ?) {if_taken}"
        );
        let select = format!(
            "SELECT attempt, request, result FROM {{schema}}.txscope_once WHERE id = ?{lock}"
        );
        let values = [
            self.key.clone(),
            Value::Text(attempt.clone()),
            Value::Bytes(self.request.clone()),
            Value::Bytes(Vec::new()),
            Value::Integer(seconds(self.keep)),
        ];
        // An old row may be swept between the two statements, but not twice.
        for _ in 0..2 {
            let mut row = scope.query(&catalog.sql(&insert), &values).await?.concat();
            if row.is_empty() {
                row = scope
                    .query(&catalog.sql(&select), std::slice::from_ref(&self.key))
                    .await?
                    .concat();
            }
            match row.as_slice() {
                [owner, ..] if text(owner) == attempt => return Ok(Claim::Won(catalog)),
                [_, request, result] => {
                    return Ok(Claim::Taken(self.repeat(bytes(request), bytes(result))));
                }
                _ => {}
            }
        }
        Err(Error::new(ErrorKind::Conflict, "the key's row is deleted as soon as it is found"))
    }

    fn repeat(&self, request: &[u8], result: &[u8]) -> Result<Vec<u8>, Error> {
        if !request.is_empty() && !self.request.is_empty() && request != self.request {
            let message = "the key has been used before, with another request; send a new key";
            return Err(Error::new(ErrorKind::Incompatible, message));
        }
        if result.is_empty() { Err(still_running()) } else { Ok(result.to_vec()) }
    }

    async fn store(&self, catalog: &Catalog, json: Vec<u8>) -> Result<(), Error> {
        let sql = catalog.sql("UPDATE {schema}.txscope_once SET result = ? WHERE id = ?");
        InScope(self.home).query(&sql, &[Value::Bytes(json), self.key.clone()]).await?;
        sweep_if_due(self.home);
        Ok(())
    }
}

fn still_running() -> Error {
    let message =
        "the key's body is still running in this same transaction, so it has no value yet";
    Error::new(ErrorKind::Busy, message)
}

/// A value that a repeat could not read, such as a NaN, is refused while it can still be undone.
fn encode_readable<T: Serialize + DeserializeOwned>(value: &T) -> Result<Vec<u8>, Error> {
    let json = encode(VALUE, value)?;
    decode::<T>(VALUE, &json).map(|_| json)
}
