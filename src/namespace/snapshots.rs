//! The `.snapshots` directory: commits by number, by time and by name.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::Namespace;
use super::plan::Plan;
use crate::error::{Error, Result};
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

    /// The commit that a user means, who may also give an age.
    pub fn commit_named(&self, when: &OsStr) -> Result<Ts> {
        let name = when.as_bytes();
        let when = When::of_user(name, self.now());
        self.find_commit(&when, name).map_err(|error| match error {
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
