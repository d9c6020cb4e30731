//! Follows the log into this host's index, and heeds whatever else ZooKeeper says.

use std::time::{Duration, Instant};

use super::appending::TURN;
use super::apply::{end_holds, released_by};
use super::connection::{ASIDE, MEMBERS, News, host_of};
use super::footprint::Footprint;
use super::history::Position;
use super::log::{HEAD, checksum_of, node_at, number_in, unseal};
use super::polls::POLL;
use super::rows::make_way;
use super::{Cluster, Member};
use crate::error::{Error, Result};
use crate::format::{Change, Event, Kept, LogEntry, LogNode, Proposal, decode};
use crate::ledger::Ledger;
use crate::namespace::Namespace;
use crate::node::{Branch, Node};
use crate::runtime;

const ENTRIES_PER_READ: u64 = 128;
const RETRY: Duration = Duration::from_millis(200);
/// While entries keep coming it rests ever longer, up to this, so that one read brings several.
const LONGEST_REST: Duration = Duration::from_millis(24);
const SHORTEST_REST: Duration = Duration::from_millis(3);

impl Member<'_> {
    /// Returns when this host has every commit that the cluster had.
    pub fn sync_with_log(&self) -> Result<()> {
        let deadline = self.cluster.connection.deadline();
        self.cluster.connection.pass_barrier(deadline)?;
        self.catch_up(deadline).map(|()| self.renew_live_readers())
    }

    /// Applies all that the log has. `deadline` is for ZooKeeper to answer.
    pub(super) fn catch_up(&self, deadline: Instant) -> Result<()> {
        self.cluster.compare_history(deadline)?;
        let (head, _) =
            self.cluster.connection.ask(deadline, |session| number_in(session.get(HEAD)?))?;
        self.follow_to(head)
    }

    pub(super) fn follow_to(&self, head: u64) -> Result<()> {
        self.cluster.compare_history(self.cluster.connection.deadline())?;
        // The lock may be held by this host's next append, for as long as ZooKeeper takes.
        if self.cluster.position() >= head {
            return Ok(());
        }
        let _alone = self.cluster.following.lock();
        loop {
            let next = self.cluster.position() + 1;
            if next > head {
                return Ok(());
            }
            let paths = Vec::from_iter((next..=head.min(next + ENTRIES_PER_READ)).map(node_at));
            let nodes = self
                .cluster
                .connection
                .ask(self.cluster.connection.deadline(), |session| session.read(&paths))?;
            let followed = (next..).zip(nodes).try_for_each(|(position, node)| {
                match node
                    .as_ref()
                    .and_then(|(it, _)| Some((unseal(position, it)?, checksum_of(it))))
                {
                    _ if self.cluster.position() >= position => Ok(()),
                    Some((body, checksum)) => self.follow(position, body, checksum),
                    // It is trimmed, or damaged, or the empty one that a log begins with.
                    None => self.load_checkpoint(position),
                }
            });
            // Whoever waits for the log must not take this for a fault of its own.
            let followed = followed.map_err(|error| match error {
                _ if error.is_transient() || error.is_for_space() => error,
                _ => Error::Cluster(format!("this host cannot follow the log: {error}")),
            });
            let problem = followed.as_ref().err().map(ToString::to_string);
            if std::mem::replace(&mut self.cluster.hosts.lock().stuck, problem).is_none() {
                followed
                    .as_ref()
                    .err()
                    .inspect(|error| self.lock().note_own_failure("follow", error));
            }
            followed?;
        }
    }

    fn follow(&self, position: u64, bytes: &[u8], checksum: u64) -> Result<()> {
        let unreadable = |_| {
            Error::Cluster(format!(
                "entry {position} of the log does not decode; if a newer atomicfs wrote it, upgrade"
            ))
        };
        let (entry, author) = match decode::<LogNode>(bytes).map_err(unreadable)? {
            LogNode::Entry(entry) => (Kept::Here(entry), None),
            LogNode::Elsewhere(object) => (Kept::Elsewhere(object), None),
            LogNode::Chained { after, author, entry } => {
                self.cluster.require_chain(position, after)?;
                (entry, Some(author))
            }
        };
        let (LogEntry { mut event, .. }, object) = match entry {
            Kept::Here(entry) => (entry, None),
            Kept::Elsewhere(object) => (
                decode(&self.cluster.objects.get_bytes(&object)?).map_err(unreadable)?,
                Some(object.key),
            ),
        };
        let (mut staged, mut imported) = (None, Ok(()));
        if let Event::Commit(commit) = &mut event
            && !commit.rows.is_empty()
        {
            let set = *staged.insert(self.lock().new_id()?);
            imported = self.import_rows(commit, set);
        }
        let mut state = self.lock();
        // An own entry, which this host had sent again, can have got there first.
        let is_next = self.cluster.position() + 1 == position;
        let applied = imported.and_then(|()| {
            if is_next {
                self.cluster.apply_foreign(
                    &mut state,
                    &Position { number: position, checksum, author, object },
                    &event,
                )
            } else {
                Ok(())
            }
        });
        state.transactions_mut().add_ended(staged.filter(|_| applied.is_err() || !is_next));
        applied
    }

    pub fn run_follower(&self) {
        let (mut rested, mut rest) = (runtime::now(), SHORTEST_REST);
        while let Some(all) = self.cluster.connection.next_news(rested) {
            if all.contains(&News::Head) {
                let is_busy = runtime::elapsed(rested) < SHORTEST_REST;
                rest = if is_busy { LONGEST_REST.min(2 * rest) } else { SHORTEST_REST };
                rested = runtime::now() + rest;
            }
            let failed = Vec::from_iter(all.into_iter().filter(|it| self.heed(*it).is_err()));
            self.renew_live_readers();
            if !failed.is_empty() {
                runtime::sleep(RETRY);
                for news in failed {
                    self.cluster.connection.tell(news);
                }
            }
        }
    }

    fn heed(&self, news: News) -> Result<()> {
        let connection = &self.cluster.connection;
        let watch = |path| {
            connection.ask(connection.deadline(), |it| it.watch(path, connection.watcher(news)))
        };
        match news {
            News::Turn => watch(TURN).map(|turn| self.cluster.note_turn(turn)),
            News::Head => self.follow_to(number_in(watch(HEAD)?)?.0),
            News::Members => {
                let membership = connection.membership(connection.deadline())?;
                let members =
                    membership.session.children(MEMBERS, Some(connection.watcher(news)))?;
                if !members.iter().any(|name| membership.node.ends_with(name)) {
                    connection.renew(&membership);
                }
                self.cluster.note_members(&members);
                self.cluster.steward.ring();
                Ok(())
            }
            News::Poll => watch(POLL)?.map_or(Ok(()), |it| self.answer(&it.0)),
        }
    }
}

