use bytes::{BufMut, BytesMut};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use txscope_url::Pooler;

use super::{Ended, FollowUp, Protocol, Repeats, Status, Watch};

fn message(tag: u8, body: &[u8]) -> Vec<u8> {
    let mut bytes = vec![tag];
    bytes.put_u32(u32::try_from(body.len()).unwrap() + 4);
    bytes.put_slice(body);
    bytes
}

fn messages(list: &[(u8, &[u8])]) -> Vec<u8> {
    list.iter().flat_map(|(tag, body)| message(*tag, body)).collect()
}

fn command(sql: &str) -> Vec<u8> {
    let parse = [b"\0", sql.as_bytes(), b"\0\0\0"].concat();
    messages(&[(b'P', &parse), (b'B', &[0; 8]), (b'E', &[0; 5])])
}

fn begin() -> Vec<u8> {
    let [bind, execute] = [8, 5].map(|zeros| [&b"txscope_begin"[..], &vec![0; zeros]].concat());
    messages(&[(b'P', b"\0BEGIN\0\0\0"), (b'B', &bind), (b'E', &execute)])
}

fn statement(parameters: &[u8]) -> Vec<u8> {
    messages(&[(b'B', &[b"\0s1\0", parameters].concat()), (b'E', &[0; 5]), (b'S', b"")])
}

fn done(tag: &str) -> Vec<u8> {
    messages(&[(b'1', b""), (b'2', b""), (b'C', &[tag.as_bytes(), b"\0"].concat())])
}

/// Feeds bytes to a protocol in pieces of one size.
struct Rig {
    protocol: Protocol,
    piece: usize,
}

impl Rig {
    fn new(pooler: Pooler, piece: usize) -> Self {
        let mut rig = Self { protocol: Protocol::new(pooler), piece };
        let startup = [0, 0, 0, 9, 0, 3, 0, 0, 0];
        assert_eq!(rig.send(&startup), startup);
        let ready = messages(&[(b'R', &[0; 4]), (b'Z', b"I")]);
        assert_eq!(rig.receive(&ready), ready);
        rig
    }

    fn feed(
        &mut self,
        bytes: &[u8],
        step: fn(&mut Protocol, &mut BytesMut, &mut BytesMut),
    ) -> Vec<u8> {
        let (mut input, mut output) = (BytesMut::new(), BytesMut::new());
        for piece in bytes.chunks(self.piece) {
            input.put_slice(piece);
            step(&mut self.protocol, &mut input, &mut output);
        }
        assert!(input.is_empty());
        output.to_vec()
    }

    fn send(&mut self, bytes: &[u8]) -> Vec<u8> {
        self.feed(bytes, Protocol::send)
    }

    fn receive(&mut self, bytes: &[u8]) -> Vec<u8> {
        self.feed(bytes, Protocol::receive)
    }
}

fn at_every_split(pooler: Pooler, check: impl Fn(&mut Rig)) {
    (1..200).for_each(|piece| check(&mut Rig::new(pooler, piece)));
}

#[test]
fn deferred_commands_pass_over_a_close_and_a_simple_query() {
    at_every_split(Pooler::None, |rig| {
        rig.protocol.defer_begin("BEGIN".into());
        let others = messages(&[(b'C', b"Ss0\0"), (b'S', b""), (b'Q', b"SELECT 1\0")]);
        let sent = rig.send(&[others.clone(), statement(b"")].concat());
        assert_eq!(sent, [others, begin(), statement(b"")].concat());

        let theirs = messages(&[(b'3', b""), (b'Z', b"I"), (b'C', b"SELECT 1\0"), (b'Z', b"I")]);
        let last = messages(&[(b'2', b""), (b'C', b"UPDATE 1\0"), (b'Z', b"T")]);
        let received = rig.receive(&[theirs.clone(), done("BEGIN"), last.clone()].concat());
        assert_eq!(received, [theirs, last].concat());
        assert!(rig.protocol.is_settled());
    });
}

