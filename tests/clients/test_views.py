"""`atomicfs views`, with its SQL run by DuckDB and by ClickHouse."""

import os

import pyarrow as pa
import pyarrow.parquet as pq
import pytest


def write(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        pq.write_table(pa.table(columns), file)


def test_each_format_is_read_without_what_writers_leave_around(mount, engine):
    mount.sh(r"""
        mkdir -p mnt/db/{csv,tsv,lines,zipped}; cd mnt/db
        for n in 1 2; do
            printf 'id,name\n%s,"a, b"\n' $n > csv/$n.csv
            printf 'id\tname\n%s\ta, b\n' $n > tsv/$n.tsv
            echo "{\"id\": $n, \"name\": \"a, b\"}" > lines/$n.jsonl
        done
        gzip < csv/1.csv > zipped/1.csv.gz; cp csv/2.csv zipped; touch csv/_SUCCESS csv/.1.csv.crc
    """)
    write(mount.table / "1.parquet", id=[1], name=["a, b"])
    write(mount.table / "2026/2.parquet", id=[2], name=["a, b"])
    engine.define("mnt")
    for hidden in ["_temporary/3.parquet", ".staging/3.parquet", "_3.parquet"]:
        write(mount.table / hidden, id=[3], name=["hidden"])
    for table in ["t", "csv", "tsv", "lines", "zipped"]:
        found = engine.rows(f"SELECT * FROM db.{table} ORDER BY id")
        assert found == [[1, "a, b"], [2, "a, b"]], table


@pytest.mark.parametrize("table", ["t", "not=a key"])
def test_hive_partitions_are_columns(mount, engine, table):
    top = mount.mnt / "db" / table
    write(top / "year=2025/city=Oslo/0.parquet", id=[1])
    write(top / "year=2026/city=Bern/0.parquet", id=[2, 3])
    write(top / "_temporary/0/year=2026/city=Bern/0.parquet", id=[9])
    engine.define("mnt")
    view = f"db.{engine.quote(table)}"
    assert engine.rows(f"SELECT id, city FROM {view} WHERE year = 2025") == [[1, "Oslo"]]
    assert [len(row) for row in engine.rows(f"SELECT * FROM {view}")] == [3, 3, 3]


def test_partition_values_keep_nulls_escapes_and_leading_zeros(mount, engine):
    null = "__HIVE_DEFAULT_PARTITION__"
    write(mount.table / "n=1/city=New%20York/zip=001/0.parquet", id=[1])
    write(mount.table / f"n={null}/city={null}/zip=002/0.parquet", id=[2])
    engine.define("mnt")
    found = engine.rows("SELECT n, city, zip FROM db.t ORDER BY id")
    assert found == [[1, "New York", "001"], [None, None, "002"]]


@pytest.mark.parametrize(
    ("parts", "rows"),
    [
        ({"1.csv": "a,b\nx,y\n", "2.csv": "a,b\nz,w\n"}, [["x", "y"], ["z", "w"]]),
        ({"1.csv": "1,apple\n", "2.csv": "2,pear\n"}, [[1, "apple"], [2, "pear"]]),
        ({"1.csv": "a\n1\n", "2.csv": "a,b\n2,y\n"}, [[1, None], [2, "y"]]),
        ({"1.csv": "a;b\n1;x,y\n2;z\n"}, [[1, "x,y"], [2, "z"]]),
        ({"1.tsv": "a\tb\n1\tC:\\temp\n"}, [[1, "C:\\temp"]]),
    ],
)
def test_text_is_read_with_or_without_a_header(mount, engine, parts, rows):
    mount.table.mkdir(parents=True)
    for name, text in parts.items():
        (mount.table / name).write_text(text)
    engine.define("mnt")
    assert engine.rows("SELECT * FROM db.t ORDER BY 1") == rows


def test_a_live_view_follows_its_table_and_a_pinned_one_does_not(mount, engine):
    write(mount.table / "1.parquet", id=[1])
    mount.sh("mkdir mnt/.snapshots/first")
    engine.define("mnt/db/t")
    write(mount.table / "2.parquet", id=[2], added=["later"])
    assert engine.rows("SELECT id FROM db.t ORDER BY id") == [[1], [2]]
    engine.define("mnt", "--at", "latest")
    mount.sh("rmdir mnt/db")
    assert engine.rows("SELECT id, added FROM db.t ORDER BY id") == [[1, None], [2, "later"]]
    assert "/.snapshots/3/db/t/" in engine.define("mnt", "--at", "first")
    assert engine.rows("SELECT * FROM db.t") == [[1]]


def test_names_stay_names(mount, engine):
    names = [
        "with space", 'dou"ble', "sin'gle", "back`tick", "注文", "заказы", "select",
        "a.b", "x'); DROP SCHEMA db; --", "new\nline", "sta*r", "wh?t", "[ab]", "{a,b}", "50%",
        "_a",
    ]  # fmt: skip
    names += ["back\\slash"] if engine.name == "clickhouse" else []
    for number, name in enumerate(names):
        write(mount.mnt / name / name / "0.parquet", id=[number])
    assert "-- No view" not in engine.define("mnt")
    for number, name in enumerate(map(engine.quote, names)):
        assert engine.rows(f"SELECT id FROM {name}.{name}") == [[number]], name


def test_a_table_without_a_view_is_named_with_the_reason(mount, engine):
    for path in ["t/0", "delta/0", "mixed/0", "keys/a=1/0", "keys/b=1/0", "a\\b/0", "a-b/0", "T/0"]:
        write(mount.mnt / f"db/{path}.parquet", id=[1])
    for name in ["0", "_rejects"]:
        write(mount.mnt / f"db/hidden/{name}.parquet", id=[1])
    write(mount.mnt / os.fsdecode(b"db/\xff/0.parquet"), id=[1])
    mount.sh("cd mnt/db; mkdir delta/_delta_log $'empty\\nSELECT nonsense'; echo 1 > mixed/1.csv")
    engine.define("mnt")
    lines = mount.json(f"atomicfs views mnt --for {engine.name} --json")
    skipped = {line["table"]: line["skipped"] for line in lines if line["sql"] is None}
    expected = {
        "delta": "Delta Lake manages it",
        "mixed": 'it mixes formats, in "0.parquet" and "1.csv"',
        "keys": "the same keys",
        "empty\nSELECT nonsense": "no part of",
        "a\\b": "globs cannot",
        "\ufffd": "not UTF-8",
    } | ({"t": "ignores case"} if engine.name == "duckdb" else {"hidden": "_rejects.parquet"})
    assert skipped.keys() == expected.keys()
    assert all(reason in skipped[table] for table, reason in expected.items())
