"""A merge never changes what a query returns, whoever wrote the parts and whoever reads them."""

import datetime as dt
import random
import struct
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import wait_until
from merging import names, optimize, paused_merge, setting, skipped, workers

PARTS, ROWS = 4, 60


def ids_of(part):
    return [(row * 37 % ROWS) * PARTS + part for row in range(ROWS)]


def arrow_rows(ids):
    def column(kind, value):
        return pa.array([None if n % 7 == 3 else value(n) for n in ids], kind)

    point = pa.struct([("x", pa.float32()), ("tags", pa.list_(pa.string()))])
    columns = {
        "id": pa.array(ids, pa.int64()),
        "flag": column(pa.bool_(), lambda n: n % 3 == 0),
        "tiny": column(pa.int8(), lambda n: n % 200 - 100),
        "real": column(pa.float64(), lambda n: [n / 3, float("nan"), -0.0, float("inf")][n % 4]),
        "text": column(pa.string(), lambda n: "é'\0" * (n % 5)),
        "raw": column(pa.binary(), lambda n: bytes([n % 256, 255])),
        "fixed": column(pa.binary(3), lambda n: bytes([n % 256] * 3)),
        "price": column(pa.decimal128(9, 2), lambda n: Decimal(n - 99) / 4),
        "huge": column(pa.decimal128(38, 10), lambda n: Decimal(n - 99) * 10**20),
        "day": column(pa.date32(), lambda n: n * 50 - 3000),
        "zoned": column(pa.timestamp("us", "Asia/Kathmandu"), lambda n: n * 10**12 + 1),
        "naive": column(pa.timestamp("ms"), lambda n: -n * 10**9),
        "lists": column(pa.list_(pa.list_(pa.int32())), lambda n: [[n, None], [], None][: n % 4]),
        "point": column(point, lambda n: {"x": n, "tags": ["a", None][: n % 3] if n % 2 else None}),
        "map": column(pa.map_(pa.string(), pa.int64()), lambda n: [("k", n), ("l", None)][: n % 3]),
        "kind": column(pa.string(), lambda n: "zyx"[n % 3]).dictionary_encode(),
    }
    fields = [
        pa.field(name, it.type, name != "id", {"PARQUET:field_id": str(100 + at), "unit": name})
        for at, (name, it) in enumerate(columns.items())
    ]
    return pa.table(list(columns.values()), pa.schema(fields, {"origin": "a test"}))


def by_pyarrow(table, part, _):
    options = [
        {"compression": "zstd", "data_page_version": "2.0", "write_page_checksum": True},
        {"compression": "gzip", "row_group_size": 7, "use_dictionary": ["kind"]},
        {"compression": "snappy", "data_page_size": 64, "write_batch_size": 5},
        {"compression": "lz4", "write_page_index": True},
    ]
    pq.write_table(arrow_rows(ids_of(part)), table / f"{part}.parquet", **options[part])


def by_pyarrow_as_of_old(table, part, _):
    old = {"use_deprecated_int96_timestamps": True, "use_compliant_nested_type": False}
    pq.write_table(arrow_rows(ids_of(part)), table / f"{part}.parquet", store_schema=False, **old)


def by_polars(table, part, _):
    frame = pl.from_arrow(arrow_rows(ids_of(part)))
    size = pl.col("kind").cast(pl.String).cast(pl.Enum(["z", "unused", "y", "x"])).alias("size")
    frame.with_columns(size).write_parquet(table / f"{part}.parquet")


def by_duckdb(table, part, _):
    rows = arrow_rows(ids_of(part))  # noqa: F841
    duckdb.sql(f"""
        COPY (SELECT *, id::UINTEGER + 4000000000 AS big FROM rows) TO '{table}/{part}.parquet'
        (FIELD_IDS 'auto', KV_METADATA {{origin: 'a test'}})
    """)


