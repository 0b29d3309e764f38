-- Version 1 of the history's schema. docs/history.md describes the columns.
--
-- A record's id is its time in milliseconds since 1970, times 65536, plus a number that makes it
-- unique, so both tables are in the order of time. Each index starts with the minute. New entries
-- then go into a few pages at its end, and old entries leave from a few pages at its start.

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

-- One row, with the time before which records were not made or have been deleted.
CREATE TABLE coverage (start_ms INTEGER NOT NULL);
