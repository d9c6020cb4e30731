//! The `pandas` metadata, which pyarrow and fastparquet both write, and fastparquet's own for a chunk.

use serde_json::Value as Json;

use super::fields::Pair;

pub const KEY: &str = "pandas";

/// How many categories a merged column has.
#[derive(Clone, Copy)]
pub struct Count {
    pub categories: usize,
    /// The width of the integers that number them.
    pub bits: u32,
}

impl Count {
    fn numpy_type(self) -> String {
        format!("int{}", self.bits)
    }
}

fn name_of(column: &Json) -> Option<&str> {
    column["field_name"].as_str().or(column["name"].as_str())
}

fn is_categorical(column: &Json) -> bool {
    column["pandas_type"] == "categorical"
}

fn categoricals(pandas: &mut Json) -> impl Iterator<Item = &mut Json> {
    let columns = pandas.get_mut("columns").and_then(Json::as_array_mut).into_iter().flatten();
    columns.filter(|column| is_categorical(column))
}

/// For a categorical column, whether its categories have an order.
pub fn is_ordered(pandas: &Json, name: &str) -> Option<bool> {
    let mut columns = pandas["columns"].as_array()?.iter();
    let column = columns.find(|it| is_categorical(it) && name_of(it) == Some(name))?;
    Some(column["metadata"]["ordered"] == true)
}

/// Whether pandas has kept a column that is its index as no more than its first value and its step.
pub fn has_named_range(pandas: &Json) -> bool {
    pandas["index_columns"].as_array().into_iter().flatten().any(|it| !it["name"].is_null())
}

fn remove(from: Option<&mut Json>, keys: &[&str]) {
    if let Some(object) = from.and_then(Json::as_object_mut) {
        object.retain(|key, _| !keys.contains(&key.as_str()));
    }
}

/// Leaves what parts must agree on.
pub fn generalise(pandas: &mut Json) {
    if pandas["attributes"].as_object().is_some_and(serde_json::Map::is_empty) {
        remove(Some(pandas), &["attributes"]);
    }
    remove(Some(pandas), &["pandas_version"]);
    remove(pandas.get_mut("creator"), &["version"]);
    // pandas notes each part's row numbers, and ignores them when it reads more rows than that.
    for index in pandas.get_mut("index_columns").and_then(Json::as_array_mut).into_iter().flatten()
    {
        remove(Some(index), &["start", "stop", "step"]);
    }
    for column in categoricals(pandas) {
        remove(column.get_mut("metadata"), &["num_categories"]);
        remove(Some(column), &["numpy_type"]);
    }
}

/// Makes room for the categories of a merged part.
pub fn restate(pandas: &mut Json, count_of: impl Fn(&str) -> Option<Count>) {
    for column in categoricals(pandas) {
        let Some(count) = name_of(column).and_then(&count_of) else { continue };
        let stated = column.get_mut("metadata").and_then(|it| it.get_mut("num_categories"));
        if let Some(stated) = stated.filter(|it| it.as_u64() < Some(count.categories as u64)) {
            *stated = count.categories.into();
            column["numpy_type"] = count.numpy_type().into();
        }
    }
}

/// Whether this key of a chunk's metadata depends on the number of categories.
pub fn is_count(key: &[u8]) -> bool {
    matches!(key, b"num_categories" | b"numpy_dtype")
}

pub fn restate_chunk(pairs: &mut [Pair], count: Count) {
    for (key, value) in pairs {
        match key.as_slice() {
            b"num_categories" => *value = Some(count.categories.to_string().into()),
            b"numpy_dtype" => *value = Some(count.numpy_type().into()),
            _ => {}
        }
    }
}
