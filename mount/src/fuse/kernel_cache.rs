//! What the kernel has cached of the mount, and the notifications that change it.
//!
//! A notification fails only if the kernel has nothing to forget, so failures are ignored. One that
//! forgets a name or pages waits for locks that the kernel holds during other requests.
//!
//! Creating a file saves two requests for attributes:
//!
//! - The kernel checks permission on a file that it has just created, so the answer to `CREATE` is
//!   cached for [one tick](ONE_TICK). That answer has one lifetime for the attributes and the name.
//! - The kernel forgets the directory's attributes by itself then. Until it has fetched them again,
//!   it needs no notification when the file commits.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use atomicfs_engine::internal::{Cache, HandleExt};
use atomicfs_engine::{Handle, Node};
use fuser::{INodeNo, Notifier};
use parking_lot::{RwLock, RwLockReadGuard};

use super::nodes::Nodes;
use super::replies::with_buffer;
use crate::heuristics::timing::{ANSWER_ARRIVES_WITHIN, NEW_NAME_EXPIRES_WITHIN};
use crate::locks::{self, LeafLock};
use crate::processes::POLL_INTERVAL;

/// The kernel rounds this up to a tick of its clock.
pub const ONE_TICK: Duration = Duration::from_nanos(1);

#[derive(Clone, Default)]
pub struct KernelCache(Arc<State>);

#[derive(Default)]
struct State {
    nodes: LeafLock<Nodes>,
    /// Shared by lookups and listings, from before they read a name until its node is in `nodes`.
    answering: RwLock<()>,
    notifier: OnceLock<Notifier>,
    /// The same connection, for what fuser does not report.
    connection: OnceLock<File>,
    device: OnceLock<String>,
    /// A directory whose attributes the kernel is known not to have, or 0.
    uncached_directory: AtomicU64,
    last_creation: LeafLock<Option<Instant>>,
}

impl KernelCache {
    pub fn connect(&self, notifier: Notifier, connection: File, device: String) {
        let is_first = self.0.notifier.set(notifier).is_ok()
            && self.0.connection.set(connection).is_ok()
            && self.0.device.set(device).is_ok();
        debug_assert!(is_first, "a server has one connection");
    }

    /// The mount's `major:minor`.
    pub fn device(&self) -> Option<&str> {
        self.0.device.get().map(String::as_str)
    }

    #[track_caller]
    pub fn nodes(&self) -> impl std::ops::DerefMut<Target = Nodes> {
        self.0.nodes.lock()
    }

    /// Has a transaction's commit wait for an answer that may come from before its start.
    pub fn answering(&self) -> RwLockReadGuard<'_, ()> {
        self.0.answering.read()
    }

    /// A `CREATE` in this directory is about to be answered with [`ONE_TICK`]. No other request may
    /// be under way that could give the kernel the directory's attributes unnoticed.
    pub fn note_creation(&self, directory: u64) {
        locks::assert_in_request_order();
        self.0.uncached_directory.store(directory, Ordering::SeqCst);
        *self.0.last_creation.lock() = Some(Instant::now());
    }

    /// Must come before any answer that may give the kernel a directory's attributes.
    pub fn note_may_cache_attributes(&self) {
        self.0.uncached_directory.store(0, Ordering::SeqCst);
    }

    /// How much longer the kernel may have the name of a new draft cached.
    pub fn until_new_names_expire(&self) -> Duration {
        let last = *self.0.last_creation.lock();
        last.map_or(Duration::ZERO, |it| NEW_NAME_EXPIRES_WITHIN.saturating_sub(it.elapsed()))
    }

    /// Puts all `size` bytes of a version into the page cache, unless that has been done before.
    /// Nothing else may have the node open: the kernel would wait for a page that is being read.
    pub fn fill_pages(&self, version: &Handle, size: usize) {
        let number = version.node().number();
        let is_filled = size == 0 || self.nodes().note_filling(number);
        if let Some(notifier) = self.0.notifier.get().filter(|_| !is_filled) {
            with_buffer(size, |buffer| {
                // If either fails, the kernel asks for the bytes.
                if version.try_read_at(buffer, 0) == Some(size) {
                    let _ = notifier.store(INodeNo(number), 0, buffer);
                }
            });
        }
    }

    pub fn forget_attributes_of(&self, number: u64) {
        let _ = self.0.notifier.get().map(|it| it.inval_inode(INodeNo(number), -1, 0));
    }

    /// Whether the kernel has been sent a node, and has no inode for it. Either the caller's thread has yet
    /// to take the answer, or a `FORGET` is on its way.
    fn is_in_transit(&self, number: u64) -> bool {
        const LEN: u32 = 40;
        const INVAL_INODE: u32 = 2;
        let is_known = self.nodes().get(number).is_some();
        let Some(mut connection) = self.0.connection.get().filter(|_| is_known) else {
            return false;
        };
        // The notification of `forget_attributes_of`, whose `ENOENT` fuser would hide.
        let header = [LEN, INVAL_INODE, 0, 0].map(u32::to_ne_bytes);
        let body = [number, (-1_i64).cast_unsigned(), 0].map(u64::to_ne_bytes);
        let sent = connection.write(&[header.as_flattened(), body.as_flattened()].concat());
        sent.is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
    }

    pub fn forget_pages(&self, number: u64) {
        locks::assert_may_wait();
        let _ = self.0.notifier.get().map(|it| it.inval_inode(INodeNo(number), 0, 0));
    }
}

impl Cache for KernelCache {
    fn await_answers(&self) {
        locks::assert_may_wait();
        drop(self.0.answering.write());
    }

    fn await_arrival(&self, nodes: &[Node]) {
        locks::assert_may_wait();
        let deadline = Instant::now() + ANSWER_ARRIVES_WITHIN;
        for node in nodes {
            while self.is_in_transit(node.number()) && Instant::now() < deadline {
                std::thread::sleep(POLL_INTERVAL);
            }
        }
    }

    fn forget_attributes(&self, node: Node) {
        let number = node.number();
        if self.0.uncached_directory.load(Ordering::SeqCst) != number {
            self.forget_attributes_of(number);
        }
    }

    fn outdate_bytes(&self, node: Node) {
        let is_known = self.nodes().set_stale_pages(node.number(), true);
        if is_known {
            self.forget_attributes_of(node.number());
        }
    }

    fn forget_bytes(&self, node: Node) {
        let is_stale = self.nodes().may_have_stale_pages(node.number());
        if is_stale {
            self.forget_pages(node.number());
        }
    }

    fn forget_name(&self, directory: Node, name: &OsStr) {
        locks::assert_may_wait();
        let _ = self.0.notifier.get().map(|it| it.inval_entry(INodeNo(directory.number()), name));
    }
}
