//! Open drafts, kept for recovery, and the unfinished files that dead writers left.

use super::value::params;
use super::{Index, IndexWriter, decoded};
use crate::error::Result;
use crate::format::{SavedDraft, Time, Ts, Unfinished, encode};
use crate::ids::{FileId, VersionId};

fn unfinished(row: &rusqlite::Row) -> Result<Unfinished> {
    Unfinished::decode(row.get_ref(0)?.as_blob().unwrap_or_default())
}

impl Index {
    pub fn has_draft(&self, version: VersionId) -> Result<bool> {
        self.value("SELECT EXISTS (SELECT 1 FROM drafts WHERE id = ?1)", [version])
    }

    pub fn saved_drafts(&self) -> Result<Vec<SavedDraft>> {
        self.all("SELECT body FROM drafts ORDER BY id", [], |row| decoded(row, 0))
    }

    pub fn unfinished(&self, id: FileId) -> Result<Option<Unfinished>> {
        self.first("SELECT body FROM unfinished WHERE id = ?1", [id], unfinished)
    }

    pub fn all_unfinished(&self) -> Result<Vec<Unfinished>> {
        self.unfinished_until(Time(i128::MAX))
    }

    pub fn unfinished_until(&self, time: Time) -> Result<Vec<Unfinished>> {
        let sql = "SELECT body FROM unfinished WHERE time <= ?1 ORDER BY id";
        self.all(sql, [time], unfinished)
    }

    pub fn oldest_unfinished(&self) -> Result<Option<Time>> {
        self.value("SELECT min(time) FROM unfinished", [])
    }

    pub fn unfinished_count(&self) -> Result<u64> {
        self.count("SELECT count(*) FROM unfinished")
    }
}

impl IndexWriter {
    /// `head` is the newest commit, which the draft's names may depend on.
    pub fn save_draft(&self, draft: &SavedDraft, head: Ts) -> Result<()> {
        if draft.synced {
            self.keep_draft(draft.version, head)?;
        }
        let values = params![draft.version, encode(draft)?];
        self.run("INSERT OR REPLACE INTO drafts VALUES (?1, ?2)", values).map(drop)
    }

    /// Keeps a draft's row as it is now, to come back if commit `ts` is rolled back. Otherwise an
    /// earlier commit that a power cut has torn would take a synced draft with it.
    pub fn keep_draft(&self, version: VersionId, ts: Ts) -> Result<()> {
        let sql = "INSERT INTO past_drafts SELECT NULL, ?2, id, body FROM drafts WHERE id = ?1";
        self.run(sql, params![version, ts]).map(drop)
    }

    pub fn forget_draft(&self, version: VersionId) -> Result<()> {
        self.run("DELETE FROM drafts WHERE id = ?1", [version]).map(drop)
    }

    pub fn add_unfinished(&self, file: &Unfinished) -> Result<()> {
        let values = params![file.id, file.time, file.encode()?];
        self.run("INSERT INTO unfinished VALUES (?1, ?2, ?3)", values)?;
        self.use_blobs(file.record.extents(), file.id)
    }

    pub fn remove_unfinished(&self, file: &Unfinished) -> Result<()> {
        if self.run("DELETE FROM unfinished WHERE id = ?1", [file.id])? == 0 {
            return Ok(());
        }
        self.release_blobs(file.record.extents())
    }
}
