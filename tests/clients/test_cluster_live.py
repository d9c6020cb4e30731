"""Live tables in a cluster: one host at a time writes a file, and the others are told."""

import os
import sys
from contextlib import suppress

import pytest
from conftest import failure, wait_until
from hosts import SHORT_TIMEOUT
from test_databases import TRANSFERS, running, take_pins, transfers_of_sqlite

APPEND = os.O_WRONLY | os.O_CREAT | os.O_APPEND


def live_hosts(cluster, *flags):
    hosts = cluster.join(2, *flags)
    os.setxattr(hosts[0].table, "user.atomicfs.settings.writes", b"live")
    hosts[0].sh("echo 1 > mnt/db/t/log")
    cluster.sync()
    return hosts


def test_one_host_at_a_time_writes_a_live_file(cluster):
    a, b = live_hosts(cluster)
    b.sh("mkdir mnt/.txn/x; echo other > mnt/.txn/x/db/t/log")
    with open(a.table / "log", "a", buffering=1) as log:
        log.write("2\n")
        assert a.sh("echo 3 >> mnt/db/t/log; cat mnt/db/t/log") == "1\n2\n3\n"
        # This host need not have heard of the claim yet.
        assert failure(lambda: open(b.table / "log", "w")) == "EBUSY"  # noqa: SIM115
        assert failure((b.table / "log").read_text) == "EBUSY"
        assert failure(lambda: os.truncate(b.table / "log", 0)) == "EBUSY"
        assert "another host has this live file open" in b.report("errors")[-1]["reason"]
        assert failure(lambda: (b.mnt / ".txn/x/.commit").write_text("\n")) == "ECANCELED"
        assert b.sh("echo own > mnt/db/t/own; cat mnt/.snapshots/latest/db/t/log") == "1\n"
    cluster.sync()
    assert b.sh("echo 4 >> mnt/db/t/log; cat mnt/db/t/log") == "1\n2\n3\n4\n"
    cluster.assert_equal()
    assert a.unfinished() == b.unfinished() == {}
    cluster.assert_sound()


def test_a_removed_file_can_still_be_synced(cluster):
    a, _ = live_hosts(cluster)
    with open(a.table / "log", "r+b", buffering=0) as scratch:
        (a.table / "log").unlink()
        for _ in range(2):
            scratch.write(b"x")
            os.fsync(scratch.fileno())
        assert os.pread(scratch.fileno(), 9, 0) == b"xx"


def test_hosts_that_race_to_append_lose_no_line(cluster):
    hosts = live_hosts(cluster)
    append = "for n in $(seq 15); do until echo $0$n 2> /dev/null >> log; do sleep 0.01; done; done"
    script = '(cd "$1"; bash -c "$3" a) & (cd "$2"; bash -c "$3" b); wait'
    hosts[0].sh(script, *(it.table for it in hosts), append)
    cluster.sync()
    expected = ["1", *(f"{host}{n + 1}" for host in "ab" for n in range(15))]
    for it in hosts:
        assert sorted((it.table / "log").read_text().split()) == sorted(expected)


def test_an_open_reader_follows_another_hosts_commits(cluster):
    a, b = live_hosts(cluster)
    with open(b.table / "log", "rb", buffering=0) as reader:
        for text in (b"1\n", b"2\n", b"longer\n", b""):
            (a.table / "log").write_bytes(text)
            cluster.sync()
            assert os.pread(reader.fileno(), 99, 0) == text


@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_a_pin_has_the_open_files_of_its_host(cluster, journal):
    a, b = live_hosts(cluster)
    a.sh(f"""sqlite3 mnt/db/t/db 'pragma journal_mode = {journal}; create table transfers (n);
        create table accounts as select 100 balance from generate_series(1, 500)'""")
    with running([sys.executable, "-c", TRANSFERS], cwd=a.table) as load:
        load.stdout.readline()
        pins = take_pins(a, 15, 0.1)
        assert load.poll() is None
    cluster.sync()
    transfers = [transfers_of_sqlite(b, pin) for pin in pins]
    assert transfers == sorted(transfers) and transfers[-1] > transfers[0]
    cluster.assert_equal()
    cluster.assert_sound()


def test_a_killed_daemon_keeps_what_was_written(cluster):
    a, b = live_hosts(cluster, *SHORT_TIMEOUT)
    log = os.open(a.table / "log", APPEND)
    os.write(log, b"2\n")
    a.sh("mkdir mnt/.snapshots/pin")
    os.write(log, b"3\n")
    a.crash()
    with suppress(OSError):
        os.close(log)
    a.join()
    cluster.sync()
    assert b.sh("cat mnt/{.snapshots/pin/,}db/t/log") == "1\n2\n1\n2\n3\n"
    cluster.assert_sound()


def test_a_host_that_was_away_overwrites_nothing_and_is_told(cluster):
    a, b = live_hosts(cluster, *SHORT_TIMEOUT)
    log = os.open(a.table / "log", APPEND)
    os.write(log, b"mine\n")
    with a.cut_off():
        wait_until(lambda: b.sh("(echo theirs >> mnt/db/t/log && echo done) 2> /dev/null || true"))
    cluster.sync()
    assert failure(lambda: os.fsync(log)) == "EIO"
    os.close(log)
    cluster.assert_equal()
    assert (a.table / "log").read_text() == "1\ntheirs\n"
    assert a.unfinished() == {"db.t.log": "1\nmine\n"}
