//! The commands that make or drop a database or a table, or bring one back.

use std::io::Write;

use atomicfs_engine::{CreateOptions, DropOptions, Error, Node, Permission};
use serde_json::json;
use uuid::Uuid;

use super::access::split;
use super::command::{Command, row};
use super::view_of;

pub fn create(
    command: &Command,
    uuid: Option<Uuid>,
    schema: Option<String>,
    if_not_exists: bool,
    out: &mut dyn Write,
) -> Result<(), Error> {
    let mut options = CreateOptions::default();
    (options.uuid, options.schema) = (uuid, schema);

    match command.change(|directory, name| {
        command.catalog().create(command.caller(), directory, name, 0o777, &options)
    }) {
        Err(Error::Exists) if if_not_exists => {}
        Err(Error::NotFound) => return Err(Error::Invalid("its database does not exist")),
        other => _ = other?,
    }
    identify_path(command, out)
}

pub fn drop(
    command: &Command,
    options: DropOptions,
    if_exists: bool,
    out: &mut dyn Write,
) -> Result<(), Error> {
    match command.change(|directory, name| {
        command.catalog().drop(command.caller(), directory, name, options)
    }) {
        Err(Error::NotFound) if if_exists => Ok(()),
        dropped => dropped?.iter().try_for_each(|uuid| row(out, &json!({ "uuid": uuid }))),
    }
}

pub fn undrop(command: &Command, uuid: Option<Uuid>) -> Result<(), Error> {
    let (catalog, caller) = (command.catalog(), command.caller());
    let (database, table) = match view_of(command.path()) {
        ([], [top, _]) if top == ".dropped" => {
            return Err(Error::Invalid(
                "give the path that it is to have, with --uuid to choose this entry",
            ));
        }
        ([], [database]) => (database, None),
        ([], [database, table]) => (database, Some(table.as_os_str())),
        ([], _) => return Err(Error::Invalid("expected MNT/DATABASE or MNT/DATABASE/TABLE")),
        _ => {
            return Err(Error::Invalid(
                "`undrop` works only in the live catalog, and so not under `run` or `at`",
            ));
        }
    };
    // If the database has to come back too, the name that appears is in the root.
    let has_database = catalog.lookup(caller, Node::ROOT, database).is_ok();
    let path = if has_database { command.path() } else { std::slice::from_ref(database) };
    match command.at(path).change(|_, _| catalog.undrop(caller, database, table, uuid)) {
        Err(Error::Exists) => Err(Error::Invalid(
            "the name is taken; give a free one, with --uuid from `atomicfs ls MNT/.dropped`",
        )),
        other => other,
    }
}

/// Writes the UUID of the database or table at the path.
pub fn identify_path(command: &Command, out: &mut dyn Write) -> Result<(), Error> {
    let (catalog, (name, path)) = (command.catalog(), split(command.path())?);
    // Someone else may have dropped it already, which does not make this command fail.
    let found = command
        .at(path)
        .directory(Permission::Search)
        .and_then(|directory| catalog.lookup(command.caller(), directory, name));
    let uuid =
        found.and_then(|entry| catalog.xattr(entry.node, "user.atomicfs.uuid".as_ref())).ok();
    row(out, &json!({ "uuid": uuid.as_deref().map(String::from_utf8_lossy) }))
}
