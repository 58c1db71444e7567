//! The names of databases, attempts and branches. They are part of the stored format.

use std::fmt;
use std::time::{Duration, SystemTime};

use sha2::{Digest, Sha256};
use txscope_core::driver::BranchId;
use uuid::Uuid;

/// Starts the name of every branch. Its digit is the format's version.
const PREFIX: &str = "txscope1";

/// Names one set of txscope's tables, as no URL can: that may come to mean another database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DatabaseId(u64);

impl DatabaseId {
    /// From the random value that was stored at install, and where it lies. A copy has that value
    /// too, and must not decide or finish the original's branches.
    pub(crate) fn new(stored: &str, database: &str, schema: &str) -> Self {
        let hash = Sha256::digest(format!("{stored}/{database}/{schema}"));
        Self(u64::from_be_bytes(hash.first_chunk().copied().unwrap_or_default()))
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        u64::from_str_radix(text, 16).ok().map(Self).filter(|id| id.to_string() == text)
    }

    /// What the names of the branches that this database decides begin with.
    pub(crate) fn as_home(self) -> String {
        format!("{PREFIX}.{self}.")
    }
}

impl fmt::Display for DatabaseId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// One run of one transaction. It holds the time at which that began.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct AttemptId(Uuid);

impl AttemptId {
    pub(crate) fn new() -> Self {
        Self(Uuid::now_v7())
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        Uuid::try_parse(text).ok().map(Self).filter(|id| id.to_string() == text)
    }

    /// The attempt that a branch belongs to, if `home` decides it.
    pub(crate) fn of(branch: &BranchId, home: DatabaseId) -> Option<Self> {
        Self::parse(branch.transaction().strip_prefix(&home.as_home())?)
    }

    pub(crate) fn of_any_home(branch: &BranchId) -> Option<Self> {
        Self::parse(branch.transaction().strip_prefix(PREFIX)?.rsplit_once('.')?.1)
    }

    pub(crate) fn branch(self, home: DatabaseId, member: &str) -> Option<BranchId> {
        BranchId::new(&format!("{}{self}", home.as_home()), member)
    }

    /// By this machine's clock, which may differ from that of the one that began it.
    pub(crate) fn age(self) -> Duration {
        let (seconds, nanos) = self.0.get_timestamp().map(|it| it.to_unix()).unwrap_or_default();
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        now.saturating_sub(Duration::new(seconds, nanos))
    }
}

impl fmt::Display for AttemptId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.simple().fmt(f)
    }
}
