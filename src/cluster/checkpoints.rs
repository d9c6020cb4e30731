//! Checkpoints: the index as of one position, without what is one host's own. They let the log be
//! trimmed, and a host that the log no longer reaches back to begin again.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::apply::end_holds;
use super::cache::INCOMING;
use super::footprint::Footprint;
use super::keeper::{Answer, Failure, Op, Session};
use super::log::{FIRST, number_in};
use super::objects::{Series, new_key};
use super::{Cluster, Member, log};
use crate::error::{AtPath, Error, Result};
use crate::format::{Checkpoint, Event, Object, to_json};
use crate::index::{Counter, IndexWriter};
use crate::namespace::Namespace;
use crate::store::PendingObject;

pub(super) const CHECKPOINT: &str = "checkpoint";

/// With the node's version.
pub(super) fn newest_checkpoint(session: &dyn Session) -> Answer<(Checkpoint, i32)> {
    let node = session.get(CHECKPOINT)?;
    node.and_then(|(data, version)| Some((serde_json::from_slice(&data).ok()?, version)))
        .ok_or_else(Failure::catalog_is_gone)
}

/// A file in `incoming/`, which goes with this.
pub(super) struct Scratch(pub PathBuf);

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

impl Member<'_> {
    pub(super) fn scratch(&self) -> Scratch {
        Scratch(self.env().store.root().join(INCOMING).join(new_key("scratch")))
    }

    /// Uploads a checkpoint. `founding` is its position if it is a log's first, which no entry names.
    pub(super) fn upload_checkpoint(
        &self,
        founding: Option<u64>,
    ) -> Result<(u64, Object, Arc<PendingObject>)> {
        let (objects, about) = (&self.cluster.objects, founding.unwrap_or(self.cluster.position()));
        let pending = Arc::new(objects.begin_series(&format!("checkpoints/{about:012}")));
        let Scratch(path) = &self.scratch();
        self.lock().flush()?;
        let source = self.connect()?;
        let copied = source.transaction(|| {
            source.newest_commit()?;
            source.copy_to(path, || !self.cluster.steward.is_stopped())
        })?;
        if !copied {
            return Err(Error::CutOff("it is unmounting".to_owned()));
        }
        let copy = IndexWriter::open_scratch(path)?;
        let position = founding.or(copy.counter(Counter::Position)?).unwrap_or(0);
        copy.check_pages(false)?;
        copy.make_checkpoint(founding.map(|position| (pending.key(), position + 1)))?;
        drop(copy);
        let file = File::open(path).at(path)?;
        let object =
            Series::new(Arc::clone(&pending)).finish(objects, &file, file.metadata()?.len())?;
        Ok((position, object, pending))
    }

    pub(super) fn checkpoint_if_due(&self) -> Result<()> {
        let (connection, every) = (&self.cluster.connection, self.cluster.options.checkpoint_every);
        let position = self.cluster.position();
        if position < self.cluster.counts.checkpoint().saturating_add(every) {
            return Ok(());
        }
        let (mut newest, version) = connection.ask(connection.deadline(), newest_checkpoint)?;
        if position >= newest.position.saturating_add(every) {
            let (position, object, pending) = self.upload_checkpoint(None)?;
            self.change(|_| {
                pending.holds().then_some(()).ok_or(Error::Stale)?;
                Ok(self.append(Event::Checkpoint(object.key.clone())))
            })?;
            pending.mark_named();
            let next = to_json(&Checkpoint { position, object, previous: newest.position });
            newest = connection.ask(connection.deadline(), |session| {
                let _ = session
                    .write(&[Op::Set(CHECKPOINT, &next, Some(version))], connection.timeout)?;
                Ok(newest_checkpoint(session)?.0)
            })?;
            tracing::info!(position, "made a checkpoint");
        }
        let (first, _) = connection.ask(connection.deadline(), |session| {
            log::trim(session, newest.previous, connection.timeout)?;
            number_in(session.get(FIRST)?)
        })?;
        self.change(|_| Ok(self.append(Event::Trimmed(first))))?;
        self.cluster.counts.note_checkpoint(newest.position);
        Ok(())
    }

    /// Replaces what the index shares with the newest checkpoint, which must have `position`.
    pub(super) fn load_checkpoint(&self, position: u64) -> Result<()> {
        let (newest, _) =
            self.cluster.connection.ask(self.cluster.connection.deadline(), newest_checkpoint)?;
        if newest.position < position {
            return Err(Error::Cluster(format!(
                "entry {position} of the log is missing or damaged, and no checkpoint has it yet"
            )));
        }
        let Scratch(path) = &self.scratch();
        self.cluster.objects.get_file(&newest.object, &File::create_new(path).at(path)?)?;
        self.cluster.take_up(&mut self.lock(), path, newest.position)?;
        tracing::info!(position = newest.position, "loaded a checkpoint");
        self.watch_all_tables()
    }
}

impl Cluster {
    fn take_up(&self, state: &mut Namespace, path: &Path, position: u64) -> Result<()> {
        self.require_ancestry(state.index(), path)?;
        self.proposals.note_foreign(&Footprint::everything());
        let (leftovers, copies) = (state.new_id()?, state.index().synced_copies()?);
        state.load_checkpoint(path, position, leftovers)?;
        self.resume_at(state.index())?;
        // The entries that it has skipped may have deleted any upload, so each is made again.
        let uploads = std::mem::take(&mut *self.objects.unnamed.pending.lock());
        self.objects.unnamed.garbage.lock().extend(uploads);
        // What the commits in between have changed is not known, so no conflict could be found.
        state.revoke_transactions("this host was too far behind the log");
        state.transactions_mut().add_ended([leftovers]);
        let gone = Vec::from_iter(
            state.held_commits().filter(|ts| !matches!(state.index().commit(*ts), Ok(Some(_)))),
        );
        end_holds(state, |ts| gone.contains(&ts));
        state.removals_mut().expired(|_| true);
        self.note_gap_in_log(state)?;
        for copy in copies.iter().filter(|it| it.host == self.host) {
            if state.index().synced_copy(copy.draft.version)?.is_none() {
                state.note_copy_committed(copy, None)?;
            }
        }
        state.env().reclaim.ring();
        state.sync_index().and_then(|()| state.mend_mirror())
    }
}