#[test]
fn whatever_follows_a_begin_is_guarded_until_that_has_worked() {
    let guarded = [message(b'D', b"Ptxscope_begin\0"), statement(b"")].concat();
    let ran = messages(&[(b'2', b""), (b'C', b"UPDATE 1\0"), (b'Z', b"T")]);
    for has_worked in [true, false] {
        at_every_split(Pooler::None, |rig| {
            rig.protocol.defer_begin("BEGIN".into());
            let sent = rig.send(&[statement(b""), statement(b"")].concat());
            assert_eq!(sent, [begin(), statement(b""), guarded.clone()].concat());
            if has_worked {
                let replies = [done("BEGIN"), ran.clone(), message(b'n', b""), ran.clone()];
                assert_eq!(rig.receive(&replies.concat()), ran.repeat(2));
            } else {
                rig.receive(&messages(&[(b'E', b"C57014\0\0"), (b'Z', b"I")]).repeat(2));
            }
            assert!(rig.protocol.is_settled());
            let next = rig.send(&statement(b""));
            assert_eq!(next, if has_worked { statement(b"") } else { guarded.clone() });
        });
    }
}

#[test]
fn repeats_share_one_sync_and_the_client_hears_only_of_the_first() {
    at_every_split(Pooler::None, |rig| {
        let mut repeats = Repeats::default();
        repeats.push([(1, Some(&b"ab"[..])), (0, None)].into_iter());
        rig.protocol.repeats = Some(repeats);
        let again = b"\0s1\0\0\x02\0\x01\0\0\0\x02\0\0\0\x02ab\xff\xff\xff\xff\0\x01\0\x01";
        let execute = (b'E', &[0; 5][..]);
        let expected = [(b'B', &b"\0s1\0"[..]), execute, (b'B', again), execute, (b'S', b"")];
        assert_eq!(rig.send(&statement(b"")), messages(&expected));

        let run = messages(&[(b'2', b""), (b'D', b"\0\0"), (b'C', b"INSERT 0 21\0")]);
        let received = rig.receive(&[run.repeat(2), message(b'Z', b"T")].concat());
        assert_eq!(received, messages(&[(b'2', b""), (b'Z', b"T")]));
        assert_eq!(rig.protocol.repeated_rows, 42);
    });
}

#[test]
fn a_statement_is_interrupted_only_once_its_savepoint_is_confirmed() {
    at_every_split(Pooler::None, |rig| {
        rig.send(&message(b'Q', b"ROLLBACK TO a\0"));
        assert!(!rig.protocol.interrupt(), "the driver itself is speaking");
        rig.receive(&message(b'Z', b"T"));

        rig.protocol.watch = Watch::Replies;
        rig.protocol.defer_savepoint("SAVEPOINT a".into());
        assert!(!rig.protocol.interrupt());
        let expected = [command("SAVEPOINT a"), message(b'H', b""), statement(b"")].concat();
        assert_eq!(rig.send(&statement(b"")), expected);
        assert!(!rig.protocol.interrupt() && !rig.protocol.is_interrupted);

        assert_eq!(rig.receive(&done("SAVEPOINT")), b"");
        assert!(rig.protocol.interrupt());
        rig.receive(&messages(&[(b'E', b"C57014\0\0"), (b'Z', b"E")]));
        assert!(!rig.protocol.interrupt() && rig.protocol.is_interrupted);
        assert_eq!(rig.send(&statement(b"")), statement(b""));
    });
}

#[test]
fn the_client_gets_one_answer_to_a_copy_however_many_syncs_are_answered() {
    let (ready, error) = ((b'Z', &b"I"[..]), (b'E', &b"C42P01\0\0"[..]));
    let cases: [(&[_], &[_]); 3] = [
        (&[(b'2', &b""[..]), (b'G', &[0; 3]), (b'C', b"COPY 1\0"), ready], &[]),
        (&[(b'2', b""), error, ready], &[ready]),
        (&[(b'2', b""), (b'G', &[0; 3]), error, ready], &[ready]),
    ];
    for (answer, surplus) in cases {
        at_every_split(Pooler::None, |rig| {
            let copy = [statement(b""), messages(&[(b'd', b"1\n"), (b'c', b""), (b'S', b"")])];
            let fence = messages(&[(b'C', b"Ptxscope\0"), (b'S', b"")]);
            assert_eq!(rig.send(&copy.concat()), [copy.concat(), fence].concat());
            assert_eq!(rig.receive(&messages(&[answer, surplus].concat())), messages(answer));
            assert!(!rig.protocol.is_settled());
            assert_eq!(rig.receive(&messages(&[(b'3', b""), ready])), b"");
            assert!(rig.protocol.is_settled());
        });
    }
}

