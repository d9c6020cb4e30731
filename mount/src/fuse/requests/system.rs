//! Requests on the files in `.system`, and on each transaction's `.commit`.

use std::sync::Arc;

use atomicfs_engine::internal::CatalogExt;
use atomicfs_engine::{Error, Node, Purpose};
use fuser::{Errno, FileHandle, FopenFlags, ReplyData, ReplyOpen, ReplyWrite};

use crate::callers::Call;
use crate::control::Requester;
use crate::fuse::flags::Flags;
use crate::fuse::replies;
use crate::fuse::server::Server;
use crate::fuse::system_files::{self, Contents};

/// Records the reason.
fn refuse(server: &Server, call: Call, error: &Error) -> Errno {
    let name = Some(system_files::NAME.as_ref());
    server.catalog().explain(&server.caller(call), call.operation, Node::ROOT, name, error);
    replies::errno(error)
}

fn answer_open(server: &Server, call: Call, key: Result<u64, Error>, reply: ReplyOpen) {
    let flags = FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_NOFLUSH;
    match key {
        Ok(key) => reply.opened(FileHandle(key), flags),
        Err(error) => reply.error(refuse(server, call, &error)),
    }
}

pub fn open(server: &Arc<Server>, call: Call, flags: Flags, reply: ReplyOpen) {
    let Some(contents) = system_files::contents(call.number) else {
        return reply.error(Errno::EISDIR);
    };
    if contents != Contents::Control && flags.has(libc::O_ACCMODE | libc::O_TRUNC) {
        // Any attempt on a node of `.system` fails, and records why.
        return reply.error(server.attempt(call, None, |_| Ok(())).err().unwrap_or(Errno::EPERM));
    }
    server.run(contents != Contents::Control, move |server| {
        let system = server.system();
        let key = match contents {
            Contents::Control => system
                .open_control(call, Requester::new(server.caller(call), call.thread, call.uid)),
            Contents::Metrics => system.open_report(call, |out| server.write_metrics(out)),
            Contents::Report(it) => {
                system.open_report(call, |out| server.catalog().report(it, out))
            }
        };
        answer_open(server, call, key, reply);
    });
}

pub fn open_commit_file(server: &Server, call: Call, node: Node, reply: ReplyOpen) {
    answer_open(server, call, server.system().open_commit_file(call, node), reply);
}

pub fn write(server: &Arc<Server>, call: Call, key: u64, data: &[u8], reply: ReplyWrite) {
    let len = data.len() as u64;
    if let Some(added) = server.system().add_to_request(key, data) {
        return replies::written(
            reply,
            added.map(|()| len).map_err(|it| refuse(server, call, &it)),
        );
    }
    server.on_notifier(move |server| {
        let commit = |node| server.catalog().commit(&server.caller(call), node, Purpose::Any);
        let done =
            server.system().commit_once(key, || server.attempt(call, None, commit).map(drop));
        replies::written(reply, done.map(|()| len));
    });
}

pub fn read(server: &Arc<Server>, call: Call, key: u64, offset: u64, size: u32, reply: ReplyData) {
    // The first read runs a command, which can have to notify the kernel.
    server.on_notifier(move |server| {
        replies::data(reply, server.system().read(call.number, key, offset, size));
    });
}
