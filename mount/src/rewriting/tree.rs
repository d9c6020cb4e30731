//! A footer as Thrift has it: numbered fields, whose strings need not be text.
//!
//! The `parquet` crate's own types pass over fields that they do not know, and lack some that a
//! merge has to keep.

use anyhow::{Result, anyhow, bail};
use thrift::protocol::{
    TCompactInputProtocol, TCompactOutputProtocol, TFieldIdentifier, TInputProtocol,
    TListIdentifier, TOutputProtocol, TStructIdentifier, TType,
};

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Bool(bool),
    I8(i8),
    I16(i16),
    I32(i32),
    I64(i64),
    Double(f64),
    Bytes(Vec<u8>),
    List(Vec<Value>),
    Struct(Struct),
}

/// Its fields are in the order of their numbers.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Struct(Vec<(i16, Value)>);

/// The fields that a struct may have.
pub struct Known {
    pub name: &'static str,
    pub fields: &'static [(i16, Treatment)],
}

pub enum Treatment {
    /// It is read, with whatever is in it.
    Read,
    /// It is read, and is a struct or a list of structs with these fields.
    Within(&'static Known),
    PassedOver,
    Refused(&'static str),
}

impl Value {
    fn kind(&self) -> TType {
        match self {
            Self::Bool(_) => TType::Bool,
            Self::I8(_) => TType::I08,
            Self::I16(_) => TType::I16,
            Self::I32(_) => TType::I32,
            Self::I64(_) => TType::I64,
            Self::Double(_) => TType::Double,
            Self::Bytes(_) => TType::String,
            Self::List(_) => TType::List,
            Self::Struct(_) => TType::Struct,
        }
    }

    pub fn integer(&self) -> Option<i64> {
        match *self {
            Self::I8(it) => Some(it.into()),
            Self::I16(it) => Some(it.into()),
            Self::I32(it) => Some(it.into()),
            Self::I64(it) => Some(it),
            _ => None,
        }
    }

    pub fn structs(all: impl IntoIterator<Item = Struct>) -> Self {
        Self::List(all.into_iter().map(Self::Struct).collect())
    }

    fn write(&self, to: &mut impl TOutputProtocol) -> thrift::Result<()> {
        match self {
            Self::Bool(it) => to.write_bool(*it),
            Self::I8(it) => to.write_i8(*it),
            Self::I16(it) => to.write_i16(*it),
            Self::I32(it) => to.write_i32(*it),
            Self::I64(it) => to.write_i64(*it),
            Self::Double(it) => to.write_double(*it),
            Self::Bytes(it) => to.write_bytes(it),
            Self::List(items) => {
                let kind = items.first().map_or(TType::Struct, Self::kind);
                let len = items.len().try_into().map_err(|it| thrift::Error::User(Box::new(it)))?;
                to.write_list_begin(&TListIdentifier::new(kind, len))?;
                items.iter().try_for_each(|item| item.write(to))
            }
            Self::Struct(it) => it.write(to),
        }
    }
}

impl<const N: usize> From<[(i16, Value); N]> for Struct {
    fn from(fields: [(i16, Value); N]) -> Self {
        Self(fields.into())
    }
}

impl Struct {
    pub fn decode(bytes: &[u8], known: Option<&Known>) -> Result<Self> {
        read_struct(&mut TCompactInputProtocol::new(bytes), known).map_err(|error| {
            match error.downcast() {
                Ok(thrift::Error::Protocol(it)) => {
                    anyhow!("it is corrupt: in its footer, {}", it.message)
                }
                Ok(_) => anyhow!("it is corrupt: its footer is cut short"),
                Err(refusal) => refusal,
            }
        })
    }

    pub fn encode(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.write(&mut TCompactOutputProtocol::new(&mut bytes))?;
        Ok(bytes)
    }

    fn write(&self, to: &mut impl TOutputProtocol) -> thrift::Result<()> {
        to.write_struct_begin(&TStructIdentifier::new(""))?;
        for (id, value) in &self.0 {
            to.write_field_begin(&TFieldIdentifier {
                name: None,
                field_type: value.kind(),
                id: Some(*id),
            })?;
            value.write(to)?;
        }
        to.write_field_stop()?;
        to.write_struct_end()
    }

    pub fn get(&self, id: i16) -> Option<&Value> {
        self.0.iter().find(|(other, _)| *other == id).map(|(_, value)| value)
    }

    fn get_mut(&mut self, id: i16) -> Option<&mut Value> {
        self.0.iter_mut().find(|(other, _)| *other == id).map(|(_, value)| value)
    }

    pub fn take(&mut self, id: i16) -> Option<Value> {
        self.0.extract_if(.., |(other, _)| *other == id).last().map(|(_, value)| value)
    }

    /// `None` removes the field.
    pub fn set(&mut self, id: i16, value: impl Into<Option<Value>>) {
        self.take(id);
        if let Some(value) = value.into() {
            self.0.insert(self.0.partition_point(|(other, _)| *other < id), (id, value));
        }
    }

    pub fn integer(&self, id: i16) -> Option<i64> {
        self.get(id)?.integer()
    }

    pub fn bytes(&self, id: i16) -> Option<&[u8]> {
        if let Value::Bytes(bytes) = self.get(id)? { Some(bytes) } else { None }
    }

    pub fn list(&self, id: i16) -> &[Value] {
        if let Some(Value::List(items)) = self.get(id) { items } else { &[] }
    }

    pub fn child(&self, id: i16) -> Option<&Self> {
        if let Value::Struct(child) = self.get(id)? { Some(child) } else { None }
    }

    pub fn child_mut(&mut self, id: i16) -> Option<&mut Self> {
        if let Value::Struct(child) = self.get_mut(id)? { Some(child) } else { None }
    }

    /// The structs of a list.
    pub fn children(&self, id: i16) -> impl Iterator<Item = &Self> {
        self.list(id)
            .iter()
            .filter_map(|it| if let Value::Struct(it) = it { Some(it) } else { None })
    }

    pub fn children_mut(&mut self, id: i16) -> impl Iterator<Item = &mut Self> {
        let items =
            if let Some(Value::List(items)) = self.get_mut(id) { &mut items[..] } else { &mut [] };
        items.iter_mut().filter_map(|it| if let Value::Struct(it) = it { Some(it) } else { None })
    }
}

fn read_struct(from: &mut impl TInputProtocol, known: Option<&Known>) -> Result<Struct> {
    from.read_struct_begin()?;
    let mut fields = Struct::default();
    while let TFieldIdentifier { id: Some(id), field_type, .. } = from.read_field_begin()? {
        let treatment = known.map_or(Ok(&Treatment::Read), |known| {
            let found = known.fields.iter().find(|(other, _)| *other == id);
            found.map(|(_, treatment)| treatment).ok_or(known.name)
        });
        match treatment {
            Ok(Treatment::Read) => fields.set(id, read_value(from, field_type, None)?),
            Ok(Treatment::Within(known)) => {
                fields.set(id, read_value(from, field_type, Some(known))?);
            }
            Ok(Treatment::PassedOver) => from.skip(field_type)?,
            Ok(Treatment::Refused(reason)) => bail!(*reason),
            Err(name) => {
                from.skip(field_type)?;
                bail!("its footer has {name} that merges do not know: number {id}")
            }
        }
    }
    from.read_struct_end()?;
    Ok(fields)
}

fn read_value(from: &mut impl TInputProtocol, kind: TType, known: Option<&Known>) -> Result<Value> {
    Ok(match kind {
        TType::Bool => Value::Bool(from.read_bool()?),
        TType::I08 => Value::I8(from.read_i8()?),
        TType::I16 => Value::I16(from.read_i16()?),
        TType::I32 => Value::I32(from.read_i32()?),
        TType::I64 => Value::I64(from.read_i64()?),
        TType::Double => Value::Double(from.read_double()?),
        TType::String => Value::Bytes(from.read_bytes()?),
        TType::Struct => Value::Struct(read_struct(from, known)?),
        TType::List => {
            let TListIdentifier { element_type, size } = from.read_list_begin()?;
            let items = (0..size).map(|_| read_value(from, element_type, known));
            let items = items.collect::<Result<_>>()?;
            from.read_list_end()?;
            Value::List(items)
        }
        other => bail!("it is corrupt: its footer holds a {other}"),
    })
}
