//! Files that are not stored: the reports in `.system`, the file through which commands reach the
//! daemon, and each transaction's `.commit`.
//!
//! A report is made when it is opened. Every lookup gives a node of its own, so that `fstat` can
//! tell each reader the size of the very report that it has open.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io::{BufWriter, Read, Seek, SeekFrom, Write};
use std::sync::Arc;

use atomicfs_engine::internal::{CatalogExt, NodeExt};
use atomicfs_engine::{Error, Node, Report};
use fuser::{Errno, FileAttr, FileType, INodeNo};
use tempfile::SpooledTempFile;

use super::replies::{Add, Answer, add_dots, errno, plain_attr, uncached};
use crate::callers::Call;
use crate::control::{self, Held, Requester, Service};
use crate::instance::Instance;
use crate::locks::{DescriptorLock, LeafLock};

pub const NAME: &str = ".system";
/// The numbers of nodes from here up, and the keys of handles from `HANDLES` up, belong to this module.
const DIRECTORY: u64 = Node::NUMBER_LIMIT;
const HANDLES: u64 = 1 << 63;
/// The low bits of a node's number say which file it is.
const FILE_BITS: u32 = 5;
/// Each `run` and `at` keeps one open, and each can hold a request or an answer in memory.
const MAX_OPEN_PER_USER: u32 = 1024;
const MAX_UNANSWERED_MIB_PER_USER: u32 = 16;

/// Larger reports go to a nameless file in the data directory.
const MAX_IN_MEMORY: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Contents {
    Report(Report),
    Metrics,
    Control,
}

/// The control file comes last, and is not listed.
const FILES: [(&str, Contents); 14] = [
    ("audit.jsonl", Contents::Report(Report::Audit)),
    ("commits.jsonl", Contents::Report(Report::Commits)),
    ("databases.jsonl", Contents::Report(Report::Databases)),
    ("drafts.jsonl", Contents::Report(Report::Drafts)),
    ("dropped.jsonl", Contents::Report(Report::Dropped)),
    ("errors.jsonl", Contents::Report(Report::Errors)),
    ("handles.jsonl", Contents::Report(Report::Handles)),
    ("metrics", Contents::Metrics),
    ("parts.jsonl", Contents::Report(Report::Parts)),
    ("snapshots.jsonl", Contents::Report(Report::Snapshots)),
    ("space.jsonl", Contents::Report(Report::Space)),
    ("tables.jsonl", Contents::Report(Report::Tables)),
    ("transactions.jsonl", Contents::Report(Report::Transactions)),
    (control::FILE, Contents::Control),
];

const _: () = assert!(FILES.len() < 1 << FILE_BITS);

pub struct SystemFiles {
    table: LeafLock<Table>,
    commands: Service,
    instance: Arc<Instance>,
}

#[derive(Default)]
struct Table {
    open: HashMap<u64, Slot>,
    /// By node: the size of the report that was last opened through it.
    sizes: HashMap<u64, u64>,
    lookups: u64,
    opens: u64,
}

struct Slot {
    open: Arc<DescriptorLock<Open>>,
    uid: u32,
    /// How much of a request has been written and not yet run.
    request_bytes: usize,
}

impl Table {
    fn of_user(&self, uid: u32) -> impl Iterator<Item = &Slot> {
        self.open.values().filter(move |slot| slot.uid == uid)
    }

    /// Counts more of a request, if the limits allow.
    fn admit_bytes(&mut self, key: u64, len: usize) -> Result<(), Error> {
        let Slot { uid, request_bytes, .. } = *self.open.get(&key).ok_or(Error::NotAWriter)?;
        if request_bytes + len > control::MAX_REQUEST_BYTES {
            return Err(Error::Invalid(control::TOO_LARGE));
        }
        if self.of_user(uid).map(|slot| slot.request_bytes).sum::<usize>() + len
            > (MAX_UNANSWERED_MIB_PER_USER as usize) << 20
        {
            return Err(Error::TooMany {
                what: "MiB of commands waiting to be run",
                limit: MAX_UNANSWERED_MIB_PER_USER,
            });
        }
        self.open.entry(key).and_modify(|slot| slot.request_bytes += len);
        Ok(())
    }
}

