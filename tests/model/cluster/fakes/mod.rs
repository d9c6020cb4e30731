//! ZooKeeper and an object store in memory, and the network between them and each host.
//!
//! A request runs on the thread that makes it, and sleeps for the time that it travels. No lock here
//! is held across a sleep. ZooKeeper is one server, so a read is never out of date.

mod network;
mod nodes;
mod objects;
mod tests;
mod zookeeper;

pub use self::network::{Connection, Loss, Network, Service};
pub use self::objects::ObjectStore;
pub use self::zookeeper::ZooKeeper;
