//! Users' values, as they are stored.

use std::io::{self, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;
use txscope_core::{Error, ErrorKind};

const LIMIT: usize = 1 << 20;

/// Stops at the limit, so that a huge value costs no more than that.
struct Bounded(Vec<u8>);

impl Write for Bounded {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() > LIMIT {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// An error calls the value `what`.
pub fn encode<T: Serialize + ?Sized>(what: &str, value: &T) -> Result<Vec<u8>, Error> {
    let mut json = Bounded(Vec::new());
    match serde_json::to_writer(&mut json, value) {
        Ok(()) => Ok(json.0),
        Err(error) if error.is_io() => {
            Err(invalid(format!("{what} is more JSON than the limit of {LIMIT} bytes")))
        }
        Err(error) => Err(invalid(format!("{what} cannot be written as JSON")).with_source(error)),
    }
}

/// serde's own message may quote the value, so it is only the source.
pub fn decode<T: DeserializeOwned>(what: &str, json: &[u8]) -> Result<T, Error> {
    serde_json::from_slice(json).map_err(|error| {
        let name = std::any::type_name::<T>();
        invalid(format!("{what} cannot be read back from JSON as `{name}`")).with_source(error)
    })
}

fn invalid(message: String) -> Error {
    Error::new(ErrorKind::Invalid, message)
}
