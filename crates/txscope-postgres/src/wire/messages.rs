//! Reading and writing single messages.

use bytes::{BufMut, BytesMut};
use txscope_core::driver::Failure;
use txscope_dialect::Writes;
use txscope_dialect::postgres::{LISTEN_REFUSAL, Report, Severity, sqlstate};

/// An ErrorResponse.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ServerError {
    pub(crate) severity: Severity,
    pub(crate) sqlstate: String,
    message: String,
    constraint: Option<String>,
}

impl ServerError {
    pub(super) fn new(body: &[u8]) -> Self {
        let text = |value: Option<&[u8]>| String::from_utf8_lossy(value.unwrap_or_default()).into();
        // A pooler gives only the severity that a server may translate.
        let severity: String = text(field(body, b'V').or_else(|| field(body, b'S')));
        let (sqlstate, message) = (text(field(body, b'C')), text(field(body, b'M')));
        let constraint = field(body, b'n').map(|name| text(Some(name)));
        Self { severity: Severity::of(&severity), sqlstate, message, constraint }
    }

    pub(crate) fn failure(&self, writes: Writes) -> Failure {
        let Self { severity, sqlstate, message, constraint } = self;
        let constraint = constraint.as_deref();
        Report { severity: *severity, sqlstate, message, constraint }.failure(writes, &**message)
    }
}

fn field(body: &[u8], wanted: u8) -> Option<&[u8]> {
    body.split(|byte| *byte == 0).find_map(|field| field.strip_prefix(&[wanted]))
}

/// Whether a NoticeResponse says that a commit has given up its wait for a synchronous standby.
pub(super) fn is_unreplicated(notice: &[u8]) -> bool {
    field(notice, b'R') == Some(b"SyncRepWaitForLSN") && field(notice, b'V') == Some(b"WARNING")
}

/// The error that such a commit deserves.
pub(super) fn put_unreplicated(output: &mut BytesMut) {
    let message = b"the work is committed on the primary, but the wait for a synchronous standby \
                    was cancelled, so a failover may lose it";
    let code = sqlstate::UNRESOLVED.as_bytes();
    put(output, b'E', &[b"SERROR\0VERROR\0C", code, b"\0M", message, b"\0\0"]);
}

/// The error that a server gives for a statement whose columns have changed.
pub(super) fn put_changed_columns(output: &mut BytesMut) {
    let message = b"the statement's columns have changed since it was prepared";
    put(output, b'E', &[b"SERROR\0VERROR\0C0A000\0M", message, b"\0\0"]);
}

/// SQL by which the server itself refuses a LISTEN, so that the answers stay in step.
pub(super) fn listen_refusal() -> String {
    format!("DO $$ BEGIN RAISE feature_not_supported USING MESSAGE = '{LISTEN_REFUSAL}'; END $$")
}

/// The length of the first message, if all of it is there.
pub(super) fn whole_message(buffer: &[u8], tag_length: usize) -> Option<usize> {
    let length = u32::from_be_bytes(*buffer.get(tag_length..)?.first_chunk()?);
    let length = usize::try_from(length.max(4)).ok()?.checked_add(tag_length)?;
    (buffer.len() >= length).then_some(length)
}

/// Splits off a string that ends in a zero.
pub(super) fn text(bytes: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = bytes.splitn(2, |byte| *byte == 0);
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}

/// The values of a DataRow of text. NULL reads as empty.
pub(super) fn values(row: &[u8]) -> impl Iterator<Item = String> {
    let mut rest = row.get(2..).unwrap_or_default();
    std::iter::from_fn(move || {
        let (length, after) = rest.split_first_chunk()?;
        let length = usize::try_from(i32::from_be_bytes(*length)).unwrap_or_default();
        let value;
        (value, rest) = after.split_at_checked(length)?;
        Some(String::from_utf8_lossy(value).into_owned())
    })
}

pub(super) fn put(output: &mut BytesMut, tag: u8, parts: &[&[u8]]) {
    let length = parts.iter().map(|part| part.len()).sum::<usize>() + 4;
    output.put_u8(tag);
    output.put_u32(u32::try_from(length).unwrap_or(u32::MAX));
    parts.iter().for_each(|part| output.put_slice(part));
}

/// Parse, Bind and Execute, with no parameters and no Sync. An empty name is the unnamed one.
pub(super) fn put_command(output: &mut BytesMut, sql: &str, statement: &[u8], portal: &[u8]) {
    put(output, b'P', &[statement, b"\0", sql.as_bytes(), &[0; 3]]);
    put(output, b'B', &[portal, b"\0", statement, &[0; 7]]);
    put(output, b'E', &[portal, &[0; 5]]);
}
