//! Makes sure that the log is the one that this host has been following.
//!
//! A ZooKeeper that is restored from a backup has lost its last entries, and others may have taken their
//! places since. Each entry names the checksum of the one before it, so such a log does not continue what a
//! host has that was ahead. That host then stops for good, and keeps what it has for `--refound`.

use std::path::Path;
use std::time::Instant;

use super::Cluster;
use super::log::{HEAD, checksum_of, node_at, number_in, unseal};
use crate::error::{Error, Result};
use crate::index::{Counter, Index, IndexWriter};

/// Where an entry is in the log.
#[derive(Clone)]
pub(super) struct Position {
    pub number: u64,
    /// That of its node.
    pub checksum: u64,
    /// The host that has appended it. Format 1 does not say.
    pub author: Option<u64>,
    /// Where the entry is kept, if that is not its node.
    pub object: Option<String>,
}

impl Position {
    /// Is part of the write that applies the entry.
    pub fn save(&self, index: &IndexWriter) -> Result<()> {
        index.set_counter(Counter::Position, Some(self.number))?;
        index.set_counter(Counter::Chain, Some(self.checksum))?;
        self.author.map_or(Ok(()), |host| index.set_last_entry_of(host, self.number))
    }
}

#[derive(Default)]
pub(super) struct History {
    /// That of the last entry that the index has, unless format 1 or a founding has left none.
    pub checksum: Option<u64>,
    /// The connection over which the log was last found to have that entry.
    compared_over: Option<u64>,
    /// How it has been found not to.
    difference: Option<String>,
}

impl Cluster {
    /// Takes over where an index is in the log, when it is opened or has loaded a checkpoint.
    pub(super) fn resume_at(&self, index: &Index) -> Result<()> {
        let checksum = index.counter(Counter::Chain)?;
        self.advance_to(index.counter(Counter::Position)?.unwrap_or(0), checksum);
        Ok(())
    }

    pub(super) fn require_same_history(&self) -> Result<()> {
        let Some(how) = self.history.lock().difference.clone() else { return Ok(()) };
        Err(Error::Cluster(format!(
            "the log at {} {how}, as it does when ZooKeeper is restored from a backup; this host has \
             commits that the log has lost, and has stopped; to keep them, unmount it and use \
             --refound with a new path, or else join with a new data directory",
            self.options.zookeeper
        )))
    }

    pub(super) fn note_other_history(&self, how: &str) -> Result<()> {
        let is_new = self.history.lock().difference.replace(how.to_owned()).is_none();
        self.require_same_history().inspect_err(|error| {
            if is_new {
                tracing::error!(%error, "this host no longer follows the log");
            }
        })
    }

    pub(super) fn has_compared_history(&self) -> bool {
        let connection = self.connection.number();
        self.history.lock().compared_over == Some(connection)
    }

    /// Finds out whether the log still has this host's last entry, unless the same connection has shown that.
    pub(super) fn compare_history(&self, deadline: Instant) -> Result<()> {
        self.require_same_history()?;
        if self.has_compared_history() {
            return Ok(());
        }
        self.connection.membership(deadline)?;
        let connection = self.connection.number();
        let history = self.history.lock();
        let (position, checksum) = (self.position(), history.checksum);
        drop(history);
        let (head, node) = self.connection.ask(deadline, |session| {
            Ok((number_in(session.get(HEAD)?)?.0, session.get(&node_at(position))?))
        })?;
        let node = node.filter(|(bytes, _)| unseal(position, bytes).is_some());
        if head < position {
            return self.note_other_history("ends before what this host has followed");
        } else if node.zip(checksum).is_some_and(|((bytes, _), own)| checksum_of(&bytes) != own) {
            return self.note_other_history(DIFFERS);
        }
        self.history.lock().compared_over = Some(connection);
        Ok(())
    }

    /// For the next entry, which names this checksum as that of the one before it.
    pub(super) fn require_chain(&self, number: u64, after: u64) -> Result<()> {
        let history = self.history.lock();
        let own = history.checksum.filter(|_| self.position() + 1 == number);
        drop(history);
        if after != 0 && own.is_some_and(|own| own != after) {
            return self.note_other_history(DIFFERS);
        }
        Ok(())
    }

    /// For a checkpoint that is about to be loaded. A host that has appended an entry can never join a log
    /// that lacks it. So a checkpoint has this host's last entry if it has that or a later one of the same author.
    pub(super) fn require_ancestry(&self, index: &Index, checkpoint: &Path) -> Result<()> {
        let position = self.position();
        let Some(author) = index.author_of_last_entry(position)? else { return Ok(()) };
        if IndexWriter::open_scratch(checkpoint)?.last_entry_of(author)? < Some(position) {
            return self.note_other_history(DIFFERS);
        }
        Ok(())
    }
}

const DIFFERS: &str = "has other entries than this host has followed";
