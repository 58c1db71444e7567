-- What format 2 adds to format 1, with a new message, one whose worker has died, and a dead one.
CREATE TABLE IF NOT EXISTS txscope_outbox (
    id TEXT NOT NULL PRIMARY KEY CHECK (typeof(id) = 'text' AND length(id) = 32 AND id NOT GLOB '*[^0-9a-f]*'),
    topic TEXT NOT NULL,
    due INTEGER,
    holder INTEGER NOT NULL DEFAULT 0,
    attempts INTEGER NOT NULL DEFAULT 0,
    error BLOB,
    payload BLOB NOT NULL
);
CREATE INDEX IF NOT EXISTS txscope_outbox_due ON txscope_outbox (topic, due);
CREATE INDEX IF NOT EXISTS txscope_outbox_dead ON txscope_outbox (id) WHERE due IS NULL;
UPDATE txscope_format SET version = 2 WHERE version = 1;
INSERT INTO txscope_outbox (id, topic, payload, due, holder, attempts, error) VALUES
    ('01941f297c0070008000000000000001', 'paid', CAST('1' AS BLOB), 1735689600000, 0, 0, NULL),
    ('01941f297c0070008000000000000002', 'paid', CAST('2' AS BLOB), 1735689630000, -4711, 1, NULL),
    ('01941f297c0070008000000000000003', 'paid', CAST('3' AS BLOB), NULL, 0, 25, CAST('no such customer' AS BLOB));
