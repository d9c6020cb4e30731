"""History, quotas and the audit trail on several hosts."""

import os

from conftest import failure, wait_until


def test_max_bytes_counts_what_other_hosts_have_written(cluster):
    a, b = cluster.join(2)
    a.sh("atomicfs set mnt/db max_bytes=1000; head -c 600 /dev/zero > mnt/db/t/a")
    cluster.sync()
    assert failure(lambda: (b.table / "b").write_bytes(bytes(600))) == "EDQUOT"
    a.sh("rm mnt/db/t/a")
    cluster.sync()
    (b.table / "b").write_bytes(bytes(600))


def test_one_hosts_history_keeps_a_drop_and_a_removal_for_all(cluster):
    [a] = cluster.join(1, "--retain", "0s")
    [b] = cluster.join(1, "--retain", "0s", "--history", "1d")
    a.sh("cd mnt/db; mkdir gone; echo 1 | tee {t,gone}/part; atomicfs sync .")
    before = os.readlink(a.mnt / ".snapshots/latest")
    a.sh("cd mnt/db; rm t/part; rmdir gone; for _ in {1..9}; do touch t; done")
    cluster.sync()
    wait_until(lambda: len(b.report("commits")) <= 6)
    found = b.sh(f"cd mnt; atomicfs undrop db/gone; cat db/gone/part .snapshots/{before}/db/t/part")
    assert found.split() == ["1", "1"]
    [drop] = [it for it in b.report("audit") if it["action"] == "drop"]
    assert (drop["process"], drop["bytes"]) == ("rmdir", 2) and drop["host"]
