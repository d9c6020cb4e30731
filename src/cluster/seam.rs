//! Answers the seam's questions for a member of a cluster.

use std::sync::Arc;
use std::time::Duration;

use super::Cluster;
use super::announced::{has_synced_copy, is_announced};
use super::cache::Reader;
use super::objects::Occasion;
use super::waiting::Patience;
use crate::engine::{Engine, Seam, Upkeep, Waiter};
use crate::error::{Error, Result};
use crate::format::{Claim, Decision, Event, Link, Object, Ts};
use crate::ids::{BlobId, FileId, TxnId, VersionId};
use crate::index::{BlobRow, DroppedRow};
use crate::ledger::{Blobs, Ledger, NewCommit, Order};
use crate::node::{Entry, Node, Process};
use crate::parts::{Closes, Draft, Inner, Parts, RemoteReader};
use crate::runtime;
use crate::store::{Blob, PendingObject};

impl Order for Cluster {
    fn commit(&self, ledger: &mut Ledger, commit: NewCommit) -> Result<()> {
        self.propose_commit(ledger, commit)
    }

    fn decide(&self, ledger: &mut Ledger, decision: Decision) -> Result<()> {
        self.propose(ledger, Event::Decision(decision))
    }

    /// A member has no commit that the cluster lacks.
    fn durable(&self, ledger: &Ledger) -> Ts {
        ledger.head().ts
    }

    /// The kernel forgets a name only under its directory's lock. A caller can hold that while it
    /// waits for the very commit that has changed the name.
    fn limit_caching(&self, entry: &mut Entry) {
        (entry.name_ttl, entry.attr_ttl) = (Duration::ZERO, Duration::from_secs(1));
    }
}

impl Blobs for Cluster {
    fn open_blob(&self, ledger: &Ledger, id: BlobId) -> Result<Arc<Blob>> {
        self.open_cached(ledger, id)
    }

    fn can_fetch(&self) -> bool {
        true
    }

    /// An object never grows.
    fn can_grow(&self) -> bool {
        false
    }

    fn note_deleted(&self, blob: &BlobRow) {
        self.forget_cached(blob.id);
        self.uploads.forget(blob.id);
        blob.object.iter().for_each(|key| self.discard_object(key));
    }
}

impl Closes for Cluster {
    fn is_shared(&self) -> bool {
        true
    }

    fn require_unclaimed_file(&self, ledger: &Ledger, file: FileId) -> Result<()> {
        match ledger.index().claimant(&Link::of_claimed_file(file))? {
            Some(host) if host != self.host => Err(Error::WrittenElsewhere),
            _ => Ok(()),
        }
    }

    fn claim_file(&self, ledger: &mut Ledger, file: FileId, version: VersionId) -> Result<()> {
        self.require_unclaimed_file(ledger, file)?;
        let claim = Claim { link: Link::of_claimed_file(file), version, host: self.host };
        self.propose(ledger, Event::Claim(claim))
    }

    fn must_queue(&self, parts: &Parts, draft: &Draft) -> bool {
        draft.branch.is_live()
            && (draft.is_worth_committing() || is_announced(parts.index(), draft.version))
    }

    fn enqueue(&self, draft: &Arc<Draft>) {
        self.closes.add(draft);
        self.close_alarm.ring();
    }

    fn dequeue(&self, draft: &Arc<Draft>) {
        self.closes.remove(draft);
    }

    fn note_new_tail(&self) {
        self.uploads.alarm.ring();
    }

    /// Uploads it, so that closes do not wait for each other's bytes.
    fn prepare(&self, draft: &Draft) {
        if !self.options.background_uploads
            && draft.has_outgrown_upload()
            && draft.branch.is_live()
            && self.is_reachable()
            && self.closes.problem().is_none()
        {
            let _ = self.uploads.upload_draft(draft, Occasion::Close);
        }
    }

    fn fit(&self, parts: &Parts, draft: &Draft, inner: &mut Inner) -> Result<()> {
        if !draft.branch.is_live() {
            return Ok(());
        }
        parts.fit_to_live_tree(draft, inner, has_synced_copy(parts.index(), inner.known_as(draft)))
    }

    /// A draft that has been closed commits first, so that the caller begins again with a file.
    fn claim(&self, ledger: &mut Ledger, draft: &Draft, link: &Link) -> Result<()> {
        if ledger.index().has_claim(link, draft.version)? {
            return Ok(());
        }
        draft.require_open()?;
        self.require_unclaimed(ledger, link)?;
        let claim = Claim { link: link.clone(), version: draft.version, host: self.host };
        self.propose(ledger, Event::Claim(claim))
    }

    fn require_unclaimed(&self, ledger: &Ledger, link: &Link) -> Result<()> {
        match ledger.index().claimant(link)? {
            Some(host) if host != self.host => Err(Error::Exists),
            _ => Ok(()),
        }
    }

    fn withdraw(&self, ledger: &mut Ledger, version: VersionId) -> Result<()> {
        if is_announced(ledger.index(), version) {
            self.propose(ledger, Event::Withdraw(version))
        } else {
            Ok(())
        }
    }
}

impl Seam for Cluster {
    fn waiter(&self) -> Option<Box<dyn Waiter + '_>> {
        Some(Box::new(Patience::new(self, runtime::now())))
    }

    fn await_closes(&self, engine: &Engine, synced: Option<&Arc<Draft>>) -> Result<()> {
        let member = self.with(engine);
        synced.map_or_else(|| member.hand_to_cluster(), |draft| member.share_copy(draft))
    }

    fn hold_commits_back(&self, engine: &Engine) -> Result<Option<Box<dyn Send + '_>>> {
        Ok(Some(Box::new(self.begin_capture(engine)?)))
    }

    fn remote_reader(
        self: Arc<Self>,
        engine: Arc<Engine>,
        node: Node,
        process: Process,
    ) -> Option<Box<dyn RemoteReader>> {
        Some(Box::new(Reader::new(engine, self, node, process)))
    }

    fn share_rows(&self, engine: &Engine, set: TxnId) -> Result<Vec<(PendingObject, Object)>> {
        self.with(engine).export_rows(set)
    }
}

impl Upkeep for Cluster {
    /// The steward has tables retired, through the log.
    fn retire(&self, engine: &Engine, due: Vec<DroppedRow>) -> Result<Vec<DroppedRow>> {
        let mut retired = Vec::new();
        for row in due.into_iter().filter(|row| row.reclaiming) {
            retired.extend(engine.step(|state| state.index().is_retired(row.id))?.then_some(row));
        }
        Ok(retired)
    }

    fn retirement_waits_for(&self) -> Option<&'static str> {
        Some("every other host to have closed it, and to say so")
    }

    fn is_steward(&self) -> bool {
        let hosts = self.hosts.lock();
        let is_first = hosts.all().find(|it| !hosts.aside.contains(it)) == Some(self.host);
        drop(hosts);
        is_first && self.connection.is_up()
    }

    fn trim_cache(&self, engine: &Engine) -> Result<()> {
        self.with(engine).trim_cache()
    }

    fn check_elsewhere(&self, engine: &Engine, row: &BlobRow) -> Option<Result<()>> {
        row.object.is_some().then(|| self.with(engine).check_object(row))
    }
}
