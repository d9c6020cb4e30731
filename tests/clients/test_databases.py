"""Databases and servers that change their files in place, each beside a plain directory."""

import os
import signal
import sqlite3
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import postgres
import pytest
import servers
from conftest import IS_SOAK, require, sh, wait_until

both_kinds = pytest.mark.parametrize("mode", ["passthrough", "live"])
live = pytest.mark.parametrize("mode", ["live"])


@contextmanager
def running(command, **options):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def step(process):
    print(file=process.stdin, flush=True)
    return process.stdout.readline().strip() or "failed"


def story(engine, directory):
    """What a reader finds beside an open writer, and another reader once that has been killed."""
    command = [sys.executable, Path(__file__).with_name("stores.py"), engine]
    with ExitStack() as stack:
        writer, first, second = (
            stack.enter_context(running([*command, role], cwd=directory))
            for role in ("write", "read", "read")
        )
        for _ in range(3):
            assert step(writer) != "failed"
            yield step(first)
        writer.kill()
        writer.wait()
        yield step(second)


SHOWN = ["sqlite delete", "sqlite wal", "lmdb", "duckdb"]


@pytest.mark.parametrize(
    ("mode", "engine"),
    [*(("passthrough", it) for it in SHOWN), *(("live", it) for it in [*SHOWN, "rocksdb", "hdf5"])],
)
def test_an_embedded_database_shows_and_keeps_what_it_has_committed(mount, engine):
    mount.table.mkdir(parents=True)
    expected = [*(["locked"] * 3 if engine == "duckdb" else ["50", "100", "150"]), "150"]
    assert [list(story(engine, it)) for it in (mount.plain, mount.table)] == [expected] * 2
    assert mount.sh("ls mnt/.unfinished") == ""


def take_pins(mount, count, pause=0.0):
    script = f"for n in $(seq {count}); do sleep {pause}; mkdir mnt/.snapshots/p$n; done"
    mount.sh(script)
    return [f"p{n + 1}" for n in range(count)]


TRANSFERS = """
import random, sqlite3, sys
bank = sqlite3.connect("db", isolation_level=None, timeout=100)
print(flush=True)
while True:
    bank.execute("begin immediate")
    for amount in (7, -7):
        change = "update accounts set balance = balance + ? where rowid = ?"
        bank.execute(change, (amount, random.randint(1, 500)))
    bank.execute("insert into transfers values (7)")
    bank.execute("commit")
"""


def transfers_of_sqlite(mount, pin):
    """Recovers a copy, and fails unless its total is intact."""
    mount.sh(f"rm -rf plain; cp -r mnt/.snapshots/{pin}/db/t plain")
    with closing(sqlite3.connect(mount.plain / "db")) as bank:
        assert bank.execute("pragma integrity_check").fetchall() == [("ok",)], pin
        assert bank.execute("select sum(balance) from accounts").fetchone() == (50_000,), pin
        return bank.execute("select count(*) from transfers").fetchone()[0]


@live
@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_every_pin_of_sqlite_recovers_with_its_total(mount, journal):
    mount.table.mkdir(parents=True)
    mount.sh(f"""sqlite3 mnt/db/t/db 'pragma journal_mode = {journal}; create table transfers (n);
        create table accounts as select 100 balance, randomblob(2000) from generate_series(1, 500)'
    """)
    with ExitStack() as stack:
        for _ in range(2):
            load = stack.enter_context(running([sys.executable, "-c", TRANSFERS], cwd=mount.table))
            load.stdout.readline()
        pins = take_pins(mount, 100, 0.02)
        assert load.poll() is None
    transfers = [transfers_of_sqlite(mount, pin) for pin in pins]
    assert transfers == sorted(transfers) and len(set(transfers)) > 30


def new_bank(mount):
    require(os.geteuid() == 0, "root")
    mount.start("--allow-other")
    mount.table.mkdir(parents=True)
    postgres.create(mount.table / "pg")
    return mount.table / "pg"


@contextmanager
def under_transfers(data):
    with postgres.serving(data, signal.SIGQUIT) as server:
        server.run("pgbench", "--initialize", "postgres")
        server.sql("alter system set max_wal_size = '8MB'")
        server.sql("select pg_reload_conf()")
        with running(server.command("pgbench", "-c3", "-T999", "postgres"), cwd="/") as load:
            wait_until(lambda: server.sql("select count(*) > 9 from pgbench_history") == "t")
            yield server
            assert load.poll() is None


