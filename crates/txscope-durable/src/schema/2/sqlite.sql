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
