-- `src/index/counters.rs` says what each counter is.
CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL) WITHOUT ROWID;

-- A commit can be viewed for as long as its row is here. `until` is the time of the next
-- commit, and is filled in when that one's row goes.
CREATE TABLE commits (
    ts INTEGER PRIMARY KEY,
    time INTEGER NOT NULL,
    until INTEGER,
    change_set BLOB NOT NULL
);

CREATE TABLE pins (
    name BLOB PRIMARY KEY,
    ts INTEGER NOT NULL,
    time INTEGER NOT NULL,
    uid INTEGER NOT NULL,
    expires INTEGER
) WITHOUT ROWID;
CREATE INDEX pins_by_ts ON pins (ts);

-- Live rows are kept apart from past ones, so that history does not slow the live tree.
CREATE TABLE entries (
    parent INTEGER NOT NULL,
    name BLOB NOT NULL,
    created INTEGER NOT NULL,
    child INTEGER NOT NULL,
    PRIMARY KEY (parent, name)
) WITHOUT ROWID;
CREATE INDEX entries_by_child ON entries (child);

CREATE TABLE past_entries (
    parent INTEGER NOT NULL,
    name BLOB NOT NULL,
    created INTEGER NOT NULL,
    deleted INTEGER NOT NULL,
    child INTEGER NOT NULL,
    PRIMARY KEY (parent, name, created)
) WITHOUT ROWID;
CREATE INDEX past_entries_by_child ON past_entries (child, deleted);
CREATE INDEX past_entries_by_end ON past_entries (deleted);

-- `key` is twice a file's id for its record, and one more for its extended attributes.
CREATE TABLE records (key INTEGER PRIMARY KEY, created INTEGER NOT NULL, body BLOB NOT NULL);
CREATE INDEX records_by_start ON records (created);

CREATE TABLE past_records (
    key INTEGER NOT NULL,
    created INTEGER NOT NULL,
    deleted INTEGER NOT NULL,
    body BLOB NOT NULL,
    PRIMARY KEY (key, created)
) WITHOUT ROWID;
CREATE INDEX past_records_by_start ON past_records (created);
CREATE INDEX past_records_by_end ON past_records (deleted);

-- A blob has a row from before its file is made until after it is deleted. `refs` counts the
-- records and unfinished files that use it, and `user` is the file that last began to. `len` is
-- the most of it that any has used, and `checksum` is that of its first `summed` bytes.
-- In a cluster, `object` is its key in the object store, or empty if that has been deleted.
CREATE TABLE blobs (
    id INTEGER PRIMARY KEY,
    home BLOB NOT NULL,
    refs INTEGER NOT NULL DEFAULT 0,
    user INTEGER NOT NULL DEFAULT 0,
    failures INTEGER NOT NULL DEFAULT 0,
    len INTEGER NOT NULL DEFAULT 0,
    blocks INTEGER NOT NULL DEFAULT 0,
    summed INTEGER NOT NULL DEFAULT 0,
    checksum INTEGER NOT NULL DEFAULT 0,
    object TEXT
);
CREATE INDEX blobs_by_object ON blobs (object) WHERE object IS NOT NULL;
CREATE INDEX unsummed_blobs ON blobs (id) WHERE summed < len;
CREATE INDEX unused_blobs ON blobs (failures) WHERE refs = 0;

-- Ranges of blobs that may not be on disk yet. No commit before `ts` uses the range, so the first
-- row is the durable mark. `before` and `after` are the blob's checksums at its ends, if known.
CREATE TABLE unsynced (
    seq INTEGER PRIMARY KEY,
    ts INTEGER NOT NULL,
    blob INTEGER NOT NULL,
    start INTEGER NOT NULL,
    end INTEGER NOT NULL,
    before INTEGER,
    after INTEGER
);

