-- Times are Unix milliseconds. Order always comes from sequence numbers, because clocks jump.

--------------------------------------------------------------------------------------------------------------------
-- History: kept for ever and covered by the hash chain. Rows are only added, and an interval is closed once.
--------------------------------------------------------------------------------------------------------------------

-- One row for each transaction that adds to the history. The last commit of a full poll is also its record, and is
-- all that an unchanged poll adds.
CREATE TABLE commits (
    seq             INTEGER PRIMARY KEY AUTOINCREMENT,
    at_ms           INTEGER NOT NULL,
    -- The poll columns are set together, on the commit that ends a full poll.
    poll_started_ms INTEGER,
    poll_read       INTEGER,
    poll_failed     INTEGER,
    poll_fresh_ms   INTEGER, -- until when it counts as fresh, by the schedule of its day
    -- SHA-256 over the previous hash, this row, and the history rows that the commit added or closed.
    hash            BLOB NOT NULL,
    CHECK ((poll_started_ms IS NULL) + (poll_read IS NULL) + (poll_failed IS NULL) + (poll_fresh_ms IS NULL) IN (0, 4))
) STRICT;
CREATE INDEX commits_by_time ON commits (at_ms);

-- A listing is one source read for one scope. Its identity is part of the hash of every row that points to it.
CREATE TABLE listings (
    id         INTEGER PRIMARY KEY,
    org_id     TEXT NOT NULL,
    scope_id   TEXT NOT NULL,
    kind       TEXT NOT NULL,
    -- The rest is working state, outside the chain.
    credential TEXT NOT NULL,              -- the [organizations.NAME] table that reads it
    digest     INTEGER,                    -- of the current entries, so that an unchanged read loads nothing;
                                           -- NULL until the first read, which raises no events
    sign_ins   INTEGER,                    -- digest of the lastAuth values, likewise
    first_ms   INTEGER,                    -- the first complete read
    read_ms    INTEGER,                    -- the start of the latest complete read; a feed's cursor
    asked_ms   INTEGER,                    -- the latest attempt, which paces the retrying of gaps
    failures   INTEGER NOT NULL DEFAULT 0, -- full polls in a row that failed to read it
    alarm      TEXT,                       -- the cause under which audit.failing reported it
    UNIQUE (org_id, scope_id, kind)
) STRICT;

-- What Atlas listed, as intervals: a row holds for commits from_commit <= c < until_commit. A copy for each poll
-- would grow with time; this grows with change.
CREATE TABLE entries (
    seq          INTEGER PRIMARY KEY,
    listing_id   INTEGER NOT NULL,
    entry_id     TEXT NOT NULL,
    name         TEXT NOT NULL, -- in lower case, for look-ups
    body         TEXT NOT NULL, -- JSON: id, name, status, roles, teams, invitation
    from_commit  INTEGER NOT NULL,
    until_commit INTEGER CHECK (until_commit > from_commit),
    -- The first 8 bytes of the row's hash. The chain proves that a commit was altered; this says which row.
    seal         INTEGER NOT NULL,
    -- The interval lasted less than 8^span_class commits. Rows of one class that hold at a commit all began within
    -- that distance of it, so a past moment is found without scanning the history before it.
    span_class   INTEGER GENERATED ALWAYS AS (length(printf('%o', until_commit - from_commit))) VIRTUAL
) STRICT;
CREATE INDEX entries_open ON entries (listing_id, name, entry_id, from_commit) WHERE until_commit IS NULL;
CREATE INDEX entries_past ON entries (listing_id, span_class, from_commit, until_commit) WHERE until_commit IS NOT NULL;
CREATE INDEX entries_by_end ON entries (until_commit) WHERE until_commit IS NOT NULL;

-- Whether each listing could be read, in the same form as entries. Blind spots and gaps are history too.
CREATE TABLE coverage (
    seq          INTEGER PRIMARY KEY,
    listing_id   INTEGER NOT NULL,
    body         TEXT NOT NULL, -- JSON: state (read, failed, gap, unwatched), cause, reason
    from_commit  INTEGER NOT NULL,
    until_commit INTEGER CHECK (until_commit > from_commit),
    seal         INTEGER NOT NULL
) STRICT;
CREATE INDEX coverage_by_listing ON coverage (listing_id, from_commit);

-- The change log. The filter columns are generated from the body, so they can't be edited apart from it.
CREATE TABLE events (
    seq        INTEGER PRIMARY KEY,
    commit_seq INTEGER NOT NULL,
    body       TEXT NOT NULL, -- the public JSON payload, less chain_head
    seal       INTEGER NOT NULL,
    type       TEXT GENERATED ALWAYS AS (body ->> '$.type') STORED,
    severity   TEXT GENERATED ALWAYS AS (body ->> '$.severity') STORED,
    project_id TEXT GENERATED ALWAYS AS (body ->> '$.data.project.id') STORED,
    principal  TEXT COLLATE NOCASE GENERATED ALWAYS AS (body ->> '$.data.principal.name') STORED
) STRICT;
CREATE INDEX events_by_commit ON events (commit_seq);
CREATE INDEX events_by_principal ON events (principal) WHERE principal IS NOT NULL;
CREATE INDEX events_renames ON events (type) WHERE type = 'member.renamed';

--------------------------------------------------------------------------------------------------------------------
-- Working state, outside the chain.
--------------------------------------------------------------------------------------------------------------------

-- The outbox: one row for each event and webhook, written in the event's own transaction. It names the webhook and
-- never holds its URL. Only delivered rows are ever pruned.
CREATE TABLE deliveries (
    seq             INTEGER PRIMARY KEY AUTOINCREMENT,
    webhook         TEXT NOT NULL,
    event_seq       INTEGER NOT NULL,
    state           TEXT NOT NULL DEFAULT 'pending' CHECK (state IN ('pending', 'delivered', 'set_aside')),
    queued_ms       INTEGER NOT NULL,
    attempts        INTEGER NOT NULL DEFAULT 0,
    refusals        INTEGER NOT NULL DEFAULT 0, -- attempts at which the receiver rejected this alert itself
    last_attempt_ms INTEGER,
    last_error      TEXT,
    UNIQUE (webhook, event_seq)
) STRICT;
CREATE INDEX deliveries_undelivered ON deliveries (webhook, state, event_seq) WHERE state <> 'delivered';

-- Conditions that are open now (a violation, a failing audit or webhook), with the event that opened each.
CREATE TABLE conditions (
    key       TEXT PRIMARY KEY,
    event_seq INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- Things that may be said only once: a warning window, a baseline, a feed entry that explained a change.
CREATE TABLE marks (
    key TEXT PRIMARY KEY
) STRICT, WITHOUT ROWID;

-- Each credential's `projects` and `exclude_projects` at its last discovery. It tells a project that is new in
-- Atlas from one that is new in the config.
CREATE TABLE selections (
    credential TEXT PRIMARY KEY,
    selection  TEXT NOT NULL
) STRICT, WITHOUT ROWID;

-- The latest lastAuth of each user. Keeping its history would make every sign-in a change.
CREATE TABLE sign_ins (
    user_id TEXT PRIMARY KEY,
    last_ms INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
