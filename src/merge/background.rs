//! Merges in the tables that have `merge=auto`. Commits say where to look, so a catalog without
//! such tables, or without changes, costs nothing.

use std::io;
use std::time::Duration;

use super::Merges;
use super::choice::Eagerness;
use super::directory::Verdicts;
use super::job::{Optimize, Progress};
use super::rewriter::Rewriter;
use crate::engine::Seam;
use crate::error::{Error, Result};
use crate::ids::FileId;
use crate::metadata::Settings;
use crate::namespace::Namespace;
use crate::node::{Branch, Caller, Node};
use crate::runtime;
use crate::view::path_of;

/// The least time between rounds.
const PAUSE: Duration = Duration::from_millis(500);
const AFTER_A_FAILURE: Duration = Duration::from_secs(30);

/// How the background merges in a directory, if it does.
fn eagerness_in(state: &Namespace, seam: &dyn Seam, id: FileId) -> Result<Option<Eagerness>> {
    let place = state.place(Node::directory(Branch::LIVE, id))?;
    let Some((table, _)) = place.table.filter(|_| seam.is_steward()) else { return Ok(None) };
    let settings = Settings::of(&state.live().xattrs(table)?)?;
    let is_pressed = match settings.max_parts.filter(|_| settings.is_auto) {
        Some(limit) => state.count_parts(Branch::LIVE, id, limit)? >= limit,
        None => false,
    };
    Ok(settings.is_auto.then_some(if is_pressed { Eagerness::Pressed } else { Eagerness::Thrifty }))
}

impl Merges {
    /// Does the background's merges on this thread, until its alarm is stopped. Each round gets a
    /// rewriter of its own.
    pub fn merge_in_background(&self, rewriter: &dyn Fn() -> Box<dyn Rewriter>) -> Result<()> {
        self.engine.lock().begin_watching();
        self.engine.watch_all_tables()?;
        let (env, mut verdicts) = (self.engine.env(), Verdicts::default());
        let mut earliest = env.clock.now();
        while env.merge.wait(&env.clock, earliest) {
            let start = runtime::now();
            let has_failed = self.merge_round(&mut *rewriter(), &mut verdicts);
            // It rests for as long as it has worked.
            let rest = runtime::elapsed(start).clamp(PAUSE, AFTER_A_FAILURE);
            earliest = env.clock.now().plus(if has_failed { AFTER_A_FAILURE } else { rest });
        }
        Ok(())
    }

    /// Says whether anything failed.
    fn merge_round(&self, rewriter: &mut dyn Rewriter, verdicts: &mut Verdicts) -> bool {
        let (mut noted, mut has_failed) = (self.engine.step(|state| state.take_watched()), false);
        let (caller, progress, out) = (&Caller::current(), &Progress::default(), &mut io::sink());
        let mut job = Optimize { caller, rewriter, dry_run: false, progress, out };
        while let Some((id, with_subdirectories)) = noted.pop_first() {
            let outcome = self
                .engine
                .step(|state| eagerness_in(state, self.engine.seam(), id))
                .and_then(|eagerness| {
                    let Some(eagerness) = eagerness else { return Ok(Some(Vec::new())) };
                    let turn = self.try_turn(id)?;
                    turn.map(|_turn| self.merge_under(id, &mut job, Some(eagerness), verdicts))
                        .transpose()
                });
            match outcome {
                Ok(Some(inner)) => noted
                    .extend(inner.into_iter().filter(|_| with_subdirectories).map(|id| (id, true))),
                Err(Error::Gone | Error::Stale) => {}
                Err(Error::Cancelled) => break,
                later => self.engine.step(|state| {
                    state.watch_directory(id, with_subdirectories);
                    if let Some(error) = later.err().filter(|it| !matches!(it, Error::Conflict(_)))
                    {
                        let path = path_of(state.live(), id).unwrap_or_default();
                        state.refuse(
                            caller.author(),
                            "merge",
                            path,
                            error.errno(),
                            error.to_string(),
                        );
                        has_failed = true;
                    }
                }),
            }
        }
        has_failed
    }
}
