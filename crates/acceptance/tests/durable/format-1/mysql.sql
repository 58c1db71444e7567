CREATE TABLE IF NOT EXISTS txscope_outcome (
    id VARBINARY(32) PRIMARY KEY,
    outcome VARBINARY(9) NOT NULL,
    branches MEDIUMBLOB NOT NULL,
    stage BIGINT NOT NULL,
    fences BIGINT NOT NULL DEFAULT 0,
    expires BIGINT NOT NULL,
    INDEX txscope_outcome_due (stage, expires, id)
) ENGINE = InnoDB;
CREATE TABLE IF NOT EXISTS txscope_marker (
    id VARBINARY(129) PRIMARY KEY
) ENGINE = InnoDB;
CREATE TABLE IF NOT EXISTS txscope_once (
    id VARBINARY(255) PRIMARY KEY,
    attempt VARBINARY(32) NOT NULL,
    request VARBINARY(32) NOT NULL,
    result MEDIUMBLOB NOT NULL,
    expires BIGINT NOT NULL,
    INDEX txscope_once_due (expires)
) ENGINE = InnoDB;
CREATE TABLE IF NOT EXISTS txscope_format (
    id BIGINT PRIMARY KEY,
    version BIGINT NOT NULL,
    database_id VARBINARY(16) NOT NULL
) ENGINE = InnoDB;
INSERT INTO txscope_format VALUES (1, 1, '5f0c6a1e9b3d7a42');
INSERT INTO txscope_once VALUES (x'6f726465722d37', '019b5200000070008000000000000009', x'ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad', x'5b37302c2270616964225d', 9999999999);
INSERT INTO txscope_outcome VALUES ('019b5200000070008000000000000008', 'aborted', '', 0, 1, 1);
CREATE TABLE payment (id BIGINT PRIMARY KEY);
INSERT INTO txscope_outcome VALUES ('019b5200000070008000000000000001', 'committed', '<id>.billing', 1, 0, 9999999999);
INSERT INTO txscope_outcome VALUES ('019b5200000070008000000000000002', 'committed', '<id>.billing', 1, 0, 9999999999);
INSERT INTO payment VALUES (1);
INSERT INTO txscope_marker VALUES ('txscope1.<id>.019b5200000070008000000000000001:<id>.billing');

-- Prepared, and decided.
XA START 'txscope1.<id>.019b5200000070008000000000000002','<id>.billing';
INSERT INTO payment VALUES (2);
INSERT INTO txscope_marker VALUES ('txscope1.<id>.019b5200000070008000000000000002:<id>.billing');
XA END 'txscope1.<id>.019b5200000070008000000000000002','<id>.billing';
XA PREPARE 'txscope1.<id>.019b5200000070008000000000000002','<id>.billing';

-- Prepared, and never decided.
XA START 'txscope1.<id>.019b5200000070008000000000000003','<id>.billing';
INSERT INTO payment VALUES (3);
INSERT INTO txscope_marker VALUES ('txscope1.<id>.019b5200000070008000000000000003:<id>.billing');
XA END 'txscope1.<id>.019b5200000070008000000000000003','<id>.billing';
XA PREPARE 'txscope1.<id>.019b5200000070008000000000000003','<id>.billing';
