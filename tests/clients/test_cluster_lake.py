"""A cluster on SeaweedFS, behind a link that counts, delays and fails requests."""

import datetime
import itertools
import json
import os
import subprocess
import time

import duckdb
import hosts
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import servers
from conftest import failure, require, wait_until
from hosts import SHORT_TIMEOUT
from store_link import Fault, StoreLink

KIB, MIB = 1 << 10, 1 << 20


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    hosts.require_servers()
    require(os.geteuid() == 0, "root")
    top = tmp_path_factory.mktemp("lake")
    with (
        servers.only_loopback(),
        servers.zookeeper(top / "zookeeper") as ensemble,
        servers.seaweedfs(top / "seaweedfs", ["first"]) as port,
    ):
        yield ensemble, port


@pytest.fixture
def link(lake):
    it = StoreLink(lake[1])
    yield it
    it.close()


@pytest.fixture
def cluster(lake, link):
    with hosts.cluster_on(lake[0], link.port) as it:
        yield it


def share(cluster, link, **files):
    """Writes files on the first host."""
    for name, data in files.items():
        (cluster.hosts[0].table / name).write_bytes(data)
    cluster.sync()
    link.take_counts()


def fail(link, method, fault, count=None):
    """Has the next `count` requests for parts go wrong, or else all."""
    faults = itertools.repeat(fault, *[count] * (count is not None))
    is_meant = lambda line: line.startswith(method) and "/parts/" in line  # noqa: E731
    link.fault_for = lambda line: next(faults, None) if is_meant(line) else None


def mend(link):
    link.fault_for = lambda _: None


def test_open_and_touch_fetch_nothing_and_a_read_fetches_about_its_range(cluster, link):
    _, b = cluster.join(2)
    data = os.urandom(24 * MIB)
    share(cluster, link, part=data)
    b.sh("cd mnt/db/t; : < part; touch part; chmod 600 part; cp part copy; atomicfs sync .")
    assert link.take_counts()["requests"] == 0
    with open(b.table / "copy", "rb") as file:
        for offset in (len(data) - 8, 0, 5 * MIB - 1, 13 * MIB + 77):
            assert os.pread(file.fileno(), 5000, offset) == data[offset : offset + 5000]
    assert link.take_counts()["down"] < MIB
    b.sh("cmp mnt/db/t/part $1", cluster.hosts[0].table / "copy")
    assert len(b.cached()) == 1 and link.take_counts()["down"] < len(data) * 1.02


def test_a_query_fetches_footers_and_its_own_column(cluster, link):
    a, b = cluster.join(2)
    numbers = np.random.default_rng(1)
    table = pa.table({f"c{n}": numbers.integers(1 << 40, size=200_000) for n in range(16)})
    for part in "12":
        pq.write_table(table, a.table / f"{part}.parquet", use_dictionary=False, compression="none")
    share(cluster, link)
    parts, column = f"'{b.table}/*.parquet'", 2 * table["c7"].nbytes
    assert duckdb.sql(f"SELECT count(*) FROM {parts}").fetchall() == [(400_000,)]
    assert link.take_counts()["down"] < MIB
    total = 2 * sum(table["c7"].to_pylist())
    assert duckdb.sql(f"SELECT sum(c7) FROM {parts}").fetchall() == [(total,)]
    assert column <= link.take_counts()["down"] < 2 * column


def test_a_part_larger_than_the_cache_is_read_and_leaves_hot_parts_alone(cluster, link):
    _, b = cluster.join(2, "--cache-size", "24MiB")
    b.sh("head -c 2M /dev/urandom > plain/hot; head -c 80M /dev/urandom > plain/large")
    share(cluster, link, **{it.name: it.read_bytes() for it in b.plain.iterdir()})
    b.sh("for it in hot hot large; do cmp mnt/db/t/$it plain/$it; done")
    assert int(b.sh("du -sm data/{store,incoming} --total | tail -1 | cut -f1")) <= 32
    link.take_counts()
    b.sh("dd if=mnt/db/t/hot iflag=direct bs=1M status=none | cmp - plain/hot")
    assert link.take_counts()["requests"] == 0