def transfers_in(data):
    """Recovers it, and fails unless its accounts add up to its transfers."""
    (data / "postmaster.pid").unlink(missing_ok=True)
    with postgres.serving(data, signal.SIGQUIT) as server:
        totals = server.sql("""select (select sum(abalance) from pgbench_accounts), sum(delta),
            (select sum(bbalance) from pgbench_branches), count(*) from pgbench_history""")
        *sums, count = totals.split("|")
        assert len(set(sums)) == 1, totals
        return int(count)


REWRITE = """create table kept as select generate_series(1, 50000) n; vacuum full kept;
create index on kept (n); select 'done';"""


@both_kinds
def test_a_base_backup_of_a_busy_postgresql_starts(mount):
    data = new_bank(mount)
    postgres.make_directory(backup := mount.plain / "backup")
    with under_transfers(data) as server, ExitStack() as stack:
        # This session keeps open the files that it has written from start to end.
        session = stack.enter_context(running(server.command("psql", "-XAtq", "postgres"), cwd="/"))
        print(REWRITE, file=session.stdin, flush=True)
        assert session.stdout.readline() == "done\n"
        before = int(server.sql("select count(*) from pgbench_history"))
        server.run("pg_basebackup", "--checkpoint=fast", "--no-sync", "-D", backup)
    assert before <= transfers_in(backup) <= transfers_in(data)
    with postgres.serving(backup) as server:
        found = server.sql("select count(*) from kept; select count(*) from kept where n = 777")
        assert found.split() == ["50000", "1"]


@live
def test_every_pin_of_postgresql_recovers_with_its_total(mount):
    with under_transfers(new_bank(mount)):
        pins = take_pins(mount, 100, 0.05)
    transfers = []
    for pin in pins if IS_SOAK else pins[9::15]:
        mount.sh(f"rm -rf plain/pg; cp -a mnt/.snapshots/{pin}/db/t/pg plain")
        transfers.append(transfers_in(mount.plain / "pg"))
    assert transfers == sorted(transfers) and len(set(transfers)) > len(transfers) / 2


ROTATE = """
printf '%s\\n' "$PWD/*.log {" "rotate 9" "$1" "}" > "$2/logrotate.conf"
exec 3>> app.log
for round in 1 2 3; do
    seq "${round}0" "${round}9" >&3; echo other >> app.log
    logrotate --force --state "$2/state" "$2/logrotate.conf"
    [ "$1" = copytruncate ] || exec 3>> app.log
done
echo last >&3; grep -c '' *; cat *
"""


@live
@pytest.mark.parametrize("how", ["create", "copytruncate"])
def test_logrotate_loses_no_line(mount, how):
    mount.table.mkdir(parents=True)
    expected, found = (sh(ROTATE, it, how, mount.top) for it in (mount.plain, mount.table))
    assert found == expected and expected.count("other") == 3
    assert mount.sh("ls mnt/.unfinished") == ""


@both_kinds
def test_samba_overwrites_a_file(mount):
    require(os.geteuid() == 0, "root")
    mount.sh("mkdir -p mnt/db/t samba; seq 99999 > samba/long; echo short > samba/short")
    [port], state = servers.free_ports(1), mount.top / "samba"
    places = ["lock directory", "state directory", "cache directory", "private dir", "ncalrpc dir"]
    settings = [
        "[global]",
        f"interfaces = {servers.LOOPBACK}",
        "bind interfaces only = yes",
        f"smb ports = {port}",
        "disable netbios = yes",
        "load printers = no",
        "map to guest = Bad User",
        "guest account = root",
        "guest ok = yes",
        "read only = no",
        f"log file = {state}/log",
        *(f"{place} = {state}" for place in [*places, "pid directory"]),
        *(f"[{it.name}]\npath = {it}" for it in (mount.plain, mount.table)),
    ]
    (state / "smb.conf").write_text("\n".join([*settings, ""]))
    steps = "put long f; put short f; get f a; put long f; rename f g; get g b; put short h; del h"
    client = f'smbclient -s smb.conf -N -p {port} "//{servers.LOOPBACK}/$1" -c "{steps}"'
    command = ["smbd", "--foreground", "--no-process-group", "--configfile", state / "smb.conf"]
    with running(command, start_new_session=True):
        servers.wait_for("Samba", lambda: servers.is_listening(port))
        for it in (mount.plain, mount.table):
            said = sh(f"rm -f a b; {client}; cmp short a; cmp long b", state, it.name)
            assert "NT_STATUS" not in said
            assert sh('ls; cmp g "$1"', it, state / "long") == "g\n"
    assert mount.sh("ls mnt/.unfinished") == ""
