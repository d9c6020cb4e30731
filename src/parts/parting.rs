//! What a mount tells the engine about the processes that hold a writing handle.
//!
//! One handle stands for every copy of a descriptor, in however many processes. Each of them parts
//! from it in its own way, and the handle is released after the last.

use super::bytes::Tail;
use super::draft::Inner;
use super::handle::{Handle, Source};
use super::life::Holder;
use super::rebasing::Appends;
use super::rule::Parting;
use crate::error::Result;
use crate::ledger::Env;

/// Says how a process has ended, once a mapping that it held has gone. It must not block.
pub(super) type Witness = Box<dyn FnOnce(&mut Inner) + Send>;

impl Inner {
    /// Whether a write has failed, or may have, so that it would not commit.
    pub(super) fn is_failing(&mut self, env: &Env) -> bool {
        if let Some(Tail { lent: Some(lent), len, .. }) = &self.bytes.tail {
            self.life.suspect(env.fullness.may_have_failed(&env.reserve, lent.last_write, *len));
        }
        self.life.is_failing()
    }

    pub(super) fn hear_witnesses(&mut self) {
        for witness in std::mem::take(&mut self.witnesses) {
            witness(self);
        }
    }
}

/// What a mount reports of the processes that hold a handle.
#[easy_ext::ext(HandleEvents)]
pub impl Handle {
    /// Says whether this handle was opened with `O_APPEND`, and whether with `O_WRONLY`.
    fn note_flags(&self, appends: bool, is_write_only: bool) {
        let Ok(draft) = self.draft() else { return };
        let mut inner = draft.lock();
        if let Some(writer) = inner.writer(self.key) {
            (writer.appends, writer.is_write_only) = (appends, is_write_only);
        }
        if appends && inner.appends == Appends::NotAskedFor {
            inner.appends = Appends::Only;
        }
    }

    /// Whether no other open for writing has come since its draft began, or was last emptied.
    fn is_first_writer(&self) -> bool {
        self.draft().is_ok_and(|draft| draft.lock().life.has_had_one_writer())
    }

    /// Says that the kernel will write the draft's [`backing`](super::HandleExt::backing) for this handle.
    fn note_lent(&self) {
        let Ok(draft) = self.draft() else { return };
        let mut inner = draft.lock();
        inner.note_writer(self.key);
        inner.writer(self.key).into_iter().for_each(|writer| writer.is_lent = true);
        if !inner.writer(self.key).is_some_and(|it| it.appends && it.is_write_only) {
            inner.appends = Appends::AmongOtherChanges;
        }
    }

    /// Says that the kernel can map the draft's [`backing`](super::HandleExt::backing) for writing.
    fn note_mappable(&self) {
        let Ok(draft) = self.draft() else { return };
        let mut inner = draft.lock();
        if let Some(lent) = inner.bytes.tail.as_mut().and_then(|tail| tail.lent.as_mut()) {
            lent.is_mappable = true;
            // A store through a mapping need not change the blob's time.
            (inner.same_bytes, inner.changed.bytes) = (None, true);
        }
    }

    /// Notes that a process has let go of a descriptor or a mapping.
    fn note_parting(&self, holder: Holder, parting: Parting) {
        let Ok(draft) = self.draft() else { return };
        let mut inner = draft.current().unwrap_or_else(|_| draft.lock());
        let Inner { writers, life, .. } = &mut *inner;
        if let Some(writer) = writers.iter_mut().find(|writer| writer.key == self.key) {
            life.note_parting(writer, holder, parting);
        }
    }

    /// Notes that a process has the draft mapped through this handle, or had it until it died.
    fn note_mapping(&self) {
        if let Ok(draft) = self.draft() {
            draft.lock().note_writer(self.key);
        }
    }

    /// For a mapping that outlives this handle: `has_died` is asked when the last mapping has gone.
    fn add_witness(&self, holder: Holder, has_died: impl FnOnce() -> bool + Send + 'static) {
        let Ok(draft) = self.draft() else { return };
        let mut inner = draft.lock();
        let Some(&mut mut writer) = inner.writer(self.key) else { return };
        inner.witnesses.push(Box::new(move |inner| {
            // Nothing shows when a store through the mapping was made.
            inner.life.note_writer(&mut writer);
            inner.life.note_change();
            let parting = if has_died() { Parting::Died } else { Parting::Closed };
            inner.life.note_parting(&mut writer, holder, parting);
        }));
    }

    /// Follows [`note_parting`](Self::note_parting), and fails if the draft would not commit, so that
    /// the closer can be told in time. If [`release`](super::HandleExt::release) follows promptly, the commit bears the time of
    /// this call, and so is in the snapshot of any time after the process's `close`.
    fn check_closing(&self, parting: Parting) -> Result<()> {
        let Ok(draft) = self.draft() else { return Ok(()) };
        let (env, mut inner) = (self.engine.env(), draft.lock());
        inner.close_called = Some(env.clock.now());
        if inner.is_failing(env) {
            if parting == Parting::Closed {
                inner.life.note_told();
            }
            return Err(inner.cut_short());
        }
        inner.bytes.tail.as_ref().map_or(Ok(()), |_| env.durability.require_sound())
    }

    /// For `O_EXCL`: fails, and takes the name from the new draft, unless it is free on every host.
    fn claim_name(&self) -> Result<()> {
        let draft = self.draft()?;
        let Some(link) = draft.names().pop() else { return Ok(()) };
        self.engine
            .claim(draft, &link)
            .inspect_err(|_| self.engine.lock().unname_draft(draft, &link))
    }

    /// In a cluster, uploads what a writer is about to close, so that closes do not wait for each
    /// other's bytes. It promises nothing. One that keeps closing copies of its descriptor waits
    /// only each time that its bytes have doubled.
    fn upload_ahead(&self) {
        if let Source::Draft(draft) = &self.source {
            self.engine.closes().prepare(draft);
        }
    }
}
