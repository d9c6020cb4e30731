//! Flags by name, as the config file and `-o` give them. The flags' own parsers read the values.

use std::error::Error;

use anyhow::{Result, anyhow};
use clap::{Args, Command, FromArgMatches};

use crate::cli::MountFlags;

fn parser() -> Command {
    MountFlags::augment_args(Command::new("mount").no_binary_name(true).disable_help_flag(true))
}

pub fn flag_names() -> Vec<String> {
    parser().get_arguments().filter_map(|flag| flag.get_long().map(str::to_owned)).collect()
}

/// The one of `known` that `key` spells, with `_` or `-`. Otherwise the error names the nearest.
pub fn recognise<'a>(key: &str, known: &'a [impl AsRef<str>]) -> Result<&'a str> {
    let spelled = key.replace('_', "-");
    let likeness = |name: &&str| strsim::jaro_winkler(&spelled.to_lowercase(), name);
    let names = known.iter().map(AsRef::as_ref);
    match names.max_by(|one, other| likeness(one).total_cmp(&likeness(other))).unwrap_or_default() {
        nearest if nearest == spelled => Ok(nearest),
        nearest => Err(anyhow!("unknown key {key:?}; the nearest known one is `{nearest}`")),
    }
}

/// Sets one flag, over whatever it was. Only a switch can do without a value.
pub fn set(flags: &mut MountFlags, name: &str, value: Option<&str>) -> Result<()> {
    let argument = value.map_or_else(|| format!("--{name}"), |value| format!("--{name}={value}"));
    let parsed = parser().try_get_matches_from([argument]);
    let given = parsed.and_then(|it| MountFlags::from_arg_matches(&it)).map_err(|error| {
        let Some(value) = value else { return anyhow!("`{name}` needs a value") };
        let expected = match error.get(clap::error::ContextKind::ValidValue) {
            Some(values) if !values.to_string().is_empty() => format!("expected one of {values}"),
            _ => error.source().map_or("expected true or false".to_owned(), ToString::to_string),
        };
        anyhow!("`{name}` cannot be {value:?}: {expected}")
    })?;
    *flags = given.or(flags);
    Ok(())
}