impl Cluster {
    pub(super) fn note_members(&self, members: &[String]) {
        let (aside, mut sessions): (Vec<_>, Vec<_>) =
            members.iter().cloned().partition(|name| name.ends_with(ASIDE));
        sessions.sort_unstable();
        let aside = aside.iter().filter_map(|name| host_of(name)).collect();
        let mut hosts = self.hosts.lock();
        (hosts.sessions, hosts.aside) = (sessions, aside);
    }

    /// Applies an entry from the log, and tells whatever on this host did not see it coming.
    pub(super) fn apply_foreign(
        &self,
        state: &mut Namespace,
        position: &Position,
        event: &Event,
    ) -> Result<()> {
        if self.proposals.is_any_waiting() {
            self.proposals.note_foreign(&Footprint::of(state.index(), event)?);
        }
        let Event::Commit(commit) = event else {
            self.apply(state, position, event)?;
            let gone = released_by(event);
            end_holds(state, |ts| gone.contains(&ts));
            return Ok(());
        };
        let outdated = outdated_nodes(state, commit)?;
        make_way(state, &commit.set.changes)?;
        let adopted = commit.ends_copy.filter(|it| Some(*it) != commit.ends_draft);
        let adopted = adopted.map(|it| state.index().synced_copy(it)).transpose()?.flatten();
        self.apply(state, position, event)?;
        if let Some(copy) = adopted.filter(|it| it.host == self.host)
            && let Err(error) = state.note_copy_committed(&copy, commit.ends_draft)
        {
            tracing::warn!(%error, "a draft's new state could not be saved");
        }
        for node in outdated {
            state.note_outdated(node);
        }
        state.forget_part_counts();
        commit.ends_draft.inspect(|version| self.note_committed(state, *version));
        Ok(())
    }
}

/// Those of a large commit are too many, and are left to the time that a member's attributes last.
fn outdated_nodes(ledger: &Ledger, commit: &Proposal) -> Result<Vec<Node>> {
    let changed = commit.set.changes.iter().filter_map(|change| match change {
        Change::Touch { id, .. } | Change::Record { id, was: Some(_), .. } => Some(*id),
        _ => None,
    });
    let mut nodes = Vec::new();
    for id in changed {
        let Some(row) = ledger.live().record(id)? else { continue };
        nodes.push(Node::live(Branch::LIVE, id, &row));
        let may_be_live = row.value.content().is_some() && ledger.may_have_live_tables();
        nodes.extend(may_be_live.then(|| Node::lasting(id)));
    }
    Ok(nodes)
}
