"""Tools that meet a file whose newest bytes have yet to commit."""

import os
import time

import pytest
from conftest import both_modes, wait_until

# `hold` keeps what it has inherited until the script writes to the pipe.
HOLD = """
    mkdir -p mnt/db/t; mkfifo gate; top=$PWD; hold() { read -r < $top/gate; }
    cd mnt/db/t; echo old > f
"""
END = "; echo > $top/gate; wait"


@both_modes
@pytest.mark.parametrize(
    "script, unseen",
    [
        ("{ echo new; hold & } > f; sort f > t; cat t > f", "new\n"),
        ('{ echo new; hold & } >> f; text=$(cat f); echo "$text" > f', "old\nnew\n"),
        ("exec 3>> f; hold & exec 3>&-; /bin/echo new > f; gzip f", "new\n"),
        ("hold & exec 3> f; echo new >&3; gzip f 3>&-; exec 3>&-", "new\n"),
        ("{ echo new; hold & } > f; /bin/echo newer > f", None),
    ],
)
def test_a_tool_that_has_read_the_old_version_does_not_destroy_the_new(mount, script, unseen):
    mount.sh(HOLD + script + END)
    wait_until(lambda: not mount.json("atomicfs status mnt --json")[0]["drafts"])
    kept = [it.read_text() for it in mount.mnt.glob(".unfinished/*")]
    assert kept == [unseen] * bool(unseen)


@pytest.mark.parametrize("way", ["a transaction", "a large transaction", "a renamed draft"])
def test_an_incremental_backup_finds_what_has_committed_since_the_last(mount, way):
    mount.sh("mkdir -p mnt/db/t; echo old > mnt/db/t/f; mkdir mnt/.txn/x")
    with open(mount.table / "new", "w", buffering=1) as draft:
        if way == "a renamed draft":
            draft.write("new\n")
            os.rename(mount.table / "new", mount.table / "f")
        else:
            files = 600 if "large" in way else 1
            mount.sh("cd mnt/.txn/x/db/t; echo new > f; touch $(seq $1)", files)
        # tar goes by a clock that can be a tick behind.
        written = time.time()
        wait_until(lambda: time.time() > written + 0.05)
        mount.sh("tar -g state -cf 0.tar -C mnt/db t")
    mount.sh("echo > mnt/.txn/x/.commit; tar -g state -cf 1.tar -C mnt/db t")
    assert mount.sh("tar -xOf 1.tar t/f") == "new\n"