enum Open {
    /// A command is being written. The first read runs it.
    Request(Requester, Vec<u8>),
    /// An answer, and what lasts until it is closed.
    Text { text: SpooledTempFile, held: Held },
    /// A `.commit`. The node goes once it has been committed, so that later writes do nothing.
    Commit(Option<Node>),
}

pub fn owns_handle(key: u64) -> bool {
    key >= HANDLES
}

pub fn owns(number: u64) -> bool {
    number >= DIRECTORY
}

/// The position in [`FILES`] of a node other than the directory.
fn position(number: u64) -> Option<usize> {
    usize::try_from(number % (1 << FILE_BITS)).ok()?.checked_sub(1).filter(|&at| at < FILES.len())
}

pub fn contents(number: u64) -> Option<Contents> {
    position(number).map(|at| FILES[at].1)
}

impl SystemFiles {
    pub fn new(instance: Arc<Instance>) -> Self {
        Self { table: LeafLock::default(), commands: Service::new(Arc::clone(&instance)), instance }
    }

    pub fn attr(&self, number: u64) -> FileAttr {
        debug_assert!(owns(number));
        let owner = (self.instance.settings().uid, self.instance.settings().gid);
        let Some(at) = position(number) else {
            return plain_attr(number, FileType::Directory, 0o555, owner);
        };
        // Reports name everything in the catalog, so they are for the daemon's own user.
        let permissions = if FILES[at].1 == Contents::Control { 0o666 } else { 0o400 };
        let size = self.table.lock().sizes.get(&number).copied().unwrap_or(0);
        let attr = plain_attr(DIRECTORY + at as u64 + 1, FileType::RegularFile, permissions, owner);
        FileAttr { size, blocks: size.div_ceil(512), ..attr }
    }

    /// The `.system` of the root with this number.
    pub fn directory_in(&self, root: u64) -> Answer {
        let number = DIRECTORY + ((root % (1 << 54)) << FILE_BITS);
        let forever = std::time::Duration::from_secs(u32::MAX.into());
        Answer { name_ttl: forever, attr_ttl: forever, ..uncached(self.attr(number)) }
    }

    pub fn look_up(&self, name: &OsStr) -> Result<Answer, Errno> {
        let at = FILES.iter().position(|(file, _)| name == *file);
        at.map(|at| self.new_node(at)).ok_or(Errno::ENOENT)
    }

    fn new_node(&self, at: usize) -> Answer {
        let lookup = {
            let mut table = self.table.lock();
            table.lookups += 1;
            table.lookups
        };
        let number = DIRECTORY + (lookup << FILE_BITS) + at as u64 + 1;
        uncached(FileAttr { ino: INodeNo(number), ..self.attr(number) })
    }

    pub fn list(&self, number: u64, offset: u64, add: Add) {
        if add_dots(number, INodeNo::ROOT.0, offset, add) {
            let listed = (3..)
                .zip(FILES.iter().enumerate())
                .filter(|(_, (_, (_, it)))| *it != Contents::Control);
            let mut rest = listed.filter(|(next, _)| *next > offset);
            rest.all(|(next, (at, (name, _)))| !add(next, name.as_ref(), &self.new_node(at)));
        }
    }

    pub fn open_control(&self, call: Call, requester: Requester) -> Result<u64, Error> {
        self.insert(call.uid, Open::Request(requester, Vec::new()))
    }

    pub fn open_report(
        &self,
        call: Call,
        write: impl FnOnce(&mut dyn Write) -> Result<(), Error>,
    ) -> Result<u64, Error> {
        self.insert(call.uid, self.spool(call.number, |out| write(out).map(|()| Held::Nothing))?)
    }

    pub fn open_commit_file(&self, call: Call, node: Node) -> Result<u64, Error> {
        self.insert(call.uid, Open::Commit(Some(node)))
    }

