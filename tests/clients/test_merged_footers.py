"""What a merge keeps of a footer, what it works out anew, and what makes it leave a part alone."""

import json
import struct

import duckdb
import geopandas
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
from chdb.session import Session
from fastparquet.cencoding import from_buffer
from merging import fill, ids_in, optimize, setting, skipped


@pytest.fixture
def table(mount):
    mount.table.mkdir(parents=True)
    return mount.table


def merged(mount, parts, path="mnt/db/t"):
    [merge] = optimize(mount, path)
    assert merge["parts"] == parts, merge["reason"]
    return mount.mnt / merge["path"]


def edit_footer(path, change):
    """`change` gets the footer's bytes, and returns new ones."""
    whole = path.read_bytes()
    start = len(whole) - 8 - struct.unpack("<I", whole[-8:-4])[0]
    footer = change(whole[start:-8])
    assert footer != whole[start:-8]
    path.write_bytes(whole[:start] + footer + struct.pack("<I", len(footer)) + b"PAR1")


def edit_fields(path, change):
    def on_bytes(footer):
        fields = from_buffer(np.frombuffer(footer, "uint8"), "FileMetaData")
        change(fields)
        return bytes(fields.to_bytes())

    edit_footer(path, on_bytes)


def test_fastparquets_categories_keep_their_rows_and_their_order(mount, table):
    kind = pd.CategoricalDtype(["paid", "open", "unused", "void"], ordered=True)
    for part, codes in enumerate([[0, 0, 1, 3], [0, 0, 0, 1], [3, 3, 0]]):
        column = pd.Categorical.from_codes(np.repeat(codes, 35_000), dtype=kind)
        pd.DataFrame({"state": column}).to_parquet(table / f"{part}.parquet", engine="fastparquet")
    before = pd.read_parquet(table, engine="fastparquet")
    assert pq.read_metadata(merged(mount, 3)).num_row_groups > 1
    pd.testing.assert_frame_equal(pd.read_parquet(table, engine="fastparquet"), before)


@pytest.mark.parametrize("writer", ["pyarrow", "fastparquet"])
def test_parts_with_other_categories_are_merged_unless_their_orders_clash(mount, table, writer):
    values = [["a"], [f"b{it}" for it in range(100)], [f"c{it}" for it in range(300)]]
    for part, it in enumerate(values):
        pd.DataFrame({"c": pd.Categorical(it)}).to_parquet(table / f"{part}.parquet", engine=writer)
    merged(mount, 3)
    for reader in ["pyarrow", "fastparquet"]:
        assert list(pd.read_parquet(table, engine=reader).c) == sum(values, [])
    mount.sh("rm mnt/db/t/*")
    for order in ["ab", "ba"]:
        column = pd.Categorical(["a", "b"], list(order), ordered=True)
        pd.DataFrame({"c": column}).to_parquet(table / f"{order}.parquet", engine=writer)
    assert ["order the categories" in it for it in skipped(optimize(mount)).values()] == [True] * 2


@pytest.mark.parametrize("use_dictionary", [True, False])
def test_text_has_a_dictionary_throughout_or_nowhere(mount, table, use_dictionary):
    """fastparquet gives null for some values of a column that has one only in places."""
    for part in range(8):
        texts = [f"{part} {n % (10 if part < 4 else 10_000):060}" for n in range(10_000)]
        pq.write_table(
            pa.table({"text": texts}), table / f"{part}.parquet", use_dictionary=use_dictionary
        )
    before = pd.read_parquet(table, engine="fastparquet")
    merged(mount, 8)
    assert before.text.notna().all()
    pd.testing.assert_frame_equal(pd.read_parquet(table, engine="fastparquet"), before)


def test_geoparquets_box_and_types_cover_all_parts(mount, table):
    for part, shape in enumerate([shapely.Point(1, 2), shapely.box(-5, 0, 0, 9)]):
        geopandas.GeoDataFrame(geometry=[shape], crs=4326).to_parquet(table / f"{part}.parquet")
    geopandas.GeoDataFrame(geometry=[shape], crs=3857).to_parquet(table / "other.parquet")
    results = optimize(mount)
    assert list(skipped(results)) == ["other.parquet"]
    [part] = table.glob("0.merged*")
    for metadata in (pq.read_metadata(part).metadata, pq.read_schema(part).metadata):
        column = json.loads(metadata[b"geo"])["columns"]["geometry"]
        assert column["bbox"] == [-5, 0, 1, 9]
        assert sorted(column["geometry_types"]) == ["Point", "Polygon"]


@pytest.mark.parametrize(
    "shapes", [["POINT(0 1)", "POINT(4 -1)"], ["POINT Z(0 1 2)", "POINT Z(4 -1 3)"]]
)
def test_geospatial_statistics_cover_all_parts(mount, table, shapes):
    for part, shape in enumerate(shapes):
        query = f"SELECT unnest(['{shape}', NULL])::GEOMETRY AS g"
        duckdb.sql(f"COPY ({query}) TO '{table}/{part}.parquet' (GEOPARQUET_VERSION 'NONE')")
    query = f"SELECT toTypeName(g), count(g) FROM file('{table}/*') GROUP BY 1"
    with Session(str(mount.top / "clickhouse")) as session:
        before = session.query(query).bytes()
        part = merged(mount, 2)
        assert session.query(query).bytes() == before
    found = pq.read_metadata(part).row_group(0).column(0).geo_statistics
    assert (found.xmin, found.xmax, found.ymin, found.ymax) == (0, 4, -1, 1)
    assert (found.geospatial_types, found.zmax) == (
        ([1001], 3) if "Z" in shapes[0] else ([1], None)
    )


