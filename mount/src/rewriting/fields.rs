//! Every field of a footer in Parquet's specification, `parquet.thrift`, and what a merge does with it.
//!
//! A part with any other field is skipped, since nothing says that the field would stay true. The
//! manual's page on merges has the same list in words.

use super::tree::Treatment::{PassedOver, Read, Refused, Within};
use super::tree::{Known, Treatment};

/// A key of the key-value metadata, and its value.
pub type Pair = (Vec<u8>, Option<Vec<u8>>);

const ENCRYPTED: Treatment = Refused("it is encrypted");
/// The writer works it out from the merged rows.
const MADE_ANEW: Treatment = PassedOver;
/// The merged part has none.
const DROPPED: Treatment = PassedOver;
const EMPTY: Treatment = Within(&Known { name: "a parameter of a logical type", fields: &[] });

pub mod file {
    pub const VERSION: i16 = 1;
    pub const SCHEMA: i16 = 2;
    pub const ROW_GROUPS: i16 = 4;
    pub const PAIRS: i16 = 5;
    pub const COLUMN_ORDERS: i16 = 7;
}

pub const FILE: Known = Known {
    name: "a field of the file",
    fields: &[
        (file::VERSION, Read),
        (file::SCHEMA, Within(&ELEMENT)),
        (3, Read), // num_rows
        (file::ROW_GROUPS, Within(&GROUP)),
        (file::PAIRS, Within(&PAIR)),
        (6, Read), // created_by
        (file::COLUMN_ORDERS, MADE_ANEW),
        (8, ENCRYPTED), // encryption_algorithm
        (9, ENCRYPTED), // footer_signing_key_metadata
    ],
};

pub mod pair {
    pub const KEY: i16 = 1;
    pub const VALUE: i16 = 2;
}

const PAIR: Known =
    Known { name: "a field of its metadata", fields: &[(pair::KEY, Read), (pair::VALUE, Read)] };

pub mod element {
    pub const CONVERTED_TYPE: i16 = 6;
    pub const LOGICAL_TYPE: i16 = 10;
}

/// All of it is kept as it is.
const ELEMENT: Known = Known {
    name: "a field of the schema",
    fields: &[
        (1, Read), // type
        (2, Read), // type_length
        (3, Read), // repetition_type
        (4, Read), // name
        (5, Read), // num_children
        (element::CONVERTED_TYPE, Read),
        (7, Read), // scale
        (8, Read), // precision
        (9, Read), // field_id
        (element::LOGICAL_TYPE, Within(&LOGICAL_TYPE)),
    ],
};

pub mod logical {
    pub const FINITE_VECTOR: i16 = 20;
}

const ONE_PARAMETER: Treatment =
    Within(&Known { name: "a parameter of a logical type", fields: &[(1, Read)] });
const TWO_PARAMETERS: Treatment =
    Within(&Known { name: "a parameter of a logical type", fields: &[(1, Read), (2, Read)] });

/// Each of these gives a value a meaning that does not depend on the file that it is in.
const LOGICAL_TYPE: Known = Known {
    name: "a logical type",
    fields: &[
        (1, EMPTY),           // STRING
        (2, EMPTY),           // MAP
        (3, EMPTY),           // LIST
        (4, EMPTY),           // ENUM
        (5, TWO_PARAMETERS),  // DECIMAL
        (6, EMPTY),           // DATE
        (7, TWO_PARAMETERS),  // TIME
        (8, TWO_PARAMETERS),  // TIMESTAMP
        (10, TWO_PARAMETERS), // INTEGER
        (11, EMPTY),          // UNKNOWN, which is always null
        (12, EMPTY),          // JSON
        (13, EMPTY),          // BSON
        (14, EMPTY),          // UUID
        (15, EMPTY),          // FLOAT16
        (16, ONE_PARAMETER),  // VARIANT
        (17, ONE_PARAMETER),  // GEOMETRY
        (18, TWO_PARAMETERS), // GEOGRAPHY
        (19, Refused("it has a column of type FILE, whose values can depend on where they are")),
        (logical::FINITE_VECTOR, ONE_PARAMETER),
    ],
};

pub mod group {
    pub const CHUNKS: i16 = 1;
    pub const SORTING_COLUMNS: i16 = 4;
}

const GROUP: Known = Known {
    name: "a field of a row group",
    fields: &[
        (group::CHUNKS, Within(&CHUNK)),
        (2, Read), // total_byte_size
        (3, Read), // num_rows
        (group::SORTING_COLUMNS, MADE_ANEW),
        (5, MADE_ANEW), // file_offset
        (6, MADE_ANEW), // total_compressed_size
        (7, MADE_ANEW), // ordinal
    ],
};

pub mod chunk {
    pub const FILE_OFFSET: i16 = 2;
    pub const COLUMN: i16 = 3;
}

const CHUNK: Known = Known {
    name: "a field of a column chunk",
    fields: &[
        (1, Refused("its rows are in other files")), // file_path
        (chunk::FILE_OFFSET, MADE_ANEW),
        (chunk::COLUMN, Within(&COLUMN)),
        (4, MADE_ANEW), // offset_index_offset
        (5, MADE_ANEW), // offset_index_length
        (6, MADE_ANEW), // column_index_offset
        (7, MADE_ANEW), // column_index_length
        (8, ENCRYPTED), // crypto_metadata
        (9, ENCRYPTED), // encrypted_column_metadata
    ],
};

pub mod column {
    pub const ENCODINGS: i16 = 2;
    pub const VALUE_COUNT: i16 = 5;
    pub const PAIRS: i16 = 8;
    pub const DATA_OFFSET: i16 = 9;
    pub const DICTIONARY_OFFSET: i16 = 11;
    pub const STATISTICS: i16 = 12;
    pub const ENCODING_COUNTS: i16 = 13;
    pub const BLOOM_OFFSET: i16 = 14;
    pub const SIZES: i16 = 16;
    pub const GEOSPATIAL: i16 = 17;
}

const COLUMN: Known = Known {
    name: "a field of a column's metadata",
    fields: &[
        (1, Read), // type
        (column::ENCODINGS, Read),
        (3, MADE_ANEW), // path_in_schema
        (4, Read),      // codec
        (column::VALUE_COUNT, Read),
        (6, Read), // total_uncompressed_size
        (7, Read), // total_compressed_size
        (column::PAIRS, Within(&PAIR)),
        (column::DATA_OFFSET, Read),
        (10, DROPPED), // index_page_offset, of a kind of page that was never defined
        (column::DICTIONARY_OFFSET, Read),
        // These four are made anew. What the inputs have only guides that.
        (column::STATISTICS, Read),
        (column::ENCODING_COUNTS, Read),
        (column::BLOOM_OFFSET, Read),
        (column::SIZES, Read),
        (15, MADE_ANEW), // bloom_filter_length
        (column::GEOSPATIAL, Within(&GEOSPATIAL)),
    ],
};

pub mod geospatial {
    pub const BOX: i16 = 1;
    pub const TYPES: i16 = 2;
}

const GEOSPATIAL: Known = Known {
    name: "a field of geospatial statistics",
    fields: &[(geospatial::BOX, Read), (geospatial::TYPES, Read)],
};
