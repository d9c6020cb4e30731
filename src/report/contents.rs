//! Reports on what is stored: databases, tables, parts and commits.

use std::collections::BTreeMap;
use std::io::Write;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::line::Line;
use crate::engine::{Engine, Listing};
use crate::error::{Error, Result};
use crate::format::{Body, ChangeSet, Record, Role, Subject, Ts, merged_from};
use crate::ids::FileId;
use crate::index::{At, Child, Index, Tree};
use crate::metadata::WriteMode;
use crate::metadata::sql::Definition;
use crate::node::{Caller, Node, Target};
use crate::view::parts_and_bytes;
use crate::view::{path_of, path_to};

fn state_of(record: &Record) -> &'static str {
    if record.is_detached() { "detached" } else { "attached" }
}

fn with_definition(line: Line, tree: Tree, child: &Child) -> Result<Line> {
    let record = &child.row.value;
    let xattrs = tree.xattrs(child.id)?;
    let definition = Definition::of(&xattrs);
    let line = match record.role() {
        Some(Role::Table(_)) => line.with("schema", definition.schema),
        _ => line,
    };
    Ok(line
        .with("comment", definition.comment)
        .with("settings", BTreeMap::from_iter(definition.settings))
        .with("uid", record.uid)
        .time("modified", record.mtime))
}

fn uuid_of(child: &Child) -> Option<uuid::Uuid> {
    child.row.value.container().map(|container| container.uuid)
}

pub(super) fn databases(index: &Index, out: &mut dyn Write) -> Result<()> {
    let tree = index.tree(At::Live);
    tree.each_child(FileId::ROOT, |database| {
        let line = Line::default()
            .name("database", database.name.as_slice())
            .with("uuid", uuid_of(&database))
            .with("tables", database.row.value.nlink.saturating_sub(2));
        with_definition(line, tree, &database)?.write(out)
    })
}

fn each_table(
    tree: Tree,
    mut visit: impl FnMut(&dyn Fn() -> Line, &Child) -> Result<()>,
) -> Result<()> {
    tree.each_child(FileId::ROOT, |database| {
        tree.each_child(database.id, |table| {
            let line = || {
                Line::default()
                    .name("database", database.name.as_slice())
                    .name("table", table.name.as_slice())
            };
            visit(&line, &table)
        })
    })
}

pub(super) fn tables(index: &Index, default: WriteMode, out: &mut dyn Write) -> Result<()> {
    let tree = index.tree(At::Live);
    each_table(tree, |line, table| {
        let (parts, bytes) = parts_and_bytes(tree, table.id)?;
        let line = line().with("uuid", uuid_of(table)).with("state", state_of(&table.row.value));
        let setting = |id| tree.xattrs(id).map(|xattrs| WriteMode::of(&xattrs));
        let inherited = table.row.value.parent().map(setting).transpose()?.flatten();
        let writes = setting(table.id)?.or(inherited).unwrap_or(default);
        let line = line.with("parts", parts).with("bytes", bytes).with("writes", writes);
        with_definition(line, tree, table)?.write(out)
    })
}

pub(super) fn parts(index: &Index, out: &mut dyn Write) -> Result<()> {
    let tree = index.tree(At::Live);
    each_table(tree, |line, table| {
        if table.row.value.is_detached() {
            return Ok(());
        }
        tree.walk(table.id, |_, path, part| {
            if let Body::File { version, content } = &part.row.value.body {
                let line = line()
                    .name("path", path)
                    .with("bytes", content.size())
                    .with("version", version.0);
                let line = line.with("ts", part.row.created.0).with("uid", part.row.value.uid);
                let xattrs = tree.xattrs(part.id)?;
                line.time("modified", part.row.value.mtime)
                    .names("merged_from", merged_from(&xattrs).as_deref())
                    .write(out)?;
            }
            Ok(ControlFlow::Continue(()))
        })
    })
}

/// The one or two paths that a commit's author named.
pub(super) fn subject_paths(
    index: &Index,
    ts: Ts,
    set: &ChangeSet,
) -> Result<[Option<Vec<u8>>; 2]> {
    let tree = index.tree(At::Commit(ts));
    Ok(match &set.subject {
        Subject::File(id) => [path_of(tree, *id)?, None],
        Subject::Name(link) => [path_to(tree, link)?, None],
        Subject::Names(from, to) => [path_to(tree, from)?, path_to(tree, to)?],
    })
}

pub(super) fn kind_of(record: &Record) -> &'static str {
    match (&record.body, record.role()) {
        (_, Some(Role::Database(_))) => "database",
        (_, Some(Role::Table(_))) => "table",
        (_, Some(_)) => "directory",
        (Body::File { .. }, _) => "part",
        (Body::Symlink(_), _) => "symlink",
        _ => "special",
    }
}

pub(super) fn commits(index: &Index, out: &mut dyn Write) -> Result<()> {
    index.each_commit(|ts, set| {
        let [path, to] = subject_paths(index, ts, &set)?;
        let line =
            Line::default().with("ts", ts.0).time("time", set.time).with("action", set.action);
        line.name("path", path.as_deref())
            .name("to", to.as_deref())
            .author(&set.author)
            .with("host", &set.host)
            .write(out)
    })
}

pub(super) fn describe_stored(
    engine: &Arc<Engine>,
    caller: &Caller,
    directory: Node,
    out: &mut dyn Write,
) -> Result<()> {
    // The open directory keeps its view for as long as this takes.
    let _open = Listing::open(engine, caller, directory)?;
    let (at, id, sees_all) = {
        let state = engine.lock();
        let sees_all = state.acts_for(caller, 0);
        match directory.0 {
            Target::Live { branch, id, .. } => (branch.at(), id, sees_all),
            Target::Directory { view, id } => (state.point_of(view)?, id, sees_all),
            _ => return Err(Error::NotADirectory),
        }
    };
    engine.read(|index| {
        let tree = index.tree(at);
        tree.each_child(id, |child| {
            let record = &child.row.value;
            let kind = kind_of(record);
            // A sum could tell a user about directories that are closed to them.
            let sum = record.is_directory() && (sees_all || record.uid == caller.uid);
            let usage = sum.then(|| parts_and_bytes(tree, child.id)).transpose()?;
            let size = (!record.is_directory()).then(|| record.size());
            Line::default()
                .name("name", child.name.as_slice())
                .with("type", kind)
                .with("state", (kind == "table").then(|| state_of(record)))
                .with("parts", usage.map(|(parts, _)| parts))
                .with("bytes", usage.map(|(_, bytes)| bytes).or(size))
                .time("modified", record.mtime)
                .with("uuid", uuid_of(&child))
                .write(out)
        })
    })
}
