//! Everything that the `atomicfs` binary needs of the engine beyond its API.
//!
//! None of this is API: it changes with the binary. Each trait adds methods to the documented type
//! that it is named after.
//!
//! Three hidden items cannot be here, because they are parts of documented types: `Access::Reserve`,
//! `AttrChange::drop_privileges` and `Error::Later`.

pub use crate::api::{
    CatalogCluster, CatalogExt, CatalogReaders, CatalogReplicas, CatalogWatching,
};
pub use crate::cluster::{ClusterOptions, ClusterStatus, ZooKeeperTls};
pub use crate::engine::ListingExt;
pub use crate::error::ErrorExt;
pub use crate::format::{LockRange, is_acl};
pub use crate::heuristics::{is_hidden_directory, is_hidden_file, is_parquet};
pub use crate::ledger::{Cache, check_snapshot_name, parse_duration};
pub use crate::merge::{Files, Optimize, Progress, Rewriter, Task, Verdict};
pub use crate::metadata::{KNOWN_SETTINGS, SortKey, check_setting};
pub use crate::node::{CallerExt, EntryExt, NodeExt};
pub use crate::parts::{
    Backing, HandleEvents, HandleExt, HandleFollowing, HandleLocks, HandleWrites, Holder, Parting,
};

pub use crate::placing::StoreStatus;
pub use crate::replica::{
    Answer as ReplicaAnswer, Question, RecoverOptions, ReplicaJob, ReplicaOptions, ReplicaStatus,
    Source, Writer as ReplicaWriter, last_replica, recover,
};
pub use crate::runtime::on_behalf_of;

/// What the engine's own tests use to make it fail.
#[cfg(feature = "faults")]
pub mod faults {
    pub use crate::faults::{remove_hook, set_hook};
    pub use crate::index::{RedoLog, RedoValue};

    /// What a test needs to run a whole cluster in one process, from a seed: the traits to implement
    /// for ZooKeeper, the object store and the scheduling of threads, and a way to open a member.
    pub mod simulation {
        pub use crate::api::open_simulated as open_member;
        pub use crate::cluster::bucket::{Bucket, Portion};
        pub use crate::cluster::keeper::{
            Answer, Data, Failure, Health, Keeper, Op, Session, Watcher,
        };
        pub use crate::runtime::simulation::*;
        pub use crate::runtime::*;
    }
}
