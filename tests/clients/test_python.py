"""The Python module, and each example of its manual as it is written."""

import os
import pickle
import re
import signal
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta

import pytest
from conftest import ROOT, both_modes, require, sh, wait_until

import atomicfs

MODULE = {"PYTHONPATH": str(ROOT / "python")}
IMPORTS = "import atomicfs, os, signal, sys, time"
NOT_UTF8 = os.fsdecode(b"caf\xe9")
SECTIONS = re.split(r"^## ", (ROOT / "docs/python.md").read_text(), flags=re.MULTILINE)
EXAMPLES = {
    text.split("\n")[0]: re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    for text in SECTIONS[1:]
}
SET_UP = EXAMPLES.pop("Installing")[-1]


@pytest.fixture
def mnt(mount):
    mount.table.mkdir(parents=True)
    (mount.table / "part").write_text("old")
    return mount.mnt


def contents(mnt):
    """The table's parts, once no transaction is left."""
    assert os.listdir(mnt / ".txn") == []
    return {part.name: part.read_text() for part in (mnt / "db/t").iterdir()}


@contextmanager
def job(mount, script):
    """A Python process beside `mnt`. It is killed afterwards, with its children."""
    with subprocess.Popen(
        [sys.executable, "-uc", f"{IMPORTS}\n{textwrap.dedent(script)}"],
        cwd=mount.top,
        env=os.environ | MODULE,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def output(mount, script):
    with job(mount, script) as process:
        printed = process.communicate(timeout=60)[0]
    assert process.returncode == 0
    return printed.splitlines()


@both_modes
def test_a_block_is_one_commit_that_nobody_sees_before_its_end(mnt):
    with (load := atomicfs.transaction(mnt)) as root:
        (root / "db/t/part").unlink()
        (root / "db/t/new").write_text("new")
        assert os.listdir(mnt / "db/t") == ["part"]
    assert contents(mnt) == {"new": "new"}
    last = atomicfs.log(mnt)[-1]
    assert (last.ts, last.action, last.count, last.pid) == (load.ts, "transaction", 2, os.getpid())


def test_a_block_that_changes_nothing_succeeds_and_lets_go_of_the_mount(mount, mnt):
    with (reading := atomicfs.transaction(mnt)) as root:
        assert (root / "db/t/part").read_text() == "old"
    mount.start()
    assert reading.ts == atomicfs.log(mnt)[-1].ts


@pytest.mark.parametrize("error", [ValueError(), SystemExit(0), KeyboardInterrupt()], ids=repr)
def test_an_exception_rolls_back_and_is_passed_on(mnt, error):
    with pytest.raises(type(error)) as raised, (load := atomicfs.transaction(mnt)) as root:
        (root / "db/t/part").write_text("new")
        raise error
    assert (raised.value, load.ts, contents(mnt)) == (error, None, {"part": "old"})


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=str)
def test_a_signal_in_the_middle_of_a_file_rolls_back(mount, mnt, sent):
    script = """
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with atomicfs.transaction("mnt") as root, open(root / "db/t/part", "w") as file:
            print("half", file=file, flush=True)
            print("ready")
            while True:
                time.sleep(0.1)
    """
    with job(mount, script) as process:
        assert process.stdout.readline() == "ready\n"
        process.send_signal(sent)
        assert process.wait(30) == -sent
    wait_until(lambda: os.listdir(mnt / ".txn") == [])
    assert contents(mnt) == {"part": "old"}


def test_a_forked_child_does_not_keep_the_transaction_of_a_killed_parent(mount, mnt):
    script = """
        with atomicfs.transaction("mnt") as root:
            (root / "db/t/part").write_text("new")
            if os.fork() == 0:
                print("ready")
            signal.pause()
    """
    with job(mount, script) as process:
        assert process.stdout.readline() == "ready\n"
        process.kill()
        wait_until(lambda: os.listdir(mnt / ".txn") == [])
        assert contents(mnt) == {"part": "old"}


@pytest.mark.parametrize(("leave", "status"), [("sys.exit(7)", "7"), ("pass", "1")])
def test_a_forked_child_that_leaves_the_block_ends_nothing(mount, mnt, leave, status):
    script = f"""
        with atomicfs.transaction("mnt") as root:
            if os.fork() == 0:
                (root / "db/t/child").write_text("child")
                {leave}
            else:
                print(os.waitstatus_to_exitcode(os.wait()[1]), *os.listdir("mnt/db/t"))
                (root / "db/t/part").write_text("parent")
    """
    assert output(mount, script) == [f"{status} part"]
    assert contents(mnt) == {"part": "parent", "child": "child"}


