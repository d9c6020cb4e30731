//! The `.snapshots` directory: commits by number, by time and by name.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use xxhash_rust::xxh3::xxh3_64;

use super::check_snapshot_name;
use super::when::When;
use crate::catalog::{Caller, Catalog, State};
use crate::error::{Error, Result};
use crate::index::Pin;
use crate::model::{Id, Time, Ts};
use crate::tree::{Entry, Node, Target, View};

fn view_named(name: &[u8], ts: Ts, pinned: bool) -> View {
    View::Snapshot { ts, name: xxh3_64(name), pinned }
}

fn root_of(view: View) -> Node {
    Node(Target::Directory { view, id: Id::ROOT })
}

impl Catalog {
    /// Names the newest commit, and returns once both are on disk.
    pub(crate) fn pin(&self, caller: &Caller, name: &[u8]) -> Result<Entry> {
        check_snapshot_name(OsStr::from_bytes(name))?;
        let entry = {
            let mut state = self.lock();
            if state.index.pin(name)?.is_some() {
                return Err(Error::Exists);
            }
            let pin =
                Pin { name: name.to_vec(), ts: state.head.ts, time: state.now(), uid: caller.uid };
            state.write(|index| index.add_pin(&pin))?;
            state.entry(root_of(view_named(name, pin.ts, true)))?
        };
        if let Err(error) = self.sync() {
            self.lock().unpin(caller, name)?;
            return Err(error);
        }
        Ok(entry)
    }
}

impl State {
    pub fn unpin(&mut self, caller: &Caller, name: &[u8]) -> Result<Node> {
        if When::of(name) != When::Name {
            return Err(Error::ReadOnly);
        }
        let pin = self.index.pin(name)?.ok_or(Error::NotFound)?;
        if !self.acts_for(caller, pin.uid) {
            return Err(Error::NotPermitted("only the user who named a snapshot can remove it"));
        }
        self.write(|index| index.remove_pin(name))?;
        self.env.reclaim.ring();
        Ok(root_of(view_named(name, pin.ts, true)))
    }

    pub fn lookup_snapshot(&mut self, name: &[u8]) -> Result<Entry> {
        let view = match When::of(name) {
            When::Latest => return self.entry(Node(Target::Latest)),
            When::Name => view_named(name, self.index.pin(name)?.ok_or(Error::NotFound)?.ts, true),
            When::Ts(ts) if ts > self.head.ts => return Err(self.expired("is in the future")?),
            When::Time(time) if time > self.now() => return Err(self.expired("is in the future")?),
            When::Ts(ts) => view_named(name, ts, false),
            When::Time(time) => match self.ts_at(time)? {
                Some(ts) => view_named(name, ts, false),
                None => return Err(self.expired("is not kept")?),
            },
        };
        match self.enter(view) {
            Err(Error::Stale) => Err(self.expired("is not kept")?),
            entered => entered.and_then(|_| self.entry(root_of(view))),
        }
    }

    /// The commit that was the newest at `time`, if it is kept. An older one will not do.
    fn ts_at(&self, time: Time) -> Result<Option<Ts>> {
        let Some(commit) = self.index.commit_by_time(time)? else { return Ok(None) };
        let was_newest = self.index.superseded_at(commit.ts)?.is_none_or(|until| time < until);
        Ok(was_newest.then_some(commit.ts))
    }

    fn expired(&self, problem: &str) -> Result<Error> {
        let first = self.index.commit_from(self.oldest_retained()?)?.unwrap_or(self.head);
        let (last, time) = (self.head.ts.0, first.time);
        Ok(Error::Expired(format!(
            "that moment {problem}; history runs from commit {} ({time}) to commit {last}",
            first.ts.0
        )))
    }

    pub fn snapshot_entries(&self) -> Result<Vec<(Vec<u8>, Entry)>> {
        let newest = self.head.ts.0.to_string().into_bytes();
        let mut nodes = vec![
            (root_of(view_named(&newest, self.head.ts, false)), newest),
            (Node(Target::Latest), b"latest".to_vec()),
        ];
        for pin in self.index.pins()? {
            nodes.push((root_of(view_named(&pin.name, pin.ts, true)), pin.name));
        }
        nodes.into_iter().map(|(node, name)| Ok((name, self.entry(node)?))).collect()
    }
}
