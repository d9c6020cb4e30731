//! This host's events on their way into the log.
//!
//! An operation works its event out under the commit lock, and leaves it here. No two that are here
//! [clash](Footprint), and one that clashes with another host's entry is sent back to be worked out again.
//! The [appender](super::appending) sends them, and each operation then applies its own, in order.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::footprint::Footprint;
use super::history::Position;
use crate::error::{Error, Later, Result, Ticket};
use crate::format::LogEntry;
use crate::runtime::{self, Condvar, Mutex};

/// About what a request to ZooKeeper takes.
const GATHERING: Duration = Duration::from_millis(2);

/// An operation that may propose events. An older one is less.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Owner {
    pub started: Instant,
    number: u64,
}

/// An entry that is in the log, and is the next to be applied.
#[derive(Clone)]
pub(super) struct Landed {
    pub entry: Arc<LogEntry>,
    pub position: Position,
}

enum Stage {
    Waiting,
    Sent,
    Landed(Position),
}

struct Proposed {
    ticket: Ticket,
    /// It is `None` once that has stopped waiting.
    owner: Option<Owner>,
    deadline: Instant,
    entry: Arc<LogEntry>,
    footprint: Footprint,
    stage: Stage,
    wake: Arc<Condvar>,
}

#[derive(Default)]
pub(super) struct Proposals {
    state: Mutex<State>,
    /// For the appender.
    has_work: Condvar,
    /// For the operations that are held back.
    has_shrunk: Condvar,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Proposed>,
    /// What the owners have yet to hear. Without an error, the event is to be worked out again.
    returned: BTreeMap<Ticket, (Owner, Option<Error>)>,
    /// Those whose events have clashed with one that is here. Younger ones wait behind them.
    held_back: BTreeSet<Owner>,
    /// Counts whatever may let one of those go on.
    generation: u64,
    last_number: u64,
    /// How often another host has been first since this one last was.
    losses: u32,
    /// How many owners there were at the last answer, and how many the appender is waiting for.
    last_crowd: usize,
    expected: usize,
    is_stopped: bool,
}

impl Proposals {
    pub fn new_owner(&self, started: Instant) -> Owner {
        let mut state = self.state.lock();
        state.last_number += 1;
        Owner { started, number: state.last_number }
    }

    /// Returns what the operation has to wait for, which is its entry if all is well.
    pub fn add(
        &self,
        owner: Owner,
        deadline: Instant,
        entry: LogEntry,
        footprint: Footprint,
    ) -> Error {
        let mut state = self.state.lock();
        if state.is_stopped {
            return Error::CutOff("it is unmounting".to_owned());
        }
        let must_wait = state.held_back.first().is_some_and(|first| *first < owner)
            || state.returned.values().any(|(other, _)| *other == owner)
            || state.queue.iter().any(|it| it.footprint.clashes_with(&footprint));
        if must_wait {
            return Later::Proposals(state.generation).into();
        }
        state.last_number += 1;
        let (ticket, entry, wake) = (Ticket(state.last_number), Arc::new(entry), Arc::default());
        let stage = Stage::Waiting;
        state.queue.push_back(Proposed {
            ticket,
            owner: Some(owner),
            deadline,
            entry,
            footprint,
            stage,
            wake,
        });
        if state.queue.len() >= state.expected {
            self.has_work.notify_all();
        }
        self.let_go(&mut state, owner);
        Later::Entry(ticket).into()
    }

    fn note_change(&self, state: &mut State) {
        state.generation += 1;
        self.has_shrunk.notify_all();
    }

    fn let_go(&self, state: &mut State, owner: Owner) {
        if state.held_back.remove(&owner) {
            self.note_change(state);
        }
    }

    /// The operation has ended, or is waiting for something else.
    pub fn stop_holding_back(&self, owner: Owner) {
        self.let_go(&mut self.state.lock(), owner);
    }

    pub fn await_change(&self, owner: Owner, generation: u64) -> Result<()> {
        let mut state = self.state.lock();
        state.held_back.insert(owner);
        while state.generation == generation {
            self.has_shrunk.wait_for_caller(&mut state, None)?;
        }
        Ok(())
    }

    /// Returns when those that are here now have gone.
    pub fn await_all(&self) -> Result<()> {
        let mut state = self.state.lock();
        let last = state.last_number;
        while state.queue.front().is_some_and(|it| it.ticket.0 <= last) {
            self.has_shrunk.wait_for_caller(&mut state, None)?;
        }
        Ok(())
    }

    /// If it gives an entry, the caller must apply that and then call [`Self::note_applied`].
    pub fn await_entry(&self, ticket: Ticket) -> Result<Option<Landed>> {
        let mut state = self.state.lock();
        loop {
            let Some(at) = state.queue.iter().position(|it| it.ticket == ticket) else {
                return state.returned.remove(&ticket).and_then(|it| it.1).map_or(Ok(None), Err);
            };
            if let Some(landed) = state.queue[at].landed().filter(|_| at == 0) {
                return Ok(Some(landed));
            }
            let wake = Arc::clone(&state.queue[at].wake);
            if let Err(gone) = wake.wait_for_caller(&mut state, None) {
                state.queue[at].owner = None;
                state.queue.retain(|it| it.owner.is_some() || !matches!(it.stage, Stage::Waiting));
                self.note_change(&mut state);
                self.has_work.notify_all();
                return Err(gone.into());
            }
        }
    }