def test_a_transaction_outlasts_the_time_out(mount, mnt):
    mount.start("--txn-timeout", "1s")
    with atomicfs.transaction(mnt) as root:
        (root / "db/t/part").write_text("new")
        (mnt / ".txn/later").mkdir()
        wait_until(lambda: "later" not in (mnt / ".system/transactions.jsonl").read_text())
    assert contents(mnt) == {"part": "new"}


@both_modes
def test_a_file_left_open_is_named_and_nothing_is_committed(mnt):
    with pytest.raises(atomicfs.Error) as raised, atomicfs.transaction(mnt) as root:
        (root / "db/t/part").write_text("new")
        descriptor = os.open(root / "db/t/forgotten", os.O_WRONLY | os.O_CREAT)
        os.write(descriptor, b"half")
    with suppress(OSError):
        os.close(descriptor)
    assert raised.type is atomicfs.Error
    raised.match(f"still being written.*db/t/forgotten.*{os.getpid()}")
    assert contents(mnt) == {"part": "old"}


def test_a_killed_writer_fails_the_commit_with_the_daemons_reason(mnt):
    reason = "cannot commit.*db/t/torn"
    with pytest.raises(atomicfs.Error, match=reason), atomicfs.transaction(mnt) as root:
        subprocess.run(["bash", "-c", "exec > db/t/torn; echo half; kill -9 $$"], cwd=root)
    assert contents(mnt) == {"part": "old"}


def test_a_user_who_may_not_read_the_reports_still_gets_reasons_and_paths(mount, mnt):
    require(os.geteuid() == 0, "root")
    mount.start("--allow-other")
    mount.sh("chmod -R a+rwX mnt/db")
    script = """
        os.setuid(65534)
        try:
            with atomicfs.transaction("mnt") as root:
                for top in (root, "mnt"):
                    with open(f"{top}/db/t/part", "w") as file:
                        file.write("new")
        except atomicfs.Conflict as conflict:
            print("db/t/part" in str(conflict), *conflict.paths)
    """
    assert output(mount, script) == ["True db/t/part"]
    assert contents(mnt) == {"part": "new"}


@pytest.mark.parametrize("name", ["part", "two\nlines", NOT_UTF8], ids=ascii)
def test_a_conflict_has_its_paths_and_can_be_sent_between_processes(mnt, name):
    with pytest.raises(atomicfs.Conflict) as raised, atomicfs.transaction(mnt) as root:
        (root / "db/t/other").write_text("lost")
        (root / "db/t" / name).write_text("lost")
        (mnt / "db/t" / name).write_text("won")
    copy = pickle.loads(pickle.dumps(raised.value))
    assert (copy.paths, str(copy)) == ((f"db/t/{name}",), str(raised.value))
    assert contents(mnt) == {"part": "old", name: "won"}


def test_run_loses_no_update_among_threads(mnt):
    def add(root):
        text = (root / "db/t/part").read_text() + "+"
        (root / "db/t/part").write_text(text)
        return text.count("+")

    with ThreadPoolExecutor(4) as pool:
        counts = pool.map(lambda _: atomicfs.run(mnt, add, retries=100), range(40))
    assert sorted(counts) == list(range(1, 41))
    assert contents(mnt) == {"part": "old" + "+" * 40}


@pytest.mark.parametrize(("wrapped", "expected"), [(False, ["old", "1", "2"]), (True, ["old"])])
def test_run_retries_only_its_own_conflicts_and_only_so_often(mnt, wrapped, expected):
    seen = []

    def lose(root):
        seen.append((root / "db/t/part").read_text())
        (root / "db/t/part").write_text("lost")
        (mnt / "db/t/part").write_text(str(len(seen)))

    def lose_another(_):
        atomicfs.run(mnt, lose, retries=0)

    with pytest.raises(atomicfs.Conflict):
        atomicfs.run(mnt, lose_another if wrapped else lose, retries=2)
    assert seen == expected


def test_a_dead_daemon_is_reported_and_hides_no_exception(mount, mnt):
    with (
        pytest.raises(atomicfs.Error, match="has died"),
        atomicfs.transaction(mnt),
        pytest.raises(ZeroDivisionError),
        atomicfs.transaction(mnt),
    ):
        os.kill(mount.pid, signal.SIGKILL)
        wait_until(lambda: not os.path.exists(mnt / ".system/metrics"))
        raise ZeroDivisionError
    mount.pid = None
    with pytest.raises(atomicfs.Error, match="has died"):
        atomicfs.run(mnt, print)


