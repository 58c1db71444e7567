use txscope_dialect::Effect::{Commits, Controls, Locks, Opaque, Plain};
use txscope_dialect::mysql::{Repetition, Settings, Syntax, Version, read};

#[test]
fn the_effect_is_read_past_strings_comments_and_bodies() {
    let cases = [
        ("CREATE TEMPORARY SEQUENCE s", Commits),
        ("DROP TEMPORARY SEQUENCE s", Plain),
        ("SET `autocommit` := 1", Controls),
        ("SET SESSION TRANSACTION READ ONLY", Controls),
        ("SET @transaction = 5, @autocommit = @@autocommit", Plain),
        ("SET @n = (SELECT count(*) FROM transaction WHERE autocommit = 1)", Plain),
        ("ANALYZE LOCAL TABLE t", Commits),
        ("ANALYZE SELECT 1", Plain),
        ("LOCK TABLES t WRITE; DO 1", Locks),
        ("(SELECT 1) UNION (SELECT 2)", Plain),
        (r"SELECT '\'; COMMIT', `a;commit`", Plain),
        ("SELECT 1--1; COMMIT", Controls),
        ("# note\n-- note\ntruncate t", Commits),
        ("/*!40000 ALTER TABLE t DISABLE KEYS */", Commits),
        ("/*M!100100 COMMIT */", Controls),
        ("CREATE OR REPLACE TEMPORARY TABLE t (a int)", Plain),
        ("CREATE TABLE temporary (a int)", Commits),
        ("SET @a = 1, @@session.autocommit = 1", Controls),
        ("SET innodb_lock_wait_timeout = 1", Plain),
        ("START TRANSACTION", Controls),
        ("BEGIN NOT ATOMIC SELECT 1; END", Opaque),
        ("CALL p()", Opaque),
        ("EXECUTE IMMEDIATE 'COMMIT'", Opaque),
        ("/*!999999 COMMIT */ DO 1", Plain),
        ("CREATE PROCEDURE p() BEGIN DO 1; COMMIT; END", Commits),
        (r"SET sql_mode = 'NO_BACKSLASH_ESCAPES'; DO '\'; COMMIT", Controls),
        (r"SET sql_mode = @a; DO '\''; SET sql_mode = @b; DO '\'; DO '#\'; COMMIT -- '", Opaque),
    ];
    for (sql, expected) in cases {
        assert_eq!(
            read(sql.as_bytes(), Version::parse("10.11.6-MariaDB"), Syntax::default()).effect,
            expected,
            "{sql}"
        );
    }
}

#[test]
fn rows_travel_together_only_where_that_changes_nothing() {
    use Repetition::{Bulk, Rows, Singly};

    let repetition = |sql: &str, version| {
        let mut settings = Settings::default();
        settings.version = Version::parse(version);
        Repetition::of(sql.as_bytes(), &settings)
    };
    let cases = [
        ("insert into shop.`a b` (id, value) values (?, ?);", Rows(2), Bulk),
        ("INSERT INTO t VALUES (?) -- one;", Rows(1), Bulk),
        ("INSERT INTO t VALUES (?, now())", Singly, Bulk),
        ("INSERT INTO t VALUES (?), (?)", Singly, Bulk),
        ("INSERT IGNORE INTO t VALUES (?)", Singly, Bulk),
        ("INSERT INTO t VALUES (?) ON DUPLICATE KEY UPDATE a = VALUES(a)", Singly, Bulk),
        ("INSERT INTO t SELECT a FROM u UNION VALUES (?)", Singly, Singly),
        ("UPDATE t SET a = ?", Singly, Bulk),
        ("INSERT INTO t VALUES (?) RETURNING a", Singly, Singly),
        ("INSERT INTO t VALUES (?, (SELECT max(a) FROM u))", Singly, Singly),
        ("INSERT INTO t VALUES (? + 1)", Singly, Singly),
        ("INSERT INTO t VALUES (greatest(?, ?))", Singly, Singly),
        ("INSERT INTO t SET a = greatest(?, ?)", Singly, Singly),
        ("INSERT INTO t VALUES (?) ON DUPLICATE KEY UPDATE a = least(a, ?)", Singly, Singly),
        ("CALL p(?)", Singly, Singly),
    ];
    for (sql, without_bulk, with_bulk) in cases {
        for version in ["9.7.4", "10.11.10-MariaDB", "11.5.2-MariaDB"] {
            assert_eq!(repetition(sql, version), without_bulk, "{sql} on {version}");
        }
        for version in ["10.11.11-MariaDB", "11.8.2-MariaDB", "12.0.2-MariaDB"] {
            assert_eq!(repetition(sql, version), with_bulk, "{sql} on {version}");
        }
    }
}
