-- A history file of schema version 1, with one call on 31 December 2026, from 10:00 to 10:15 UTC.
PRAGMA application_id = 1835151989;
PRAGMA user_version = 1;

CREATE TABLE bursts (
    id INTEGER PRIMARY KEY,
    start_ms INTEGER GENERATED ALWAYS AS (id / 65536),
    minute INTEGER GENERATED ALWAYS AS (id / 3932160000),
    end_ms INTEGER NOT NULL,
    in_progress INTEGER NOT NULL,
    call TEXT NOT NULL,
    group_id TEXT NOT NULL,
    area TEXT NOT NULL,
    bearer TEXT,
    talker TEXT,
    ssrc INTEGER,
    urgency TEXT NOT NULL,
    key_fingerprint TEXT,
    listeners INTEGER NOT NULL,
    packets_in INTEGER NOT NULL,
    packets_broadcast INTEGER NOT NULL,
    packets_unicast INTEGER NOT NULL,
    unicast_shed INTEGER NOT NULL,
    not_broadcast TEXT,
    unicast_reason TEXT,
    longest_pause_ms INTEGER NOT NULL
);
CREATE INDEX bursts_by_call ON bursts (minute, call);

CREATE TABLE events (
    id INTEGER PRIMARY KEY,
    time_ms INTEGER GENERATED ALWAYS AS (id / 65536),
    minute INTEGER GENERATED ALWAYS AS (id / 3932160000),
    event TEXT NOT NULL,
    subject TEXT NOT NULL,
    call TEXT,
    area TEXT,
    bearer TEXT,
    fields TEXT NOT NULL
);
CREATE INDEX events_by_subject ON events (minute, subject);

CREATE TABLE runs (
    start_ms INTEGER PRIMARY KEY,
    end_ms INTEGER NOT NULL,
    role TEXT NOT NULL,
    ending TEXT
);

CREATE TABLE coverage (start_ms INTEGER NOT NULL);

INSERT INTO coverage VALUES (1798711200000);
INSERT INTO runs VALUES
    (1798711200000, 1798711500000, 'active', NULL),
    (1798711620000, 1798711800000, 'standby', 'role_changed'),
    (1798711800000, 1798712040000, 'active', 'taken_over'),
    (1798712040050, 1798712100000, 'active', 'stopped');
INSERT INTO bursts VALUES
    (117880341135360001, 1798711265000, 0, 'fire', 'sip:fire@example.org', 'north', 'north-1', 'sip:ann@example.org',
        1, 'normal', '0123456789abcdef', 12, 250, 250, 0, 0, NULL, NULL, 20),
    (117880352931840002, 1798711445000, 1, 'fire', 'sip:fire@example.org', 'north', 'north-1', 'sip:bob@example.org',
        4000000000, 'emergency', '0123456789abcdef', 12, 250, 200, 250, 7, '{"over_rate":50}', NULL, 20);
INSERT INTO events VALUES
    (117880345067520003, 'unknown_sender', 'call:fire', 'fire', NULL, NULL,
        '{"source":"192.0.2.9:7004","listen":"192.0.2.1:5004","calls":["fire"],"reason":"wrong_address","packets":1}'),
    (117880345722880004, 'unknown_sender', 'call:fire', 'fire', NULL, NULL,
        '{"source":"192.0.2.9:7004","listen":"192.0.2.1:5004","calls":["fire"],"reason":"wrong_address","packets":499}'),
    (117880346378240005, 'unknown_sender', 'call:fire', 'fire', NULL, NULL,
        '{"source":"192.0.2.9:7004","listen":"192.0.2.1:5004","calls":["fire"],"reason":"wrong_address","packets":500}'),
    (117880384389120006, 'removed', 'call:fire', 'fire', NULL, NULL, '{"origin":"api"}'),
    (117880388321280007, 'created', 'call:fire', 'fire', NULL, NULL, '{"origin":"api"}');
