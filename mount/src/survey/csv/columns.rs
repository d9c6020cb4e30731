//! Matches the cells of each group of parts with the table's columns, and gives each column its type.

use std::collections::{HashMap, HashSet};

use anyhow::{Result, ensure};

use super::{Column, Group, Table};
use crate::survey::evidence::{self, Evidence, Spellings};
use crate::survey::{MAX_COLUMNS, Survey, Type, unique};

/// The name of each cell's column. What a delimiter at the end of every line leaves has none.
fn names_of(group: &Group, survey: &Survey) -> Vec<Option<String>> {
    let header = match &group.shape.header {
        _ if group.follows_schema => {
            return survey.declared.iter().map(|it| Some(it.name.clone())).collect();
        }
        Some(header) => header,
        None => return (0..group.shape.width).map(|at| Some((at + 1).to_string())).collect(),
    };
    let mut taken = HashSet::new();
    let names = header.iter().zip(&group.evidence).enumerate().map(|(at, (name, evidence))| {
        if name.is_empty() && at > 0 && !evidence.has_values() {
            return None;
        }
        let name = if name.is_empty() { format!("column{at}") } else { name.clone() };
        let name = unique(&name, |it| taken.contains(&it.to_ascii_lowercase()));
        taken.insert(name.to_ascii_lowercase());
        Some(name)
    });
    names.collect()
}

pub fn settle(table: &mut Table, survey: &mut Survey) -> Result<()> {
    // Each column, with the group and the cell of each place that it is in.
    let mut columns: Vec<(String, Vec<(usize, usize)>)> =
        survey.declared.iter().map(|it| (it.name.clone(), Vec::new())).collect();
    let mut places: HashMap<_, _> =
        columns.iter().enumerate().map(|(at, (name, _))| (name.to_ascii_lowercase(), at)).collect();
    for (number, group) in table.groups.iter().enumerate() {
        for (cell, name) in names_of(group, survey).into_iter().enumerate() {
            let Some(name) = name else { continue };
            let at = *places.entry(name.to_ascii_lowercase()).or_insert(columns.len());
            if at == columns.len() {
                columns.push((name, Vec::new()));
            }
            columns[at].1.push((number, cell));
        }
        if group.follows_schema && group.shape.header.is_some() {
            survey.note(format!(
                "the header of {:?} lacks the schema's names, so its columns go by their order",
                group.part
            ));
        }
    }
    ensure!(columns.len() <= MAX_COLUMNS, "it has more than {MAX_COLUMNS} columns");
    let has_names = table.groups.iter().any(|it| it.follows_schema || it.shape.header.is_some());
    for (at, (name, cells)) in columns.into_iter().enumerate() {
        let label = if has_names { format!("{name:?}") } else { format!("number {name}") };
        survey.note_if_key(&name);
        let no_values = Evidence::new(survey.type_of(&name), Spellings::ALL);
        let mut kinds = Vec::from_iter(cells.iter().map(|(group, cell)| {
            let group = &table.groups[*group];
            (&group.evidence[*cell], group.shape.dialect.delimiter)
        }));
        if kinds.is_empty() {
            survey.note(format!("column {name:?} of the schema is in no part"));
            kinds.push((&no_values, b','));
        }
        let (readings, note) = evidence::settle(&label, &kinds);
        if let Some(note) = note {
            survey.note(note);
        }
        let kind = readings.first().map_or(Type::Text, |it| it.kind);
        table.columns.push(Column { name: has_names.then_some(name), kind });
        table.groups.iter_mut().for_each(|it| it.cells.push(None));
        for ((group, cell), reading) in cells.into_iter().zip(readings) {
            table.groups[group].cells[at] = Some((cell, reading));
        }
    }
    Ok(())
}