def test_small_parts_are_fetched_ahead_of_a_reader_in_order_and_of_no_other(cluster, link):
    _, b, c = cluster.join(3)
    share(cluster, link, **{f"{n:02}": b"%d" % n for n in range(60)})
    for name in ("50", "40", "30"):
        (c.table / name).read_bytes()
    assert link.take_counts()["requests"] == 3
    assert [(b.table / f"{n:02}").read_bytes() for n in range(3)] == [b"0", b"1", b"2"]
    wait_until(lambda: link.counts["requests"] >= 10)
    assert all((b.table / f"{n:02}").read_bytes() == b"%d" % n for n in range(60))
    assert link.take_counts()["requests"] == 60


def test_warm_fills_the_cache(cluster, link):
    a, b = cluster.join(2)
    share(cluster, link, small=b"rows", large=os.urandom(9 * MIB), empty=b"")
    [said] = b.json("atomicfs warm mnt/db --json")
    assert (said["parts"], said["bytes"]) == (3, 9 * MIB + 4) and said["fetched_bytes"] > 9 * MIB
    assert b.json("atomicfs warm mnt/db/t/large --json")[0]["fetched_bytes"] == 0
    link.take_counts()
    b.sh("diff -r mnt/db $1", a.mnt / "db")
    assert link.take_counts()["requests"] == 0
    assert "No such file" in b.sh("! atomicfs warm mnt/db/none 2>&1")


def test_a_part_is_uploaded_while_it_is_written_and_fsync_adds_only_what_is_new(cluster, link):
    a, b = cluster.join(2)
    first, more = os.urandom(20 * MIB), os.urandom(100 * KIB)
    with open(a.table / "part", "wb", buffering=0) as file:
        file.write(first)
        wait_until(lambda: link.counts["up"] >= 16 * MIB)
        os.fsync(file.fileno())
        assert link.take_counts()["up"] < len(first) * 1.02
        for _ in range(3):
            file.write(more)
            os.fsync(file.fileno())
            assert len(more) < link.take_counts()["up"] < 2 * len(more)
        # What has been uploaded can still change.
        os.pwrite(file.fileno(), b"header", 0)
    cluster.sync()
    assert link.take_counts()["up"] < MIB
    assert (b.table / "part").read_bytes() == b"header" + first[6:] + 3 * more
    cluster.assert_sound()


def test_a_child_that_closes_an_inherited_descriptor_uploads_nothing(cluster, link):
    [a] = cluster.join(1)
    link.take_counts()
    with open(a.table / "part", "wb", buffering=0) as file:
        file.write(b"rows")
        subprocess.run(["true"], check=True)
        subprocess.run(["true"], stdout=file, check=True)
        assert link.take_counts()["PUT"] == 0
    assert link.take_counts()["PUT"] == 1, "`close` returns when the file is uploaded"


def test_background_uploads_let_close_return_and_keep_the_order(cluster, link):
    a, b = cluster.join(2, "--background-uploads")
    fail(link, "PUT", Fault(refusal=(503, "SlowDown")), 4)
    link.delay_secs = 2
    names = [*map(str, range(20)), "_SUCCESS"]
    for name in names:
        (a.table / name).write_text(name.strip("_SUCE"))
    assert a.status()["waiting_closes"] > 0
    link.delay_secs = 0
    cluster.sync()
    made = [it["path"] for it in b.report("commits") if it["path"] and "/t/" in it["path"]]
    assert made == [f"db/t/{it}" for it in names]


def test_a_download_rides_out_throttling_cuts_and_stalls(cluster, link):
    _, b = cluster.join(2, *SHORT_TIMEOUT)
    faults = [
        Fault(refusal=(503, "SlowDown")),
        Fault(refusal=(500, "InternalError")),
        Fault(after=50 * KIB),
        Fault(after=50 * KIB, stalls=True),
    ]
    files = {f"{9 - n}-{size}": os.urandom(size) for n in range(4) for size in (200 * KIB, 3 * MIB)}
    share(cluster, link, **files)
    for (name, data), fault in zip(files.items(), [it for it in faults for _ in "12"], strict=True):
        fail(link, "GET", fault, 1 if fault.stalls else 3)
        with open(b.table / name, "rb") as file:
            assert file.read() == data, fault
    assert link.take_counts()["down"] < sum(map(len, files.values())) * 1.1, "it goes on by range"


