//! Where a column's geometries are, and of which types: in Parquet's statistics, and in the `geo`
//! metadata of GeoParquet. A merged part has the union of its inputs'.

use std::collections::BTreeSet;

use serde_json::Value as Json;

use super::fields::geospatial;
use super::tree::{Struct, Value};

pub const KEY: &str = "geo";

/// The least and the greatest of x, y, z and m, where they are known.
type Bounds = [Option<(f64, f64)>; 4];

/// A range whose ends are the wrong way round crosses the antimeridian. It has no plain union.
fn union(one: Option<(f64, f64)>, other: Option<(f64, f64)>) -> Option<(f64, f64)> {
    let (one, other) = one.zip(other)?;
    let is_plain = one.0 <= one.1 && other.0 <= other.1;
    (is_plain || one == other).then(|| (one.0.min(other.0), one.1.max(other.1)))
}

/// Parquet's own statistics.
#[derive(Clone, Default)]
pub struct Extent {
    bounds: Bounds,
    /// Empty if they are not known.
    types: BTreeSet<i32>,
}

impl Extent {
    pub fn of(statistics: &Struct) -> Self {
        let number = |id| match statistics.child(geospatial::BOX)?.get(id)? {
            Value::Double(it) => Some(*it),
            _ => None,
        };
        let types = statistics.list(geospatial::TYPES).iter();
        Self {
            bounds: [1, 3, 5, 7].map(|least| number(least).zip(number(least + 1))),
            types: types.filter_map(|it| it.integer()?.try_into().ok()).collect(),
        }
    }

    pub fn has_types(&self) -> bool {
        !self.types.is_empty()
    }

    pub fn add(&mut self, other: &Self) {
        self.bounds = std::array::from_fn(|axis| union(self.bounds[axis], other.bounds[axis]));
        if self.has_types() && other.has_types() {
            self.types.extend(&other.types);
        } else {
            self.types.clear();
        }
    }

    pub fn statistics(&self) -> Option<Value> {
        let (mut statistics, mut bounds) = (Struct::default(), Struct::default());
        if let [Some(_), Some(_), ..] = self.bounds {
            for (least, range) in [1, 3, 5, 7].into_iter().zip(self.bounds) {
                bounds.set(least, range.map(|it| Value::Double(it.0)));
                bounds.set(least + 1, range.map(|it| Value::Double(it.1)));
            }
            statistics.set(geospatial::BOX, Value::Struct(bounds));
        }
        if self.has_types() {
            let types = self.types.iter().copied().map(Value::I32);
            statistics.set(geospatial::TYPES, Value::List(types.collect()));
        }
        (statistics != Struct::default()).then_some(Value::Struct(statistics))
    }
}

fn columns(geo: &mut Json) -> impl Iterator<Item = (&String, &mut serde_json::Map<String, Json>)> {
    let columns = geo.get_mut("columns").and_then(Json::as_object_mut).into_iter().flatten();
    columns.filter_map(|(name, column)| Some((name, column.as_object_mut()?)))
}

/// Leaves what parts must agree on.
pub fn generalise(geo: &mut Json) {
    if let Some(all) = geo.as_object_mut() {
        all.shift_remove("creator");
    }
    if let Some(Json::String(version)) = geo.get_mut("version").filter(|it| is_1x(it)) {
        version.truncate(1);
    }
    for (_, column) in columns(geo) {
        column.shift_remove("bbox");
        // An empty list says that the types are not known, and readers then choose another type.
        if let Some(Json::Array(types)) = column.get_mut("geometry_types") {
            types.truncate(1);
            types.fill(Json::Null);
        }
    }
}

/// Version 1.1 only adds to 1.0.
fn is_1x(version: &Json) -> bool {
    matches!(version.as_str(), Some("1.0.0" | "1.1.0"))
}

/// A box has all of its least values, and then all of its greatest.
fn boxes_union(one: &Json, other: &Json) -> Option<Json> {
    let range = |bounds: &[Json], axis: usize| {
        bounds.get(axis)?.as_f64().zip(bounds.get(bounds.len() / 2 + axis)?.as_f64())
    };
    let (one, other) = (one.as_array()?, other.as_array()?);
    let axes = if one.len() == other.len() { one.len() / 2 } else { 2 };
    let ranges = (0..axes).map(|axis| union(range(one, axis), range(other, axis)));
    let (least, greatest): (Vec<_>, Vec<_>) = ranges.collect::<Option<_>>()?;
    Some([least, greatest].concat().into())
}

/// Makes `geo` true of the rows of `other` as well.
pub fn add(geo: &mut Json, other: &Json) {
    if let Some(version) =
        geo.get_mut("version").filter(|it| it.as_str() < other["version"].as_str())
    {
        *version = other["version"].clone();
    }
    for (name, column) in columns(geo) {
        let other = &other["columns"][name];
        if column.get("bbox") != other.get("bbox") {
            match column.get("bbox").and_then(|own| boxes_union(own, &other["bbox"])) {
                Some(bounds) => column.insert("bbox".to_owned(), bounds),
                None => column.shift_remove("bbox"),
            };
        }
        if let Some(Json::Array(types)) = column.get_mut("geometry_types") {
            for kind in other["geometry_types"].as_array().into_iter().flatten() {
                if !types.contains(kind) {
                    types.push(kind.clone());
                }
            }
        }
    }
}
