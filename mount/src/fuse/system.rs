//! `.system`: reports, metrics, and the file through which commands reach the daemon.
//!
//! A report is made when it is opened. Every lookup gives a node of its own, so that `fstat` can
//! tell each reader the size of the very report that it has open.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io::{BufWriter, Read, Seek, SeekFrom, Write};
use std::sync::Arc;

use atomicfs_engine::{Error, Node, Report};
use fuser::{Errno, FileAttr, FileHandle, FileType, FopenFlags, INodeNo, ReplyData, ReplyOpen};
use parking_lot::Mutex;
use tempfile::SpooledTempFile;

use super::files::Flags;
use super::names::{Add, add_dots, uncached};
use super::nodes::{Answer, plain_attr};
use super::{Call, Server};
use crate::control::{self, Requester};

pub const NAME: &str = ".system";
const DIRECTORY: u64 = Node::NUMBER_LIMIT;
/// The low bits of a node's number say which file it is.
const FILE_BITS: u32 = 5;
/// Larger reports go to a nameless file in the data directory.
const MAX_IN_MEMORY: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Contents {
    Report(Report),
    Metrics,
    Control,
}

/// The control file comes last, and is not listed.
const FILES: [(&str, Contents); 11] = [
    ("commits.jsonl", Contents::Report(Report::Commits)),
    ("databases.jsonl", Contents::Report(Report::Databases)),
    ("drafts.jsonl", Contents::Report(Report::Drafts)),
    ("dropped.jsonl", Contents::Report(Report::Dropped)),
    ("errors.jsonl", Contents::Report(Report::Errors)),
    ("handles.jsonl", Contents::Report(Report::Handles)),
    ("metrics", Contents::Metrics),
    ("parts.jsonl", Contents::Report(Report::Parts)),
    ("snapshots.jsonl", Contents::Report(Report::Snapshots)),
    ("tables.jsonl", Contents::Report(Report::Tables)),
    (control::FILE, Contents::Control),
];

#[derive(Default)]
pub struct SystemFiles {
    open: HashMap<u64, Arc<Mutex<Open>>>,
    /// By node: the size of the report that was last opened through it.
    sizes: HashMap<u64, u64>,
    lookups: u64,
}

enum Open {
    /// A command is being written. The first read runs it.
    Request(Requester, Vec<u8>),
    Text(SpooledTempFile),
}

pub fn owns(number: u64) -> bool {
    number >= DIRECTORY
}

/// The position in [`FILES`] of a node other than the directory.
fn position(number: u64) -> Option<usize> {
    usize::try_from(number % (1 << FILE_BITS)).ok()?.checked_sub(1).filter(|&at| at < FILES.len())
}

impl Server {
    pub(super) fn system_attr(&self, number: u64) -> FileAttr {
        let owner = (self.settings.uid, self.settings.gid);
        let Some(at) = position(number) else {
            return plain_attr(DIRECTORY, FileType::Directory, 0o555, owner);
        };
        // Reports name everything in the catalog, so they are for the daemon's own user.
        let permissions = if FILES[at].1 == Contents::Control { 0o666 } else { 0o400 };
        let size = self.system.lock().sizes.get(&number).copied().unwrap_or(0);
        let attr = plain_attr(DIRECTORY + at as u64 + 1, FileType::RegularFile, permissions, owner);
        FileAttr { size, blocks: size.div_ceil(512), ..attr }
    }

    /// `None` if the name is the engine's to look up.
    pub(super) fn look_up_system(
        &self,
        directory: u64,
        name: &OsStr,
    ) -> Option<Result<Answer, Errno>> {
        if directory == INodeNo::ROOT.0 && name == NAME {
            let forever = std::time::Duration::from_secs(u32::MAX.into());
            return Some(Ok(Answer {
                name_ttl: forever,
                attr_ttl: forever,
                ..uncached(self.system_attr(DIRECTORY))
            }));
        }
        let at = FILES.iter().position(|(file, _)| name == *file);
        owns(directory).then(|| at.map(|at| self.new_system_node(at)).ok_or(Errno::ENOENT))
    }

    fn new_system_node(&self, at: usize) -> Answer {
        let lookup = {
            let mut system = self.system.lock();
            system.lookups += 1;
            system.lookups
        };
        let number = DIRECTORY + (lookup << FILE_BITS) + at as u64 + 1;
        uncached(FileAttr { ino: INodeNo(number), ..self.system_attr(number) })
    }

