//! The log in ZooKeeper: a node `log/<position>` for each entry, from `first` to `head`.
//!
//! An append creates the next nodes and requires the last, in one request. So it lands at the
//! position that it was checked against or not at all, and sending it again cannot land it twice.

use std::time::Duration;

use super::connection::Connection;
use super::keeper::{Answer, Data, Failure, Op, Session};
use crate::error::{Error, Later, Result};
use crate::format::{LogEntry, LogNode, encode};
use crate::runtime;
use crate::store::checksum;

pub(super) const LOG: &str = "log";
pub(super) const HEAD: &str = "head";
pub(super) const FIRST: &str = "first";
/// The most entries that one request trims.
const TRIM_BATCH: u64 = 256;

pub(super) fn node_at(position: u64) -> String {
    format!("{LOG}/{position:012}")
}

/// A number that a node holds as text, with the node's version.
pub(super) fn number_in(node: Option<Data>) -> Answer<(u64, i32)> {
    let number =
        node.and_then(|(data, version)| Some((str::from_utf8(&data).ok()?.parse().ok()?, version)));
    number.ok_or_else(Failure::catalog_is_gone)
}

impl Connection {
    /// Makes `nodes` the entries from `position` on. Only after [`Error::OutcomeUnknown`] may they be there
    /// all the same.
    pub fn append(&self, position: u64, nodes: &[Vec<u8>]) -> Result<()> {
        let paths = Vec::from_iter((position - 1..).take(nodes.len() + 1).map(node_at));
        let head = (position - 1 + nodes.len() as u64).to_string();
        let (deadline, mut was_sent) = (self.deadline(), false);
        loop {
            let membership = match self.membership(if was_sent { deadline } else { runtime::now() })
            {
                Ok(membership) => membership,
                Err(_) if was_sent => return Err(Error::OutcomeUnknown),
                Err(_) => return Err(Later::Connection.into()),
            };
            let mut ops = vec![Op::Check(&membership.node), Op::Check(&paths[0])];
            ops.extend(paths[1..].iter().zip(nodes).map(|(path, bytes)| Op::Create(path, bytes)));
            ops.push(Op::Set(HEAD, head.as_bytes(), None));
            let is_repeated = std::mem::replace(&mut was_sent, true);
            let patience = deadline.saturating_duration_since(runtime::now());
            let answer =
                membership.session.write(&ops, patience).and_then(|written| match written {
                    Ok(()) => Ok(Some(Ok(()))),
                    Err(0) => {
                        self.renew(&membership);
                        Ok((!is_repeated).then(|| Err(Later::Connection.into())))
                    }
                    Err(_) if !is_repeated => Ok(Some(Err(Later::Behind.into()))),
                    Err(_) => Ok(Some(match membership.session.get(&paths[1])? {
                        Some((there, _)) if there == nodes[0] => Ok(()),
                        Some(_) => Err(Later::Behind.into()),
                        // The log has been trimmed past it.
                        None => Err(Error::OutcomeUnknown),
                    })),
                });
            match answer {
                Ok(Some(outcome)) => {
                    self.note_heard();
                    return outcome;
                }
                Err(refusal @ Failure::Refused(_)) if !is_repeated => return Err(refusal.into()),
                _ if runtime::now() >= deadline => return Err(Error::OutcomeUnknown),
                _ => runtime::sleep(Duration::from_millis(10)),
            }
        }
    }
}

/// Deletes the entries before `position`, oldest first.
pub(super) fn trim(session: &dyn Session, position: u64, patience: Duration) -> Answer<()> {
    loop {
        let (first, version) = number_in(session.get(FIRST)?)?;
        let end = position.min(first + TRIM_BATCH);
        if end <= first {
            return Ok(());
        }
        let (nodes, text) = (Vec::from_iter((first..end).map(node_at)), end.to_string());
        let mut ops = vec![Op::Set(FIRST, text.as_bytes(), Some(version))];
        ops.extend(nodes.iter().map(|node| Op::Delete(node)));
        if session.write(&ops, patience)?.is_err() {
            return Ok(());
        }
    }
}

fn checksum_at(position: u64, body: &[u8]) -> [u8; 8] {
    checksum::extend(checksum::extend(0, &position.to_le_bytes()), body).to_le_bytes()
}

/// The bytes of the node at `position`.
pub(super) fn seal(position: u64, node: &LogNode<&LogEntry>) -> Result<Vec<u8>> {
    let mut bytes = encode(node)?;
    bytes.extend(checksum_at(position, &bytes));
    Ok(bytes)
}

/// The checksum that a node ends with.
pub(super) fn checksum_of(node: &[u8]) -> u64 {
    node.last_chunk().map_or(0, |it| u64::from_le_bytes(*it))
}

/// The encoded node, if these are the bytes that were written at `position`.
pub(super) fn unseal(position: u64, bytes: &[u8]) -> Option<&[u8]> {
    let (body, sum) = bytes.split_last_chunk()?;
    (*sum == checksum_at(position, body)).then_some(body)
}
