//! A part's key-value metadata: what parts must agree on, and what a merged part gets.
//!
//! A key that is not named here is kept if all inputs have the same bytes for it. Arrow's writers
//! repeat `pandas` and `geo` inside `ARROW:schema`, and pyarrow reads them from there.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use arrow_ipc::writer::{DictionaryTracker, IpcDataGenerator, IpcWriteOptions};
use arrow_schema::{DataType, Schema};
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde_json::Value as Json;

use super::fields::{Pair, pair};
use super::geo;
use super::pandas::{self, Count};
use super::tree::{Struct, Value};

const ARROW: &[u8] = b"ARROW:schema";
const SPARK_VERSION: &str = "org.apache.spark.version";

pub fn pairs_of(from: &Struct, id: i16) -> Vec<Pair> {
    let bytes = |it: &Struct, id| it.bytes(id).map(<[u8]>::to_vec);
    from.children(id)
        .map(|it| (bytes(it, pair::KEY).unwrap_or_default(), bytes(it, pair::VALUE)))
        .collect()
}

pub fn pairs_as_field(pairs: Vec<Pair>) -> Option<Value> {
    let one = |(key, value): Pair| {
        let mut fields = Struct::from([(pair::KEY, Value::Bytes(key))]);
        fields.set(pair::VALUE, value.map(Value::Bytes));
        fields
    };
    (!pairs.is_empty()).then(|| Value::structs(pairs.into_iter().map(one)))
}

#[derive(Clone)]
pub struct Annotations {
    pairs: Vec<Pair>,
    pub arrow: Option<Schema>,
    pub pandas: Option<Json>,
    pub geo: Option<Json>,
}

fn texts(pairs: &[Pair]) -> impl Iterator<Item = &[u8]> {
    pairs.iter().flat_map(|(key, value)| [Some(key.as_slice()), value.as_deref()]).flatten()
}

/// Arrow's decoder takes only text. So the metadata that is not is blanked in this copy of it.
fn decode_arrow(value: &[u8], pairs: &[Pair]) -> Result<Schema> {
    let mut bytes = BASE64.decode(value)?;
    for binary in texts(pairs).filter(|it| str::from_utf8(it).is_err()) {
        let stored = [&u32::try_from(binary.len())?.to_le_bytes(), binary].concat();
        while let Some(at) = bytes.windows(stored.len()).position(|it| it == stored) {
            bytes[at + 4..][..binary.len()].fill(b'?');
        }
    }
    Ok(arrow_ipc::convert::try_schema_from_ipc_buffer(&bytes)?)
}

fn encode_arrow(schema: &Schema) -> Result<Vec<u8>> {
    let (mut dictionaries, options) = (DictionaryTracker::new(true), IpcWriteOptions::default());
    let mut message = IpcDataGenerator::default()
        .schema_to_bytes_with_dictionary_tracker(schema, &mut dictionaries, &options)
        .ipc_message;
    message.resize(message.len().next_multiple_of(8), 0);
    let framed = [&[0xFF; 4], &u32::try_from(message.len())?.to_le_bytes(), message.as_slice()];
    let text = BASE64.encode(framed.concat()).into_bytes();
    ensure!(
        format!("{:?}", decode_arrow(&text, &[])?) == format!("{schema:?}"),
        "its ARROW:schema cannot be written back as it is"
    );
    Ok(text)
}

/// What is left of a value when all that may differ between parts is taken out.
fn generalised(key: &[u8], value: &[u8]) -> Option<String> {
    let generalise = match str::from_utf8(key).ok()? {
        pandas::KEY => pandas::generalise,
        geo::KEY => geo::generalise,
        // Spark shifts the old dates in files from before the first, and INT96 before the second.
        SPARK_VERSION => {
            return Some(format!("{:?}", [b"3.0.0", b"3.1.0"].map(|it| value < &it[..])));
        }
        _ => return None,
    };
    let mut json = serde_json::from_slice(value).ok()?;
    generalise(&mut json);
    json.sort_all_objects();
    Some(json.to_string())
}

/// Gives the dictionaries that are columns another type of key.
fn set_key_bits(schema: &mut Schema, bits_of: impl Fn(&str) -> Option<u32>) {
    let fields =
        schema.fields.iter().map(|field| match (field.data_type(), bits_of(field.name())) {
            (DataType::Dictionary(key, values), Some(bits)) if key.is_signed_integer() => {
                let key = match bits {
                    8 => DataType::Int8,
                    16 => DataType::Int16,
                    32 => DataType::Int32,
                    _ => DataType::Int64,
                };
                let kind = DataType::Dictionary(key.into(), values.clone());
                Arc::new(field.as_ref().clone().with_data_type(kind))
            }
            _ => Arc::clone(field),
        });
    schema.fields = fields.collect();
}

