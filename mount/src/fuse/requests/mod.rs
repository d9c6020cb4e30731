//! The answer to each kind of request. These functions keep no state of their own.
//!
//! Each starts under the request lock, and replies exactly once, there or on another thread.

pub mod attributes;
pub mod bytes;
pub mod closing;
mod cluster_locks;
pub mod listings;
pub mod locking;
mod moving;
pub mod names;
pub mod opening;
pub mod passing;
mod redirect;
pub mod system;
