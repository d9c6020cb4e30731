//! Changes of mode, owner, times and size.
//!
//! A change made through a draft is part of that draft. One made through a committed version is
//! a commit of its own, and also reaches a draft of that file, so that the rewrite keeps it.

use std::sync::Arc;

use super::Namespace;
use super::lookup::Version;
use super::plan::{FileClaim, Plan};
use crate::error::{Error, Result};
use crate::format::{Action, Subject};
use crate::node::{AttrChange, Caller, Entry, Node, Target};
use crate::parts::{Access, Handle, Services};

impl Namespace {
    /// Opens a file's draft for a moment, as for a change of its size.
    pub fn plan_reserve<'a>(
        &self,
        engine: Arc<dyn Services>,
        caller: &'a Caller,
        node: Node,
    ) -> Result<Plan<'a, Handle>> {
        let Target::Live { branch, id, .. } = node.0 else { return Err(Error::ReadOnly) };
        self.require_decided(branch, id)?;
        if branch.is_live() && self.must_claim(id)? {
            let version = self.new_id()?;
            let begin = move |state: &mut Self| state.begin_claimed(engine, caller, (id, version));
            return Ok(Plan::of(FileClaim(id, version)).then(begin));
        }
        Ok(Plan::new().then(move |state| state.open_draft(engine, caller, node, Access::Reserve)))
    }

    /// Sets any attributes but the size.
    pub fn plan_set_attr<'a>(
        &self,
        caller: &Caller,
        node: Node,
        change: &'a AttrChange,
    ) -> Result<Plan<'a, Entry>> {
        let Target::Live { branch, id, .. } = node.0 else { return Err(Error::ReadOnly) };
        self.require_writable(branch)?;
        self.require_decided(branch, id)?;
        if let Ok(Version::Draft(draft)) = self.version(node) {
            return Ok(Plan::new().then(move |state| {
                state.set_draft_attr(&draft, change)?;
                state.draft_entry(&draft)
            }));
        }
        let (plan, current) = match self.tree(branch).record(id)? {
            Some(row) => {
                let mut edit = self.edit(branch, Action::SetAttributes, Subject::File(id));
                let current = Node::live(branch, id, &row);
                edit.update(id, row, |record| change.apply(record));
                (Plan::commit(caller, edit), current)
            }
            // It is open nowhere, so the caller has come by a name that it no longer has.
            None if self.handles().record(node.number()).is_none()
                && self.record(node)?.content().is_some() =>
            {
                return Err(Error::NotFound);
            }
            None => (Plan::new(), node),
        };
        let now = self.now();
        Ok(plan.then(move |state| {
            if current.number() != node.number() {
                state.note_outdated(current);
            }
            if let Some(draft) = state.drafts().of(branch, id).cloned() {
                state.set_draft_attr(&draft, change)?;
            }
            if let Some(record) = state.handles_mut().record_mut(node.number()) {
                change.apply(record);
                record.ctime = now;
            }
            state.entry(node)
        }))
    }
}