def by_spark(table, part, spark):
    rows = spark.createDataFrame([(n,) for n in ids_of(part)], "id long").selectExpr(
        "id",
        "if(id % 7 = 3, null, timestamp_micros(id * 1000000000001)) AS at",
        "cast(timestamp_micros(id * 77) AS timestamp_ntz) AS naive",
        "cast(id / 8 AS decimal(30, 3)) AS price",
        "if(id % 5 = 0, double('nan'), id / 3) AS real",
        "array(named_struct('a', id, 'b', map('k', array(string(id), null))), null) AS nested",
    )
    rows.coalesce(1).write.mode("append").parquet(str(table))


def as_each_engine_reads(table, spark):
    parts = f"{table}/[!._]*.parquet"
    arrow = pq.read_table(table)
    arrow = arrow.take(pa.compute.sort_indices(arrow["id"]))
    polars = pl.read_parquet(parts).sort("id")
    with duckdb.connect() as duck:
        queries = ["DESCRIBE FROM {}", "SELECT COLUMNS(*)::VARCHAR FROM {} t ORDER BY t.id"]
        # Statistics that left NaN out would make DuckDB pass over these rows.
        queries += ["SELECT id FROM {} WHERE real = 'nan' OR real > 1e300 ORDER BY id"]
        ducks = [duck.sql(it.format(f"'{parts}'")).fetchall() for it in queries]
    frame = spark.read.parquet(str(table))
    first = table / min(it for it in names(table) if it.endswith(".parquet"))
    return {
        "pyarrow": (arrow.schema.to_string(truncate_metadata=False), repr(arrow.to_pylist())),
        "polars": (polars.schema, repr(polars.rows())),
        "DuckDB": ducks,
        "Spark": (frame.schema.json(), sorted(frame.selectExpr("to_json(struct(*))").collect())),
        "Parquet's schema": str(pq.ParquetFile(first).schema).split("\n", 1)[1],
        "metadata": pq.read_metadata(first).metadata,
    }


@pytest.mark.parametrize(
    "writer", [by_pyarrow, by_pyarrow_as_of_old, by_polars, by_duckdb, by_spark]
)
def test_every_engine_reads_the_same_rows_and_types(mount, spark, writer):
    mount.table.mkdir(parents=True)
    for part in range(PARTS):
        writer(mount.table, part, spark)
    mount.sh("atomicfs clone mnt/db/t mnt/db/sorted")
    setting(mount.mnt / "db/sorted", "order_by", "id desc")
    before = as_each_engine_reads(mount.table, spark)
    merges = [it for it in optimize(mount, "mnt/db") if it["result"] == "merged"]
    assert [it["parts"] for it in merges] == [PARTS, PARTS]
    for merge in merges:
        table = (mount.mnt / merge["path"]).parent
        assert len([it for it in names(table) if "SUCCESS" not in it]) == 1
        after = as_each_engine_reads(table, spark)
        for reader in before:
            assert after[reader] == before[reader], reader
    ids = pq.read_table(mount.mnt / "db/sorted")["id"].to_pylist()
    assert ids == list(reversed(range(PARTS * ROWS)))


def test_int96_keeps_times_that_nanoseconds_cannot_hold(mount, spark):
    times = ["1600-02-29 01:02:03.456789", "9999-12-31 23:59:59.999999", "1969-12-31 23:59:59.5"]
    for time in times:
        rows = spark.sql(f"SELECT timestamp'{time}' AS at")
        rows.coalesce(1).write.mode("append").parquet(str(mount.table))
    setting(mount.table, "order_by", "at")
    [merge] = [it for it in optimize(mount) if it["result"] == "merged"]
    assert pq.ParquetFile(mount.mnt / merge["path"]).schema[0].physical_type == "INT96"
    # With these, Spark shifts the times in files that it takes for Impala's.
    shifting = {"session.timeZone": "Etc/GMT+5", "parquet.int96TimestampConversion": "true"}
    session = spark.newSession()
    for key, value in shifting.items():
        session.conf.set(f"spark.sql.{key}", value)
    found = session.read.parquet(str(mount.table)).selectExpr("unix_micros(at)").collect()
    assert found == [
        spark.sql(f"SELECT unix_micros(timestamp'{it}')").first() for it in sorted(times)
    ]


