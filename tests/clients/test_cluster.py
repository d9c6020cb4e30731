"""What the hosts of a cluster see of each other, while nothing fails."""

import contextlib
import errno
import itertools
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import both_stores, on_s3, wait_until
from deltalake import DeltaTable, write_deltalake
from hosts import SHORT_TIMEOUT
from prometheus_client.parser import text_string_to_metric_families

EVERY_KIND_OF_CHANGE = """
    cd mnt; mkdir -p shop/{orders,gone,hidden}/day=1; cd shop/orders
    seq 50000 > day=1/large; echo first > log; echo second >> log; : > empty
    truncate -s 3M sparse; echo end >> sparse; cp log copy; ln log hard; ln -s log link; mkfifo fifo
    printf X | dd of=day=1/large bs=1 seek=7 conv=notrunc,fsync status=none; truncate -s 4 copy
    setfattr -n user.tag -v 1 log; chmod 600 empty; touch -d 2001-02-03 empty; mv copy $'\\xff'
    cd ../..; mkdir .snapshots/monday; echo 1 > shop/gone/part; rm -rf shop/gone
    atomicfs undrop shop/gone; atomicfs detach shop/hidden; atomicfs clone shop/orders shop/clone
    atomicfs exchange shop/clone shop/gone; rm shop/orders/log
    atomicfs restore shop/orders --to monday
    atomicfs run . -- sh -c 'mkdir shop/new; echo 2 > shop/new/part; mv shop/clone/part shop/new/1'
    atomicfs create shop/typed --schema 'id UInt64'
"""


@both_stores
def test_every_kind_of_change_reaches_every_host_with_its_ts(cluster):
    a, b = cluster.join(2)
    a.sh(EVERY_KIND_OF_CHANGE)
    b.sync()
    b.sh("cd mnt/shop; echo third >> orders/log; truncate -s 9 gone/day=1/large")
    b.sh("atomicfs attach mnt/shop/hidden")
    late = cluster.host().join()
    cluster.assert_equal()
    assert (a.mnt / "shop/orders/hard").read_text() == "first\nsecond\nthird\n"
    assert (a.mnt / "shop/gone/day=1/large").read_text() == "1\n2\n3\n4X5"
    assert a.report("commits") == b.report("commits") == late.report("commits")
    for view in (".snapshots/monday", *(f".snapshots/{n}" for n in range(3, a.sync(), 7))):
        assert a.contents(view) == late.contents(view) != {}
    assert late.report("commits")[-1]["host"] == os.uname().nodename
    assert "id UInt64" in late.sh("cat data/metadata/shop/typed.sql")
    cluster.assert_sound()


def test_a_change_is_seen_without_asking_and_through_the_kernels_caches(cluster):
    a, b = cluster.join(2)
    part = b.table / "part"
    for text in ("short", "a longer one", "x" * 100_000):
        (a.table / "part").write_text(text)
        assert os.listdir(a.table) == ["part"], "a close is seen at once where it was made"
        wait_until(lambda text=text: part.exists() and part.read_text() == text)
    with open(part) as reader:
        assert os.fstat(reader.fileno()).st_mode & 0o777 == 0o644
        a.sh("chmod 600 mnt/db/t/part; mv mnt/db/t mnt/db/u; mkdir mnt/db/t")
        b.sync()
        assert os.fstat(reader.fileno()).st_mode & 0o777 == 0o600
        assert not part.exists() and os.listdir(b.mnt / "db/u") == ["part"]
        assert len(reader.read()) == 100_000


def test_of_hosts_that_create_one_name_one_wins(cluster):
    hosts = cluster.join(3)

    def create_all(host):
        won = []
        for number in range(60):
            try:
                (host.mnt / f"db/race{number}").mkdir()
                won.append(number)
            except FileExistsError:
                pass
        return won

    with ThreadPoolExecutor(3) as pool:
        assert sorted(sum(pool.map(create_all, hosts), [])) == list(range(60))
    cluster.assert_equal()


