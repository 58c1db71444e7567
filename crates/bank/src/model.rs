//! What the bank deals in. Money is counted in cents.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub(crate) struct AccountId(pub(crate) i64);

#[derive(Debug, Serialize)]
pub(crate) struct Account {
    pub(crate) id: AccountId,
    pub(crate) owner: String,
    /// What was paid in when the account was opened. No other money enters the bank.
    pub(crate) deposit: i64,
    pub(crate) balance: i64,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub(crate) struct Transfer {
    pub(crate) from: AccountId,
    pub(crate) to: AccountId,
    pub(crate) cents: i64,
}

#[derive(Debug, Serialize)]
pub(crate) struct AuditEntry {
    pub(crate) id: i64,
    pub(crate) request: String,
}

/// The totals over all accounts, which are equal unless a transfer was left half done.
#[derive(Debug, Serialize)]
pub(crate) struct Books {
    pub(crate) deposits: i128,
    pub(crate) balances: i128,
}

pub(crate) const MAX_OWNER_CHARS: usize = 100;
pub(crate) const MAX_BATCH: usize = 100;

/// Why the bank says no.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("there is no account {0}")]
    NoSuchAccount(AccountId),
    #[error("account {0} has too little money")]
    InsufficientFunds(AccountId),
    #[error("account {0} cannot hold that much money")]
    Overflow(AccountId),
    #[error("a transfer must be of at least one cent")]
    NotPositive,
    #[error("a transfer needs two different accounts")]
    SameAccount,
    #[error("a deposit cannot be negative")]
    NegativeDeposit,
    #[error("an owner's name must have 1 to {MAX_OWNER_CHARS} printable characters")]
    BadOwner,
    #[error("a batch must have 1 to {MAX_BATCH} transfers")]
    BadBatchSize,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BankError {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Database(#[from] txscope::Error),
}

pub(crate) type Result<T, E = BankError> = std::result::Result<T, E>;

impl fmt::Display for AccountId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Transfer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} cents from account {} to account {}", self.cents, self.from, self.to)
    }
}
