"""`status`, `du`, listings and `top`, in a real terminal."""

import os
import re
import select
import signal
import subprocess

import pytest
from conftest import wait_until

MIB = 1 << 20


class Terminal:
    """tmux, with a server of its own, and 100 columns."""

    def __init__(self, mount):
        self.mount = mount
        self.tmux("new-session -d -x 100 -y 30 'PS1=\"$ \" bash --norc'")

    def tmux(self, command, *arguments):
        return self.mount.sh(f"tmux -u -f /dev/null -S socket {command}", *arguments)

    def type(self, keys):
        self.tmux('send-keys "$1" Enter', keys)

    def screen(self):
        return self.tmux("capture-pane -p")

    def await_text(self, pattern):
        wait_until(lambda: re.search(pattern, self.screen()))

    def output(self, command):
        """Its lines. One that was wrapped is joined again."""
        self.type(f"clear; {command}; echo ended $((1 + 1))")
        self.await_text("ended 2")
        lines = self.tmux("capture-pane -p -J").split("ended 2")[0].splitlines()
        self.type("clear")
        wait_until(lambda: "ended" not in self.screen())
        return [it.rstrip() for it in lines]


@pytest.fixture
def terminal(mount):
    it = Terminal(mount)
    yield it
    it.tmux("kill-server")


def health(mount):
    return mount.json("atomicfs status mnt --json")[0]["health"]


def test_status_opens_with_a_verdict_and_what_to_do(mount, terminal):
    mount.sh("cd mnt; mkdir -p db/{t,empty,meant,emptied}; echo 1 | tee db/{t,meant,emptied}/part")
    mount.sh("cd mnt; rmdir db/empty; atomicfs drop db/meant; rm -r db/emptied")
    assert health(mount) == "ok" and terminal.output("atomicfs status mnt")[0].startswith("OK")
    mount.sh("! bash -c 'exec > mnt/db/t/cut; echo 1; kill -9 $$' 2> /dev/null")
    assert health(mount) == "attention"
    mount.table.rmdir()
    mount.start()
    lines = terminal.output("atomicfs status mnt")
    assert (
        lines[0].startswith('ATTENTION: a plain rmdir has dropped "db/t"') and "undrop" in lines[1]
    )
    assert "1 unfinished file" in lines[2] and any("reaches back" in it for it in lines)
    assert len(lines) <= 15 and max(map(len, lines)) <= 100
    assert re.search(r"^durable ts +\d", mount.sh("atomicfs status mnt"), re.MULTILINE)
    terminal.type("atomicfs status mnt --all")
    terminal.await_text("HOLDER")
    mount.sh("atomicfs undrop mnt/db/t; rm mnt/.unfinished/*")
    assert health(mount) == "ok"


def test_a_lagging_replica_asks_for_attention_and_a_missing_store_fails(mount):
    mount.sh("mkdir cold")
    mount.start("--replica", "replica", "--store", "cold=cold")
    mount.sh("atomicfs replicate mnt replica; mv replica away; mkdir mnt/db")
    wait_until(lambda: health(mount) == "attention")
    mount.sh("mv cold gone")
    assert mount.sh("atomicfs status mnt").startswith('FAILING: the store "cold"')
    mount.sh("mv gone cold; mv away replica")
    wait_until(lambda: health(mount) == "ok")


def test_du_says_what_holds_each_tables_bytes(mount):
    mount.sh("""
        cd mnt; mkdir -p small/t large/{t,gone,tiny}; part() { head -c $1M /dev/zero > $2; }
        part 1 small/t/live; part 8 large/t/live; part 2 large/t/pinned; mkdir .snapshots/pin
        part 3 large/t/old; part 4 large/gone/part; rm large/t/{pinned,old}; rmdir large/gone
    """)
    fields = ["live_bytes", "history_bytes", "pinned_bytes", "dropped_bytes"]

    def du(path):
        rows = mount.json(f"atomicfs du {path} --json")
        return [(it["database"], it["table"], *(it[n] / MIB for n in fields)) for it in rows]

    assert du("mnt") == [
        ("large", None, 8, 3, 2, 4),
        ("large", "t", 8, 3, 2, 0),
        ("large", "gone", 0, 0, 0, 4),
        ("large", "tiny", 0, 0, 0, 0),
        ("small", None, 1, 0, 0, 0),
        ("small", "t", 1, 0, 0, 0),
    ]
    assert du("mnt/large/t") == du("mnt")[1:2]
    assert re.search("^large .* 8.0 MiB .*█{8}▓+▒+░+$", mount.sh("atomicfs du mnt"), re.MULTILINE)
    assert "no such file" in mount.sh("! atomicfs du mnt/typo 2>&1")
    mount.sh("mkdir mnt/small/u; seq 9 > mnt/small/u/a; rm -r mnt/small/u")
    sizes = {
        it["table"]: (it["parts"], it["bytes"])
        for it in mount.json("atomicfs ls mnt/.dropped --json")
    }
    assert sizes == {"gone": (1, 4 * MIB), "u": (1, 18)}


