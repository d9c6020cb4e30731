"""Each writer does one job in a table and in a plain directory, and every reader reads both."""

import json
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import chdb
import deltalake
import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from conftest import both_modes

ROWS = 20_000


def batch(number, keys=(0, 1, 2)):
    ids = range(number * ROWS, (number + 1) * ROWS)
    return pa.table(
        {"id": ids, "text": [f"row {n}" for n in ids], "k": [keys[n % len(keys)] for n in ids]}
    )


def with_pyarrow(table):
    def write(number, keys, **how):
        options = {"partitioning": ["k"], "partitioning_flavor": "hive", "format": "parquet"}
        ds.write_dataset(batch(number, keys), table, **options, **how)

    write(0, (0, 1, 2))
    write(1, (0, 3), existing_data_behavior="overwrite_or_ignore")
    for number in range(2, 12):
        write(number, (1,), existing_data_behavior="delete_matching")


def with_pandas(table):
    for number in range(6):
        frame = batch(number).to_pandas()
        frame.to_parquet(table / f"{number % 4}.parquet")
        frame.to_csv(table / "_all.csv", mode="a", header=number == 0, index=False)


def with_polars(table):
    for number in range(8):
        frame = pl.from_arrow(batch(number))
        frame.write_parquet(table / f"written-{number % 6}.parquet")
        frame.lazy().sink_parquet(table / f"sunk-{number}.parquet")


def with_polars_partitions(table):
    for number in range(3):
        frame = pl.from_arrow(batch(number, range(number, number + 6)))
        frame.write_parquet(table, partition_by="k")


def with_duckdb(table):
    with duckdb.connect() as connection:
        for number, how in enumerate(["APPEND", "OVERWRITE", "OVERWRITE", "OVERWRITE_OR_IGNORE"]):
            connection.register("rows", batch(number, (number, 5)))
            connection.sql(f"COPY rows TO '{table}' (FORMAT parquet, PARTITION_BY k, {how})")
        connection.sql(f"COPY rows TO '{table}' (FORMAT parquet, PARTITION_BY k, APPEND)")


def with_duckdb_files(table):
    with duckdb.connect() as connection:
        for number in range(6):
            connection.register("rows", batch(number))
            connection.sql(f"COPY rows TO '{table}/{number % 3}.parquet'")


def with_clickhouse(table):
    for number in range(5):
        chdb.query(
            f"INSERT INTO FUNCTION file('{table}/{number % 3}.parquet', Parquet) "
            "SELECT toInt64(number) AS id, concat('row ', toString(id)) AS text, id % 3 AS k "
            f"FROM numbers({number * ROWS}, {ROWS}) SETTINGS engine_file_truncate_on_insert = 1"
        )


def is_partitioned(table):
    return any(table.glob("k=*"))


def glob(table):
    return f"{table}/{'k=*/' if is_partitioned(table) else ''}*.parquet"


def read_all(table, spark):
    """Each reader's count of the rows, and sum of their ids."""
    arrow = ds.dataset(table, format="parquet").to_table()["id"].to_pylist()
    frame = pd.read_parquet(table, columns=["id"], partitioning=None)["id"]
    polars = pl.scan_parquet(glob(table)).select(pl.len(), pl.sum("id")).collect().row(0)
    clickhouse = chdb.query(f"SELECT count(), sum(id) FROM file('{glob(table)}')", "CSV")
    sparks = spark.read.parquet(str(table)).selectExpr("count(*)", "sum(id)").first()
    with duckdb.connect() as connection:
        duck = connection.sql(f"SELECT count(*), sum(id) FROM '{glob(table)}'").fetchall()[0]
    found = [(len(arrow), sum(arrow)), (len(frame), frame.sum()), polars, duck, sparks]
    return {tuple(map(int, it)) for it in [*found, str(clickhouse).split(",")]}


def shape(top):
    """Every name, without what is random in it, and every file's mode."""
    random = "[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"
    return sorted(
        (re.sub(random, "*", str(path.relative_to(top))), path.stat().st_mode)
        for path in top.rglob("*")
    )


@contextmanager
def watched(directory):
    """Yields a dictionary that in the end says what a DuckDB glob has met meanwhile."""
    command = [sys.executable, Path(__file__).with_name("watch.py"), directory]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as watcher:
        met = {}
        try:
            assert watcher.stdout.readline() == b"ready\n"
            yield met
            met |= json.loads(watcher.communicate(timeout=60)[0])
        finally:
            watcher.kill()


def do_in_both(mount, job):
    mount.table.mkdir(parents=True)
    job(mount.plain)
    with watched(mount.table) as met:
        job(mount.table)
    assert met["broken"] == [] and met["whole"] > 0
    assert shape(mount.table) == shape(mount.plain)
    assert mount.sh("ls mnt/.unfinished") == ""


def assert_read_alike(mount, spark):
    expected = read_all(mount.plain, spark)
    assert len(expected) == 1
    assert read_all(mount.table, spark) == expected
    assert read_all((mount.mnt / ".snapshots/latest/db/t").resolve(), spark) == expected


@both_modes
@pytest.mark.parametrize(
    "job",
    [
        with_pyarrow,
        with_pandas,
        with_polars,
        with_polars_partitions,
        with_duckdb,
        with_duckdb_files,
        with_clickhouse,
    ],
)
def test_a_writer_leaves_what_it_would_in_a_directory(mount, spark, job):
    do_in_both(mount, job)
    assert_read_alike(mount, spark)
    if job is with_pandas:
        assert (mount.table / "_all.csv").read_bytes() == (mount.plain / "_all.csv").read_bytes()


@both_modes
@pytest.mark.parametrize("how", ["append", "overwrite", "dynamic"])
def test_spark(mount, spark, how):
    def job(table):
        for number, save_mode in enumerate(
            ["append", "append" if how == "append" else "overwrite"]
        ):
            rows = spark.range(number * 1000, number * 1000 + 1000, numPartitions=2)
            writer = rows.selectExpr("id", f"id % 2 + {number} AS k").write.mode(save_mode)
            writer = writer.option(
                "partitionOverwriteMode", "dynamic" if how == "dynamic" else "static"
            )
            writer.partitionBy("k").parquet(str(table))

    do_in_both(mount, job)
    assert_read_alike(mount, spark)
    count = {"append": 2000, "overwrite": 1000, "dynamic": 1500}[how]
    assert spark.read.parquet(str(mount.table)).count() == count


@both_modes
def test_deltalake(mount):
    def job(table):
        for number in range(3):
            deltalake.write_deltalake(table, batch(number), mode="append", partition_by="k")
        deltalake.write_deltalake(table, batch(3, (1,)), mode="overwrite", predicate="k = 1")
        delta = deltalake.DeltaTable(table)
        delta.optimize.compact()
        delta.create_checkpoint()

    def read(table, version):
        found = deltalake.DeltaTable(table, version=version).to_pyarrow_dataset().to_table()
        return sorted(found["id"].to_pylist())

    do_in_both(mount, job)
    for version in range(5):
        assert read(mount.table, version) == read(mount.plain, version) != []


def test_the_watcher_does_meet_half_a_part_in_a_plain_directory(mount):
    with open(mount.plain / "half.parquet", "wb") as file, watched(mount.plain) as met:
        writer = pq.ParquetWriter(file, batch(0).schema)
        writer.write_table(batch(0))
        file.flush()
    assert met["broken"] != []
    writer.is_open = False
