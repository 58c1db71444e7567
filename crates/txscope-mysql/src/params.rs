//! Parameters by position, whether or not the user has named them.

use std::borrow::Cow;
use std::collections::VecDeque;

use mysql_async::{DriverError, Params, Value};
use mysql_common::named_params::ParsedNamedParams;
use txscope_core::driver::Failure;
use txscope_dialect::client_error;

/// What a value takes in a request besides its bytes, at most.
const OVERHEAD: usize = 4;

/// A text with a `?` for each parameter.
pub(crate) struct Positional<'a> {
    pub(crate) text: Cow<'a, str>,
    names: Option<Vec<Vec<u8>>>,
}

impl<'a> Positional<'a> {
    pub(crate) fn of(sql: &'a str) -> Result<Self, Failure> {
        if !sql.contains(':') {
            return Ok(Self { text: sql.into(), names: None });
        }
        let parsed = ParsedNamedParams::parse(sql.as_bytes());
        let parsed = parsed.map_err(|_| client_error(DriverError::MixedParams))?;
        let names = Vec::from_iter(parsed.params().iter().map(|name| name.to_vec()));
        let text = String::from_utf8_lossy(parsed.query()).into_owned().into();
        Ok(Self { text, names: (!names.is_empty()).then_some(names) })
    }

    pub(crate) fn values(&self, params: Params) -> Result<Vec<Value>, Failure> {
        params.into_values(self.names.as_deref()).map_err(client_error)
    }
}

/// A queue of sets of parameters, which needs no allocation for each.
#[derive(Clone, Default)]
pub(crate) struct Sets {
    values: Vec<Value>,
    /// Where the first set starts.
    start: usize,
    /// For each, how many values it has and how many bytes they take in a request.
    sizes: VecDeque<(usize, usize)>,
}

impl Sets {
    /// Returns its size in a request.
    pub(crate) fn push(&mut self, set: Vec<Value>) -> usize {
        let size = |it: &Value| usize::try_from(it.bin_len()).unwrap_or(usize::MAX);
        let bytes = set.iter().map(size).fold(OVERHEAD * set.len(), usize::saturating_add);
        self.sizes.push_back((set.len(), bytes));
        self.values.extend(set);
        bytes
    }

    pub(crate) fn len(&self) -> usize {
        self.sizes.len()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &[Value]> + Send {
        self.sizes.iter().scan(self.start, |start, (length, _)| {
            *start += length;
            self.values.get(*start - length..*start)
        })
    }

    pub(crate) fn bytes(&self) -> impl Iterator<Item = usize> {
        self.sizes.iter().map(|(_, bytes)| *bytes)
    }

    pub(crate) fn skip(&mut self, count: usize) {
        self.start += self.sizes.drain(..count).map(|(length, _)| length).sum::<usize>();
    }
}