impl Annotations {
    pub fn new(pairs: Vec<Pair>) -> Result<Self> {
        let find = |wanted: &[u8]| pairs.iter().find(|(key, _)| key == wanted)?.1.as_deref();
        let arrow = find(ARROW).map(|it| decode_arrow(it, &pairs)).transpose();
        let arrow = arrow.context("merges cannot read its ARROW:schema")?;
        let json = |key: &str| {
            let inner = || Some(arrow.as_ref()?.metadata.get(key)?.as_bytes());
            let parsed = find(key.as_bytes()).or_else(inner).map(serde_json::from_slice::<Json>);
            parsed.transpose().with_context(|| format!("its `{key}` metadata is not JSON"))
        };
        let (pandas, geo) = (json(pandas::KEY)?, json(geo::KEY)?);
        ensure!(
            !pandas.as_ref().is_some_and(pandas::has_named_range),
            "its pandas index is only in its metadata; write it with index=True"
        );
        ensure!(
            find(b"fastparquet.cats").is_none(),
            "its categories are in an old form of fastparquet's"
        );
        Ok(Self { pairs, arrow, pandas, geo })
    }

    /// For a column of pandas' categories, whether they have an order.
    pub fn is_ordered(&self, column: &str) -> Option<bool> {
        pandas::is_ordered(self.pandas.as_ref()?, column)
    }

    /// What parts must agree on.
    pub fn common(&self) -> Vec<Pair> {
        let arrow = self.arrow.clone().map(|mut schema| {
            for key in [pandas::KEY, geo::KEY, SPARK_VERSION] {
                let value = schema.metadata.get(key);
                if let Some(it) = value.and_then(|it| generalised(key.as_bytes(), it.as_bytes())) {
                    schema.metadata.insert(key, it);
                }
            }
            // pandas takes the narrowest type that numbers a part's categories.
            set_key_bits(&mut schema, |name| self.is_ordered(name).map(|_| 64));
            format!("{schema:?}")
        });
        let mut pairs = Vec::from_iter(self.pairs.iter().map(|(key, value)| {
            let general = if key == ARROW {
                arrow.clone()
            } else {
                value.as_ref().and_then(|it| generalised(key, it))
            };
            (key.clone(), general.map(Into::into).or_else(|| value.clone()))
        }));
        pairs.sort_by(|one, other| one.0.cmp(&other.0));
        pairs
    }

    /// Takes in what another input says of its rows.
    pub fn add(&mut self, other: &Self) {
        if let Some((own, other)) = self.geo.as_mut().zip(other.geo.as_ref()) {
            geo::add(own, other);
        }
    }

    /// The metadata of the merged part. What has stayed true keeps its bytes.
    pub fn merged(&self, count_of: impl Fn(&str) -> Option<Count>) -> Result<Vec<Pair>> {
        let restated = |key: &[u8], value: &[u8]| {
            let before: Json = serde_json::from_slice(value).ok()?;
            let mut after = before.clone();
            match str::from_utf8(key).ok()? {
                pandas::KEY => pandas::restate(&mut after, &count_of),
                geo::KEY => geo::add(&mut after, self.geo.as_ref()?),
                _ => {}
            }
            (after != before).then(|| after.to_string())
        };
        let mut arrow = self.arrow.clone();
        if let Some(schema) = &mut arrow {
            for key in [pandas::KEY, geo::KEY] {
                let value = schema.metadata.get(key);
                if let Some(it) = value.and_then(|it| restated(key.as_bytes(), it.as_bytes())) {
                    schema.metadata.insert(key, it);
                }
            }
            set_key_bits(schema, |name| count_of(name).map(|it| it.bits));
        }
        let arrow = arrow.filter(|it| Some(it) != self.arrow.as_ref());
        ensure!(
            arrow.is_none() || texts(&self.pairs).all(|it| str::from_utf8(it).is_ok()),
            "its ARROW:schema would have to change, and holds metadata that is not text"
        );
        let arrow = arrow.as_ref().map(encode_arrow).transpose()?;
        let pairs = self.pairs.iter().map(|(key, value)| {
            let new = if key == ARROW {
                arrow.clone()
            } else {
                value.as_ref().and_then(|it| restated(key, it)).map(Into::into)
            };
            (key.clone(), new.or_else(|| value.clone()))
        });
        Ok(pairs.collect())
    }
}
