"""Writes to, or reads, an embedded database in the working directory.

Usage: stores.py ENGINE write|read. For each line of input, a writer commits 50 more rows, and a
reader prints how many it finds. Neither closes its database until the input ends.
"""

import sys

BATCH = 50
VALUE = b"v" * 3000


def sqlite(role, journal):
    import sqlite3

    if role == "read":
        reader = sqlite3.connect("file:db?mode=ro", uri=True)
        while True:
            assert reader.execute("pragma integrity_check").fetchall() == [("ok",)]
            yield reader.execute("select count(*) from t").fetchall()[0][0]
    writer = sqlite3.connect("db")
    writer.executescript(f"pragma journal_mode = {journal}; create table if not exists t (v)")
    while True:
        with writer:
            writer.executemany("insert into t values (?)", [[VALUE]] * BATCH)
        yield "done"


def lmdb(role):
    import lmdb

    store = lmdb.open(".", map_size=64 << 20, readonly=role == "read")
    while True:
        with store.begin(write=role == "write") as it:
            count = sum(value == VALUE for _, value in it.cursor())
            for key in range(count, count + BATCH) if role == "write" else ():
                it.put(b"%08d" % key, VALUE)
        yield count


def rocksdb(role):
    from rocksdict import AccessType, Options, Rdict

    while role == "read":
        store = Rdict(".", Options(raw_mode=True), access_type=AccessType.read_only())
        count = sum(value == VALUE for value in store.values())
        store.close()
        yield count
    store = Rdict(".", Options(raw_mode=True))
    while True:
        count = sum(1 for _ in store.values())
        if count == BATCH:
            store.flush()
        for key in range(count, count + BATCH):
            store[b"%08d" % key] = VALUE
        yield "done"


def duckdb(role):
    import duckdb

    while role == "read":
        try:
            with duckdb.connect("db", read_only=True) as reader:
                [count] = reader.sql(
                    "select count(*) from t where v = ?", params=[VALUE]
                ).fetchall()
        except duckdb.IOException as error:
            assert "lock" in str(error), error
            count = ["locked"]
        yield count[0]
    writer = duckdb.connect("db")
    writer.sql("create table if not exists t (v blob); checkpoint")
    while True:
        writer.execute(f"insert into t select ? from range({BATCH})", [VALUE])
        yield "done"


def hdf5(role):
    """One writer and many readers, which HDF5 calls SWMR."""
    import h5py

    if role == "read":
        rows = h5py.File("db", "r", libver="latest", swmr=True)["rows"]
        while True:
            rows.refresh()
            yield int((rows[:] == 7).all(axis=1).sum())
    file = h5py.File("db", "w", libver="latest")
    rows = file.create_dataset("rows", (0, 3000), "u1", maxshape=(None, 3000), chunks=(8, 3000))
    file.swmr_mode = True
    while True:
        rows.resize(len(rows) + BATCH, axis=0)
        rows[-BATCH:] = 7
        rows.flush()
        yield "done"


if __name__ == "__main__":
    engine, *options = sys.argv[1].split()
    steps = globals()[engine](sys.argv[2], *options)
    for _ in sys.stdin:
        print(next(steps), flush=True)
