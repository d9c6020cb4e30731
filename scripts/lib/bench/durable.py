"""What waits for the disk: a named snapshot beside btrfs, and a transaction beside Delta Lake."""

import os
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import write_deltalake

from .filesystems import OWN, Filesystem, atomicfs, backing, loop_device
from .measure import Row, Run, Samples, Target, check, client, command, turns


def snapshots(run: Run) -> list[Row]:
    """Each is on a loop device, is asked by a command, and has one new part to write."""
    samples = Samples()
    with (
        loop_device(run, "btrfs") as btrfs,
        loop_device(run, "ext4", "-E", "lazy_itable_init=0,lazy_journal_init=0") as ext4,
        atomicfs(Run(ext4, run.quick)) as own,
    ):
        rival = Filesystem("btrfs", btrfs)
        command("btrfs", "subvolume", "create", rival.database)
        for parts in (100, 100_000):
            for it in (own, rival):
                (it.database / str(parts)).mkdir()
                client("create", it.database / str(parts), run.size(parts, 100), 8)
                it.sync()
            os.sync()
            found = samples[f"a durable snapshot of {parts:,} parts"]
            for number, it in enumerate(turns([own, rival], run.size(21, 1))):
                name = f"s{parts}-{number}"
                (it.database / str(parts) / name).write_bytes(b"x" * 4096)
                words: list[object] = ["mkdir", own.mnt / ".snapshots" / name]
                if it is rival:
                    words = ["btrfs", "subvolume", "snapshot", "-r", it.database, btrfs / name]
                found[it.name].append(it.time(1, partial(command, *words)))
    samples.drop_warm_up()
    return [samples.row(work, OWN, ["btrfs"], Target(1, 10)) for work in samples]


def append_in_transactions(mnt: Path, table: str, rows: pa.Table, count: int) -> None:
    root = mnt / ".txn/append"
    for number in range(count):
        root.mkdir()
        pq.write_table(rows, root / f"db/{table}/{number}.parquet")
        (root / ".commit").write_bytes(b"\n")
    check(len(os.listdir(mnt / "db" / table)) == count, "a part is missing")


def append_to_delta(table: Path, rows: pa.Table, count: int) -> None:
    for _ in range(count):
        write_deltalake(table, rows, mode="append")


def transactions(run: Run) -> list[Row]:
    rows = pa.table({"id": range(100), "name": [f"row {number}" for number in range(100)]})
    count, samples, work = run.size(100, 3), Samples(), "a durable append of a small Parquet part"
    with backing(run) as plain, atomicfs(run) as own:
        for number, it in enumerate(turns([plain, own], run.size(5, 1))):
            table = it.database / f"t{number}"
            table.mkdir()
            if it is own:
                sample = it.time(
                    count, partial(append_in_transactions, it.mnt, table.name, rows, count)
                )
            else:
                sample = it.time(count, partial(append_to_delta, table, rows, count))
            samples[work][OWN if it is own else "deltalake"].append(sample)
            os.sync()
    samples.drop_warm_up()
    return [samples.row(work, OWN, ["deltalake"], Target(20))]


def run(run: Run) -> list[Row]:
    return snapshots(run) + transactions(run)
