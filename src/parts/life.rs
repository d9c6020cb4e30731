//! The life of a draft: the stages that it goes through, and the evidence that it gathers.
//!
//! Nothing here does I/O. Handles report what they see to a [`Life`], and when the last has gone,
//! [`Evidence::outcome`] decides.

use super::in_place::Changes;
use super::rule::{Evidence, Opener, Parting, Promise, Testimony};
use crate::node::Process;

/// Of a write that has failed, this much is kept to recognise its second try.
const RETRY_PREFIX_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Stage {
    /// A writer has a handle on it.
    #[default]
    Open,
    /// Its handles are closed, but the kernel still has its blob mapped for writing, or it is a live
    /// file's and has failed to commit.
    Mapped,
    /// In a cluster: it waits to be uploaded and committed.
    Queued,
    /// In a cluster: its commit is on its way into the log.
    Sent,
    /// In a cluster: its commit was sent, and the answer was lost.
    InDoubt,
    Ended,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Step {
    Join,
    OutliveHandles,
    Queue,
    Send,
    /// The log has not taken its commit.
    GetBack,
    LoseAnswer,
    End,
}

impl Stage {
    /// `None` if the step cannot be taken from here.
    pub(super) fn after(self, step: Step) -> Option<Self> {
        match (self, step) {
            (Self::Open | Self::Mapped | Self::Queued, Step::Join) => Some(Self::Open),
            (Self::Open, Step::OutliveHandles) => Some(Self::Mapped),
            (Self::Open | Self::Mapped, Step::Queue) | (Self::Sent, Step::GetBack) => {
                Some(Self::Queued)
            }
            (Self::Queued, Step::Send) => Some(Self::Sent),
            (Self::Sent, Step::LoseAnswer)
            | (Self::InDoubt, Step::Send | Step::GetBack | Step::LoseAnswer) => Some(Self::InDoubt),
            (stage, Step::End) if stage != Self::Ended => Some(Self::Ended),
            _ => None,
        }
    }
}

/// How a process came by the handle that it lets go of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holder {
    /// It opened the file.
    Opener,
    /// It inherited a descriptor, or was sent one.
    Heir,
}

/// A failure that may have left a draft short.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Shortfall {
    /// Writing these bytes there again makes it good.
    Write { offset: u64, prefix: Vec<u8> },
    /// Any later write makes it good: the writer has gone on without the space, or the line, that
    /// it was refused.
    Refusal,
    /// The kernel was writing it while the disk was full.
    Suspected,
}

impl Shortfall {
    pub fn of_write(offset: u64, data: &[u8]) -> Self {
        Self::Write { offset, prefix: data[..data.len().min(RETRY_PREFIX_BYTES)].to_vec() }
    }

    /// `data` is `None` for bytes that the daemon has not seen.
    fn is_mended_by(&self, at: u64, len: u64, data: Option<&[u8]>) -> bool {
        let Self::Write { offset, prefix } = self else { return true };
        let Some(skip) = offset.checked_sub(at).filter(|&skip| skip < len) else { return false };
        let again = data.and_then(|data| data.get(usize::try_from(skip).ok()?..));
        again.is_none_or(|again| again.iter().zip(prefix).all(|(new, old)| new == old))
    }
}

/// One writing handle on a draft.
#[derive(Clone, Copy)]
#[expect(clippy::struct_excessive_bools, reason = "any of them can hold with any other")]
pub(super) struct Writer {
    pub key: u64,
    pub process: Process,
    /// It was opened with `O_APPEND`.
    pub appends: bool,
    /// It was opened with `O_WRONLY`.
    pub is_write_only: bool,
    /// The draft has been changed through it, as far as the daemon has seen.
    pub has_written: bool,
    /// A lock has been taken through it.
    pub has_locked: bool,
    /// The kernel writes the draft's blob for it, unseen.
    pub is_lent: bool,
    /// How the process that opened it has last let go.
    parted: Option<Parting>,
}

impl Writer {
    pub fn new(key: u64, process: Process) -> Self {
        Self {
            key,
            process,
            appends: false,
            is_write_only: false,
            has_written: false,
            has_locked: false,
            is_lent: false,
            parted: None,
        }
    }
}

/// Who has added the bytes that a draft has not committed.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Appenders {
    #[default]
    None,
    One(u32),
    Several,
}

impl Appenders {
    pub fn add(&mut self, pid: u32) {
        *self = if *self == Self::None || *self == Self::One(pid) {
            Self::One(pid)
        } else {
            Self::Several
        };
    }

    /// Pid 0 stands for any number of processes.
    pub fn include_other_than(self, pid: u32) -> bool {
        self != Self::None && (self != Self::One(pid) || pid == 0)
    }
}

/// Where a draft is in its life, and what has been seen on the way.
#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "they are facts, and only `stage` is a state")]
pub(super) struct Life {
    stage: Stage,
    pub promise: Promise,
    /// Its file is changed [in place](super::in_place).
    pub is_shown: bool,
    /// A reader of it has asked for a lock.
    pub is_sought_as_lock: bool,
    pub changes: Changes,
    testimony: Testimony,
    /// The handle of the opener.
    opened_as: Option<u64>,
    /// The last process to let go of that handle had inherited it.
    was_last_with_heir: bool,
    shortfall: Option<Shortfall>,
    /// A writer has been given an error for the shortfall.
    is_told: bool,
    /// How many opens for writing it has had.
    opens: u32,
    /// Those that have written with `O_APPEND`.
    pub appenders: Appenders,
    /// Those that have written without.
    pub extenders: Appenders,
    /// In a cluster: why it cannot commit, however it ends.
    pub displaced: Option<String>,
}

