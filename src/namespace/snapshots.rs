//! The `.snapshots` directory: commits by number, by time and by name.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::Namespace;
use super::plan::Plan;
use crate::error::{Error, Result};
use crate::format::Time;
use crate::format::{Decision, Pin, Ts};
use crate::ids::FileId;
use crate::ledger::When;
use crate::node::{Caller, Entry, Node, Target, View};

const MAX_PINS_PER_USER: u32 = 10_000;

fn view_named(name: &[u8], ts: Ts, pinned: bool) -> View {
    View::Snapshot { ts, name: xxh3_64(name), pinned }
}

fn root_of(view: View) -> Node {
    Node(Target::Directory { view, id: FileId::ROOT })
}

impl Namespace {
    /// The decision to remove a pin, and the directory that goes with it.
    pub fn unpinning(&self, caller: &Caller, name: &[u8]) -> Result<(Decision, Node)> {
        if When::of(name) != When::Name {
            return Err(Error::ReadOnly);
        }
        let pin = self.index().pin(name)?.ok_or(Error::NotFound)?;
        if !self.acts_for(caller, pin.uid) {
            return Err(Error::NotPermitted("only the user who named a snapshot can remove it"));
        }
        Ok((Decision::Unpin(name.to_vec()), snapshot_root(name, pin.ts, true)))
    }

    pub fn lookup_snapshot(&mut self, name: &[u8]) -> Result<Entry> {
        let when = When::of(name);
        if when == When::Latest {
            return self.entry(Node(Target::Latest));
        }
        if let Some(commit) = self.round_down(&when)? {
            return self.entry(Node(Target::Rounded(commit.ts)));
        }
        let view = view_named(name, self.find_commit(&when, name)?, when == When::Name);
        self.enter(view)?;
        self.entry(root_of(view))
    }

    pub fn snapshot_entries(&self) -> Result<Vec<(Vec<u8>, Entry)>> {
        let newest = self.head().ts.0.to_string().into_bytes();
        let mut nodes = vec![
            (snapshot_root(&newest, self.head().ts, false), newest),
            (Node(Target::Latest), b"latest".to_vec()),
        ];
        for pin in self.index().pins()? {
            nodes.push((snapshot_root(&pin.name, pin.ts, true), pin.name));
        }
        nodes.into_iter().map(|(node, name)| Ok((name, self.entry(node)?))).collect()
    }

    /// What a user means, who may also give an age.
    fn moment_named(&self, name: &[u8]) -> Result<When> {
        Ok(match (When::of_user(name, self.now()), When::in_words(name, self.now())) {
            (When::Name, Some(time)) if self.index().pin(name)?.is_none() => When::Time(time),
            (when, _) => when,
        })
    }

    /// Whether a user means a moment before all that is kept.
    pub fn is_before_history(&self, when: &OsStr) -> Result<bool> {
        let oldest = self.oldest_in_history()?;
        Ok(match self.moment_named(when.as_bytes())? {
            When::Ts(ts) => ts < oldest.ts,
            When::Time(time) => time < oldest.time,
            When::Latest | When::Name => false,
        })
    }

    /// The commit that a user means, and its time if they have named a later one that is no longer kept.
    pub fn commit_named(&self, when: &OsStr) -> Result<(Ts, Option<Time>)> {
        let name = when.as_bytes();
        let when = self.moment_named(name)?;
        if let Some(commit) = self.round_down(&when)? {
            return Ok((commit.ts, Some(commit.time)));
        }
        self.find_commit(&when, name).map(|ts| (ts, None)).map_err(|error| match error {
            Error::NotFound => Error::Expired(format!(
                "{:?} is not a commit, a time, an age such as 5m, `latest` or a snapshot's name",
                OsStr::from_bytes(name)
            )),
            other => other,
        })
    }

    pub fn plan_pin(
        &self,
        caller: &Caller,
        ts: Ts,
        name: &[u8],
        keep: Option<Duration>,
    ) -> Result<Plan<'static, Entry>> {
        self.index().commit(ts)?.ok_or(Error::Stale)?;
        if self.index().pin(name)?.is_some() {
            return Err(Error::Exists);
        }
        if self.index().pins_of(caller.uid)? >= MAX_PINS_PER_USER {
            return Err(Error::TooMany { what: "named snapshots", limit: MAX_PINS_PER_USER });
        }
        self.require_reserve()?;
        let (time, root) = (self.now(), snapshot_root(name, ts, true));
        let expires = keep.map(|keep| time.plus(keep));
        let pin = Pin { name: name.to_vec(), ts, time, uid: caller.uid, expires };
        Ok(Plan::of(Decision::Pin(pin)).then(move |state| state.entry(root)))
    }
}

pub(crate) fn snapshot_root(name: &[u8], ts: Ts, pinned: bool) -> Node {
    root_of(view_named(name, ts, pinned))
}