#[test]
fn a_lent_client_cannot_send_commit_or_anything_after_it() {
    at_every_split(Pooler::None, |rig| {
        rig.protocol.watch = Watch::Everything;
        let sent = rig.send(&[message(b'Q', b"SELECT 1; commit\0"), statement(b"")].concat());
        assert_eq!((sent, rig.protocol.ended), (vec![], Some(Ended::Refused)));
    });
}

#[test]
fn an_end_that_the_text_did_not_show_is_seen_in_the_reply() {
    let cases: [(&[&str], _); 4] = [
        (&["INSERT 0 1"], None),
        (&["COMMIT"], Some(Ended::Escaped)),
        (&["ROLLBACK"], Some(Ended::RolledBack)),
        (&["ROLLBACK", "INSERT 0 1"], Some(Ended::Escaped)),
    ];
    for (tags, expected) in cases {
        at_every_split(Pooler::None, |rig| {
            rig.protocol.watch = Watch::Replies;
            rig.send(&message(b'Q', b"x\0"));
            rig.receive(&tags.iter().flat_map(|tag| done(tag)).collect::<Vec<_>>());
            assert_eq!(rig.protocol.ended, expected);
        });
    }
}

#[test]
fn a_pooler_never_sees_a_statement_name() {
    at_every_split(Pooler::Transaction, |rig| {
        let prepare = messages(&[(b'P', b"s1\0SELECT 1\0\0\0"), (b'D', b"Ss1\0"), (b'S', b"")]);
        let close = messages(&[(b'C', b"Ss1\0"), (b'S', b"")]);
        let parse = (b'P', &b"\0SELECT 1\0\0\0"[..]);
        let sync = (b'S', &b""[..]);
        let run = [parse, (b'B', b"\0\0ab"), (b'E', &[0; 5]), sync];
        let expected = [&[parse, (b'D', b"S\0"), sync], &run[..], &[(b'C', b"S\0"), sync]].concat();
        assert_eq!(rig.send(&[prepare, statement(b"ab"), close].concat()), messages(&expected));

        let prepared = messages(&[(b'1', b""), (b'n', b""), (b'Z', b"I")]);
        let received = rig.receive(&[prepared.clone(), done("SELECT 1")].concat());
        assert_eq!(received, [prepared, messages(&[(b'2', b""), (b'C', b"SELECT 1\0")])].concat());
    });
}

#[test]
fn a_follow_up_goes_behind_what_runs_and_the_client_sees_nothing_of_it() {
    at_every_split(Pooler::None, |rig| {
        rig.protocol.follow_up = Some(FollowUp::Query("SHOW role".into()));
        let requests = [messages(&[(b'C', b"Ss0\0"), (b'S', b"")]), statement(b"")].concat();
        assert_eq!(rig.send(&requests), [requests, message(b'Q', b"SHOW role\0")].concat());

        let ready = (b'Z', &b"I"[..]);
        let theirs = messages(&[(b'3', b""), ready, (b'2', b""), (b'C', b"SET\0"), ready]);
        let row = b"\0\x02\0\0\0\x04none\xff\xff\xff\xff";
        let ours = messages(&[(b'T', b""), (b'D', row), (b'C', b"SHOW\0"), ready]);
        assert_eq!(rig.receive(&[theirs.clone(), ours].concat()), theirs);
        assert_eq!(rig.protocol.answer, Some(Ok(vec!["none".into(), String::new()])));
    });
}