    pub(super) fn list_system(&self, offset: u64, add: Add) {
        if add_dots(DIRECTORY, INodeNo::ROOT.0, offset, add) {
            let listed = (3..)
                .zip(FILES.iter().enumerate())
                .filter(|(_, (_, (_, it)))| *it != Contents::Control);
            let mut rest = listed.filter(|(next, _)| *next > offset);
            rest.all(|(next, (at, (name, _)))| {
                !add(next, name.as_ref(), &self.new_system_node(at))
            });
        }
    }

    pub(super) fn open_system(self: &Arc<Self>, call: Call, flags: Flags, reply: ReplyOpen) {
        let Some((_, contents)) = position(call.number).map(|at| FILES[at]) else {
            return reply.error(Errno::EISDIR);
        };
        if contents != Contents::Control
            && flags.0 & (libc::O_ACCMODE | libc::O_TRUNC) != libc::O_RDONLY
        {
            return reply.error(self.attempt(call, None, |_| Ok(())).err().unwrap_or(Errno::EPERM));
        }
        self.run(contents != Contents::Control, move |server| {
            let open = match contents {
                Contents::Control => Ok(Open::Request(
                    Requester::new(server.caller(call), call.thread, call.uid, call.gid),
                    Vec::new(),
                )),
                Contents::Metrics => server.spool(call.number, |out| server.write_metrics(out)),
                Contents::Report(report) => {
                    server.spool(call.number, |out| server.catalog.report(report, out))
                }
            };
            match open {
                Ok(open) => {
                    let key = server.new_handle();
                    server.system.lock().open.insert(key, Arc::new(Mutex::new(open)));
                    reply.opened(
                        FileHandle(key),
                        FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_NOFLUSH,
                    );
                }
                Err(error) => {
                    server.catalog.explain(
                        &server.caller(call),
                        "open",
                        Node::ROOT,
                        Some(NAME.as_ref()),
                        &error,
                    );
                    reply.error(Errno::from_i32(error.errno()));
                }
            }
        });
    }

    fn spool(
        &self,
        number: u64,
        write: impl FnOnce(&mut dyn Write) -> Result<(), Error>,
    ) -> Result<Open, Error> {
        let mut out =
            BufWriter::new(tempfile::spooled_tempfile_in(MAX_IN_MEMORY, &self.settings.data));
        write(&mut out)?;
        let mut text = out.into_inner().map_err(std::io::IntoInnerError::into_error)?;
        self.system.lock().sizes.insert(number, text.stream_position()?);
        Ok(Open::Text(text))
    }

    fn open_system_file(&self, key: u64) -> Result<Arc<Mutex<Open>>, Errno> {
        self.system.lock().open.get(&key).cloned().ok_or(Errno::EBADF)
    }

    pub(super) fn write_system(&self, key: u64, data: &[u8]) -> Result<(), Errno> {
        match self.open_system_file(key)?.try_lock().as_deref_mut() {
            Some(Open::Request(_, so_far))
                if so_far.len() + data.len() > control::MAX_REQUEST_BYTES =>
            {
                Err(Errno::E2BIG)
            }
            Some(Open::Request(_, so_far)) => {
                let _: () = so_far.extend_from_slice(data);
                Ok(())
            }
            _ => Err(Errno::EINVAL),
        }
    }

    pub(super) fn read_system(
        self: &Arc<Self>,
        call: Call,
        key: u64,
        offset: u64,
        size: u32,
        reply: ReplyData,
    ) {
        let server = Arc::clone(self);
        // A command can have to notify the kernel.
        self.notifiers.execute(move || {
            let read = server.open_system_file(key).and_then(|open| {
                let open = &mut *open.lock();
                if let Open::Request(requester, request) = open {
                    let answer = server
                        .spool(call.number, |out| control::serve(&server, requester, request, out));
                    *open = answer.map_err(|error| Errno::from_i32(error.errno()))?;
                }
                let mut data = Vec::new();
                if let Open::Text(text) = open {
                    text.seek(SeekFrom::Start(offset))?;
                    text.take(size.into()).read_to_end(&mut data)?;
                }
                Ok(data)
            });
            match read {
                Ok(data) => reply.data(&data),
                Err(errno) => reply.error(errno),
            }
        });
    }

    pub(super) fn release_system(&self, number: u64, key: u64) {
        let mut system = self.system.lock();
        system.open.remove(&key);
        system.sizes.remove(&number);
    }
}
