"""Lost answers, cut links, dead hosts and damaged bytes."""

import contextlib
import os
import shutil
import time

import pytest
from conftest import both_stores, failure, on_s3, wait_until
from hosts import SHORT_TIMEOUT


def commits_of(host, name):
    return [it for it in host.report("commits") if (it["path"] or "").endswith(name)]


@pytest.mark.parametrize("what", ["request", "answer"])
def test_a_commit_whose_message_is_lost_succeeds_once(cluster, what):
    a, b = cluster.join(2)
    before = a.sync()
    for name, script in {
        "a-table": "mkdir mnt/db/a-table",
        "a-close": "echo 1 > mnt/db/t/a-close; atomicfs sync mnt",
        "a-transaction": "atomicfs run mnt -- mkdir mnt/db/a-transaction",
    }.items():
        a.link.lose(what, name.encode())
        a.sh(script)
        assert a.link.trap is None
    cluster.assert_equal()
    assert b.sync() == before + 3 and not a.report("errors")


def test_an_answer_that_stays_lost_is_unknown_and_lands_once(cluster):
    a, b = cluster.join(2, *SHORT_TIMEOUT)
    a.link.lose("answer", b"in-doubt", then_cut=True)
    assert failure((a.mnt / "db/in-doubt").mkdir) == "ETIMEDOUT"
    assert "once or not at all" in a.report("errors")[0]["reason"]
    a.link.mend()
    a.sync()

    a.link.lose("answer", b"closed", then_cut=True)
    (a.table / "closed").write_text("once")
    wait_until(lambda: (b.table / "closed").exists() and not a.status()["connected"])
    wait_until(lambda: a.status()["waiting_closes"] == 1)
    assert failure(lambda: open(a.table / "closed", "a")) == "ENETUNREACH"  # noqa: SIM115
    (b.table / "closed").unlink()
    a.link.mend()
    cluster.assert_equal()
    assert len(commits_of(a, "in-doubt")) == 1 and os.listdir(a.table) == []
    assert [it["action"] for it in commits_of(a, "closed")] == ["create", "remove"]


def test_a_daemon_killed_between_the_log_and_its_index_commits_once(cluster):
    a, b = cluster.join(2)
    a.link.lose("answer", b"closed", then_cut=True)
    (a.table / "closed").write_text("once")
    wait_until((b.table / "closed").exists)
    a.crash()
    a.link.mend()
    a.join()
    cluster.assert_equal()
    assert len(commits_of(a, "closed")) == 1 and not a.unfinished()
    cluster.assert_sound()


def test_a_host_that_is_cut_off_serves_refuses_keeps_and_recovers(cluster):
    a, b = cluster.join(2, *SHORT_TIMEOUT)
    b.sh("echo known > mnt/db/t/known")
    cluster.sync()
    with a.cut_off():
        time.sleep(0.3)
        assert failure((a.mnt / "db/refused").mkdir) == "ENETUNREACH"
        assert "cut off from ZooKeeper" in a.report("errors")[0]["reason"]
        assert (a.table / "known").read_text() == "known\n"
        (a.table / "part.tmp").write_text("1\n")
        (a.table / "part.tmp").rename(a.table / "part")
        a.sh("cd mnt/db/t; echo more >> known; : > _SUCCESS")
        assert failure(lambda: os.link(a.table / "part", a.table / "only-if-free")) == "ENETUNREACH"
        assert (a.table / "part").read_text() == "1\n"
        assert "cut off" in a.sh("! atomicfs sync mnt 2>&1")
        assert a.status().items() >= {"connected": False, "waiting_closes": 3}.items()
        wait_until(lambda: b.status()["hosts"] == 1)
        b.sh("mkdir mnt/db/meanwhile")
    wait_until((b.table / "_SUCCESS").exists)
    assert [it["path"] for it in b.report("commits")[-3:]] == [
        f"db/t/{it}" for it in ("part", "known", "_SUCCESS")
    ]
    assert (b.table / "known").read_text() == "known\nmore\n"
    assert sorted(os.listdir(a.mnt / "db")) == ["meanwhile", "t"]
    cluster.assert_equal()


@pytest.mark.parametrize("end", ["crash", "leave"])
def test_closed_drafts_outlast_their_daemon_and_a_trimmed_log(cluster, end):
    a, b = cluster.join(2, *SHORT_TIMEOUT, "--checkpoint-every", "10")
    with a.cut_off():
        wait_until(lambda: not a.status()["connected"])
        a.sh("echo kept > mnt/db/t/part")
        a.sh("(exec 3> mnt/db/t/killed; echo half >&3; kill -9 $BASHPID) || true")
        assert a.status()["waiting_closes"] == 1
        getattr(a, end)()
    trim_log(cluster, b)
    a.join()
    cluster.assert_equal()
    assert "loaded a checkpoint" in a.sh("tail -n 5 data/atomicfs.log")
    assert (b.table / "part").read_text() == "kept\n" and a.unfinished() == {
        "db.t.killed": "half\n"
    }
    cluster.assert_sound()


