//! Takes a cluster of format 1 to this format.
//!
//! Everything that format 1 stores stays as it is. One request raises the number in the node `catalog`, and
//! makes the node for locks, so a kill leaves the cluster in one format or the other. An older host refuses
//! to mount from then on.

use std::time::Duration;

use super::connection::{Connection, LOCKS, MEMBERS, host_of};
use super::joining::{CATALOG, identity_in_zookeeper};
use super::keeper::{Failure, Op, Session};
use crate::error::{Error, Result};
use crate::format::{FORMAT_VERSION, Identity, to_json};
use crate::runtime;

/// Older hosts could not read what this one would write. One that has been killed is waited for.
pub(super) fn require_no_older_host(connection: &Connection, session: &dyn Session) -> Result<()> {
    let deadline = runtime::now() + connection.timeout * 3 / 2;
    loop {
        let mut others =
            Vec::from_iter(session.children(MEMBERS, None)?.iter().filter_map(|it| host_of(it)));
        others.retain(|host| *host != connection.host);
        // A host of this version raises the format before it becomes a member.
        if others.is_empty()
            || identity_in_zookeeper(session)?.is_some_and(|it| it.format == FORMAT_VERSION)
        {
            return Ok(());
        } else if runtime::now() >= deadline {
            return Err(Error::Cluster(
                "hosts with an older atomicfs are still mounted; unmount all of them, and then mount each \
                 with this version, which upgrades the cluster"
                    .to_owned(),
            ));
        }
        runtime::sleep(Duration::from_millis(200));
    }
}

pub(super) fn upgrade(session: &dyn Session, identity: Identity, patience: Duration) -> Result<()> {
    let json = to_json(&identity);
    if session.write(&[Op::Create(LOCKS, b""), Op::Set(CATALOG, &json, None)], patience)?.is_ok() {
        tracing::info!(format = identity.format, "upgraded the cluster");
    }
    let is_upgraded =
        identity_in_zookeeper(session)?.is_some_and(|it| it.format == identity.format);
    if is_upgraded { Ok(()) } else { Err(Failure::catalog_is_gone().into()) }
}
