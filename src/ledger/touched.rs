//! The directories that the last commit changed, as they now are.
//!
//! The kernel forgets a directory's attributes with each change in it, and every path through it then
//! waits for them. Kept here, they need not wait for the commit lock.

use crate::node::{Entry, Node};
use crate::runtime::Mutex;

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

    pub fn add(&self, entry: Entry) {
        self.0.lock().push(entry);
    }
}
