//! Where in a replica each blob's bytes are. It is a database of its own, beside the index, and only repeats
//! what the replica's log says.

use std::path::Path;

use rusqlite::{Connection, Params, params};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{decoded, unsigned};
use crate::error::Result;
use crate::format::{Pack, Piece, Sum, encode};
use crate::ids::BlobId;

pub(crate) struct Pieces(Connection);

impl Pieces {
    pub fn open(path: &Path) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA temp_store = MEMORY;
            CREATE TABLE IF NOT EXISTS notes (id INTEGER PRIMARY KEY, body BLOB NOT NULL);
            CREATE TABLE IF NOT EXISTS pieces (
                blob INTEGER, start INTEGER, end INTEGER, entry INTEGER, name INTEGER, body BLOB NOT NULL,
                PRIMARY KEY (blob, start)
            ) WITHOUT ROWID;
            CREATE INDEX IF NOT EXISTS pieces_by_pack ON pieces (entry, name);
            CREATE TABLE IF NOT EXISTS packs (
                entry INTEGER, name INTEGER, bytes INTEGER, PRIMARY KEY (entry, name)
            ) WITHOUT ROWID;",
        )?;
        Ok(Self(connection))
    }

    /// Keeps all of `work`'s writes or none.
    pub fn write<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.0.execute_batch("BEGIN IMMEDIATE")?;
        let result = work().and_then(|it| Ok(self.0.execute_batch("COMMIT").map(|()| it)?));
        result.inspect_err(|_| drop(self.0.execute_batch("ROLLBACK")))
    }

    fn run(&self, sql: &str, params: impl Params) -> Result<()> {
        Ok(self.0.prepare_cached(sql)?.execute(params).map(drop)?)
    }

    fn all<T: DeserializeOwned>(&self, sql: &str, params: impl Params) -> Result<Vec<T>> {
        self.0.prepare_cached(sql)?.query_and_then(params, |row| decoded(row, 0))?.collect()
    }

    /// What its owner keeps beside the pieces.
    pub fn notes<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        Ok(self.all("SELECT body FROM notes", [])?.pop())
    }

    pub fn set_notes(&self, notes: &impl Serialize) -> Result<()> {
        self.run("INSERT OR REPLACE INTO notes VALUES (0, ?1)", [encode(notes)?])
    }

    pub fn set_notes_durably(&self, notes: &impl Serialize) -> Result<()> {
        self.0.execute_batch("PRAGMA synchronous = FULL")?;
        let result = self.set_notes(notes);
        self.0.execute_batch("PRAGMA synchronous = NORMAL")?;
        result
    }

    pub fn clear(&self) -> Result<()> {
        Ok(self.0.execute_batch("DELETE FROM pieces; DELETE FROM packs; DELETE FROM notes")?)
    }

    pub fn add(&self, piece: &Piece) -> Result<()> {
        let [blob, start, end] =
            [piece.blob.0, piece.before.len, piece.after.len].map(u64::cast_signed);
        if !piece.is_moved {
            self.run("DELETE FROM pieces WHERE blob = ?1 AND start >= ?2", [blob, start])?;
        }
        let (entry, name) = piece.place.map(|(it, _)| (it.entry.cast_signed(), it.name)).unzip();
        let body = encode(&Piece { is_moved: false, ..*piece })?;
        self.run(
            "INSERT OR REPLACE INTO pieces VALUES (?1, ?2, ?3, ?4, ?5, ?6)",
            params![blob, start, end, entry, name, body],
        )?;
        self.add_pack_of(piece)
    }

    /// Notes that a pack is there, so that it is freed once no blob uses it.
    pub fn add_pack_of(&self, piece: &Piece) -> Result<()> {
        let Some((pack, offset)) = piece.place else { return Ok(()) };
        self.run(
            "INSERT INTO packs VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET bytes = max(bytes, ?3)",
            params![pack.entry.cast_signed(), pack.name, (offset + piece.len()).cast_signed()],
        )
    }

    /// In order.
    pub fn of(&self, blob: BlobId) -> Result<Vec<Piece>> {
        self.all("SELECT body FROM pieces WHERE blob = ?1 ORDER BY start", [blob.0.cast_signed()])
    }

    /// Up to `limit` pieces of a blob, from the one that has this offset on.
    pub fn at_and_after(&self, blob: BlobId, offset: u64, limit: u32) -> Result<Vec<Piece>> {
        let sql = "SELECT body FROM pieces WHERE blob = ?1 AND end > ?2
            AND start >= (SELECT max(start) FROM pieces WHERE blob = ?1 AND start <= ?2) ORDER BY start LIMIT ?3";
        self.all(sql, params![blob.0.cast_signed(), offset.cast_signed(), limit])
    }

    pub fn last_of(&self, blob: BlobId) -> Result<Option<Piece>> {
        let sql = "SELECT body FROM pieces WHERE blob = ?1 ORDER BY start DESC LIMIT 1";
        Ok(self.all(sql, [blob.0.cast_signed()])?.pop())
    }

    /// The sum of as much of a blob as the replica has.
    pub fn sum_of(&self, blob: BlobId) -> Result<Sum> {
        Ok(self.last_of(blob)?.map(|it| it.after).unwrap_or_default())
    }

    pub fn last_blob(&self) -> Result<BlobId> {
        Ok(self.0.query_row("SELECT coalesce(max(blob), 0) FROM pieces", [], |row| row.get(0))?)
    }

    pub fn each(&self, mut visit: impl FnMut(Piece) -> Result<()>) -> Result<()> {
        let mut statement = self.0.prepare("SELECT body FROM pieces ORDER BY blob, start")?;
        statement.query_and_then([], |row| decoded(row, 0))?.try_for_each(|piece| visit(piece?))
    }

    pub fn in_pack(&self, pack: Pack) -> Result<Vec<Piece>> {
        self.all(
            "SELECT body FROM pieces WHERE entry = ?1 AND name = ?2",
            params![pack.entry.cast_signed(), pack.name],
        )
    }

    /// In order, each with about as many bytes as it holds.
    pub fn packs_with_bytes(&self) -> Result<Vec<(Pack, u64)>> {
        let pack = |row: &rusqlite::Row| {
            Ok((Pack { entry: unsigned(row, 0)?, name: row.get(1)? }, unsigned(row, 2)?))
        };
        self.0
            .prepare("SELECT entry, name, bytes FROM packs ORDER BY entry, name")?
            .query_and_then([], pack)?
            .collect()
    }

    pub fn forget_blob(&self, blob: BlobId) -> Result<()> {
        self.run("DELETE FROM pieces WHERE blob = ?1", [blob.0.cast_signed()])
    }

    pub fn forget_pack(&self, pack: Pack) -> Result<()> {
        let values = params![pack.entry.cast_signed(), pack.name];
        self.run("DELETE FROM pieces WHERE entry = ?1 AND name = ?2", values)?;
        self.run("DELETE FROM packs WHERE entry = ?1 AND name = ?2", values)
    }
}
