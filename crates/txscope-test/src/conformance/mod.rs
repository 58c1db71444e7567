//! One suite for every driver: implement [`Subject`] and call [`run`].
//!
//! It runs 1,996 programs whose outcomes were recorded on Spring, and cases for everything else
//! that a driver has a part in. It needs no particular executor.

mod cases;
mod check;
mod spring;
mod subject;
mod two_phase;

use std::fmt;

pub use self::subject::{StatementError, Subject, Writers};

/// Runs the whole suite. It clears the subject's table many times.
///
/// # Errors
///
/// Every case that failed, with what it expected and what it got.
pub async fn run(subject: &impl Subject) -> Result<Report, Failures> {
    let (mut report, mut failures) = (Report::default(), Failures(Vec::new()));
    cases::run(subject, &mut report, &mut failures).await;
    spring::run(subject, &mut report, &mut failures).await;
    if failures.0.is_empty() { Ok(report) } else { Err(failures) }
}

/// Runs the suite for a driver's [`OwnSql`](txscope_core::driver::OwnSql) and
/// [`TwoPhase`](txscope_core::driver::TwoPhase). `insert` gives the SQL that inserts a row into the
/// subject's table.
///
/// # Errors
///
/// Every case that failed, with what it expected and what it got.
pub async fn run_two_phase(
    subject: &impl Subject,
    insert: impl Fn(i64) -> String,
) -> Result<Report, Failures> {
    let (mut report, mut failures) = (Report::default(), Failures(Vec::new()));
    two_phase::run(subject, &insert, &mut report, &mut failures).await;
    if failures.0.is_empty() { Ok(report) } else { Err(failures) }
}

/// What a driver has passed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// The cases besides Spring's programs.
    pub cases: usize,
    /// Programs that gave Spring's result and rows.
    pub as_recorded: usize,
    /// Programs that need a second writer, and were refused at the write that needs it.
    pub unsupported: usize,
}

/// The cases that a driver has failed. `Debug` prints them as `Display` does, for `unwrap`.
#[derive(Clone)]
pub struct Failures(Vec<(String, String)>);

impl Failures {
    /// The name of each case, or the text of each program, and what was wrong.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(case, problem)| (case.as_str(), problem.as_str()))
    }

    fn add(&mut self, case: &str, problem: impl fmt::Display) {
        self.0.push((case.to_owned(), problem.to_string()));
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { cases, as_recorded, unsupported } = self;
        write!(
            f,
            "{cases} cases passed; {as_recorded} programs gave Spring's outcome, and \
             {unsupported} were refused for needing a second writer"
        )
    }
}

impl fmt::Display for Failures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} conformance cases failed", self.0.len())?;
        self.iter().try_for_each(|(case, problem)| write!(f, "\n- {case}: {problem}"))
    }
}

impl fmt::Debug for Failures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Failures {}
