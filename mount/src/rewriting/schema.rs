//! All that parts must agree on: their types, and the metadata that readers go by.

use std::fmt::Write;
use std::hash::{DefaultHasher, Hash, Hasher};

use parquet::basic::{LogicalType, Type as Physical};
use parquet::file::metadata::FileMetaData;
use parquet::schema::types::Type;

use super::annotations::Annotations;
use super::chunks::Chunks;
use super::fields::{Pair, element};
use super::tree::Struct;

#[derive(PartialEq, Hash)]
pub struct Schema {
    types: String,
    metadata: Vec<Pair>,
    /// For each column, its own metadata, and whether it has geometries of types that are not stated.
    /// ClickHouse takes the column's type from those that are.
    columns: Vec<(Vec<Pair>, bool)>,
    /// Spark can be told to shift the INT96 times of every file that Java's library did not write.
    pub has_times_of_java: bool,
}

impl Schema {
    pub fn of(
        file: &FileMetaData,
        elements: &[Struct],
        annotations: &Annotations,
        chunks: &[Chunks],
    ) -> Self {
        let mut types = String::new();
        for field in file.schema().get_fields() {
            describe(field, &mut types);
        }
        // Some readers go by one of these, and some by the other.
        for it in elements.iter().skip(1) {
            let _ = write!(
                types,
                "{:?}",
                [element::CONVERTED_TYPE, element::LOGICAL_TYPE].map(|id| it.get(id))
            );
        }
        let leaves = file.schema_descr().columns();
        let columns = leaves.iter().zip(chunks).map(|(leaf, chunks)| {
            let is_geospatial = matches!(
                leaf.logical_type_ref(),
                Some(LogicalType::Geometry(_) | LogicalType::Geography(_))
            );
            let lacks_types =
                is_geospatial && chunks.extent.as_ref().is_some_and(|it| !it.has_types());
            (chunks.common_pairs().into_iter().cloned().collect(), lacks_types)
        });
        let has_times_of_java = leaves.iter().any(|it| it.physical_type() == Physical::INT96)
            && file.created_by().is_some_and(|it| it.starts_with("parquet-mr"));
        Self {
            types,
            metadata: annotations.common(),
            columns: columns.collect(),
            has_times_of_java,
        }
    }

    pub fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        hasher.finish()
    }
}

/// It leaves out the fields that mean nothing for a type, which writers fill as they like.
fn describe(field: &Type, text: &mut String) {
    let info = field.get_basic_info();
    let (repetition, id) =
        (info.has_repetition().then(|| info.repetition()), info.has_id().then(|| info.id()));
    let _ = write!(text, "({:?}", (info.name(), repetition, id));
    match field {
        Type::GroupType { fields, .. } => fields.iter().for_each(|field| describe(field, text)),
        Type::PrimitiveType { physical_type, type_length, scale, precision, .. } => {
            let length = (*physical_type == Physical::FIXED_LEN_BYTE_ARRAY).then_some(type_length);
            let digits = (*precision > 0).then_some((scale, precision));
            let _ = write!(text, "{:?}", (physical_type, length, digits));
        }
    }
    text.push(')');
}