def test_an_upload_rides_out_throttling_and_lost_answers(cluster, link):
    a, b = cluster.join(2, *SHORT_TIMEOUT)
    faults = [Fault(refusal=(503, "SlowDown")), Fault(after=0), Fault(after=0, stalls=True)]
    for number, fault in enumerate(faults):
        fail(link, "PUT", fault, 1 if fault.stalls else 3)
        (a.table / str(number)).write_bytes(os.urandom(6 * MIB))
    cluster.assert_equal()
    assert len(os.listdir(b.table)) == len(faults) and a.unfinished() == {}


def test_what_keeps_failing_shows_in_status_until_it_ends(cluster, link):
    _, b = cluster.join(2, *SHORT_TIMEOUT)
    share(cluster, link, part=b"rows")
    fail(link, "GET", Fault(refusal=(403, "AccessDenied")))
    assert failure((b.table / "part").read_bytes) == "EIO"
    assert "AccessDenied" in b.status()["problem"]
    mend(link)
    wait_until(lambda: b.status()["problem"] is None)
    assert (b.table / "part").read_bytes() == b"rows"


def test_abandoned_uploads_are_deleted_also_without_bulk_deletes(cluster, link):
    [a] = cluster.join(1, "--retain", "0s")
    refusal = Fault(refusal=(501, "NotImplemented"))
    link.fault_for = lambda line: refusal if line.startswith("POST") else None
    (a.table / "removed").write_bytes(os.urandom(5 * MIB))
    with open(a.table / "abandoned", "wb", buffering=0) as file:
        file.write(os.urandom(10 * MIB))
        wait_until(lambda: len(cluster.objects()) >= 4)
        a.sh("rm mnt/db/t/{removed,abandoned}")
    wait_until(lambda: not cluster.objects())
    assert a.status()["problem"] is None


def test_those_who_wait_for_the_store_hold_nobody_up_and_can_be_killed(cluster, link):
    _, b = cluster.join(2, "--cluster-timeout", "60s")
    share(cluster, link, **{f"{n}": os.urandom(5 * MIB if n < 4 else 9) for n in range(40)})
    (b.table / "cached").write_text("cached")
    b.sync()
    link.fault_for = lambda _: Fault(after=0, stalls=True)
    readers = [
        subprocess.Popen(["cat", b.table / str(n)], stdout=subprocess.PIPE) for n in range(40)
    ]
    try:
        wait_until(lambda: link.counts["GET"] >= 24)
        assert b.sh("mkdir mnt/db/new; ls mnt/db/t > /dev/null; cat mnt/db/t/cached") == "cached"
        assert all(it.poll() is None for it in readers)
    finally:
        for it in readers:
            it.kill()
    # No request gives up by itself for 30 s.
    assert all(it.wait(20) == -9 for it in readers)


def test_keys_come_from_a_profile_and_are_renewed(cluster, link):
    a, b = cluster.join(1)[0], cluster.host(*SHORT_TIMEOUT)
    share(cluster, link, one=b"1", two=b"2")
    endpoint, soon = b.environment["AWS_ENDPOINT_URL"], time.time() + 3
    expiry = datetime.datetime.fromtimestamp(soon, datetime.UTC).strftime("%FT%TZ")
    keys = {"Version": 1, "AccessKeyId": servers.KEY_ID, "SecretAccessKey": servers.SECRET}
    (b.top / "keys").write_text(json.dumps(keys | {"Expiration": expiry}))
    (b.top / "config").write_text(
        f"[profile lake]\nendpoint_url = {endpoint}\nregion = eu-west-1\n"
        f"credential_process = sh -c 'echo >> {b.top}/asked; cat {b.top}/keys'\n"
    )
    b.environment = {
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": "config",
        "AWS_SHARED_CREDENTIALS_FILE": "none",
    }
    assert "no keys for S3" in b.sh(
        '! AWS_ENDPOINT_URL=$1 atomicfs mount data mnt "${@:2}" 2>&1', endpoint, *b.cluster_flags()
    )
    b.environment["AWS_PROFILE"] = "laek"
    assert "laek" in b.refusal(*b.cluster_flags())
    b.environment["AWS_PROFILE"] = "lake"
    assert (b.join().table / "two").read_bytes() == b"2"
    (b.top / "keys").write_text(json.dumps(keys))
    asked = (b.top / "asked").read_text()
    time.sleep(max(1.5, soon - time.time()))
    assert (b.table / "one").read_bytes() == (a.table / "one").read_bytes()
    assert (b.top / "asked").read_text() != asked