def test_parts_that_differ_in_their_writers_version_are_merged(mount, table):
    for part in range(2):
        rows = pa.Table.from_pandas(pd.DataFrame({"id": [part]}))
        pandas = json.loads(rows.schema.metadata[b"pandas"])
        pandas["pandas_version"] = pandas["creator"]["version"] = f"2.{part}.0"
        notes = {"pandas": json.dumps(pandas), "org.apache.spark.version": f"3.5.{part}"}
        pq.write_table(rows.replace_schema_metadata(notes), table / f"{part}.parquet")
    edit_fields(
        table / "1.parquet", lambda it: setattr(it, "created_by", "parquet-cpp-arrow version 9.0.0")
    )
    # Spark reads the old dates of such a part by another calendar.
    notes["org.apache.spark.version"] = "2.4.8"
    pq.write_table(rows.replace_schema_metadata(notes), table / "old.parquet")
    assert list(skipped(optimize(mount))) == ["old.parquet"] and ids_in(table) == [0, 1, 1]


def test_binary_metadata_and_a_dictionary_offset_of_0_are_no_damage(mount, table):
    for part in range(2):
        rows = pa.table({"id": [part]}).replace_schema_metadata({b"\xfe": b"\xff\x00\x80"})
        pq.write_table(rows, table / f"{part}.parquet", use_dictionary=False)
    column = lambda it: it.row_groups[0].columns[0].meta_data  # noqa: E731
    edit_fields(table / "0.parquet", lambda it: setattr(column(it), "dictionary_page_offset", 0))
    assert pq.read_metadata(merged(mount, 2)).metadata[b"\xfe"] == b"\xff\x00\x80"
    assert ids_in(table) == [0, 1]


def test_what_the_specification_does_not_have_yet_is_a_true_reason_to_skip(mount, table):
    for part in range(2):
        pq.write_table(pa.table({"s": ["a"]}), table / f"type{part}.parquet", store_schema=False)
        # The logical type STRING, which is field 1, becomes field 99.
        edit_footer(
            table / f"type{part}.parquet",
            lambda it: it.replace(b"\x4c\x1c\x00", b"\x4c\x0c\xc6\x01\x00"),
        )
        assert pq.read_table(table / f"type{part}.parquet").num_rows == 1
    fill(table, 2)
    for part in table.glob("0*"):
        edit_footer(part, lambda it: it[:-1] + b"\x05\xc6\x01\x02\x00")
        assert pq.read_table(part).num_rows == 1
    reasons = skipped(optimize(mount))
    assert len(reasons) == 4
    for name, reason in reasons.items():
        what = "a logical type" if name.startswith("type") else "a field of the file"
        assert reason == f"its footer has {what} that merges do not know: number 99"


def test_bloom_filters_are_kept_for_the_columns_that_had_them(mount, table):
    for part in range(2):
        ids = np.arange(0, 2000, 2) + 10_000 * part
        rows = pa.table({"id": ids, "other": ids})
        pq.write_table(rows, table / f"{part}.parquet", bloom_filter_options={"id": {"ndv": 1000}})
    part = merged(mount, 2)

    def is_ruled_out(column, value):
        probe = f"parquet_bloom_probe('{part}', '{column}', {value})"
        return duckdb.sql(f"SELECT bool_and(bloom_filter_excludes) FROM {probe}").fetchall()[0][0]

    assert not any(is_ruled_out("id", it) for it in range(0, 12_000, 100) if it % 10_000 < 2000)
    assert sum(is_ruled_out("id", it) for it in range(1, 201, 2)) > 90
    assert not is_ruled_out("other", 1)


def test_sorting_columns_count_leaves_and_claim_only_what_is_true(mount, table):
    for part in range(2):
        rows = pa.table({"pair": [{"a": 1, "b": 2}] * 2, "id": [part, part + 2], "n": [0, 0]})
        pq.write_table(rows, table / f"{part}.parquet", sorting_columns=[pq.SortingColumn(2)])
    mount.sh("atomicfs clone mnt/db/t mnt/db/sorted")
    assert pq.read_metadata(merged(mount, 2)).row_group(0).sorting_columns == ()
    setting(mount.mnt / "db/sorted", "order_by", "n, id desc")
    found = pq.read_metadata(merged(mount, 2, "mnt/db/sorted")).row_group(0).sorting_columns
    assert found == (pq.SortingColumn(3), pq.SortingColumn(2, descending=True))


@pytest.mark.parametrize("kind", ["float16", "float32", "float64"])
def test_sorting_columns_end_before_a_column_with_a_negative_zero(mount, table, kind):
    for part, zero in enumerate([0.0, -0.0]):
        rows = pa.table({"n": [1], "x": np.array([zero], kind), "y": [part]})
        pq.write_table(rows, table / f"{part}.parquet")
    setting(table, "order_by", "n, x, y")
    assert pq.read_metadata(merged(mount, 2)).row_group(0).sorting_columns == (pq.SortingColumn(0),)


def test_all_row_groups_have_the_same_sorting_columns(mount, table):
    for part, zero in enumerate([0.0, -0.0]):
        rows = pa.table({"x": np.full(300_000, zero), "y": np.full(300_000, part)})
        pq.write_table(rows, table / f"{part}.parquet")
    setting(table, "order_by", "x, y")
    footer = pq.read_metadata(merged(mount, 2))
    assert footer.num_row_groups > 1
    assert {footer.row_group(at).sorting_columns for at in range(footer.num_row_groups)} == {()}


def test_too_many_categories_are_a_skip_with_a_remedy(mount, table):
    for part in range(2):
        column = pd.Categorical([f"{part}-{it}" for it in range(100)])
        pd.DataFrame({"c": column}).to_parquet(table / f"{part}.parquet")
    [reason] = set(skipped(optimize(mount)).values())
    assert "the 127 that its type can number; write it as plain strings" in reason
