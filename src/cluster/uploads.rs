//! Puts blobs in the object store, and keeps them there until a commit names them.
//!
//! A large draft is uploaded while it is written, and a draft that is synced again adds only what is new.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::Member;
use super::objects::{Objects, Occasion, PIECE_BYTES, PLAIN_BYTES, Pool, Series, Urgency};
use crate::error::{Error, Later, Result};
use crate::format::{Stored, Sum, Time};
use crate::ids::BlobId;
use crate::index::Index;
use crate::ledger::Alarm;
use crate::parts::{Draft, OwnBytes};
use crate::runtime::{self, Mutex, rank};
use crate::store;
use crate::store::{Upload, checksum};

const BLOBS_AT_ONCE: usize = 24;
const CLOSES_AT_ONCE: usize = 32;
/// The end of a draft waits for the close, so that its head has a Parquet footer.
const LAST_BYTES: u64 = 1 << 20;
/// One look at a draft uploads at most this much, since its close has to wait for that.
const MOST_PER_LOOK: u64 = 16 * PIECE_BYTES;
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

type SharedSeries = Arc<Mutex<Series, { rank::SERIES }>>;

pub(super) struct Uploads {
    objects: Arc<Objects>,
    /// Those of the blobs that no commit has named yet.
    series: Mutex<BTreeMap<BlobId, SharedSeries>>,
    closes: Pool,
    /// Rings when a draft may have begun to grow.
    pub alarm: Alarm,
}

fn stem(bytes: &OwnBytes) -> String {
    format!("parts/{}/{:016x}", bytes.home, bytes.blob.id.0)
}

impl Uploads {
    pub fn new(objects: &Arc<Objects>) -> Arc<Self> {
        let (objects, closes) = (Arc::clone(objects), Pool::new("closed", CLOSES_AT_ONCE));
        Arc::new(Self { objects, series: Mutex::default(), closes, alarm: Alarm::default() })
    }

    /// A row names what has been uploaded of a blob, or else that can go.
    pub fn forget(&self, id: BlobId) {
        let series = self.series.lock().remove(&id);
        drop(series);
    }

    fn new_series(&self, bytes: &OwnBytes) -> Series {
        Series::new(Arc::new(self.objects.begin_series(&stem(bytes))))
    }

    fn series_of(&self, bytes: &OwnBytes) -> SharedSeries {
        let known = self.series.lock().get(&bytes.blob.id).cloned();
        let series = known.unwrap_or_else(|| Arc::new(Mutex::new(self.new_series(bytes))));
        Arc::clone(self.series.lock().entry(bytes.blob.id).or_insert_with(|| Arc::clone(&series)))
    }

    /// `earlier` is the last upload of the same blob, unless that has been deleted.
    fn upload(
        &self,
        bytes: &OwnBytes,
        earlier: Option<&Arc<Upload>>,
        occasion: Occasion,
    ) -> Result<Arc<Upload>> {
        let OwnBytes { blob, len, .. } = bytes;
        if !self.series.lock().contains_key(&blob.id) {
            // The kernel may have written to it since, unseen.
            if let Some(same) = earlier.filter(|it| it.object.sum.len == *len)
                && checksum::read(&blob.file, Sum::default(), *len)? == same.object.sum
            {
                return Ok(Arc::clone(same));
            }
            if *len <= PLAIN_BYTES && (earlier.is_none() || occasion == Occasion::Close) {
                let pending = Arc::new(self.objects.begin(&stem(bytes)));
                let object = self.objects.put_file_apart(&pending, blob.file.try_clone()?, *len)?;
                return Ok(Arc::new(Upload { blob: blob.id, object, pending }));
            }
        }
        let series = self.series_of(bytes);
        let mut series = series.lock();
        if series.is_spent(*len, occasion) {
            *series = self.new_series(bytes);
        }
        let object = series.update(&self.objects, &blob.file, *len, occasion)?;
        Ok(Arc::new(Upload { blob: blob.id, object, pending: Arc::clone(series.pending()) }))
    }

    /// Has the object store hold a draft's own bytes as they are now.
    pub fn upload_draft(&self, draft: &Draft, occasion: Occasion) -> Result<()> {
        draft.upload(|bytes, earlier| self.upload(bytes, earlier.as_ref(), occasion))
    }

    /// The same for a draft that has been queued, beside others. A failure shows when its turn comes.
    pub fn start_upload(self: &Arc<Self>, draft: &Arc<Draft>) {
        let (uploads, draft) = (Arc::clone(self), Arc::downgrade(draft));
        self.closes.run(Urgency::Now, move || {
            if let Some(draft) = draft.upgrade().filter(|it| it.is_queued() && !it.is_displaced()) {
                let _ = uploads.upload_draft(&draft, Occasion::Close);
            }
        });
    }