def test_transactions_conflict_across_hosts_as_on_one(cluster):
    a, b = cluster.join(2)
    a.sh("cd mnt; echo 0 > db/t/counter; mkdir db/u")
    cluster.sync()
    a.sh("cd mnt/.txn; mkdir {same,drop,other}; echo a > same/db/t/counter; rmdir drop/db/u")
    a.sh("echo a > mnt/.txn/other/db/t/other")
    b.sh("cd mnt; echo b > db/t/counter; echo b > db/u/unseen; atomicfs sync .")
    for name in ("same", "drop"):
        with pytest.raises(OSError) as lost:
            (a.mnt / f".txn/{name}/.commit").write_bytes(b"\n")
        assert lost.value.errno == errno.ECANCELED
    a.sh("echo > mnt/.txn/other/.commit; echo 0 > mnt/db/t/counter")
    cluster.sync()
    add = 'for _ in {1..10}; do atomicfs run mnt --retries 50 -- sh -c "$1" 2> /dev/null; done'
    increment = "n=$(cat mnt/db/t/counter); echo $((n + 1)) > mnt/db/t/counter"
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda host: host.sh(add, increment), (a, b)))
    cluster.assert_equal()
    assert (b.table / "counter").read_text() == "20\n" and (b.table / "other").exists()


def test_the_later_close_wins_and_the_earlier_stays_in_history(cluster):
    a, b = cluster.join(2)
    a.sh("cd mnt/db/t; for it in rewritten replaced untouched; do echo old > $it; done")
    cluster.sync()
    names = ("new", "rewritten", "replaced")
    later = [open(a.table / name, "w") for name in names]  # noqa: SIM115
    with open(a.table / "untouched", "r+"):
        b.sh("cd mnt/db/t; for it in new rewritten untouched tmp; do echo b > $it; done")
        b.sh("cd mnt/db/t; mv tmp replaced")
        earlier = b.sync()
        a.sync()
    for file in later:
        file.write("a\n")
        file.close()
    cluster.assert_equal()
    for name in names:
        assert (b.table / name).read_text() == "a\n"
        assert (a.mnt / f".snapshots/{earlier}/db/t/{name}").read_text() == "b\n"
    assert (b.table / "untouched").read_text() == "b\n" and not a.unfinished()


def test_a_draft_whose_place_is_gone_is_unfinished(cluster):
    a, b = cluster.join(2)
    a.sh("cd mnt/db; mkdir t/sub dropped; echo old > t/removed; echo old > t/own")
    cluster.sync()
    paths = ("t/sub/part", "dropped/part", "t/removed", "t/directory", "t/own")
    drafts = [open(a.mnt / "db" / path, "w") for path in paths]  # noqa: SIM115
    b.sh("cd mnt/db; rmdir t/sub dropped; rm t/removed; mkdir t/directory")
    a.sync()
    (a.table / "own").unlink()
    for path, file in zip(paths, drafts, strict=True):
        file.write(path)
        file.close()
    cluster.assert_equal()
    assert sorted(a.unfinished().values()) == sorted(paths[:4])
    assert len(a.report("errors")) == 4 and a.status()["waiting_closes"] == 0
    a.sh("mv mnt/.unfinished/*.db.t.removed mnt/db/t/rescued")
    b.sync()
    assert sorted(os.listdir(b.table)) == ["directory", "rescued"]
    assert (b.table / "rescued").read_text() == "t/removed"
    cluster.assert_sound()


def test_large_change_sets_go_through_the_object_store(cluster):
    a, b = cluster.join(2)
    source = a.plain / "wide"
    source.mkdir()
    for number in range(4500):
        (source / f"link{number}").symlink_to(str(number))
    for number in range(20):
        (source / f"part{number}").write_text(str(number))
    busy = "while [[ ! -e stop ]]; do mkdir mnt/db/t/d$((++n)); sleep 0.05; done"
    with ThreadPoolExecutor(1) as pool:
        meanwhile = pool.submit(b.sh, "n=0; " + busy)
        try:
            a.sh("atomicfs import plain/wide mnt/db/t")
        finally:
            (b.top / "stop").touch()
        meanwhile.result()
    assert len(cluster.objects("log")) >= 2
    a.sh("""
        value=$(head -c 60000 /dev/zero | tr '\\0' x)
        atomicfs run mnt -- setfattr -n user.x -v $value mnt/db/t/part{1..3}
    """)
    assert any("entry" in key for key in cluster.objects("log"))
    cluster.assert_equal()
    assert (b.table / "part19").read_text() == "19"
    assert len(os.getxattr(b.table / "part3", "user.x")) == 60000
    cluster.assert_sound()


