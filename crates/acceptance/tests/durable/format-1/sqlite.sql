CREATE TABLE IF NOT EXISTS txscope_outcome (
    id TEXT PRIMARY KEY,
    outcome TEXT NOT NULL,
    branches TEXT NOT NULL,
    stage INTEGER NOT NULL,
    fences INTEGER NOT NULL DEFAULT 0,
    expires INTEGER NOT NULL
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS txscope_outcome_due ON txscope_outcome (stage, expires, id);
CREATE TABLE IF NOT EXISTS txscope_once (
    id BLOB NOT NULL PRIMARY KEY,
    attempt TEXT NOT NULL,
    request BLOB NOT NULL,
    result BLOB NOT NULL,
    expires INTEGER NOT NULL
);
CREATE INDEX IF NOT EXISTS txscope_once_due ON txscope_once (expires);
CREATE TABLE IF NOT EXISTS txscope_format (
    id INTEGER PRIMARY KEY,
    version INTEGER NOT NULL,
    database_id TEXT NOT NULL
);
INSERT INTO txscope_format VALUES (1, 1, '5f0c6a1e9b3d7a42');
INSERT INTO txscope_once VALUES (x'6f726465722d37', '019b5200000070008000000000000009', x'ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad', x'5b37302c2270616964225d', 9999999999);
INSERT INTO txscope_outcome VALUES ('019b5200000070008000000000000008', 'aborted', '', 0, 1, 1);