@pytest.mark.parametrize("order_by", [None, "size desc"])
def test_pandas_gets_the_same_frame(mount, order_by):
    mount.table.mkdir(parents=True)
    sizes = pd.CategoricalDtype(["small", "unused", "medium", "large"], ordered=True)
    for part, rows in enumerate([5, 30_000, 2]):
        ids = np.arange(rows) + 100_000 * part
        size = pd.Series(np.array(["large", "small", "medium", None])[ids % 4], dtype=sizes)
        frame = pd.DataFrame({"id": ids, "size": size, "n": pd.array(ids, dtype="Int32")})
        frame.to_parquet(mount.table / f"{part}.parquet")
    if order_by:
        setting(mount.table, "order_by", order_by)
    before = pd.read_parquet(mount.table)
    assert [it["parts"] for it in optimize(mount)] == [3]
    after = pd.read_parquet(mount.table)
    pd.testing.assert_frame_equal(after.sort_values("id", ignore_index=True), before)
    assert after["size"].dtype == sizes and after["id"].is_monotonic_increasing == (not order_by)


@pytest.mark.parametrize("use_dictionary", [True, False])
def test_categories_never_outgrow_their_type(mount, use_dictionary):
    mount.table.mkdir(parents=True)
    for part in range(30):
        frame = pd.DataFrame({"kind": pd.Categorical([f"{part}-{n}" for n in range(5)])})
        frame.to_parquet(mount.table / f"{part:02}.parquet", use_dictionary=use_dictionary)
    before = pd.read_parquet(mount.table)
    assert [it["parts"] for it in optimize(mount)] == [15, 15]
    pd.testing.assert_frame_equal(pd.read_parquet(mount.table), before)
    assert pl.read_parquet(mount.table)["kind"].to_list() == list(before["kind"])
    assert ["categories than the 127" in it for it in skipped(optimize(mount)).values()] == [
        True,
        True,
    ]


def test_an_index_that_is_only_in_the_metadata_is_not_lost(mount):
    mount.table.mkdir(parents=True)
    for part in range(2):
        index = pd.RangeIndex(100 + 2 * part, 102 + 2 * part, name="id")
        pd.DataFrame({"n": [1, 2]}, index).to_parquet(mount.table / f"{part}.parquet")
    assert ["pandas index" in it for it in skipped(optimize(mount)).values()] == [True, True]


def test_the_part_whose_schema_engines_take_stays_the_first(mount):
    mount.table.mkdir(parents=True)
    for name, columns in {"data": "a", "data2": "a", "data-v2": "ab", "data-v3": "ab"}.items():
        pq.write_table(pa.table(dict.fromkeys(columns, [1])), mount.table / f"{name}.parquet")
    assert len(optimize(mount)) == 2 and pq.read_table(mount.table).column_names == ["a", "b"]


def test_a_partition_key_can_be_part_of_the_order(mount):
    for ids in ([3, 1], [2]):
        pq.write_to_dataset(pa.table({"day": [7] * len(ids), "id": ids}), mount.table, ["day"])
    setting(mount.table, "order_by", "`day`, id")
    assert len(optimize(mount)) == 1 and pq.read_table(mount.table)["id"].to_pylist() == [1, 2, 3]


def test_types_that_only_some_engines_have_are_kept(mount):
    mount.table.mkdir(parents=True)
    for part in range(2):
        duckdb.sql(f"""
            COPY (SELECT range + {part} AS id, uuid() AS key, INTERVAL (range) DAY AS span,
                '{{"a": 1}}'::JSON AS json, TIME '01:02:03.000004' AS time, NULL AS nothing,
                TIMESTAMP_NS '2026-01-01 00:00:00.123456789' AS nanos FROM range(9))
            TO '{mount.table}/{part}.parquet' (COMPRESSION brotli, PARQUET_VERSION V{part + 1})
""")
    parts = f"'{mount.table}/*.parquet'"
    query = f"SELECT COLUMNS(*)::VARCHAR, typeof(COLUMNS(*)) FROM {parts} ORDER BY ALL"
    before = duckdb.sql(query).fetchall()
    assert [it["parts"] for it in optimize(mount)] == [2]
    assert duckdb.sql(query).fetchall() == before