@on_s3
def test_cached_reads_make_no_request_and_use_passthrough(cluster):
    a, b = cluster.join(2)
    data = os.urandom(20 << 20)
    (a.table / "large").write_bytes(data)
    cluster.sync()
    assert len({os.path.dirname(it) for it in cluster.objects()}) == 1 and b.cached() == []
    uuid = os.getxattr(a.table, "user.atomicfs.uuid").decode()
    assert f"/parts/{uuid}/" in cluster.objects()[0]
    assert (b.table / "large").read_bytes() == data
    b.join()
    assert (b.table / "large").read_bytes() == data
    with b.cut_off():
        b.store_link.cut()
        assert (b.table / "large").read_bytes() == data
        text = (b.mnt / ".system/metrics").read_text()
    b.store_link.mend()
    samples = [it for family in text_string_to_metric_families(text) for it in family.samples]
    metrics = {(it.name, *it.labels.values()): it.value for it in samples}
    assert metrics["atomicfs_cluster_fetched_bytes_total",] == 0
    assert metrics["atomicfs_cluster_cache_bytes",] >= len(data)
    if metrics["atomicfs_passthrough",]:
        assert metrics["atomicfs_requests_total", "read"] == 2, "only `mount` has read, its answer"


def test_the_cache_stays_within_its_size_and_keeps_what_is_open_or_recent(cluster):
    a, b = cluster.join(2, "--cache-size", "3500KiB")
    parts = {str(number): os.urandom(1 << 20) for number in range(8)} | {
        "huge": os.urandom(5 << 20)
    }
    for name, data in parts.items():
        (a.table / name).write_bytes(data)
    cluster.sync()
    with open(b.table / "0", "rb") as held:
        for name, data in parts.items():
            assert (b.table / name).read_bytes() == data == (a.table / name).read_bytes()
        assert held.read() == parts["0"]
    for host in (a, b):
        wait_until(
            lambda host=host: len(host.cached()) <= 3 and host.status()["cache_bytes"] <= 3500 << 10
        )
    for name in "1213141":
        (b.table / name).read_bytes()
    before = b.status()["fetched_bytes"]
    (b.table / "1").read_bytes()
    (b.table / "7").write_text("overwriting fetches nothing")
    assert b.status()["fetched_bytes"] == before


@both_stores
def test_a_dropped_table_stays_for_a_handle_on_another_host_and_then_goes(cluster):
    a, b = cluster.join(2, "--retain", "0s")
    a.sh(
        "cd mnt/db; mkdir other; echo gone > other/part; seq 100000 > t/held; echo late > t/unread"
    )
    cluster.sync()
    table = os.open(b.table, os.O_RDONLY)
    with open(b.table / "held") as held:
        a.sh("cd mnt/db; rmdir t; atomicfs drop other --sync")
        wait_until(lambda: len(cluster.objects()) == 2)
        assert not b.table.exists() and len(held.read().split()) == 100000
        with open(os.open("unread", os.O_RDONLY, dir_fd=table)) as unread:
            assert unread.read() == "late\n"
        assert "every other host" in a.report("dropped")[0]["waits_for"]
    os.close(table)
    wait_until(lambda: not cluster.objects() and not a.cached() and not b.cached())
    wait_until(lambda: not a.report("dropped") and not b.report("dropped"))
    cluster.assert_sound()


def test_pins_views_and_the_longest_retain_keep_history_everywhere(cluster):
    a, b = cluster.join(2, "--retain", "0s")

    def write(text):
        (a.table / "part").write_text(text)
        cluster.sync()
        return a.sync()

    write("pinned")
    (b.mnt / ".snapshots/pin").mkdir()
    view = os.open(b.mnt / f".snapshots/{write('viewed')}/db/t", os.O_RDONLY)
    write("expired")
    write("live")
    wait_until(lambda: len(cluster.objects()) == 3)
    assert (a.mnt / ".snapshots/pin/db/t/part").read_text() == "pinned"
    with open(os.open("part", os.O_RDONLY, dir_fd=view)) as part:
        assert part.read() == "viewed"
    b.sh("rmdir mnt/.snapshots/pin")
    wait_until(lambda: len(cluster.objects()) == 2)
    os.close(view)
    wait_until(lambda: len(cluster.objects()) == 1)
    patient = cluster.host("--retain", "1h").join()
    kept = write("retained")
    a.sh("mkdir mnt/db/u; atomicfs create mnt/db/v")
    write("newest")
    assert (patient.mnt / f".snapshots/{kept}/db/t/part").read_text() == "retained"
    a.sh("atomicfs expire mnt --before latest")
    wait_until(lambda: len(cluster.objects()) == 1)


