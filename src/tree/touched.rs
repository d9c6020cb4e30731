//! The directories that the last commit changed, as they now are.
//!
//! The kernel forgets a directory's attributes with each change in it, and every path through it then
//! waits for them. Kept here, they need not wait for the commit lock.

use parking_lot::Mutex;

use super::{Entry, Node};
use crate::catalog::State;
use crate::model::Id;
use crate::txn::Branch;

#[derive(Default)]
pub(crate) struct Touched(Mutex<Vec<Entry>>);

impl Touched {
    pub fn get(&self, node: Node) -> Option<Entry> {
        self.0.lock().iter().find(|entry| entry.node.number() == node.number()).copied()
    }

    /// Must come with each commit, each new name of a draft, and the start of a transaction's commit.
    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

impl State {
    /// One that holds a draft is left out, since its times change without a commit.
    pub fn note_touched(&self, directories: impl Iterator<Item = Id>) {
        let plain = directories.filter(|id| self.drafts.last_named_in(Branch::LIVE, *id).is_none());
        for id in plain.take(2) {
            let entry = self.entry(Node::directory(Branch::LIVE, id));
            self.env.touched.0.lock().extend(entry);
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::{Caller, Catalog, Node, Options};

    #[test]
    fn a_changed_directory_is_shown_while_the_lock_is_taken_and_never_as_it_was() {
        let directory = tempfile::tempdir().unwrap();
        let catalog = Catalog::open(&directory.path().join("data"), Options::default()).unwrap();
        let me = Caller::current();
        let make = |parent, name: &str| catalog.create_directory(&me, parent, name.as_ref(), 0o755);
        let table = make(make(Node::ROOT, "db").unwrap().node, "t").unwrap().node;
        make(table, "inner").unwrap();

        let state = catalog.lock();
        let before = catalog.shared.env.touched.get(table).unwrap().attr;
        assert_eq!((before, before.nlink), (state.entry(table).unwrap().attr, 3));
        drop(state);

        let _draft = catalog.create_file(&me, table, Some("part".as_ref()), 0o644).unwrap();
        assert!(catalog.entry(table).unwrap().attr.mtime > before.mtime);
    }
}
