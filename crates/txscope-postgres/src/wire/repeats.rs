//! Running a statement again with other parameters, under the same Sync.

use bytes::{BufMut, BytesMut};

use super::messages::{put, text};

/// For each further run, what follows the names in its Bind.
#[derive(Default)]
pub(crate) struct Repeats {
    bytes: Vec<u8>,
    ends: Vec<usize>,
    /// The statement's name, as the server knows it.
    pub(super) statement: Option<Vec<u8>>,
}

impl Repeats {
    /// Adds a run, from each parameter's format and value.
    pub(crate) fn push<'a>(
        &mut self,
        row: impl ExactSizeIterator<Item = (i16, Option<&'a [u8]>)> + Clone,
    ) {
        let count = u16::try_from(row.len()).unwrap_or(u16::MAX);
        self.bytes.put_u16(count);
        row.clone().for_each(|(format, _)| self.bytes.put_i16(format));
        self.bytes.put_u16(count);
        for (_, value) in row {
            self.bytes.put_i32(value.map_or(-1, |it| i32::try_from(it.len()).unwrap_or(i32::MAX)));
            self.bytes.put_slice(value.unwrap_or_default());
        }
        // Every column in the binary format, as in the first run.
        self.bytes.put_slice(&[0, 1, 0, 1]);
        self.ends.push(self.bytes.len());
    }

    pub(super) fn put(&self, output: &mut BytesMut) {
        let (name, mut start) = (self.statement.as_deref().unwrap_or_default(), 0);
        for &end in &self.ends {
            put(
                output,
                b'B',
                &[b"\0", name, b"\0", self.bytes.get(start..end).unwrap_or_default()],
            );
            put(output, b'E', &[&[0; 5]]);
            start = end;
        }
    }
}

/// The count in a CommandComplete.
pub(super) fn rows_of(body: &[u8]) -> u64 {
    let last = text(body).0.rsplit(|byte| *byte == b' ').next().unwrap_or_default();
    str::from_utf8(last).ok().and_then(|it| it.parse().ok()).unwrap_or_default()
}
