//! The one rule for how a draft ends: a function from the evidence to the outcome.

/// What has been promised of a draft's bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub(super) enum Promise {
    #[default]
    Nothing,
    /// A writer has synced it, so it commits however it ends.
    Synced,
    /// In a cluster: it has also been synced since it was queued.
    Secured,
}

/// What is known of a draft's opener: the process that opened the handle through which the draft was
/// first changed, or last emptied. One that only holds the file open, as for a lock, decides nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Opener {
    /// It has closed nothing, or nobody saw it.
    #[default]
    Unheard,
    /// It has closed the file, and nothing has been written since.
    LetGo,
    /// It has closed the file, and bytes have been written since.
    HandedOn,
    /// It died while it had the file open or mapped.
    Died,
    /// The daemon died, so nothing is known of it.
    Lost,
}

/// How a process has let go of a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Parting {
    /// By closing or unmapping it, or by exiting with any status.
    #[default]
    Closed,
    /// By dying of a signal.
    Died,
}

/// All that the outcome of a draft depends on.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Evidence {
    pub writers: Testimony,
    pub promise: Promise,
    /// Other processes have been able to read it, so it commits however its writers end.
    pub is_shown: bool,
    /// A write has failed, and has not been made good.
    pub is_short: bool,
    pub place: Place,
    pub news: News,
}

/// How a draft's writers have ended.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Testimony {
    pub opener: Opener,
    pub last_holder: Parting,
    /// The worst end among the processes that opened it later, and wrote other than by appending.
    pub editors: Parting,
}

/// Whether a draft has somewhere to go.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Place {
    #[default]
    Named,
    /// It never had a name, or has lost its last as POSIX allows.
    Nameless,
    /// It has lost its last name, and holds bytes that another process than the remover appended.
    TakenFromAppender,
    /// It has lost its last name to a process that could see only the previous version: that process had read
    /// the file, or the opener had closed it and an heir kept it from committing.
    TakenFromHeir,
    /// In a cluster: it cannot commit where it is.
    Displaced,
}

/// What committing a draft would change.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum News {
    Nothing,
    /// Attributes or names only.
    Metadata,
    #[default]
    Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Outcome {
    Publish,
    SetAside(Cause),
    /// There is nothing to keep.
    Forget,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Cause {
    WriterDied,
    DaemonDied,
    WriteFailed,
    Removed,
    Displaced,
}

impl Evidence {
    pub fn outcome(self) -> Outcome {
        let cause = match self.place {
            Place::Nameless => return Outcome::Forget,
            Place::TakenFromAppender | Place::TakenFromHeir => Some(Cause::Removed),
            Place::Displaced => Some(Cause::Displaced),
            Place::Named => self.why_cut_short(),
        };
        match (self.news, cause) {
            (News::Nothing, _) | (News::Metadata, Some(_)) => Outcome::Forget,
            (News::Bytes, Some(cause)) => Outcome::SetAside(cause),
            (News::Bytes | News::Metadata, None) => Outcome::Publish,
        }
    }

    pub fn why_cut_short(self) -> Option<Cause> {
        let Testimony { opener, last_holder, editors } = self.writers;
        let has_died = opener == Opener::Died
            || editors == Parting::Died
            || (opener == Opener::HandedOn && last_holder == Parting::Died);
        match self.promise {
            _ if self.is_shown => None,
            Promise::Nothing if opener == Opener::Lost => Some(Cause::DaemonDied),
            Promise::Nothing if has_died => Some(Cause::WriterDied),
            Promise::Nothing if self.is_short => Some(Cause::WriteFailed),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests;