def trim_log(cluster, host):
    """Goes on until the log has nothing of what was in it."""
    seen = {*cluster.objects("checkpoints")}
    wanted = len(seen) + 3
    while len(seen) < wanted:
        host.sh("cd mnt/db; for _ in {1..5}; do mkdir t/filler; rmdir t/filler; done; sleep 0.2")
        seen.update(cluster.objects("checkpoints"))
    wait_until(lambda: len(cluster.objects("checkpoints")) <= 2)


def test_a_host_without_a_session_gives_errors_and_then_catches_up(cluster):
    a, b = cluster.join(2, *SHORT_TIMEOUT, "--retain", "0s", "--checkpoint-every", "10")
    b.sh(
        "cd mnt/db; mkdir gone; echo cached > t/cached; echo unread > t/unread; echo 1 > gone/part"
    )
    cluster.sync()
    a.sh("cat mnt/db/{gone/part,t/cached}; mkdir mnt/.txn/open; echo 1 > mnt/.txn/open/db/t/staged")
    view = os.open(a.mnt / f".snapshots/{a.sync()}/db/t", os.O_RDONLY)
    with open(a.table / "cached") as held, open(a.table / "draft", "w") as draft:
        with a.cut_off():
            b.sh("cd mnt/db; rm t/*; rmdir gone; echo new > t/unread")
            wait_until(lambda: len(cluster.objects()) == 1)
            assert failure((a.table / "unread").read_text) == "EIO"
            trim_log(cluster, b)
        a.sync()
        assert held.read() == "cached\n" and (a.table / "unread").read_text() == "new\n"
        assert failure(lambda: os.open("unread", os.O_RDONLY, dir_fd=view)) == "ESTALE"
        assert os.listdir(a.mnt / ".txn") == [] and "rolled back" in str(a.report("errors"))
        draft.write("still good")
    os.close(view)
    cluster.assert_equal()
    assert (b.table / "draft").read_text() == "still good"
    wait_until(lambda: len(a.cached()) == 2 and len(list(a.data.glob("store/*/*"))) <= 3)
    cluster.assert_sound()


@pytest.mark.parametrize("fate", ["lost", "back"])
def test_what_was_synced_outlives_its_host(cluster, fate):
    a, b = cluster.join(2, *SHORT_TIMEOUT)
    b.sh("echo old > mnt/db/t/log")
    cluster.sync()
    files = [
        os.open(a.table / name, flags | os.O_WRONLY | os.O_CREAT)
        for name, flags in {
            "new": 0,
            "log": os.O_APPEND,
            "each": os.O_DSYNC,
            "more": 0,
            "unlinked": 0,
        }.items()
    ]
    for file in files:
        os.write(file, b"synced\n")
        if file != files[2]:
            os.fsync(file)
    (a.table / "unlinked").unlink()
    os.close(files.pop())
    a.sync()
    assert os.listdir(b.table) == ["log"]
    with a.cut_off():
        os.write(files[3], b"later\n")
        if fate == "lost":
            a.crash()
        wait_until(lambda: len(os.listdir(b.table)) == 4)
        for file in files:
            with pytest.raises(OSError) if fate == "lost" else contextlib.nullcontext():
                os.close(file)
    if fate == "lost":
        shutil.rmtree(a.data)
        a.join()
    cluster.assert_equal()
    more = "synced\n" + "later\n" * (fate == "back")
    found = {it.name: it.read_text() for it in b.table.iterdir()}
    assert found == {"new": "synced\n", "log": "old\nsynced\n", "each": "synced\n", "more": more}
    assert len(commits_of(b, "new")) == 1 and not a.unfinished()
    cluster.assert_sound()


@on_s3
def test_closes_wait_for_an_object_store_that_is_down(cluster):
    a, b = cluster.join(2, *SHORT_TIMEOUT)
    b.sh("echo far > mnt/db/t/far")
    cluster.sync()
    a.store_link.cut()
    assert failure((a.table / "far").read_text) == "EIO"
    (a.table / "part").write_text("kept")
    assert failure((a.table / "marker").mkdir) == "ENETUNREACH"
    assert "object store" in a.status()["problem"]
    a.store_link.mend()
    cluster.assert_equal()
    assert (b.table / "part").read_text() == "kept"


