//! Parameters that are encoded ahead of time, so that their statement borrows nothing.

use std::fmt;

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use tokio_postgres::Statement;
use tokio_postgres::types::{BorrowToSql, Format, IsNull, ToSql, Type};
use txscope_core::BoxError;
use txscope_dialect::batch::{Row, Take};

pub(crate) type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];

/// The protocol counts a value's bytes in an `i32`.
const MAX_VALUE: usize = i32::MAX as usize;

/// One parameter as the server will get it. It repeats what the user's value did, errors too, so
/// that tokio-postgres reports them in its usual way.
pub(crate) struct Encoded {
    /// `None` for NULL.
    bytes: Option<Bytes>,
    format: Format,
    error: Mutex<Option<BoxError>>,
}

/// One set of parameters for [`execute_many`](crate::Postgres::execute_many): a tuple of up to 16
/// [`ToSql`] values, an array, slice or `Vec` of them or of `&(dyn ToSql + Sync)`, or a reference
/// to any of those.
pub trait ParamSet: Row<Encoder> + Send {}

impl<R: Row<Encoder> + Send> ParamSet for R {}

/// Encodes one set of parameters after another.
#[derive(Debug)]
pub struct Encoder {
    statement: Statement,
    buffer: BytesMut,
    row: Vec<Encoded>,
}

impl Encoder {
    pub(crate) fn new(statement: &Statement) -> Self {
        Self { statement: statement.clone(), buffer: BytesMut::new(), row: Vec::new() }
    }

    pub(crate) fn encode(&mut self, row: &(impl Row<Self> + ?Sized)) -> Vec<Encoded> {
        self.row.reserve_exact(self.statement.params().len());
        row.give(self);
        std::mem::take(&mut self.row)
    }

    /// Whether the client library will send `row`.
    pub(crate) fn is_sound(&self, row: &mut [Encoded]) -> bool {
        let fits = |it: &mut Encoded| it.error.get_mut().is_none() && it.size() <= MAX_VALUE;
        row.len() == self.statement.params().len() && row.iter_mut().all(fits)
    }
}

impl<T: BorrowToSql> Take<T> for Encoder {
    fn take(&mut self, parameter: &T) {
        // Any that are too many are kept, so that their number is refused.
        let ty = self.statement.params().get(self.row.len()).unwrap_or(&Type::UNKNOWN);
        let parameter = parameter.borrow_to_sql();
        let (written, bytes) =
            (parameter.to_sql_checked(ty, &mut self.buffer), self.buffer.split());
        let bytes = matches!(written, Ok(IsNull::No)).then(|| bytes.freeze());
        let (format, error) = (parameter.encode_format(ty), Mutex::new(written.err()));
        self.row.push(Encoded { bytes, format, error });
    }
}

impl Encoded {
    /// A value that is in the binary format already.
    pub(crate) fn binary(bytes: Option<Vec<u8>>) -> Self {
        Self { bytes: bytes.map(Bytes::from), format: Format::Binary, error: Mutex::new(None) }
    }

    pub(crate) fn size(&self) -> usize {
        self.bytes.as_ref().map_or(0, Bytes::len)
    }

    /// The protocol's code for its format, and its bytes.
    pub(crate) fn on_wire(&self) -> (i16, Option<&[u8]>) {
        (self.format as i16, self.bytes.as_deref())
    }
}

impl ToSql for Encoded {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, BoxError> {
        self.error.lock().take().map_or(Ok(()), Err)?;
        let Some(bytes) = &self.bytes else { return Ok(IsNull::Yes) };
        out.extend_from_slice(bytes);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn to_sql_checked(&self, ty: &Type, out: &mut BytesMut) -> Result<IsNull, BoxError> {
        self.to_sql(ty, out)
    }

    fn encode_format(&self, _: &Type) -> Format {
        self.format
    }
}

/// It does not print: tokio-postgres logs parameters at the debug level.
impl fmt::Debug for Encoded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("_")
    }
}