-- Every database and table that still has a store directory. `staged_by` is set for one that
-- only a transaction has so far.
CREATE TABLE objects (
    id INTEGER PRIMARY KEY,
    uuid BLOB NOT NULL UNIQUE,
    created INTEGER NOT NULL,
    staged_by INTEGER
);
CREATE INDEX objects_by_stager ON objects (staged_by) WHERE staged_by IS NOT NULL;

-- `purged` is 1 after a purge, and 2 after one that also expires the history that shows the table.
CREATE TABLE dropped (
    id INTEGER PRIMARY KEY,
    ts INTEGER NOT NULL,
    time INTEGER NOT NULL,
    held INTEGER NOT NULL,
    before_removal INTEGER,
    purged INTEGER NOT NULL DEFAULT 0,
    reclaiming INTEGER NOT NULL DEFAULT 0,
    body BLOB NOT NULL
);
CREATE INDEX dropped_by_undo ON dropped (before_removal) WHERE before_removal IS NOT NULL;
CREATE INDEX dropped_purged ON dropped (ts) WHERE purged;

CREATE TABLE drafts (id INTEGER PRIMARY KEY, body BLOB NOT NULL);


-- What `dropped` and `drafts` held until commit `ended`, kept while that could be rolled back.
CREATE TABLE past_dropped (
    ended INTEGER NOT NULL,
    id INTEGER NOT NULL,
    ts INTEGER NOT NULL,
    time INTEGER NOT NULL,
    held INTEGER NOT NULL,
    before_removal INTEGER,
    body BLOB NOT NULL
);
CREATE TABLE past_drafts (
    seq INTEGER PRIMARY KEY,
    ended INTEGER NOT NULL,
    id INTEGER NOT NULL,
    body BLOB NOT NULL
);

CREATE TABLE unfinished (id INTEGER PRIMARY KEY, time INTEGER NOT NULL, body BLOB NOT NULL);

-- A staged set lies over a view, and overrides its rows. NULL stands for "none". A set belongs to
-- an open transaction, or is the rebased form of a large one.
CREATE TABLE staged_entries (
    staged_set INTEGER NOT NULL,
    parent INTEGER NOT NULL,
    name BLOB NOT NULL,
    child INTEGER,
    PRIMARY KEY (staged_set, parent, name)
) WITHOUT ROWID;
CREATE INDEX staged_entries_by_child ON staged_entries (staged_set, child);

CREATE TABLE staged_records (
    staged_set INTEGER NOT NULL,
    key INTEGER NOT NULL,
    body BLOB,
    PRIMARY KEY (staged_set, key)
) WITHOUT ROWID;

-- The staged set, if any, that is committed as `ts` and has not all been folded in yet.
CREATE TABLE unfolded (staged_set INTEGER PRIMARY KEY, ts INTEGER NOT NULL);

-- Files outside the data directory that a transaction has taken by a hard link. Their old names
-- are removed once the transaction is in `committed_sets`.
CREATE TABLE adopted (staged_set INTEGER NOT NULL, blob INTEGER NOT NULL, path BLOB NOT NULL,
    PRIMARY KEY (staged_set, blob)) WITHOUT ROWID;
CREATE TABLE committed_sets (staged_set INTEGER PRIMARY KEY, ts INTEGER NOT NULL);

-- In a cluster: every host's drafts as of their last `fsync`, by version.
CREATE TABLE standing (id INTEGER PRIMARY KEY, body BLOB NOT NULL);

-- In a cluster: names that are claimed by the draft `id`, on `host`.
CREATE TABLE claims (parent INTEGER NOT NULL, name BLOB NOT NULL, id INTEGER NOT NULL,
    host INTEGER NOT NULL, PRIMARY KEY (parent, name)) WITHOUT ROWID;
CREATE INDEX claims_by_draft ON claims (id);

-- In a cluster: the objects that the log's entry at `position` names, until that is trimmed.
CREATE TABLE log_objects (object TEXT PRIMARY KEY, position INTEGER NOT NULL) WITHOUT ROWID;