def test_a_uuid_can_be_used_again_before_a_slow_host_has_deleted_its_files(cluster):
    a, b = cluster.join(2, "--retain", "0s")
    create = "atomicfs create mnt/db/u --uuid 0a1b2c3d-0000-4000-8000-123456789abc"
    a.sh(f"{create}; echo old > mnt/db/u/part")
    cluster.sync()
    b.sh("cat mnt/db/u/part")
    b.leave()
    a.sh(f"atomicfs drop mnt/db/u --sync; {create}; echo new > mnt/db/u/part")
    b.join()
    cluster.assert_equal()
    wait_until(lambda: len(b.cached()) == 1)
    cluster.assert_sound()


def test_one_host_merges_in_the_background_and_queries_on_another_stay_right(cluster):
    a, b = cluster.join(2)
    os.setxattr(a.table, "user.atomicfs.settings.merge", b"auto")
    for number in range(24):
        pq.write_table(pa.table({"n": [1]}), (a, b)[number % 2].table / f"{number}.parquet")
    cluster.sync()

    def is_merged():
        for host in (a, b):
            assert duckdb.sql(f"SELECT sum(n) FROM '{host.table}/*.parquet'").fetchall() == [(24,)]
        return len(os.listdir(a.table)) < 12

    wait_until(is_merged)
    assert sorted(it.status()["steward"] for it in (a, b)) == [False, True]


def test_a_name_that_must_be_free_is_a_drafts_alone_until_that_ends(cluster):
    a, b = cluster.join(2, *SHORT_TIMEOUT)
    (b.table / "file").touch()
    cluster.sync()
    takers = [
        lambda path: open(path, "x").close(),
        lambda path: os.link(b.table / "file", path),
        os.mkdir,
    ]
    with open(a.table / "lock", "x"), open(a.table / "temporary", "w") as draft:
        os.link(a.table / "temporary", a.table / "linked")
        draft.write("first")
        for take, name in itertools.product(takers, ("lock", "linked")):
            with pytest.raises(FileExistsError):
                take(b.table / name)
        assert os.listdir(b.table) == ["file"] and not b.unfinished()
        (a.table / "lock").unlink()
    cluster.sync()
    assert (b.table / "linked").read_text() == "first"
    takers[0](b.table / "lock")

    held = os.open(a.table / "orphan", os.O_CREAT | os.O_EXCL | os.O_WRONLY)
    a.crash()
    with contextlib.suppress(OSError):
        os.close(held)
    shutil.rmtree(a.data)
    wait_until(lambda: subprocess.run(["mkdir", b.table / "orphan"]).returncode == 0)


def test_deltalake_appends_from_two_hosts_and_loses_no_commit(cluster):
    a, b = cluster.join(2)
    write_deltalake(a.table, pa.table({"n": [0]}))
    cluster.sync()

    def append(host):
        for _ in range(8):
            write_deltalake(host.table, pa.table({"n": [1]}), mode="append")

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(append, (a, b)))
    cluster.assert_equal()
    assert DeltaTable(b.table).version() == 16
    assert (
        sum(sum(pq.read_table(it)["n"].to_pylist()) for it in DeltaTable(b.table).file_uris()) == 16
    )


def test_a_shell_that_keeps_closing_one_file_does_not_upload_it_each_time(cluster):
    [a] = cluster.join(1)
    before = a.status()["uploaded_bytes"]
    a.sh("exec 3> mnt/db/t/log; for _ in {1..100}; do head -c 10000 /dev/zero >&3; done")
    a.sync()
    assert a.status()["uploaded_bytes"] - before <= 3_000_000
    before = a.status()["uploaded_bytes"]
    subprocess.run(
        ["dd", "if=/dev/zero", f"of={a.table}/synced", "count=9", "conv=fsync"], check=True
    )
    a.sync()
    assert a.status()["uploaded_bytes"] - before == 9 * 512
    wait_until(lambda: len(cluster.objects()) == 2)
