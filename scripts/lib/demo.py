"""Loads a table, replaces it under a reader, and gets the old one back from a snapshot."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from mounting import atomicfs, mounted, status

ROWS = 2_000_000
REGIONS = ["east", "north", "south", "west"]

Totals = dict[str, int]


def step(text: str) -> None:
    print(f"\n== {text}", flush=True)


def check(what: str, found: object, expected: object) -> None:
    if found != expected:
        sys.exit(f"WRONG: {what}: {found}, and not {expected}")
    print(f"{what}: {found}")


def orders(price_cents: int) -> pa.Table:
    ids = pa.array(range(ROWS))
    region = pc.take(pa.array(REGIONS), pc.bit_wise_and(ids, 3))
    cents = pc.multiply(pc.add(pc.bit_wise_and(ids, 15), 1), price_cents)
    return pa.table({"id": ids, "region": region, "cents": cents})


def totals_in_memory(table: pa.Table) -> Totals:
    sums = table.group_by("region").aggregate([("cents", "sum")]).to_pylist()
    return dict(sorted((row["region"], row["cents_sum"]) for row in sums))


def write(table: pa.Table, directory: Path) -> None:
    ds.write_dataset(
        table,
        directory,
        format="parquet",
        partitioning=["region"],
        partitioning_flavor="hive",
        max_rows_per_file=200_000,
        min_rows_per_group=50_000,
        max_rows_per_group=50_000,
    )


def totals_by_duckdb(directory: Path) -> Totals:
    query = "SELECT region, sum(cents) FROM read_parquet(?, hive_partitioning = true) GROUP BY 1"
    with duckdb.connect() as connection:
        return dict(sorted(connection.execute(query, [f"{directory}/*/*.parquet"]).fetchall()))


def demo(work: Path, mnt: Path) -> None:
    old, new = orders(price_cents=100), orders(price_cents=125)
    live, staged = mnt / "shop/orders", mnt / "shop/orders_new"
    print(f"mounted on {mnt}, passthrough {'on' if status(mnt)['passthrough'] else 'off'}")

    step(f"pyarrow writes {ROWS:,} orders as a partitioned Parquet data set")
    write(old, live)
    print(atomicfs("ls", mnt / "shop"), end="")

    step("DuckDB queries it")
    check("cents by region", totals_by_duckdb(live), totals_in_memory(old))
    snapshot = mnt / ".snapshots" / os.readlink(mnt / ".snapshots/latest")

    step("A reader opens a part; a new table is swapped in, and the old one is dropped")
    with open(live / "region=east/part-0.parquet", "rb") as file:
        reader = pq.ParquetFile(file)
        rows = reader.read_row_group(0).num_rows
        write(new, staged)
        atomicfs("exchange", live, staged)
        subprocess.run(["rmdir", staged], check=True)
        print(atomicfs("ls", mnt / "shop"), end="")
        rest = reader.read_row_groups(range(1, reader.num_row_groups))
        check("rows that the reader got", rows + rest.num_rows, 200_000)
        check("its highest price, still the old one", pc.max(rest["cents"]).as_py(), 1300)
    check("cents by region now", totals_by_duckdb(live), totals_in_memory(new))

    step(f"The old answer, from .snapshots/{snapshot.name}")
    check("cents by region then", totals_by_duckdb(snapshot / "shop/orders"), totals_in_memory(old))

    step("tar backs that snapshot up, and DuckDB reads what it restores")
    archive, restored = work / "backup.tar", work / "restored"
    restored.mkdir()
    subprocess.run(["tar", "-C", snapshot, "-cSf", archive, "."], check=True)
    subprocess.run(["tar", "-C", restored, "-xf", archive], check=True)
    check("cents by region", totals_by_duckdb(restored / "shop/orders"), totals_in_memory(old))


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="atomicfs-demo-") as work, mounted(Path(work)) as mnt:
        demo(Path(work), mnt)


if __name__ == "__main__":
    main()