def test_listings_fit_100_columns(mount, terminal):
    mount.sh("""
        cd mnt; long=a_rather_long_name_for_what_it_is; mkdir -p $long/{$long,gone} .snapshots/$long
        seq 9999 | tee $long/{$long,gone}/{1,2,3}-$long.csv > /dev/null; rmdir $long/gone
        mkdir .txn/$long; ! bash -c "exec > $long/$long/cut; echo 1; kill -9 \\$\\$" 2> /dev/null
    """)
    listed = [
        "mnt",
        "mnt/a*",
        "mnt/a*/a*",
        *(f"mnt/.{it}" for it in ("dropped", "txn", "snapshots", "unfinished")),
    ]
    for command in [*(f"ls {it}" for it in listed), "log mnt", "diff mnt 2", "du mnt", "audit mnt"]:
        lines = terminal.output(f"atomicfs {command}")
        assert len(lines) > 1 and max(map(len, lines)) <= 100, lines
    uuid = os.getxattr(next(mount.mnt.glob("a*/a*")), "user.atomicfs.uuid").decode()
    assert uuid in terminal.output("atomicfs ls mnt/a*")[1]
    assert "143.2 KiB" in terminal.output("atomicfs ls mnt/.dropped")[1]


@pytest.mark.parametrize("end", ["q", "C-c", "unmount"])
def test_top_shows_what_is_going_on_and_gives_the_terminal_back(mount, terminal, end):
    mount.sh("mkdir -p mnt/shop/{orders,$'odd\\e[2J'} mnt/.txn/nightly")
    mount.sh("for table in mnt/shop/*; do touch $table/part; done")
    load = "while echo 1 | tee mnt/shop/*/part; do sleep 0.02; done"
    terminal.type("atomicfs top mnt; echo status $?")
    with (
        open(mount.mnt / "shop/orders/open", "w"),
        subprocess.Popen(["bash", "-c", load], cwd=mount.top, stdout=subprocess.DEVNULL) as writer,
    ):
        try:
            for pattern in [
                r"shop/orders +\d",
                r"odd\\u\{1b\}",
                r"tee \(root\) +\d",
                r" [1-9]\d* commits/s",
            ]:
                terminal.await_text(pattern)
            for pattern in [r"release +\d+ +≤", r"\.txn/nightly", "shop/orders/open", "OK"]:
                terminal.await_text(pattern)
        finally:
            writer.kill()
    if end == "unmount":
        mount.kill()
    else:
        terminal.tmux(f"send-keys {end}")
    terminal.await_text(f"status {int(end == 'unmount')}")
    assert "Busiest" not in terminal.screen() and terminal.output("echo typed") == ["typed"]


@pytest.mark.parametrize("before", ["", "trap '' HUP;"])
def test_top_ends_with_its_terminal(mount, terminal, before):
    terminal.type(f"({before} echo $BASHPID > pid; exec atomicfs top mnt)")
    terminal.await_text("Busiest")
    pid = os.pidfd_open(int((mount.top / "pid").read_text()))
    terminal.tmux("respawn-pane -k")
    has_ended = select.select([pid], [], [], 30)[0]
    if not has_ended:
        signal.pidfd_send_signal(pid, signal.SIGKILL)
    os.close(pid)
    assert has_ended


def test_top_does_not_draw_into_a_pipe(mount):
    assert "needs a terminal" in mount.sh("! atomicfs top mnt 2>&1")
