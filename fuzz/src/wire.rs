//! The layer between tokio-postgres and its socket.

// These do no I/O and need nothing else of their crate, which keeps them private.
#[allow(dead_code)]
#[path = "../../crates/txscope-postgres/src/wire/messages.rs"]
mod messages;
#[allow(dead_code)]
#[path = "../../crates/txscope-postgres/src/wire/protocol.rs"]
mod protocol;
#[path = "../../crates/txscope-postgres/src/wire/pooled.rs"]
mod pooled;
#[path = "../../crates/txscope-postgres/src/wire/repeats.rs"]
mod repeats;
#[path = "../../crates/txscope-postgres/src/wire/answer.rs"]
mod answer;

use bytes::{BufMut, BytesMut};
use txscope_url::Pooler;

use self::protocol::{FollowUp, Protocol, Watch};
use self::repeats::Repeats;

const STARTUP: [u8; 8] = [0, 0, 0, 8, 0, 3, 0, 0];
const WATCHES: [Watch; 4] = [Watch::Off, Watch::Replies, Watch::Everything, Watch::Autocommit];

/// The input is a list of steps: an action, a tag, a length and that many bytes. However the
/// traffic is cut into pieces, the same must come out.
pub fn wire(input: &[u8]) {
    for pooler in [Pooler::None, Pooler::Transaction] {
        assert!(replay(input, pooler, usize::MAX) == replay(input, pooler, 3));
    }
}

#[derive(Default, PartialEq)]
struct Direction {
    input: BytesMut,
    output: BytesMut,
}

fn replay(mut steps: &[u8], pooler: Pooler, piece: usize) -> [Direction; 2] {
    let mut protocol = Protocol::new(pooler);
    let [mut sent, mut received] = <[Direction; 2]>::default();
    sent.input.put_slice(&STARTUP);
    while let [action, tag, length, rest @ ..] = steps {
        let body;
        (body, steps) = rest.split_at(rest.len().min(usize::from(*length)));
        // Mostly whole messages, since a random length would swallow all that follows.
        let framed = [&[*tag][..], &(body.len() as u32 + 4).to_be_bytes(), body].concat();
        let pieces = if action & 0x80 == 0 { &framed } else { body }.chunks(piece);
        match action % 8 {
            0 | 1 => pieces.for_each(|piece| {
                sent.input.put_slice(piece);
                protocol.send(&mut sent.input, &mut sent.output);
            }),
            2 | 3 => pieces.for_each(|piece| {
                received.input.put_slice(piece);
                protocol.receive(&mut received.input, &mut received.output);
            }),
            4 if action & 0x40 != 0 => protocol.follow_up = Some(FollowUp::Query("SHOW".into())),
            4 => protocol.defer_begin("BEGIN".to_owned()),
            5 if action & 0x40 != 0 => {
                protocol.repeats.get_or_insert_with(Repeats::default).push([(1, Some(body))].into_iter());
            }
            5 if action & 0x20 != 0 => protocol.keep_statements(),
            5 => protocol.defer_savepoint("SAVEPOINT a".to_owned()),
            6 if action & 0x40 != 0 => protocol.lent = Some(<_>::default()),
            6 => protocol.watch = WATCHES[body.len() % WATCHES.len()],
            _ if action & 0x40 != 0 => protocol.overheard = Some(Vec::new()),
            _ => _ = (protocol.interrupt(), protocol.take_deferred()),
        }
    }
    [sent, received]
}
