"""Plays a story on a SQLite database in the working directory, and prints what its reader sees.

Usage: databases.py STORY JOURNAL_MODE. The writers are other processes.
"""

import multiprocessing
import os
import signal
import sqlite3
import sys

story, journal = sys.argv[1:]


def write(orders):
    connection = sqlite3.connect("db", isolation_level=None)
    connection.execute(f"pragma journal_mode = {journal}")
    connection.executescript("pragma synchronous = off; create table if not exists t (text)")
    while script := orders.recv():
        if script == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        connection.executescript(script)
        orders.send("done")
    connection.close()


class Writer:
    def __init__(self):
        self.orders, theirs = multiprocessing.Pipe()
        self.process = multiprocessing.get_context("spawn").Process(target=write, args=[theirs])
        self.process.start()
        theirs.close()

    def run(self, script):
        self.orders.send(script)
        self.orders.recv()

    def insert(self, rows):
        numbers = f"with n(i) as (select 1 union all select i + 1 from n where i < {rows})"
        self.run(f"{numbers} insert into t select printf('%.200c', 'a') from n")

    def end(self, how=""):
        self.orders.send(how)
        self.process.join()


class Reader:
    def __init__(self):
        self.connection = sqlite3.connect("file:db?mode=ro", uri=True)

    def count(self):
        try:
            return self.connection.execute("select count(*) from t").fetchone()[0]
        except sqlite3.OperationalError:
            self.connection.close()
            self.__init__()
            return "refused"


def follow(reader):
    """Two writers come one after the other. Each empties its write-ahead log in between."""
    for _ in range(2):
        writer = Writer()
        for _ in range(2):
            writer.insert(100)
            writer.run("pragma wal_checkpoint(truncate)")
            reader = reader or Reader()
            yield reader.count()
        writer.end()


def reader_comes_second():
    return follow(None)


def reader_comes_first(rows=0):
    writer = Writer()
    writer.insert(rows) if rows else writer.run("select 1")
    writer.end()
    # A copy is a file of which the daemon remembers nothing.
    assert os.system("cat db > copy && mv copy db") == 0
    reader = Reader()
    return [reader.count(), *follow(reader)]


def reader_of_a_large_file_comes_first():
    return reader_comes_first(1000)


def writer_is_killed():
    """With so small a cache, the transaction that never commits has to write its pages."""
    for _ in range(2):
        writer = Writer()
        writer.insert(500)
        writer.run("pragma cache_size = 2; begin; update t set text = replace(text, 'a', 'b')")
        writer.end("kill")
        connection = sqlite3.connect("db")
        yield connection.execute("select count(*) from t where text like 'a%'").fetchone()[0]
        yield connection.execute("pragma integrity_check").fetchone()[0]
        connection.close()


if __name__ == "__main__":
    print(*globals()[story]())
