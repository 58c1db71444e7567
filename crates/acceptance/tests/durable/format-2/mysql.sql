-- What format 2 adds to format 1, with a new message, one whose worker has died, and a dead one.
CREATE TABLE IF NOT EXISTS txscope_outbox (
    id VARBINARY(32) PRIMARY KEY,
    topic VARBINARY(255) NOT NULL,
    payload MEDIUMBLOB NOT NULL,
    due BIGINT,
    holder BIGINT NOT NULL DEFAULT 0,
    attempts BIGINT NOT NULL DEFAULT 0,
    error BLOB,
    dead BOOLEAN AS (due IS NULL) STORED,
    INDEX txscope_outbox_due (topic, due, id),
    INDEX txscope_outbox_dead (dead, id),
    CHECK (LENGTH(id) = 32 AND id <=> LOWER(HEX(UNHEX(id))))
) ENGINE = InnoDB;
UPDATE txscope_format SET version = 2 WHERE version = 1;
INSERT INTO txscope_outbox (id, topic, payload, due, holder, attempts, error) VALUES
    ('01941f297c0070008000000000000001', 'paid', '1', 1735689600000, 0, 0, NULL),
    ('01941f297c0070008000000000000002', 'paid', '2', 1735689630000, -4711, 1, NULL),
    ('01941f297c0070008000000000000003', 'paid', '3', NULL, 0, 25, 'no such customer');
