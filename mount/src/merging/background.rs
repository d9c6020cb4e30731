//! The thread of background merges.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use atomicfs_engine::internal::CatalogExt;

use super::Worker;
use crate::instance::Instance;
use crate::tuning;

/// Dropping it stops every merge, and waits for the thread to end.
pub struct Background(Arc<Instance>, Option<JoinHandle<()>>);

impl Background {
    pub fn start(instance: &Arc<Instance>) -> io::Result<Self> {
        if instance.settings().read_only {
            return Ok(Self(Arc::clone(instance), None));
        }
        let own = Arc::clone(instance);
        let thread = thread::Builder::new().name("merge".to_owned()).spawn(move || {
            tuning::lower_disk_priority();
            let worker = || Box::new(Worker::new(own.settings().data.clone(), true)) as _;
            if let Err(error) = own.catalog().merge_in_background(&worker) {
                tracing::error!(%error, "background merges have stopped");
            }
        })?;
        Ok(Self(Arc::clone(instance), Some(thread)))
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.0.catalog().stop_merging();
        let _ = self.1.take().map(JoinHandle::join);
    }
}
