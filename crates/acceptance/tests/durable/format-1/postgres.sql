CREATE TABLE IF NOT EXISTS txscope_outcome (
    id TEXT COLLATE "C" PRIMARY KEY,
    outcome TEXT NOT NULL,
    branches TEXT NOT NULL,
    stage BIGINT NOT NULL,
    fences BIGINT NOT NULL DEFAULT 0,
    expires BIGINT NOT NULL
);
CREATE INDEX IF NOT EXISTS txscope_outcome_due ON txscope_outcome (stage, expires, id);
CREATE TABLE IF NOT EXISTS txscope_marker (
    id TEXT COLLATE "C" PRIMARY KEY
);
CREATE TABLE IF NOT EXISTS txscope_once (
    id BYTEA PRIMARY KEY,
    attempt TEXT NOT NULL,
    request BYTEA NOT NULL,
    result BYTEA NOT NULL,
    expires BIGINT NOT NULL
);
CREATE INDEX IF NOT EXISTS txscope_once_due ON txscope_once (expires);
CREATE TABLE IF NOT EXISTS txscope_format (
    id BIGINT PRIMARY KEY,
    version BIGINT NOT NULL,
    database_id TEXT NOT NULL
);
INSERT INTO txscope_format VALUES (1, 1, '5f0c6a1e9b3d7a42');
INSERT INTO txscope_once VALUES ('\x6f726465722d37', '019b5200000070008000000000000009', '\xba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad', '\x5b37302c2270616964225d', 9999999999);
INSERT INTO txscope_outcome VALUES ('019b5200000070008000000000000008', 'aborted', '', 0, 1, 1);
CREATE TABLE payment (id BIGINT PRIMARY KEY);
INSERT INTO txscope_outcome VALUES ('019b5200000070008000000000000001', 'committed', 'txscope1.<id>.019b5200000070008000000000000001:<id>.billing', 1, 0, 9999999999);
INSERT INTO txscope_outcome VALUES ('019b5200000070008000000000000002', 'committed', 'txscope1.<id>.019b5200000070008000000000000002:<id>.billing', 1, 0, 9999999999);
INSERT INTO payment VALUES (1);
INSERT INTO txscope_marker VALUES ('txscope1.<id>.019b5200000070008000000000000001:<id>.billing');

-- Prepared, and decided.
BEGIN;
INSERT INTO payment VALUES (2);
INSERT INTO txscope_marker VALUES ('txscope1.<id>.019b5200000070008000000000000002:<id>.billing');
PREPARE TRANSACTION 'txscope1.<id>.019b5200000070008000000000000002:<id>.billing';

-- Prepared, and never decided.
BEGIN;
INSERT INTO payment VALUES (3);
INSERT INTO txscope_marker VALUES ('txscope1.<id>.019b5200000070008000000000000003:<id>.billing');
PREPARE TRANSACTION 'txscope1.<id>.019b5200000070008000000000000003:<id>.billing';