    /// Uploads the whole pieces that a draft has gained. Says whether there were any.
    fn go_on(&self, bytes: &OwnBytes) -> Result<bool> {
        let series = self.series_of(bytes);
        let Some(mut series) = series.try_lock() else { return Ok(false) };
        if !series.pending().holds() {
            *series = self.new_series(bytes);
        }
        let (had, ready) = (series.len(), bytes.len - LAST_BYTES);
        let more = MOST_PER_LOOK.min(ready.saturating_sub(had) / PIECE_BYTES * PIECE_BYTES);
        series.go_on(&self.objects, &bytes.blob.file, had + more).map(|()| more > 0)
    }
}

/// Where blobs are in the object store, once they all are.
pub(crate) fn stored(
    index: &Index,
    blobs: impl IntoIterator<Item = BlobId>,
) -> Result<Vec<Stored>> {
    let (mut stored, mut lacking) = (Vec::new(), Vec::new());
    for id in blobs {
        match index.blob(id)?.ok_or(Error::Stale)?.stored() {
            Some(blob) => stored.push(blob),
            None => lacking.push(id),
        }
    }
    if lacking.is_empty() { Ok(stored) } else { Err(Later::Upload(lacking).into()) }
}

impl Member<'_> {
    /// The loop of the thread that uploads drafts while they are written. The kernel can write them
    /// unseen, so it has to keep looking.
    pub fn run_uploads(&self) {
        let (uploads, clock, mut pause) =
            (&self.cluster.uploads, &self.env().clock, SHORTEST_PAUSE);
        let mut earliest = Time::EPOCH;
        while uploads.alarm.wait(clock, earliest) {
            let mut drafts = Vec::from_iter(self.lock().drafts().all().cloned());
            drafts.sort_unstable_by_key(|it| it.version);
            let mut has_sent = false;
            for bytes in drafts.iter().filter_map(|it| it.growing_bytes()) {
                if bytes.len >= PIECE_BYTES + LAST_BYTES && self.cluster.is_reachable() {
                    // Whatever is wrong, the close meets it too.
                    has_sent |= uploads.go_on(&bytes).unwrap_or(false);
                    self.note_let_go_of(bytes);
                }
            }
            pause = if has_sent { SHORTEST_PAUSE } else { LONGEST_PAUSE.min(pause * 5 / 4) };
            earliest = if has_sent { Time::EPOCH } else { clock.now().plus(SHORTEST_PAUSE) };
            if drafts.is_empty() {
                pause = SHORTEST_PAUSE;
            } else {
                uploads.alarm.set(if has_sent { Time::EPOCH } else { clock.now().plus(pause) });
            }
        }
    }

    /// Its draft may have ended meanwhile, and nothing else would then clear up after the upload.
    fn note_let_go_of(&self, bytes: OwnBytes) {
        let id = bytes.blob.id;
        drop(bytes);
        let row = self.lock().index().blob(id);
        if row.is_ok_and(|row| row.is_none_or(|it| it.object.is_some())) {
            self.cluster.uploads.forget(id);
        }
        if !self.env().store.is_open(id) {
            self.env().reclaim.ring();
        }
    }

    /// Uploads blobs that no longer change, several at once.
    pub(super) fn upload_blobs(&self, blobs: &[BlobId]) -> Result<()> {
        let rest = Mutex::<_>::new(blobs.iter());
        let work = || loop {
            let Some(id) = rest.lock().next() else { return Ok(()) };
            self.upload_blob(*id).inspect_err(|_| *rest.lock() = [].iter())?;
        };
        let results = runtime::on_threads(BLOBS_AT_ONCE.min(blobs.len()).saturating_sub(1), work);
        results.into_iter().try_for_each(|it| it.unwrap_or(Err(Error::Stale)))
    }

    fn upload_blob(&self, id: BlobId) -> Result<()> {
        let (row, blob) = {
            let state = self.lock();
            let row = state.index().blob(id)?.ok_or(Error::Stale)?;
            if row.stored().is_some() {
                return Ok(());
            }
            let blob = self.env().store.open(id, || Ok(row.home))?;
            (row, blob)
        };
        let bytes = OwnBytes { blob, home: row.home, len: row.len };
        let upload = self.cluster.uploads.upload(&bytes, None, Occasion::Close)?;
        if row.sum.len == row.len && row.sum != upload.object.sum {
            let path = store::path_of(row.home, id);
            let path = path.display();
            return Err(Error::Damaged(format!(
                "{path} does not match its checksum; run `atomicfs scrub`"
            )));
        }
        let mut state = self.lock();
        if upload.pending.holds() {
            let object = upload.object.clone();
            let stored = Stored { id, home: row.home, blocks: row.blocks, object };
            state.write(|index| index.store_blob(&stored))?;
            upload.pending.mark_named();
            self.cluster.note_cached(self.env(), &bytes.blob);
        }
        drop((state, bytes));
        self.trim_cache()
    }
}