#[test]
fn a_pooler_sees_one_sync_for_a_copy_however_it_ends() {
    let (sync, start) = ((b'S', &b""[..]), messages(&[(b'E', &[0; 5]), (b'H', b"")]));
    let query = (b'Q', &b"SELECT 1\0"[..]);
    let endings: [(&[_], &[_]); 3] = [
        (&[(b'd', &b"1\n"[..]), (b'c', b""), sync], &[]),
        (&[(b'f', b"\0"), sync], &[]),
        (&[query], &[sync]),
    ];
    for (ending, added) in endings {
        at_every_split(Pooler::Transaction, |rig| {
            rig.send(&messages(&[(b'P', b"s1\0COPY t FROM STDIN\0\0\0"), sync]));
            assert!(rig.send(&statement(b"")).ends_with(&start));
            assert_eq!(rig.send(&messages(ending)), messages(&[added, ending].concat()));
        });
    }
}

#[test]
fn nothing_follows_a_copy_through_a_pooler_until_that_is_answered() {
    let (mut rig, sync) = (Rig::new(Pooler::Transaction, 64), (b'S', &b""[..]));
    rig.send(&messages(&[(b'P', b"s1\0COPY t FROM STDIN\0\0\0"), sync]));
    rig.receive(&message(b'Z', b"I"));
    rig.send(&[statement(b""), messages(&[(b'c', b""), sync])].concat());
    let query = message(b'Q', b"SELECT 1\0");
    let (mut input, mut output) = (BytesMut::from(&*query), BytesMut::new());
    rig.protocol.send(&mut input, &mut output);
    assert!(output.is_empty());
    rig.receive(&message(b'Z', b"I"));
    rig.protocol.send(&mut input, &mut output);
    assert_eq!(output, query);
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    /// Whichever reply is the last before an error, the client sees exactly its own part.
    #[test]
    fn the_client_sees_only_its_own_replies(
        commands in 0..4_usize,
        replies_before_error in prop::option::of(0..14_usize),
        payload in prop::collection::vec(any::<u8>(), 0..40),
        notice_at in 0..14_usize,
    ) {
        for piece in [1, 2, 3, 5, 7, 64, 4096] {
            let mut rig = Rig::new(Pooler::None, piece);
            (0..commands).for_each(|at| rig.protocol.defer_savepoint(format!("SAVEPOINT s{at}")));
            let ahead = (0..commands).flat_map(|at| command(&format!("SAVEPOINT s{at}")));
            let ahead = ahead.chain(if commands > 0 { message(b'H', b"") } else { Vec::new() });
            prop_assert_eq!(rig.send(&statement(&payload)), ahead.chain(statement(&payload)).collect::<Vec<_>>());

            let ours = [message(b'1', b""), message(b'2', b""), message(b'C', b"SAVEPOINT\0")];
            let theirs = [message(b'2', b""), message(b'D', &payload), message(b'C', b"SELECT 1\0")];
            let ours = ours.iter().cycle().take(commands * 3).map(|it| (it.clone(), false));
            let mut replies: Vec<_> = ours.chain(theirs.map(|it| (it, true))).collect();
            if let Some(count) = replies_before_error {
                replies.truncate(count);
                replies.push((message(b'E', b"C57014\0Mcancelled\0\0"), true));
            }
            replies.insert(notice_at.min(replies.len()), (message(b'N', &payload), true));
            replies.push((message(b'Z', b"E"), true));

            let all: Vec<_> = replies.iter().flat_map(|(bytes, _)| bytes.clone()).collect();
            let visible = replies.iter().filter(|(_, is_theirs)| *is_theirs);
            prop_assert_eq!(rig.receive(&all), visible.flat_map(|(bytes, _)| bytes.clone()).collect::<Vec<_>>());
            prop_assert_eq!(rig.protocol.deferred_failed, replies_before_error.is_some_and(|it| it < commands * 3));
            prop_assert_eq!(rig.protocol.error.is_some(), replies_before_error.is_some());
            prop_assert!(rig.protocol.is_settled() && rig.protocol.status == Status::Aborted);
        }
    }
}
