//! What the model expects of a commit.

use std::collections::{BTreeMap, BTreeSet};

use super::reference::{Data, Model, Path};

/// Who has each name: by the directory's id, which is 0 for the root.
type Names = BTreeMap<(usize, String), usize>;

fn names_of(model: &Model) -> Names {
    let key = |path: &Path| {
        (
            model.names.get(&path[..path.len() - 1]).copied().unwrap_or(0),
            path[path.len() - 1].clone(),
        )
    };
    model.names.iter().map(|(path, id)| (key(path), *id)).collect()
}

fn paths_of(names: &Names, directory: usize, path: &Path, into: &mut BTreeMap<Path, usize>) {
    for ((_, name), &id) in names.iter().filter(|((parent, _), _)| *parent == directory) {
        let path = [path.clone(), vec![name.clone()]].concat();
        paths_of(names, id, &path, into);
        into.insert(path, id);
    }
}

fn pick<T: Clone + PartialEq>(base: &T, mine: &T, live: &T) -> Option<T> {
    if mine == base || mine == live {
        Some(live.clone())
    } else {
        (live == base).then(|| mine.clone())
    }
}

/// The catalog after `mine` has committed, or `None` if it must not: something would be lost.
pub fn merge(base: &Model, mine: &Model, live: &Model) -> Option<Model> {
    let (old, own, mut names) = (names_of(base), names_of(mine), names_of(live));
    // A directory that both have made in a table is one. A parent's path sorts before its children's.
    let mut same = BTreeMap::new();
    for (path, id) in mine.names.iter().filter(|(path, _)| path.len() > 2) {
        let (parent, name) = (mine.names[&path[..path.len() - 1]], path[path.len() - 1].clone());
        let is_new_directory = |model: &Model, id| {
            !base.files.contains_key(id) && model.files[id].data == Data::Directory
        };
        if let Some(theirs) = names.get(&(*same.get(&parent).unwrap_or(&parent), name.clone()))
            && is_new_directory(mine, id)
            && is_new_directory(live, theirs)
            && !old.contains_key(&(parent, name))
        {
            same.insert(*id, *theirs);
        }
    }
    let mut wanted = BTreeSet::new();
    for key in old.keys().chain(own.keys()).collect::<BTreeSet<_>>() {
        let (was, now) = (old.get(key), own.get(key));
        if was == now || now.is_some_and(|id| same.contains_key(id)) {
            continue;
        }
        let key = (*same.get(&key.0).unwrap_or(&key.0), key.1.clone());
        if names.remove(&key).as_ref() != was {
            return None;
        }
        names.extend(now.map(|id| (key, *id)));
        wanted.extend(now.copied());
    }
    let mut merged = live.clone();
    for (id, own) in &mine.files {
        let theirs = merged.files.entry(*id).or_insert_with(|| own.clone());
        let Some(old) = base.files.get(id).filter(|old| *old != own) else { continue };
        theirs.data = pick(&old.data, &own.data, &theirs.data)?;
        theirs.permissions = pick(&old.permissions, &own.permissions, &theirs.permissions)?;
        theirs.tag = pick(&old.tag, &own.tag, &theirs.tag)?;
        wanted.extend(mine.names.values().filter(|other| *other == id));
    }
    // Nor may anything go that the live tree has gained or changed.
    wanted.extend(
        live.names
            .values()
            .filter(|id| base.files.get(id).is_none_or(|old| old.data != live.files[id].data)),
    );
    merged.names.clear();
    paths_of(&names, 0, &Vec::new(), &mut merged.names);
    wanted.iter().all(|id| merged.names.values().any(|other| other == id)).then_some(merged)
}