    /// The first entry has been applied, or has failed to be. In that case it and those after it come back
    /// through the log.
    pub fn note_applied(&self, has_succeeded: bool) {
        let mut state = self.state.lock();
        state.queue.pop_front();
        if !has_succeeded {
            self.give_back(&mut state, |it| Some(it.landed().map(|_| Error::OutcomeUnknown)));
        }
        match state.queue.front().filter(|it| it.owner.is_some() && it.landed().is_some()) {
            Some(next) => next.wake.notify_all(),
            None => self.has_work.notify_all(),
        }
        self.note_change(&mut state);
    }

    /// Takes out those for which `why` has an answer, and the later ones of the same owners.
    fn give_back(
        &self,
        state: &mut State,
        why: impl Fn(&Proposed) -> Option<Option<Error>>,
    ) -> bool {
        let (all, mut owners) = (std::mem::take(&mut state.queue), Vec::new());
        for it in all {
            let Some(error) = why(&it).or(owners.contains(&it.owner).then_some(None)) else {
                state.queue.push_back(it);
                continue;
            };
            state.returned.extend(it.owner.map(|owner| (it.ticket, (owner, error))));
            owners.extend(it.owner.map(Some));
            it.wake.notify_all();
        }
        self.note_change(state);
        !owners.is_empty()
    }

    /// Whether an owner has yet to hear that its entry may be in the log.
    pub fn has_lost_answers(&self) -> bool {
        self.state.lock().returned.values().any(|it| matches!(it.1, Some(Error::OutcomeUnknown)))
    }

    pub fn is_any_waiting(&self) -> bool {
        self.state.lock().queue.iter().any(|it| matches!(it.stage, Stage::Waiting))
    }

    /// An entry that none of them was worked out with is being applied.
    pub fn note_foreign(&self, footprint: &Footprint) {
        let mut state = self.state.lock();
        let clashes = |it: &Proposed| {
            matches!(it.stage, Stage::Waiting) && it.footprint.clashes_with(footprint)
        };
        let has_lost = self.give_back(&mut state, |it| clashes(it).then_some(None));
        state.losses += u32::from(has_lost);
    }

    /// For the appender: waits for an entry, and returns when the oldest stops waiting.
    pub fn await_work(&self) -> Option<Instant> {
        let mut state = self.state.lock();
        while !state.is_stopped {
            match state.queue.iter().map(|it| it.deadline).min() {
                None => self.has_work.wait(&mut state),
                deadline => return deadline,
            }
        }
        None
    }

    /// Those that have just been answered are likely to be back in a moment, and can then share a request.
    pub fn await_company(&self) {
        let mut state = self.state.lock();
        let deadline = runtime::now() + GATHERING;
        state.expected = std::mem::take(&mut state.last_crowd);
        while state.queue.len() < state.expected && self.has_work.wait_until(&mut state, deadline) {
        }
        state.expected = 0;
    }

    /// The first entries, which count as sent from now on.
    pub fn take(&self, most: usize) -> Vec<Arc<LogEntry>> {
        let mut state = self.state.lock();
        let send = |it: &mut Proposed| {
            it.stage = Stage::Sent;
            Arc::clone(&it.entry)
        };
        state.queue.iter_mut().take(most).map(send).collect()
    }

    /// Of those that were taken, the first have got these positions. The others wait again.
    pub fn note_answer(&self, positions: Vec<Position>) {
        let (mut state, mut positions) = (self.state.lock(), positions.into_iter());
        for it in &mut state.queue {
            it.stage = positions.next().map_or(Stage::Waiting, Stage::Landed);
        }
        state.queue.retain(|it| it.owner.is_some() || it.landed().is_some());
        if let Some(first) = state.queue.front().filter(|it| it.landed().is_some()) {
            first.wake.notify_all();
            state.losses = 0;
            state.last_crowd = BTreeSet::from_iter(state.queue.iter().map(|it| it.owner)).len();
        }
    }

    /// Returns when the entries that have landed are applied, or with one whose owner has gone.
    pub fn await_applied(&self) -> Option<Landed> {
        let mut state = self.state.lock();
        loop {
            let (landed, owner) =
                state.queue.front().and_then(|it| Some((it.landed()?, it.owner)))?;
            if owner.is_none() {
                return Some(landed);
            }
            self.has_work.wait(&mut state);
        }
    }

    /// The first `count` may be in the log. The others were worked out without knowing.
    pub fn note_lost_answer(&self, count: usize) {
        let mut state = self.state.lock();
        let last = state.queue.iter().take(count).next_back().map(|it| it.ticket);
        self.give_back(&mut state, |it| {
            Some((Some(it.ticket) <= last).then_some(Error::OutcomeUnknown))
        });
    }

    /// Fails those whose deadlines are no later than this one, or else all. None of them is in the log.
    pub fn fail(&self, until: Option<Instant>, error: &Error) {
        let is_due = |it: &Proposed| until.is_none_or(|time| it.deadline <= time);
        self.give_back(&mut self.state.lock(), |it| is_due(it).then(|| Some(error.again())));
    }

    pub fn note_loss(&self) {
        self.state.lock().losses += 1;
    }

    pub fn losses(&self) -> u32 {
        self.state.lock().losses
    }

    pub fn stop(&self) {
        self.state.lock().is_stopped = true;
        self.has_work.notify_all();
    }
}

impl Proposed {
    fn landed(&self) -> Option<Landed> {
        let Stage::Landed(position) = &self.stage else { return None };
        Some(Landed { entry: Arc::clone(&self.entry), position: position.clone() })
    }
}
