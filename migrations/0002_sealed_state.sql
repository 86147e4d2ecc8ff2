-- The history is untouched. Working state gets seals, so that an edit of it can be noticed and cannot silence an event:
-- a row whose seal is wrong is treated as if it knew nothing. The program sets them in this same transaction.

-- JSON: the credential that read it, the rest of a feed's backlog, and what still has to be told of it.
ALTER TABLE listings ADD COLUMN memo TEXT NOT NULL DEFAULT '{}';
ALTER TABLE listings ADD COLUMN seal INTEGER NOT NULL DEFAULT 0;
ALTER TABLE listings DROP COLUMN sign_ins;

-- Never read: a digest of 0 marked a listing of a new project, whose members are all gains.
UPDATE listings SET memo = iif(digest = 0, '{"debt":"gains"}', '{"debt":{"baseline":{"was_blind":true,"members":[]}}}')
WHERE org_id <> '' AND first_ms IS NULL AND failures > 0;
-- Service accounts are now asked for with those that Atlas manages.
UPDATE listings SET memo = '{"debt":"widened"}' WHERE kind LIKE '%service_accounts' AND first_ms IS NOT NULL;
-- Feeds are now asked for more types of entry, which count from here on.
UPDATE listings SET first_ms = read_ms WHERE kind LIKE '%activity';
-- Entries have more fields, so each listing is compared in full once. Whether one was ever read is now taken from
-- `coverage`, and no longer from this column.
UPDATE listings SET digest = NULL;

-- Small facts by key. One with an empty value is a mark: something that may be said only once has been.
CREATE TABLE notes (
    key   TEXT PRIMARY KEY,
    value TEXT NOT NULL,
    seal  INTEGER NOT NULL DEFAULT 0
) STRICT, WITHOUT ROWID;
INSERT INTO notes (key, value) SELECT key, '' FROM marks WHERE key NOT LIKE 'baseline:%';
INSERT INTO notes (key, value)
SELECT 'discovery:' || org_id, json_object('at', read_ms, 'seen', json('[]'), 'selection', (
    SELECT coalesce(group_concat(selection, char(10) ORDER BY credential), '') FROM selections
    WHERE credential IN (SELECT credential FROM listings WHERE org_id = own.org_id)))
FROM listings own WHERE kind = 'organization' AND read_ms IS NOT NULL;
-- The number of the last commit, so that cutting the history short takes more than deleting rows.
INSERT INTO notes (key, value) SELECT 'head', coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'commits';
DROP TABLE marks;
DROP TABLE selections;

-- A condition is open if its latest event started it. That is history, so no table has to agree with it.
DROP TABLE conditions;
CREATE INDEX events_by_condition ON events (body ->> '$.data.condition') WHERE body ->> '$.data.condition' IS NOT NULL;

-- The outbox as before, with one more state. Only delivered and discarded rows are ever pruned.
ALTER TABLE deliveries RENAME TO old_deliveries;
CREATE TABLE deliveries (
    seq             INTEGER PRIMARY KEY AUTOINCREMENT,
    webhook         TEXT NOT NULL,
    event_seq       INTEGER NOT NULL,
    state           TEXT NOT NULL DEFAULT 'pending' CHECK (state IN ('pending', 'delivered', 'set_aside', 'discarded')),
    queued_ms       INTEGER NOT NULL,
    attempts        INTEGER NOT NULL DEFAULT 0,
    refusals        INTEGER NOT NULL DEFAULT 0, -- attempts at which the receiver rejected this alert itself
    last_attempt_ms INTEGER,
    last_error      TEXT,
    UNIQUE (event_seq, webhook)
) STRICT;
INSERT INTO deliveries SELECT * FROM old_deliveries;
DROP TABLE old_deliveries;
CREATE INDEX deliveries_undelivered ON deliveries (webhook, state, event_seq) WHERE state <> 'delivered';
