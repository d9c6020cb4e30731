"""pyarrow writes 1 GB of Parquet, and DuckDB scans it."""

import os
import shutil
from functools import partial
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from .filesystems import BACKING, OWN, atomicfs, backing, touch_memory
from .measure import Row, Run, Samples, Target, check, turns

PARTS = 16
COLUMNS = 8


def write(table: pa.Table, directory: Path) -> None:
    directory.mkdir()
    for number in range(PARTS):
        pq.write_table(table, directory / f"{number}.parquet", use_dictionary=False)
    check(len(os.listdir(directory)) == PARTS, "a part is missing")


def scan(directory: Path, rows: int) -> None:
    # A new connection, since each keeps a cache of the files that it has read.
    with duckdb.connect() as connection:
        query = "SELECT count(*), max(COLUMNS(*)) FROM read_parquet(?)"
        found = connection.execute(query, [f"{directory}/*.parquet"]).fetchall()
    check(found[0][0] == rows * PARTS, "the scan is wrong")


def run(run: Run) -> list[Row]:
    rows = run.size(1_000_000, 10_000)
    columns = [[None, pa.py_buffer(os.urandom(8 * rows))] for _ in range(COLUMNS)]
    arrays = [pa.Array.from_buffers(pa.int64(), rows, buffers) for buffers in columns]
    table = pa.table(arrays, names=[f"c{number}" for number in range(COLUMNS)])
    samples = Samples()
    with backing(run) as plain, atomicfs(run) as own:
        for it in turns([plain, own], run.size(7, 1)):
            live = it.database / "t"
            touch_memory(run, 2 * PARTS * table.nbytes)
            samples["pyarrow writes 1 GB"][it.name].append(it.time(1, partial(write, table, live)))
            it.sync()
            os.sync()
            frozen = it.mnt / ".snapshots/latest/db/t" if it is own else live
            for work, path in [("DuckDB scans it", live), ("DuckDB scans a snapshot", frozen)]:
                scans = [it.time(1, partial(scan, path, rows)) for _ in range(3)]
                samples[work][it.name].append(sorted(scans, key=lambda it: it.value)[1])
            shutil.rmtree(live)
            it.give_space_back()
    samples.drop_warm_up()
    return [samples.row(work, OWN, [BACKING], Target(1.05, 1, at_most=True)) for work in samples]
