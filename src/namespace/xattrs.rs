//! Extended attributes. Those under `user.atomicfs.` are a table's definition: setting one is ALTER.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::Namespace;
use super::lookup::Version;
use super::plan::Plan;
use crate::error::{Error, Result};
use crate::format::{Action, LINEAGE, Role, Subject, Xattrs};
use crate::index::At;
use crate::metadata::Limits;
use crate::metadata::{WriteMode, check_setting, sql};
use crate::node::{Caller, Node, Target};
use crate::store;

/// The names and values of one file together. It leaves room beside the largest single value
/// that Linux allows.
const MAX_BYTES: usize = 128 << 10;
/// Linux cannot list more bytes of names than this.
const MAX_NAME_BYTES: usize = 64 << 10;

/// What setting an extended attribute requires of its old value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    /// Nothing.
    Any,
    /// That there is none.
    Create,
    /// That there is one.
    Replace,
}

pub(crate) fn check_xattrs(xattrs: &Xattrs) -> Result<()> {
    let own = xattrs.iter().filter(|(name, _)| *name != LINEAGE);
    let names: usize = own.clone().map(|(name, _)| name.len() + 1).sum();
    if names > MAX_NAME_BYTES
        || names + own.map(|(_, value)| value.len()).sum::<usize>() > MAX_BYTES
    {
        return Err(Error::AttributesTooLarge { limit: MAX_BYTES });
    }
    Ok(())
}

fn check_definition(role: Option<Role>, name: &[u8], value: Option<&[u8]>) -> Result<()> {
    let name = str::from_utf8(name).unwrap_or_default();
    let setting = name.strip_prefix(sql::SETTINGS).filter(|it| sql::is_setting_name(it));
    let check = |is_table| {
        let text = value.and_then(|value| str::from_utf8(value).ok());
        setting.zip(text).map_or(Ok(()), |(name, text)| check_setting(name, text, is_table))
    };
    let problem = match (name, role) {
        (sql::UUID | sql::CHECKSUM, _) => {
            return Err(Error::NotPermitted("a UUID or a checksum cannot be set"));
        }
        _ if setting.is_none() && ![sql::SCHEMA, sql::COMMENT].contains(&name) => {
            "user.atomicfs. has only schema, comment and settings.NAME, \
             where NAME is a letter and then letters, digits or `_`"
        }
        _ if value.is_some_and(|value| str::from_utf8(value).is_err()) => {
            "a schema, comment or setting must be UTF-8 text"
        }
        (_, Some(Role::Table(_))) => return check(true),
        (sql::SCHEMA, _) => "only a table has a schema",
        (_, Some(Role::Database(_))) => return check(false),
        _ => "only a table or a database has a comment or settings",
    };
    Err(Error::Definition(problem))
}

impl Namespace {
    pub fn xattrs(&self, node: Node) -> Result<Xattrs> {
        match node.0 {
            Target::Live { branch, id, .. } => match self.drafts().at(node) {
                Some(draft) => Ok(draft.xattrs()),
                None => self.require_present(branch).and_then(|()| self.tree(branch).xattrs(id)),
            },
            Target::ReadOnly { id, created, .. } => {
                self.index().tree(At::Commit(created)).xattrs(id)
            }
            Target::Directory { view, id } => self.index().tree(self.point_of(view)?).xattrs(id),
            Target::DotDir(_)
            | Target::CommitFile(_)
            | Target::Latest
            | Target::Rounded(_)
            | Target::Unfinished(_)
            | Target::Departed(_) => Ok(Xattrs::new()),
        }
    }

    pub fn plan_set_xattr<'a>(
        &self,
        caller: &Caller,
        node: Node,
        name: &'a OsStr,
        value: Option<&'a [u8]>,
        mode: XattrMode,
    ) -> Result<Plan<'a, ()>> {
        let Target::Live { branch, id, .. } = node.0 else { return Err(Error::ReadOnly) };
        let name = name.as_bytes();
        if !name.starts_with(b"user.") {
            return Err(if value.is_some() { Error::ForeignAttribute } else { Error::NoAttribute });
        }
        self.require_writable(branch)?;
        self.require_decided(branch, id)?;
        let is_alter = name.starts_with(sql::PREFIX.as_bytes());
        if is_alter {
            check_definition(self.record(node)?.role(), name, value)?;
        }
        if Limits::NAMES.iter().any(|it| name == it.as_bytes())
            && !self.acts_for(caller, self.record(node)?.uid)
        {
            return Err(Error::NotPermitted("only its owner can change max_bytes or protect"));
        }
        if let Some(store) = value.filter(|_| name == sql::STORE.as_bytes()) {
            let mut known = self.env().store.named().names();
            known.push(store::named::DEFAULT.to_owned());
            if !known.iter().any(|it| it.as_bytes() == store.trim_ascii()) {
                return Err(Error::Setting(format!(
                    "store must be one of these: {}; `mount --store NAME=DIRECTORY` adds one",
                    known.join(", ")
                )));
            }
        }
        let change = move |xattrs: &mut Xattrs| match value {
            Some(value) => xattrs.insert(name.to_vec(), value.to_vec()),
            None => xattrs.remove(name),
        };
        let mut xattrs = self.xattrs(node)?;
        match change(&mut xattrs) {
            Some(_) if mode == XattrMode::Create => return Err(Error::Exists),
            None if mode == XattrMode::Replace || value.is_none() => {
                return Err(Error::NoAttribute);
            }
            _ => check_xattrs(&xattrs)?,
        }
        if name == sql::WRITES.as_bytes() {
            self.admit_write_mode(branch, id, WriteMode::of(&xattrs))?;
        }
        let mut plan = Plan::new();
        if !matches!(self.version(node), Ok(Version::Draft(_))) {
            let action = if is_alter { Action::Alter } else { Action::SetAttributes };
            let mut edit = self.edit(branch, action, Subject::File(id));
            edit.update(id, self.tree(branch).record(id)?.ok_or(Error::NotFound)?, |_| {});
            edit.set_xattrs(id, xattrs);
            plan = Plan::commit(caller, edit);
        }
        Ok(plan.then(move |state| {
            if let Some(draft) = state.drafts().of(branch, id).cloned() {
                state.change_draft_xattrs(&draft, |xattrs| drop(change(xattrs)));
            }
            Ok(())
        }))
    }
}
