"""What every command owes a terminal, a pipe and a script."""

import json
import os
import re
import signal
import subprocess
import threading

from conftest import ROOT, sh
from merging import fill_slow_to_merge
from terminals import on_a_terminal

EACH = [
    "create mnt/db/u",
    "rename mnt/db/u mnt/db/v",
    "exchange mnt/db/v mnt/db/t",
    "detach mnt/db/t",
    "attach mnt/db/t",
    "drop mnt/db/t",
    "undrop mnt/db/t",
    "snapshot mnt pin",
    "clone mnt/db/v mnt/db/w",
    "diff mnt pin",
    "restore mnt --to pin",
    "import plain mnt/db/t",
    "run mnt -- mkdir mnt/other",
    "at mnt pin -- true",
    "log mnt",
    "ls mnt",
    "status mnt",
    "du mnt",
    "top mnt",
    "audit mnt",
    "set mnt/db/t merge=off",
    "sync mnt",
    "warm mnt/db",
    "views mnt --for duckdb",
    "optimize mnt",
    "expire mnt --before latest",
    "completions bash",
    "scrub mnt",
    "replicate mnt replica",
    "recover replica recovered",
    "umount mnt",
    "fsck data",
    "mount data mnt",
]


def commands():
    listed = sh("atomicfs --help", "/").split("Commands:")[1].split("\n\n")[0]
    return set(re.findall(r"^  (\w+)", listed, re.MULTILINE)) - {"help"}


def test_every_command_has_an_example_and_is_in_the_manual():
    manual = (ROOT / "docs/commands.md").read_text()
    assert commands() == {line.split()[0] for line in EACH}
    for name in commands():
        text = sh(f"atomicfs {name} --help", "/")
        assert f"atomicfs {name} " in text.split("Example")[1]
        assert re.search(f"(`|atomicfs ){name} [A-Z]", manual), name
        for flag in set(re.findall(r"^ +(?:-\w, )?(--[\w-]+)", text, re.MULTILINE)):
            assert flag in manual, flag


def test_every_command_speaks_json(mount):
    mount.sh("mkdir -p mnt/db/t; echo 1 > mnt/db/t/part")
    for line in EACH:
        rows = mount.json(f"atomicfs --json {line}")
        assert all(isinstance(row, dict) for row in rows)
        # These two print a line for each thing that is wrong.
        assert bool(rows) != line.startswith(("scrub", "fsck")), line
    mount.pid = rows[0]["pid"]


def test_no_command_minds_a_closed_pipe(mount):
    mount.sh("mkdir -p mnt/db/t; echo 1 > mnt/db/t/part")
    reader, writer = os.pipe()
    os.close(reader)
    reading = ["log mnt", "log mnt -f", "ls mnt", "status mnt", "diff mnt 1", "scrub mnt", "--help"]
    reading += ["views mnt --for duckdb", "completions zsh", "mount a b --dry-run"]
    for line in [*reading, *(f"--json {it}" for it in reading + EACH[:-3])]:
        command = ["atomicfs", *line.split()]
        ended = subprocess.run(command, cwd=mount.top, stdout=writer, stderr=subprocess.PIPE)
        assert ended.returncode == 0 and b"panic" not in ended.stderr, (line, ended.stderr)
    assert subprocess.run(["atomicfs", "ls", "/"], stderr=writer).returncode == 1
    os.close(writer)


def test_colour_is_for_terminals(mount):
    mount.sh("mkdir mnt/db")
    assert "\x1b[32madded" in on_a_terminal(mount, "atomicfs diff mnt 0")
    assert "\x1b" not in on_a_terminal(mount, "atomicfs diff mnt 0", NO_COLOR="1")
    assert "\x1b" not in on_a_terminal(mount, "atomicfs diff mnt 0 --json")
    assert "\x1b" not in mount.sh("atomicfs diff mnt 0; atomicfs status mnt; ! atomicfs ls / 2>&1")


def test_long_work_shows_that_it_is_going_on(mount):
    # A second daemon waits three seconds for the first to let go of its data directory.
    with open(mount.mnt / ".system/metrics"):
        mount.sh("fusermount3 -uz mnt")
        assert "mounting, 1s" in on_a_terminal(mount, "atomicfs mount data other")


def test_a_merge_shows_its_progress(mount):
    fill_slow_to_merge(mount.table)
    shown = on_a_terminal(mount, "atomicfs optimize mnt/db/t")
    assert len(set(re.findall(r"([\d.]+ \w+)/[\d.]+ MiB", shown))) > 2


def test_a_follower_misses_nothing_when_history_expires(mount):
    mount.start("--retain", "0s")
    command = ["atomicfs", "log", mount.table, "--follow", "--json"]
    mount.sh("mkdir -p mnt/db/{t,other}")
    with subprocess.Popen(command + ["-n", "1"], stdout=subprocess.PIPE) as follower:
        limit = threading.Timer(60, follower.kill)
        limit.start()
        try:
            mount.sh("touch mnt/db/t/0")
            while b"db/t/0" not in (line := follower.stdout.readline()):
                assert line
            follower.send_signal(signal.SIGSTOP)
            mount.sh("""
                cd mnt; touch db/t/1 db/other/a db/t/2 db/other/b
                for _ in 1 2; do atomicfs create marker; atomicfs drop marker --sync; done
            """)
            follower.send_signal(signal.SIGCONT)
            added = set()
            while added != {"db/t/1", "db/t/2"}:
                added |= {it["path"] for it in json.loads(follower.stdout.readline())["changes"]}
            follower.stdout.close()
            assert follower.wait(30) == 0
        finally:
            limit.cancel()
            follower.kill()


def test_log_can_begin_later(mount):
    mount.sh("mkdir -p mnt/db/t; for n in 3 4 5; do echo > mnt/db/t/$n; done")
    for flags, expected in [("--since 3", [4, 5]), ("-n 1", [5]), ("--since latest", [])]:
        assert [row["ts"] for row in mount.json(f"atomicfs log mnt/db --json {flags}")] == expected
    assert len(mount.sh("atomicfs log mnt/db -n 2").splitlines()) == 3