def double(bits):
    return struct.unpack("d", struct.pack("Q", bits))[0]


ASCENDING = [
    (pa.bool_(), [False, True]),
    (pa.int8(), [-128, -1, 0, 127]),
    (pa.uint32(), [0, 2**31 - 1, 2**31, 2**32 - 1]),
    (pa.uint64(), [0, 2**63 - 1, 2**63, 2**64 - 1]),
    (pa.float16(), [float("-inf"), -2.5, 0.0, 0.25, 3.0]),
    (pa.float32(), [float("-inf"), -1.5, 0.0, 0.5, float("inf"), float("nan")]),
    (pa.float64(), [-1e300, -1.0, 0.0, float("inf"), double(0xFFF8 << 48)]),
    (
        pa.decimal128(30, 2),
        [Decimal(it) for it in ["-1e20", "-2.56", "-0.01", "0", "1.28", "1e20"]],
    ),
    (pa.string(), ["", "\0", "A", "a", "a" * 40, "a" * 40 + "b", "é", "😀"]),
    (pa.binary(2), [b"\0\xff", b"\x7f\0", b"\x80\0"]),
    (pa.date32(), [dt.date(1600, 1, 1), dt.date(1970, 1, 1), dt.date(9999, 1, 1)]),
]


def test_each_type_sorts_by_its_value_with_nulls_last(mount):
    shuffled, expected = random.Random(1), {}
    for number, (kind, values) in enumerate(ASCENDING):
        for direction, step in [("asc", 1), ("desc", -1)]:
            table = mount.mnt / f"db/{number}{direction}"
            table.mkdir(parents=True)
            setting(table, "order_by", f'"the key".Value {direction}, tie')
            rows = [(it, tie) for it in [*values[::step], None] for tie in range(2)]
            key = pa.StructArray.from_arrays([pa.array([it for it, _ in rows], kind)], ["value"])
            whole = pa.table(
                {"the key": key, "tie": [it for _, it in rows], "at": range(len(rows))}
            )
            order = shuffled.sample(range(len(rows)), len(rows))
            for part in range(2):
                pq.write_table(whole.take(order[part::2]), table / f"{part}.parquet")
            expected[table] = list(range(len(rows)))
    assert {it["result"] for it in optimize(mount, "mnt")} == {"merged"}
    assert {it: pq.read_table(it)["at"].to_pylist() for it in expected} == expected


@pytest.mark.parametrize("inputs", ["sorted", "unsorted"])
def test_a_large_sort_spills_only_if_its_inputs_are_unsorted(mount, inputs):
    mount.table.mkdir(parents=True)
    setting(mount.table, "order_by", "key")
    generator, parts = np.random.default_rng(0), []
    for part in range(4):
        keys = generator.integers(1 << 40, size=100_000)
        keys = np.sort(keys) if inputs == "sorted" else keys
        text = pa.compute.utf8_lpad(pa.array(keys).cast(pa.string()), 300)
        parts.append(pa.table({"key": keys, "text": text}))
        pq.write_table(parts[-1], mount.table / f"{part}.parquet")
    with paused_merge(mount) as client:
        files = mount.sh(f"ls -l /proc/{client.worker}/fd")
    assert ("(deleted)" in files) == (inputs == "unsorted")
    [merged] = mount.table.iterdir()
    assert pq.read_table(merged).equals(pa.concat_tables(parts).sort_by("key"))
    sorting = pq.read_metadata(merged).row_group(0).sorting_columns
    assert sorting == (pq.SortingColumn(0, descending=False, nulls_first=False),)
    wait_until(lambda: not workers(mount))


def test_an_order_that_a_part_cannot_have_is_refused(mount):
    mount.table.mkdir(parents=True)
    for part in range(2):
        pq.write_table(arrow_rows([part]), mount.table / f"{part}.parquet")
    for name, why in [
        ("nope", "not one of its columns"),
        ("lists", "a list"),
        ("point", "more than"),
    ]:
        setting(mount.table, "order_by", name)
        reasons = skipped(optimize(mount))
        assert len(reasons) == 2 and all(why in it for it in reasons.values())
