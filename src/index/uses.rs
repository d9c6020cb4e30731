//! Every row that uses a blob. No index leads from a blob to them, so this is a scan.

use super::value::Key;
use super::{Index, decoded};
use crate::error::Result;
use crate::format::{Record, Ts, Unfinished};
use crate::ids::{FileId, TxnId};

/// The kind of row that holds a record.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum User {
    /// In the live tree since that commit, or in a dropped table.
    Live(Ts),
    /// Seen by the commits from the first to just before the second.
    Past(Ts, Ts),
    Staged(TxnId),
    Unfinished,
}

pub(crate) struct Use {
    pub user: User,
    pub file: FileId,
    pub record: Record,
}

impl Index {
    /// Visits every record that is not live.
    pub fn each_other_use(&self, visit: &mut dyn FnMut(Use) -> Result<()>) -> Result<()> {
        let sql = "SELECT key, body, created, deleted FROM past_records";
        self.each_in(sql, |row| Ok(User::Past(row.get(2)?, row.get(3)?)), visit)?;
        let sql = "SELECT key, body, staged_set FROM staged_records
             WHERE body IS NOT NULL AND staged_set NOT IN (SELECT staged_set FROM unfolded)";
        self.each_in(sql, |row| Ok(User::Staged(row.get(2)?)), visit)?;
        self.each("SELECT body FROM unfinished", [], |row| {
            let Unfinished { id, record, .. } = decoded(row, 0)?;
            visit(Use { user: User::Unfinished, file: id, record })
        })
    }

    pub fn each_use(&self, visit: &mut dyn FnMut(Use) -> Result<()>) -> Result<()> {
        // A row that a commit still being folded has replaced is in the past already.
        let sql = "SELECT key, body, created,
                 (SELECT ts FROM unfolded JOIN staged_records AS s USING (staged_set) WHERE s.key = records.key)
             FROM records
             UNION ALL
             SELECT key, body, ts, NULL FROM unfolded JOIN staged_records USING (staged_set) WHERE body IS NOT NULL";
        let user = |row: &rusqlite::Row| {
            let (created, deleted): (Ts, Option<Ts>) = (row.get(2)?, row.get(3)?);
            Ok(deleted.map_or(User::Live(created), |deleted| User::Past(created, deleted)))
        };
        self.each_in(sql, user, visit)?;
        self.each_other_use(visit)
    }

    fn each_in(
        &self,
        sql: &str,
        user: impl Fn(&rusqlite::Row) -> Result<User>,
        visit: &mut dyn FnMut(Use) -> Result<()>,
    ) -> Result<()> {
        self.each(sql, [], |row| match row.get(0)? {
            Key::Record(file) => visit(Use { user: user(row)?, file, record: decoded(row, 1)? }),
            Key::Xattrs(_) => Ok(()),
        })
    }
}
