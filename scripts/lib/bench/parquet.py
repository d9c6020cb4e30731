"""pyarrow writes 1 GB of Parquet, and DuckDB scans it."""

import os
import shutil
from functools import partial
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from .filesystems import BACKING, OWN, atomicfs, backing, touch_memory
from .measure import Row, Run, Sample, Samples, Target, check, turns

PARTS = 16
COLUMNS = 8
WRITE = "pyarrow writes 1 GB"
LATEST = ".snapshots/latest"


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
        for number in range(run.size(7, 1) + 1):
            in_turn = [plain, own] if number % 2 else [own, plain]
            for it in in_turn:
                touch_memory(run, 2 * PARTS * table.nbytes)
                written = it.time(1, partial(write, table, it.database / "t"))
                samples[WRITE][it.name].append(written)
                it.sync()
                os.sync()
            for work, top in [("DuckDB scans it", "."), ("DuckDB scans a snapshot", LATEST)]:
                # The machine's speed drifts from second to second, so the scans alternate.
                scans: dict[str, list[Sample]] = {OWN: [], BACKING: []}
                for it in turns(in_turn, run.size(6, 0)):
                    path = (it.mnt / top if it is own else it.mnt) / "db/t"
                    scans[it.name].append(it.time(1, partial(scan, path, rows)))
                for name, found in scans.items():
                    found.sort(key=lambda it: it.value)
                    samples[work][name].append(found[len(found) // 2])
            for it in in_turn:
                shutil.rmtree(it.database / "t")
                it.give_space_back()
    samples.drop_warm_up()
    return [
        samples.row(work, OWN, [BACKING], Target(1.05 if work == WRITE else 1.03, 1, at_most=True))
        for work in samples
    ]
