//! Which value goes to which parameter.
//!
//! To SQLite `$2` is a name like any other, and gets the next free position. So by position, the
//! first value would go to the `$2` of `SET a = $2 WHERE id = $1`.

use rusqlite::types::{ToSqlOutput, Value, ValueRef};
use rusqlite::{Statement, ToSql, ffi};
use txscope_core::driver::Failure;
use txscope_dialect::batch::{self, Row, Take};
use txscope_dialect::client_error;
use txscope_dialect::sqlite::has_question_mark;

use crate::errors::failure;

/// One set of parameters for [`execute_many`](crate::Sqlite::execute_many): a tuple of up to 16
/// [`ToSql`] values, an array, slice or `Vec` of them or of `&dyn ToSql`, or a reference to any of
/// those.
pub trait ParamSet: Row<Copies> {}

impl<R: Row<Copies>> ParamSet for R {}

/// Copies of one or more sets of parameters, which can go to another thread.
#[derive(Debug, Default)]
pub struct Copies {
    values: Vec<Value>,
    /// Where each set ends, but for the last.
    ends: Vec<usize>,
    bytes: usize,
    /// Why a parameter could not be copied. The engine must hear of that as of any other failure.
    pub(crate) refusal: Option<Failure>,
}

impl Copies {
    pub(crate) fn of(first: &(impl Row<Self> + ?Sized)) -> Self {
        let mut copies = Self::default();
        first.give(&mut copies);
        copies
    }

    /// Adds sets until it is a full batch.
    pub(crate) fn fill(&mut self, rows: &mut impl Iterator<Item: ParamSet>) {
        while self.refusal.is_none() && !batch::is_full(self.ends.len() + 1, self.bytes) {
            let Some(row) = rows.next() else { return };
            self.ends.push(self.values.len());
            row.give(self);
        }
    }

    pub(crate) fn sets(&self) -> impl Iterator<Item = &[Value]> {
        let ends = self.ends.iter().copied().chain([self.values.len()]);
        ends.scan(0, |start, end| self.values.get(std::mem::replace(start, end)..end))
    }
}

impl<T: ToSql> Take<T> for Copies {
    fn take(&mut self, parameter: &T) {
        match own(parameter) {
            Ok(value) => {
                self.bytes +=
                    size_of::<Value>() + ValueRef::from(&value).as_bytes().map_or(0, <[u8]>::len);
                self.values.push(value);
            }
            Err(refusal) => _ = self.refusal.get_or_insert(refusal),
        }
    }
}

fn own(param: &dyn ToSql) -> Result<Value, Failure> {
    match param.to_sql().map_err(client_error)? {
        ToSqlOutput::Owned(value) => Ok(value),
        ToSqlOutput::Borrowed(value) => Value::try_from(value).map_err(client_error),
        _ => Err(client_error("this kind of parameter needs the native connection")),
    }
}

/// Binds one set after another to the statement with this text.
pub(crate) struct Binder<'a> {
    sql: &'a str,
    /// The length of the last set, and the number of its value for each position.
    numbers: Option<(usize, Vec<usize>)>,
}

impl<'a> Binder<'a> {
    pub(crate) fn new(sql: &'a str) -> Self {
        Self { sql, numbers: None }
    }

    pub(crate) fn bind(&mut self, to: &mut Statement<'_>, set: &[Value]) -> rusqlite::Result<()> {
        let (_, numbers) = match &mut self.numbers {
            Some(known) if known.0 == set.len() => known,
            unknown => {
                let written = (1..=to.parameter_count()).map(|at| number(to.parameter_name(at)?));
                unknown.insert((set.len(), resolve(written.collect(), self.sql, set.len())?))
            }
        };
        (1..)
            .zip(numbers)
            .try_for_each(|(at, number)| to.raw_bind_parameter(at, set.get(*number - 1)))
    }
}

/// The number in `$2`, `:2`, `@2` or `?2`. A cast in Postgres's manner is part of the name.
fn number(name: &str) -> Option<usize> {
    let digits = name.get(1..)?.split("::").next()?;
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| digits.parse().unwrap_or(usize::MAX))
}

/// The number, from 1 to `given`, of the value for each position.
fn resolve(written: Vec<Option<usize>>, sql: &str, given: usize) -> rusqlite::Result<Vec<usize>> {
    let count = written.len();
    let by_position = || match count == given {
        true => Ok((1..=count).collect()),
        false => Err(rusqlite::Error::InvalidParameterCount(given, count)),
    };
    if (1..).zip(&written).all(|(position, number)| number.is_none_or(|it| it == position)) {
        return by_position();
    }
    // A `?1` shares its position with whichever name came first, and leaves no trace.
    let numbers: Option<Vec<usize>> = written.into_iter().collect();
    match numbers.filter(|_| !has_question_mark(sql.as_bytes())) {
        Some(numbers) if !numbers.contains(&0) && numbers.iter().max() == Some(&given) => {
            Ok(numbers)
        }
        Some(numbers) if numbers.is_sorted_by(|a, b| a < b) => by_position(),
        Some(_) => {
            Err(refuse(format!("must be numbered from 1 to {given}, as many as the values")))
        }
        None => Err(refuse("mix numbers with `?` or names; use one style".to_owned())),
    }
}

fn refuse(problem: String) -> rusqlite::Error {
    failure(ffi::SQLITE_RANGE, format!("the statement's parameters {problem}"))
}