    /// Returns the new handle's key.
    fn insert(&self, uid: u32, open: Open) -> Result<u64, Error> {
        let mut table = self.table.lock();
        if table.of_user(uid).count() >= MAX_OPEN_PER_USER as usize {
            return Err(Error::TooMany {
                what: "commands and reports open",
                limit: MAX_OPEN_PER_USER,
            });
        }
        table.opens += 1;
        let (key, open) = (HANDLES + table.opens, Arc::new(DescriptorLock::new(open)));
        table.open.insert(key, Slot { open, uid, request_bytes: 0 });
        Ok(key)
    }

    fn spool(
        &self,
        number: u64,
        write: impl FnOnce(&mut dyn Write) -> Result<Held, Error>,
    ) -> Result<Open, Error> {
        let directory = if self.instance.catalog().is_disk_full() {
            std::env::temp_dir()
        } else {
            self.instance.settings().work.clone()
        };
        let mut out = BufWriter::new(tempfile::spooled_tempfile_in(MAX_IN_MEMORY, directory));
        let held = write(&mut out)?;
        let mut text = out.into_inner().map_err(std::io::IntoInnerError::into_error)?;
        self.table.lock().sizes.insert(number, text.stream_position()?);
        Ok(Open::Text { text, held })
    }

    fn get(&self, key: u64) -> Result<Arc<DescriptorLock<Open>>, Errno> {
        self.table.lock().open.get(&key).map(|slot| Arc::clone(&slot.open)).ok_or(Errno::EBADF)
    }

    /// `None` unless the handle is of the control file, and its command has not begun to run.
    pub fn add_to_request(&self, key: u64, data: &[u8]) -> Option<Result<(), Error>> {
        let open = self.get(key).ok()?;
        let Open::Request(_, so_far) = &mut *open.try_lock()? else { return None };
        Some(
            self.table.lock().admit_bytes(key, data.len()).map(|()| so_far.extend_from_slice(data)),
        )
    }

    /// A write to a `.commit`. Once `commit` has succeeded, later writes through the handle do nothing.
    pub fn commit_once(
        &self,
        key: u64,
        commit: impl FnOnce() -> Result<(), Errno>,
    ) -> Result<(), Errno> {
        match &mut *self.get(key)?.lock() {
            Open::Commit(None) => Ok(()),
            Open::Commit(file) => commit().map(|()| *file = None),
            _ => Err(Errno::EINVAL),
        }
    }

    /// The first read of the control file runs its command. A `.commit` reads as its conflicts.
    pub fn read(&self, number: u64, key: u64, offset: u64, size: u32) -> Result<Vec<u8>, Errno> {
        let open = self.get(key)?;
        let open = &mut *open.lock();
        if let Open::Request(requester, request) = open {
            let answer = self.spool(number, |out| self.commands.serve(requester, request, out));
            self.table.lock().open.entry(key).and_modify(|slot| slot.request_bytes = 0);
            *open = answer.map_err(|error| errno(&error))?;
        }
        let mut data = Vec::new();
        match open {
            Open::Commit(Some(node)) => {
                let paths = self.instance.catalog().conflicts(*node).into_iter();
                let bytes = paths.flat_map(|path| [path.as_encoded_bytes(), b"\n"].concat());
                let offset = usize::try_from(offset).unwrap_or(usize::MAX);
                data.extend(bytes.skip(offset).take(size as usize));
            }
            Open::Text { held: Held::Answer(stream), .. } => data = stream.read(size as usize),
            Open::Text { text, .. } => {
                text.seek(SeekFrom::Start(offset))?;
                text.take(size.into()).read_to_end(&mut data)?;
            }
            Open::Commit(None) | Open::Request(..) => {}
        }
        Ok(data)
    }

    pub fn release(&self, number: u64, key: u64) {
        let mut table = self.table.lock();
        let open = table.open.remove(&key);
        table.sizes.remove(&number);
        drop(table);
        drop(open);
    }

    /// Closes every handle, which stops the commands that are still running, and waits for those.
    pub fn finish(&self) {
        drop(self.table.take());
        self.commands.finish();
    }
}
