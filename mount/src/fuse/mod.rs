//! The FUSE adapter. It translates requests, and keeps the kernel's caches true. The rules of the
//! catalog are the engine's, and what must be learnt about processes is in [`crate::callers`].
//!
//! One thread takes requests in order. That is what makes a `close` visible: the kernel sends
//! `RELEASE` after `close` has returned, but before the caller's next request. A request that only
//! reads may pass others, or go to another thread, as long as no draft can change its answer.
//!
//! From top to bottom:
//!
//! - [`adapter`] unpacks each request, and says which closes it must come after.
//! - [`requests`] answers it. These functions keep no state.
//! - [`server`] puts requests in order, and chooses their threads.
//! - Every other module owns one kind of state, or converts values.

mod adapter;
mod anonymous;
mod backlog;
mod durations;
mod file_locks;
mod flags;
mod kernel_cache;
mod metrics;
mod nodes;
mod open_directories;
mod open_files;
mod pending_closes;
mod polling;
mod queue;
mod replies;
mod requests;
mod retries;
mod routes;
mod server;
mod shared_files;
mod system_files;

pub use self::adapter::Adapter;
pub use self::server::Server;
