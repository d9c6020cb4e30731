//! Says when each request is served, and on which thread.
//!
//! Most requests are served one at a time, in the kernel's order. If another thread has the commit lock,
//! they wait in the backlog, still in that order.
//!
//! A request that only reads is first tried *in passing*: ahead of the backlog, beside other readers, and
//! without the commit lock. The engine refuses that if a draft could change the answer. The request then
//! takes its place in the order, behind any `RELEASE` that came before it. That is the barrier by which
//! a close is seen by the next call.

use std::ffi::OsString;
use std::sync::Arc;

use atomicfs_engine::internal::{CatalogCluster, CatalogExt, CatalogReaders, NodeExt};
use atomicfs_engine::{Kind, Node};
use fuser::{INodeNo, Request, WriteFlags};

use super::Server;
use super::threads::note_caller;
use crate::callers::Call;
use crate::fuse::pending_closes::PendingClose;
use crate::fuse::queue::Sender;
use crate::fuse::system_files;
use crate::locks;

/// Which commits a request's answer depends on.
pub enum DependsOn {
    /// None. It is about a handle or an inode that its caller already has.
    OwnHandle,
    /// None, but it must not overtake a close that the kernel is holding back.
    Nothing,
    /// Those under this name in the request's directory.
    Name(OsString),
    /// Those that add a name to the request's directory.
    Listing,
    Everything,
}

/// A request that has been taken from the kernel's queue.
#[derive(Clone, Copy)]
struct Taken {
    call: Call,
    /// Its caller is not waiting for it, and so may already have sent another.
    is_background: bool,
    /// Whether the queue was then.
    is_backed_up: bool,
}

impl Server {
    /// Serves a request in order.
    pub fn serve(
        self: &Arc<Self>,
        request: &Request,
        operation: &'static str,
        node: INodeNo,
        work: impl FnOnce(&Arc<Self>, Call) + Send + 'static,
    ) {
        self.serve_after(request, operation, (node, DependsOn::OwnHandle), work);
    }

    /// The same, for a request that must come after the closes that it depends on.
    pub fn serve_after(
        self: &Arc<Self>,
        request: &Request,
        operation: &'static str,
        (node, depends_on): (INodeNo, DependsOn),
        work: impl FnOnce(&Arc<Self>, Call) + Send + 'static,
    ) {
        self.take(request, operation, (node, false), |taken| {
            self.put_in_order(taken, depends_on, work);
        });
    }

    /// Serves a request that brings bytes, which are copied only if it has to wait.
    pub fn serve_write(
        self: &Arc<Self>,
        request: &Request,
        (node, data, how): (INodeNo, &[u8], WriteFlags),
        work: impl FnOnce(&Arc<Self>, Call, &[u8]) + Send + 'static,
    ) {
        self.take(request, "write", (node, how.contains(WriteFlags::FUSE_WRITE_CACHE)), |taken| {
            if self.backlog.is_empty() {
                return self.alone(taken.call, || work(self, taken.call, data));
            }
            let data = data.to_vec();
            self.put_off(taken, DependsOn::OwnHandle, move |server, call| {
                work(server, call, &data);
            });
        });
    }

