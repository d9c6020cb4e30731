//! Nothing that hosts share is deleted before every host with a session has been asked.
//!
//! The asker holds the node `poll`, and each host answers in its own node with what it still needs.
//! So a handle, a pin or a transaction is a lease that lasts as long as its host's session, and
//! that costs nothing to take.

use std::time::Duration;

use super::connection::{ASIDE, MEMBERS};
use super::keeper::Op;
use super::{Cluster, Member};
use crate::error::Result;
use crate::format::{Event, PollMessage, Ts, Unused, decode, encode, name_of_object};
use crate::heuristics::PURGE_GRACE;
use crate::ids::FileId;
use crate::namespace::{Namespace, Plan};
use crate::runtime;

pub(super) const POLL: &str = "poll";
/// A host that has not answered by then has said no.
const PATIENCE: Duration = Duration::from_secs(2);
const THINGS_PER_STEP: usize = 16;

impl Cluster {
    /// Those of some things that this host needs.
    fn needed(&self, state: &Namespace, things: &Unused) -> Result<Unused> {
        let mut needed = Unused::default();
        for &ts in &things.commits {
            needed.commits.extend(needs_commit(state, ts)?.then_some(ts));
        }
        if !things.tables.is_empty() {
            let (held, since) = (state.held_tables()?, state.drops_due_by());
            let due = state.index().dropped_due(since)?;
            let is_needed = |id: &&FileId| {
                held.iter().any(|(table, _)| table == *id) || !due.iter().any(|row| row.id == **id)
            };
            needed.tables.extend(things.tables.iter().filter(is_needed));
        }
        if !things.objects.is_empty() {
            let synced_copy = state.index().synced_copies()?;
            for key in &things.objects {
                let name = name_of_object(key);
                let is_needed = self.objects.unnamed.pending.lock().contains(name)
                    || synced_copy
                        .iter()
                        .any(|it| it.objects().any(|it| name_of_object(&it.key) == name))
                    || state.index().uses_object(name)?;
                needed.objects.extend(is_needed.then(|| key.clone()));
            }
        }
        Ok(needed)
    }
}

/// Whether a member has a reason to keep a commit.
fn needs_commit(state: &Namespace, ts: Ts) -> Result<bool> {
    if state.index().commit(ts)?.is_none() {
        return Ok(false);
    }
    let retain = state.env().retain;
    let grace = if state.is_purged(ts)? { retain.min(PURGE_GRACE) } else { retain };
    Ok(state.is_viewable(ts)?
        || state.index().unpinned_commits(ts, ts.next(), 1)?.is_empty()
        || state.removals().needed(state.now(), grace).iter().any(|(other, _)| *other == ts))
}

impl Member<'_> {
    /// Like [`Cluster::needed`], a few at a time.
    fn needed(&self, Unused { commits, tables, objects }: &Unused) -> Result<Unused> {
        let ask = |some: Unused| self.step(|state| self.cluster.needed(state, &some));
        let mut needed = ask(Unused { tables: tables.clone(), ..Unused::default() })?;
        for some in commits.chunks(THINGS_PER_STEP) {
            needed
                .commits
                .extend(ask(Unused { commits: some.to_vec(), ..Unused::default() })?.commits);
        }
        for some in objects.chunks(THINGS_PER_STEP) {
            needed
                .objects
                .extend(ask(Unused { objects: some.to_vec(), ..Unused::default() })?.objects);
        }
        Ok(needed)
    }

    pub(super) fn answer(&self, question: &[u8]) -> Result<()> {
        let (question, connection): (PollMessage, _) =
            (decode(question)?, &self.cluster.connection);
        self.follow_to(question.position)?;
        let answer = encode(&PollMessage { things: self.needed(&question.things)?, ..question })?;
        let membership = connection.membership(connection.deadline())?;
        let _ = membership
            .session
            .write(&[Op::Set(&membership.node, &answer, None)], connection.timeout)?;
        Ok(())
    }

    /// Gets rid of those of some things that no host needs.
    pub(super) fn release_unless_needed(&self, mut things: Unused) -> Result<()> {
        things.spare(&self.needed(&things)?);
        if things.is_empty() {
            return Ok(());
        }
        let (id, position) =
            self.step(|state| state.new_id().map(|id| (id, self.cluster.position())))?;
        let mut things = poll(self.cluster, PollMessage { id, position, things })?;
        things = self.change(|state| {
            // A commit, a pin or a handle may have come since.
            let mut things = things.clone();
            things.spare(&self.cluster.needed(state, &things)?);
            let plan = if things.is_empty() {
                Plan::new()
            } else {
                self.append(Event::Release(things.clone()))
            };
            Ok(plan.giving(things))
        })?;
        let objects = &self.cluster.objects;
        objects
            .delete(&things.objects)
            .inspect_err(|_| objects.unnamed.garbage.lock().extend(things.objects))
    }
}

/// What is left of a question when every other host has answered.
fn poll(cluster: &Cluster, mut question: PollMessage) -> Result<Unused> {
    let connection = &cluster.connection;
    let membership = connection.membership(runtime::now())?;
    let (session, deadline) = (&membership.session, runtime::now() + PATIENCE);
    if session
        .write(&[Op::Hold(POLL, &encode(&question)?)], connection.timeout)
        .is_ok_and(|it| it.is_err())
    {
        return Ok(Unused::default());
    }
    let mut collect = || -> Result<bool> {
        let members =
            session.children(MEMBERS, None)?.into_iter().map(|name| format!("{MEMBERS}/{name}"));
        let mut awaited = Vec::from_iter(
            members.filter(|node| *node != membership.node && !node.ends_with(ASIDE)),
        );
        while !awaited.is_empty() && runtime::now() < deadline {
            runtime::sleep(Duration::from_millis(10));
            let mut nodes = session.read(&awaited)?.into_iter();
            awaited.retain(|_| {
                let Some((data, _)) = nodes.next().flatten() else { return false };
                let answer =
                    decode::<PollMessage>(&data).ok().filter(|answer| answer.id == question.id);
                answer.inspect(|answer| question.things.spare(&answer.things)).is_none()
            });
        }
        Ok(awaited.is_empty())
    };
    let is_complete = collect();
    // If it stayed, nobody could ask again. It goes with the session if it goes no other way.
    let gone = connection.ask(connection.deadline(), |session| {
        session.write(&[Op::Delete(POLL)], connection.timeout)
    });
    let _ = gone.inspect_err(|_| connection.renew(&membership))?;
    Ok(if is_complete? { question.things } else { Unused::default() })
}