impl Life {
    pub fn stage(&self) -> Stage {
        self.stage
    }

    pub fn take(&mut self, step: Step) {
        let next = self.stage.after(step);
        debug_assert!(next.is_some(), "a draft cannot {step:?} when it is {:?}", self.stage);
        self.stage = next.unwrap_or(self.stage);
        if step == Step::Join && self.promise == Promise::Secured {
            self.promise = Promise::Synced;
        }
    }

    pub fn is_synced(&self) -> bool {
        self.promise >= Promise::Synced
    }

    /// What is known so far, for a draft with a name and new bytes.
    pub fn evidence(&self) -> Evidence {
        let is_short = self.shortfall.is_some();
        let (writers, promise, is_shown) = (self.testimony, self.promise, self.is_shown);
        Evidence { writers, promise, is_shown, is_short, ..Evidence::default() }
    }

    pub fn is_cut_short(&self) -> bool {
        self.evidence().why_cut_short().is_some()
    }

    pub fn is_queued(&self) -> bool {
        matches!(self.stage, Stage::Queued | Stage::Sent | Stage::InDoubt)
    }

    /// Whether its writers have finished it, and it waits for a cluster.
    pub fn is_waiting_to_commit(&self) -> bool {
        self.is_queued() && !self.is_cut_short()
    }

    /// Whether its opener has closed a descriptor, and nothing has been written since.
    pub fn is_let_go(&self) -> bool {
        self.testimony.opener == Opener::LetGo
    }

    /// Whether, in the end, only processes that wrote nothing have kept it open.
    pub fn was_kept_by_heirs(&self) -> bool {
        self.is_let_go() && self.was_last_with_heir
    }

    pub fn has_had_one_writer(&self) -> bool {
        self.opens == 1
    }

    /// Whether it has had one writer, who knows that it has failed.
    pub fn was_told(&self) -> bool {
        self.shortfall.is_some() && self.is_told && self.has_had_one_writer()
    }

    /// Whoever empties a draft answers for it from then on, whatever became of earlier writers.
    pub fn note_open(&mut self, has_emptied: bool) {
        if has_emptied {
            *self = Self {
                stage: self.stage,
                promise: self.promise,
                is_shown: self.is_shown,
                is_sought_as_lock: self.is_sought_as_lock,
                changes: Changes::from_nothing(),
                displaced: self.displaced.take(),
                ..Self::default()
            };
        }
        self.opens = self.opens.saturating_add(1);
    }

    /// The draft has been changed through this handle.
    pub fn note_writer(&mut self, writer: &mut Writer) {
        writer.has_written = true;
        if self.opened_as.is_none() {
            self.opened_as = Some(writer.key);
            self.testimony.opener = match writer.parted {
                None => Opener::Unheard,
                Some(Parting::Closed) => Opener::HandedOn,
                Some(Parting::Died) => Opener::Died,
            };
        }
    }

    /// Comes at every close of a duplicate, so the latest report of each process is what counts.
    pub fn note_parting(&mut self, writer: &mut Writer, holder: Holder, parting: Parting) {
        if self.opened_as == Some(writer.key) {
            self.was_last_with_heir = holder == Holder::Heir;
        }
        let testimony = &mut self.testimony;
        if writer.has_written || writer.is_lent {
            testimony.last_holder = parting;
        }
        if holder == Holder::Heir || writer.parted == Some(Parting::Died) {
            return;
        }
        writer.parted = Some(parting);
        match parting {
            Parting::Closed if self.opened_as == Some(writer.key) => {
                testimony.opener = Opener::LetGo;
            }
            Parting::Died if self.opened_as == Some(writer.key) => testimony.opener = Opener::Died,
            Parting::Died if writer.has_written && !writer.appends => testimony.editors = parting,
            _ => {}
        }
    }

    /// For a draft that the last daemon left open.
    pub fn note_abandoned(&mut self) {
        self.testimony.opener = Opener::Lost;
    }

    pub fn note_change(&mut self) {
        if self.testimony.opener == Opener::LetGo {
            self.testimony.opener = Opener::HandedOn;
        }
    }

    pub fn note_write(&mut self, offset: u64, len: u64, data: Option<&[u8]>) {
        self.changes.note_write(offset, len);
        if len > 0 {
            self.shortfall.take_if(|it| it.is_mended_by(offset, len, data));
        }
    }

    /// A writer that gets the space that it asks for has got over an earlier refusal.
    pub fn note_allocation(&mut self) {
        self.shortfall.take_if(|it| *it == Shortfall::Refusal);
    }

    /// The first write that has failed is the one that has to be repeated.
    pub fn note_failure(&mut self, shortfall: Shortfall) {
        self.is_told &= self.shortfall.is_some();
        if !matches!(self.shortfall, Some(Shortfall::Write { .. })) {
            self.shortfall = Some(shortfall);
        }
    }

    /// Bytes that are cut off need not be written again, but others must be.
    pub fn note_resize(&mut self, size: u64) {
        self.changes.note_resize(size);
        if matches!(self.shortfall, Some(Shortfall::Write { offset, .. }) if size <= offset) {
            self.shortfall = Some(Shortfall::Refusal);
        }
    }

    pub fn suspect(&mut self, is_suspect: bool) {
        match self.shortfall {
            None if is_suspect => self.note_failure(Shortfall::Suspected),
            Some(Shortfall::Suspected) if !is_suspect => self.shortfall = None,
            _ => {}
        }
    }

    /// Whether closing it has to fail.
    pub fn is_failing(&self) -> bool {
        self.shortfall.is_some() && !self.is_synced() && !self.is_shown
    }

    pub fn note_told(&mut self) {
        self.is_told = true;
    }
}

#[cfg(test)]
mod tests;