    /// Serves a request that only reads. `in_passing` gives `reply` back if `in_order` has to answer.
    pub fn serve_reading<R: Send + 'static>(
        self: &Arc<Self>,
        request: &Request,
        operation: &'static str,
        (node, depends_on): (INodeNo, DependsOn),
        reply: R,
        in_passing: impl FnOnce(&Self, Call, R) -> Option<R> + Send + 'static,
        in_order: impl FnOnce(&Arc<Self>, Call, R) + Send + 'static,
    ) {
        self.take(request, operation, (node, false), |taken| {
            let call = taken.call;
            let then = |reply| move |server: &Arc<Self>, call| in_order(server, call, reply);
            if !self.lets_readers_pass() || self.expects_more_of(call) {
                return self.put_in_order(taken, depends_on, then(reply));
            }
            let pass = move |server: &Self| {
                let _beside_readers = server.request_lock.share();
                server.note_may_cache(call);
                in_passing(server, call, reply)
            };
            // Waking another thread pays only if this one has more to do meanwhile.
            let readers = self.pools.free_readers();
            if let Some(readers) =
                readers.filter(|_| !taken.is_background && !self.queue.is_empty())
            {
                return self.hand_over(readers, move |server| {
                    if let Some(reply) = pass(server) {
                        server.put_off(taken, depends_on, then(reply));
                    }
                });
            }
            if let Some(reply) = pass(self) {
                self.put_in_order(taken, depends_on, then(reply));
            }
        });
    }

    /// In a cluster, and under `--sync always`, even a lookup may have to wait for a commit.
    fn lets_readers_pass(&self) -> bool {
        !self.settings().is_member && !self.settings().syncs_always()
    }

    /// Whether a handle is being held for the caller's thread, which this request may take or end.
    fn expects_more_of(&self, call: Call) -> bool {
        self.retries.expects(call) || self.reopenings.expects(call)
    }

    fn take(
        &self,
        request: &Request,
        operation: &'static str,
        (node, is_write_back): (INodeNo, bool),
        serve: impl FnOnce(Taken),
    ) {
        let (uid, gid) = (request.uid().unwrap_or(u32::MAX), request.gid().unwrap_or(u32::MAX));
        // Newer kernels name the thread that happened to queue one of these, and older ones none. That
        // thread is not waiting for the answer, and has not necessarily moved on to something else.
        let is_queued = is_write_back || matches!(operation, "release" | "releasedir");
        let thread = if is_queued { 0 } else { request.pid() };
        let call = Call { operation, thread, uid, gid, number: node.0 };
        tracing::trace!(operation, node = call.number, thread = call.thread, uid, "request");
        let sender = match (operation, call.thread) {
            _ if is_queued => Sender::Background,
            ("read", _) | (_, 0) => Sender::Unknown,
            (_, thread) => Sender::Waits(thread),
        };
        note_caller(call.thread);
        self.durations.measure(operation, || {
            self.queue.note_request(sender);
            let is_background = is_queued || operation == "read";
            serve(Taken { call, is_background, is_backed_up: self.queue.is_backed_up() });
        });
        self.polling.after_answer(|| self.queue.is_idle());
    }

    /// Follows a `FORGET`, which has no answer.
    pub fn await_next(&self) {
        self.polling.after_forget(|| self.queue.is_idle());
    }

    fn put_in_order(
        self: &Arc<Self>,
        taken: Taken,
        depends_on: DependsOn,
        work: impl FnOnce(&Arc<Self>, Call) + Send + 'static,
    ) {
        let would_wait = self.lets_readers_pass()
            && !matches!(taken.call.operation, "getxattr" | "flush")
            && self.catalog().is_locked();
        if would_wait || !self.backlog.is_empty() {
            return self.put_off(taken, depends_on, work);
        }
        self.serve_now(taken, &depends_on, work);
    }

    fn put_off(
        self: &Arc<Self>,
        taken: Taken,
        depends_on: DependsOn,
        work: impl FnOnce(&Arc<Self>, Call) + Send + 'static,
    ) {
        if taken.is_background {
            self.queue.note_put_off();
        }
        self.backlog.add(self.for_another_thread(move |server| {
            // Readers would wait too, if this thread had the request lock meanwhile.
            server.catalog().await_lock();
            server.serve_now(taken, &depends_on, work);
            if taken.is_background {
                server.queue.note_answered_late();
            }
        }));
    }

    fn serve_now(
        self: &Arc<Self>,
        taken: Taken,
        depends_on: &DependsOn,
        work: impl FnOnce(&Arc<Self>, Call) + Send + 'static,
    ) {
        let call = taken.call;
        self.alone(call, || {
            let closes = self.closes_before(taken, depends_on);
            let awaited = self.commits_before(call, depends_on);
            let is_settling =
                |files: &Option<Vec<Node>>| self.catalog().is_settling(files.as_deref());
            if closes.is_empty() && !awaited.as_ref().is_some_and(is_settling) {
                return work(self, call);
            }
            self.resume_after(
                move |server| {
                    PendingClose::wait_for_all(closes, &server.queue);
                    awaited.inspect(|files| server.catalog().settle(files.as_deref()));
                },
                move |server| {
                    server.prepare_for(call);
                    work(server, call);
                },
            );
        });
    }

    fn alone(&self, call: Call, work: impl FnOnce()) {
        let _in_order = self.request_lock.lock();
        self.prepare_for(call);
        work();
    }

    fn note_may_cache(&self, call: Call) {
        if !matches!(call.operation, "getxattr" | "write" | "flush" | "release") {
            self.kernel.note_may_cache_attributes();
        }
    }

    /// Closes the drafts that were held open for second tries which are no longer expected, so that
    /// the request sees their commits.
    fn prepare_for(&self, call: Call) {
        locks::assert_in_request_order();
        self.note_may_cache(call);
        self.retries.end_abandoned(call);
        self.reopenings.end_before(call, |it| self.callers.is_changing_a_path(it) == Some(true));
        self.retries.anonymous().end_expired();
    }

    /// In a cluster, a commit follows its close only after a while. These are the files whose commits the
    /// request should see. The inner `None` stands for all.
    #[expect(clippy::option_option, reason = "the inner one is what the engine takes")]
    fn commits_before(&self, call: Call, depends_on: &DependsOn) -> Option<Option<Vec<Node>>> {
        if !self.settings().is_member {
            return None;
        }
        let node = self.node(call.number).ok();
        let is_directory = || {
            node.is_some_and(|it| {
                self.catalog().entry(it).is_ok_and(|it| it.attr.kind == Kind::Directory)
            })
        };
        match (depends_on, node.filter(|it| !it.is_dot_dir())) {
            (DependsOn::Name(name), Some(it)) => {
                Some(Some(self.catalog().drafts_at(it, Some(name))))
            }
            (DependsOn::Listing, Some(it)) => Some(Some(self.catalog().drafts_at(it, None))),
            (DependsOn::Name(_) | DependsOn::Listing | DependsOn::Everything, _) => Some(None),
            // A directory's attributes count what is in it.
            _ if call.operation == "rmdir" || (call.operation == "getxattr" && is_directory()) => {
                Some(None)
            }
            _ => None,
        }
    }

    fn closes_before(&self, taken: Taken, depends_on: &DependsOn) -> Vec<Arc<PendingClose>> {
        let Taken { call, is_backed_up, .. } = taken;
        if matches!(depends_on, DependsOn::OwnHandle)
            || (matches!(depends_on, DependsOn::Nothing) && !is_backed_up)
            || !self.pending_closes.any(is_backed_up)
        {
            return Vec::new();
        }
        if is_backed_up {
            return self.pending_closes.of(None);
        }
        let directory = self.node(call.number).ok().filter(|node| !node.is_dot_dir());
        let drafts = match (depends_on, directory) {
            (DependsOn::Name(_) | DependsOn::Listing, _) if system_files::owns(call.number) => {
                Some(Vec::new())
            }
            (DependsOn::Name(name), Some(it)) => {
                // An anonymous writer must not be delayed, or it would miss the redirect to its draft.
                let mut drafts = self.catalog().drafts_at(it, Some(name));
                let anonymous = self.retries.anonymous();
                drafts.retain(|draft| !call.is_anonymous() || !anonymous.is_redirecting(*draft));
                Some(drafts)
            }
            (DependsOn::Listing, Some(it)) => Some(self.catalog().drafts_at(it, None)),
            _ => None,
        };
        self.pending_closes.of_other_threads(drafts.as_deref(), call)
    }
}