def test_a_shared_directory_that_has_gone_takes_no_upload(cluster):
    a, b = cluster.join(2, *SHORT_TIMEOUT)
    away = cluster.store.path.rename(cluster.top / "away")
    cluster.store.path.mkdir()
    (a.table / "part").write_text("first")
    assert "is it mounted?" in a.sh("! atomicfs sync mnt 2>&1")
    away.rename(cluster.store.path)
    a.sh("atomicfs sync mnt")
    cluster.store.path.rename(away)
    cluster.store.path.mkdir()
    (a.table / "part").write_text("kept")
    assert "mount it again" in a.sh("atomicfs umount mnt 2>&1")
    a.pid = None
    away.rename(cluster.store.path)
    a.join()
    cluster.assert_equal()
    assert (b.table / "part").read_text() == "kept"


@both_stores
def test_a_wiped_host_rejoins_and_serves_everything(cluster):
    a, b = cluster.join(2, "--checkpoint-every", "10")
    a.sh("cd mnt; for n in {1..9}; do seq $n 9999 > db/t/$n; done; mkdir .snapshots/pin; rm db/t/1")
    trim_log(cluster, a)
    before = (a.contents(), a.contents(".snapshots/pin"), a.report("commits"))
    for host in (a, b):
        host.crash()
        shutil.rmtree(host.data)
    a.join()
    [status] = a.json("atomicfs status mnt --json")
    assert (status["durable_ts"], status["durable_lag_seconds"]) == (status["ts"], 0)
    assert (a.contents(), a.contents(".snapshots/pin"), a.report("commits")) == before
    a.leave()
    (a.data / "index.db").write_bytes(b"rubbish")
    a.sh("atomicfs fsck data --repair")
    assert a.join().contents() == before[0]


def test_a_damaged_cached_part_is_fetched_again_and_a_damaged_object_is_an_error(cluster):
    a, b = cluster.join(2)
    data = os.urandom(1 << 20)
    (a.table / "part").write_bytes(data)
    cluster.sync()

    def overwrite(path):
        with open(path, "r+b") as file:
            file.write(b"rot")

    def forget_in_memory(host):
        """The kernel's pages, or an open file, would give the right bytes with no fetch."""
        with open(host.table / "part", "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        wait_until(lambda: not host.report("handles"))

    for host in (a, b):
        assert (host.table / "part").read_bytes() == data
        for damage in (overwrite, lambda it: os.truncate(it, 9), os.unlink):
            forget_in_memory(host)
            before = host.status()["fetched_bytes"]
            damage(*host.cached())
            assert (host.table / "part").read_bytes() == data
            assert len(data) < host.status()["fetched_bytes"] - before < len(data) * 1.01
    b.leave()
    overwrite(*b.cached())
    assert (b.join().table / "part").read_bytes() == data

    cluster.store.put(*cluster.objects(), data[::-1])
    assert "db/t/part" in a.sh("! atomicfs scrub mnt 2>&1")
    forget_in_memory(b)
    os.unlink(*b.cached())
    assert failure((b.table / "part").read_bytes) == "EIO"
    assert "does not match its checksum" in b.report("errors")[-1]["reason"]


def test_a_damaged_entry_stops_even_the_steward_only_until_a_checkpoint(cluster):
    hosts = cluster.join(2, "--checkpoint-every", "10")
    wait_until(lambda: [it.status()["hosts"] for it in hosts] == [2, 2])
    a, b = sorted(hosts, key=lambda it: it.status()["steward"])
    with b.paused(), cluster.keeper() as keeper:
        (a.mnt / "db/right").mkdir()
        node = f"{cluster.path}/log/{a.status()['position']:012}"
        keeper.set(node, keeper.get(node)[0].replace(b"right", b"wrong"))
    wait_until(lambda: "missing or damaged" in str(b.status()["problem"]))
    assert os.listdir(b.mnt / "db") == ["t"] and failure((b.mnt / "db/other").mkdir) == "EIO"
    (b.table / "part").write_text("kept")
    a.sh("mkdir mnt/db/t/{1..10}")
    cluster.assert_equal()
    assert (b.mnt / "db/right").exists() and (a.table / "part").read_text() == "kept"
    wait_until(lambda: b.status()["steward"] and not a.status()["steward"])


@both_stores
def test_uploads_that_never_committed_are_reclaimed(cluster):
    a, b = cluster.join(2, *SHORT_TIMEOUT)
    a.sh("echo kept > mnt/db/t/kept; atomicfs sync mnt")
    [kept] = cluster.objects()
    cluster.store.put("foreign/file", b"another program's")
    a.link.lose("request", b"never", then_cut=True)
    (a.table / "never").write_text("uploaded")
    wait_until(lambda: a.link.is_cut and len(cluster.objects()) == 2)
    a.crash()
    wait_until(lambda: cluster.objects() == [kept])
    assert "foreign/file" in cluster.store.names() and os.listdir(b.table) == ["kept"]
    a.link.mend()
    a.join()
    cluster.assert_equal()
    assert (b.table / "never").read_text() == "uploaded"