def test_only_a_mount_point_can_have_a_transaction(mount, mnt):
    with (outer := atomicfs.transaction(mnt)) as root:
        for path, reason in [
            (mount.plain, "is not an atomicfs mount"),
            (mount.plain / "missing", "is not an atomicfs mount"),
            (mnt / "db", f"begin the transaction on {mnt}$"),
            (mnt / ".snapshots/latest", "do not nest"),
            (root, "do not nest"),
        ]:
            with pytest.raises(atomicfs.Error, match=reason):
                atomicfs.run(path, print)
        with pytest.raises(atomicfs.Error, match="do not nest"), outer:
            pass
    assert os.listdir(mount.plain) == []
    nested = 'import atomicfs; atomicfs.run("mnt", print)'
    said = mount.sh('! python3 -m atomicfs run mnt -- python3 -c "$1" 2>&1', nested, **MODULE)
    assert "do not nest" in said


def test_a_mount_is_found_by_any_spelling_and_after_chdir(mount, mnt, monkeypatch):
    (mount.top / NOT_UTF8).symlink_to("mnt")
    monkeypatch.chdir(mount.top)
    with atomicfs.transaction(os.fsencode(NOT_UTF8) + b"/") as root:
        monkeypatch.chdir(mount.plain)
        (root / "db/t/part").write_text("new")
    assert contents(mnt) == {"part": "new"}


@pytest.mark.parametrize("name", ["-n", NOT_UTF8, "a\nb\u2028c"], ids=ascii)
def test_history_gives_names_exactly(mnt, name):
    table = mnt / "db/t"
    (table / name).write_text("row")
    before = atomicfs.snapshot(table, name)
    (table / name).rename(table / f"{name}2")
    renamed = atomicfs.Change("renamed", "part", f"db/t/{name}2", f"db/t/{name}", 3)
    assert (before / renamed.from_path).read_text() == "row"
    assert atomicfs.diff(table, name) == [renamed]
    assert [commit.changes for commit in atomicfs.log(table, since=name)] == [(renamed,)]


def test_a_commit_is_named_by_number_time_or_age(mount, mnt):
    for text in "abc":
        (mnt / "db/t" / text).write_text(text)
    first, second, third = atomicfs.log(mnt, last=3)
    assert timedelta(0) < datetime.now(UTC) - first.time < timedelta(minutes=5)
    for when in (first.ts, first.time, first.time.astimezone().replace(tzinfo=None)):
        assert atomicfs.log(mnt, since=when) == [second, third]
        assert atomicfs.diff(mnt, when, second.ts) == list(second.changes)
    assert atomicfs.diff(mnt, timedelta(0), third.ts) == []

    kept = atomicfs.snapshot(mnt, "kept", at=first.ts, keep=timedelta(days=400))
    assert sorted(os.listdir(kept / "db/t")) == ["a", "part"]
    [row] = mount.json("cat mnt/.system/snapshots.jsonl")
    assert (datetime.fromisoformat(row["expires"]) - datetime.now(UTC)).days in (399, 400)


def test_a_refused_command_raises_its_reason(mount, mnt):
    with pytest.raises(atomicfs.Error, match=f"^{mount.plain} is not in an atomicfs mount$"):
        atomicfs.log(mount.plain)
    with pytest.raises(atomicfs.Error, match="nightly"):
        atomicfs.diff(mnt, "nightly")
    with pytest.raises(atomicfs.Error, match="^invalid value 'soon'[^\n]*$"):
        atomicfs.snapshot(mnt, "name", keep="soon")


def test_without_the_command_transactions_work_and_history_says_what_is_missing(mnt, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("PATH", "")
        assert atomicfs.run(mnt, os.listdir) == ["db"]
        with pytest.raises(atomicfs.Error, match="nor on the PATH"):
            atomicfs.log(mnt)


def install_dbt():
    """Returns the directory of the command, which is in a venv of its own."""
    script = """
        source scripts/lib/setup.sh; tools=$tools/dbt
        need_python_packages requirements-dbt >&2; printf %s "$tools/venv/bin"
    """
    return sh(script, ROOT)


@pytest.mark.parametrize("title", EXAMPLES)
def test_an_example_prints_what_it_says(request, mode, title):
    path = os.environ["PATH"] + (f":{install_dbt()}" if title == "dbt" else "")
    mount, printed, expected = request.getfixturevalue("mount"), "", []
    for language, text in [SET_UP, *EXAMPLES[title]]:
        command = {"sh": 'eval "$1"', "python": 'python3 -c "$1"'}[language]
        printed += mount.sh(command, text, PATH=path, DO_NOT_TRACK="1", **MODULE)
        expected += re.findall("# prints: (.*)", text)
    assert printed.splitlines() == expected != []
