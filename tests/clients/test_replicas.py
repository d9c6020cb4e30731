"""`replicate`, `mount --replica` and `recover`, on a directory and on SeaweedFS."""

import os
import re
import time
from contextlib import closing

import pytest
import servers
from conftest import both_stores, failure, on_s3, wait_until
from sites import contents, flip, noise, site_on
from store_link import Fault, StoreLink
from terminals import on_a_terminal

EVERYTHING = r"""
    cd mnt; mkdir -p db/t/sub db/{gone,hidden,live}
    atomicfs create db/typed --schema 'id UInt64'; atomicfs detach db/hidden
    seq 900000 > db/t/large; truncate -s 9M db/t/sparse; : > db/t/empty; echo 1 > db/t/$'\xff'
    ln db/t/large db/t/sub/hard; ln -s ../large db/t/sub/soft; mkfifo db/t/fifo
    setfattr -n user.note -v kept db/t/large; chmod 640 db/t/sparse
    echo first > db/t/log; mkdir .snapshots/early; echo second >> db/t/log
    printf edit 1<> db/t/large; echo dropped > db/gone/part; rmdir db/gone
    atomicfs run . -- bash -c 'mkdir db/many; for n in {1..200}; do echo $n > db/many/$n; done'
    setfattr -n user.atomicfs.settings.writes -v live db/live; echo 1 > db/live/file
"""


def uuids(it):
    return it.sh("jq -c '[.database, .table, .uuid, .state, .schema]' mnt/.system/tables.jsonl")


@both_stores
@pytest.mark.parametrize("way", ["a base", "steps"])
def test_a_recovered_catalog_has_the_history_pins_and_uuids(site, way):
    old = site.writer()
    if way == "steps":
        old.replicate()
    old.sh(EVERYTHING)
    ts = old.replicate()["ts"]
    new = site.recovered()
    assert new.result["ts"] == ts
    for view in ["", ".snapshots/early", ".dropped", *(f".snapshots/{n}" for n in range(ts + 1))]:
        assert contents(new.mnt / view) == contents(old.mnt / view), view
    assert uuids(new) == uuids(old)
    assert new.sh("atomicfs undrop mnt/db/gone; cat mnt/db/gone/part") == "dropped\n"
    assert new.sh("echo third >> mnt/db/t/log; cat mnt/db/t/log") == "first\nsecond\nthird\n"
    assert (new.table / "sparse").stat().st_blocks == 0
    new.sh("atomicfs scrub mnt")


def test_only_what_is_new_is_sent(site):
    it = site.writer()
    (it.table / "part").write_bytes(noise("part", 3_000_000))
    assert it.replicate()["sent_bytes"] == 3_000_000
    before = site.objects()
    assert it.replicate()["sent_bytes"] == 0 and site.objects() == before
    it.sh("cd mnt/db; mv t u; atomicfs clone u t; mv t/part t/other")
    assert it.replicate()["sent_bytes"] == 0
    it.sh("echo more >> mnt/db/t/other")
    assert it.replicate()["sent_bytes"] == 5
    it.start()
    assert it.replicate()["sent_bytes"] == 0
    it.crash()
    assert it.started().replicate()["sent_bytes"] == 0
    assert contents(site.recovered().mnt) == contents(it.mnt)


@on_s3
def test_replicate_and_recover_show_their_progress(site):
    it = site.writer()
    (it.table / "large").write_bytes(noise("large", 160 << 20))
    site.link.bytes_per_sec = 4e6
    for command in (f"replicate mnt {site.url}", f"recover {site.url} recovered"):
        shown = on_a_terminal(it, f"atomicfs {command}", **it.environment)
        assert len(set(re.findall(r"([\d.]+ \w+)/160.00 MiB", shown))) > 2, shown


def test_recovery_goes_back_to_what_a_purge_has_wiped_at_home(site):
    it = site.writer("--retain", "0s", "--replica", site.url)
    it.sh("echo precious > mnt/db/t/part; mkdir mnt/.snapshots/before")
    ts, then, time_then = it.await_replica(), contents(it.mnt), it.sh("date -Ins").strip()
    it.replicate()
    it.sh("rmdir mnt/.snapshots/before; atomicfs drop mnt/db --sync; mkdir mnt/later")
    it.crash()
    it.started("--replica", site.url).replicate()
    assert not list(it.data.glob("store/*/*/0*"))
    for when in (ts, "before", time_then.replace(",", ".")):
        assert contents(site.recovered(f"--no-takeover --at {when}").mnt) == then
    assert os.listdir(site.recovered().mnt) == ["later"]
    assert "not a commit" in site.machine().refusal('recover "$URL" data --at nonsense')


def test_what_is_older_than_replica_retain_is_reclaimed(site):
    it = site.writer("--retain", "0s")
    for name in ("kept", "gone"):
        (it.table / name).write_bytes(noise(name, 2_000_000))
    it.replicate("--replica-retain 0s")
    it.sh("rm mnt/db/t/gone; touch mnt/db/t/new")

    def size_after_a_round():
        it.replicate("--replica-retain 0s")
        return sum(map(len, site.objects().values()))

    wait_until(lambda: size_after_a_round() < 2_500_000)
    it.sh("atomicfs scrub mnt --replica")
    assert contents(site.recovered().mnt) == contents(it.mnt)


@both_stores
def test_the_old_host_is_refused_after_a_takeover(site):
    old = site.writer("--replica", site.url)
    old.sh("echo 1 > mnt/db/t/both")
    old.await_replica()
    new = site.recovered("")
    old.sh("echo 1 > mnt/db/t/old")
    wait_until(lambda: old.status()["replica"]["refused"])
    assert "belongs to another data directory" in old.refusal('replicate mnt "$URL"')
    old.stop()
    assert "belongs to another" in old.refusal('mount data mnt --replica "$URL"')
    new.sh("echo 1 > mnt/db/t/new")
    assert new.replicate()["sent_bytes"] == 2
    assert sorted(os.listdir(site.recovered().table)) == ["both", "new"]
    old.started().replicate("--take-over")
    assert sorted(os.listdir(site.recovered().table)) == ["both", "old"]
    new.sh("echo 1 > mnt/db/t/newer")
    assert "belongs to another" in new.refusal('replicate mnt "$URL"')


def test_a_copy_of_a_data_directory_and_a_stranger_do_not_write_the_same_replica(site):
    first, copy, stranger = site.writer(), site.machine(), site.writer()
    first.replicate()
    first.stop()
    copy.sh('cp -a "$1" data', first.data)
    for it in (first, copy):
        it.started().sh("echo $PWD > mnt/db/t/part")
    first.replicate()
    for it in (copy, stranger):
        assert "belongs to another" in it.refusal('replicate mnt "$URL"')
    assert contents(site.recovered().mnt) == contents(first.mnt)


@both_stores
def test_a_place_that_holds_something_else_is_left_untouched(site):
    it = site.writer()
    site.store.put("photos/cat", b"meow")
    assert "something other than a replica" in it.refusal('replicate mnt "$URL"')
    assert "something other" in site.machine().refusal('mount data mnt --replica "$URL"')
    assert "holds no replica" in site.machine().refusal('recover "$URL" data')
    assert site.objects() == {"photos/cat": b"meow"}


def test_a_store_without_conditional_writes_is_refused():
    class Forgetful(StoreLink):
        def carry_up(self, it, data):
            data = bytes(data).replace(b"if-none-match: *\r\n", b"")
            return super().carry_up(it, memoryview(data))

    # moto does not check that the header was signed.
    with servers.s3() as port, closing(Forgetful(port)) as link, site_on(link.port) as site:
        assert "conditional writes" in site.writer().refusal('replicate mnt "$URL"')
        assert site.store.names() == []


def test_a_key_hides_names_and_bytes(site):
    it, key = site.writer(), f"--replica-key-file {site.top}/key"
    it.sh("cd ..; for it in key other; do head -c 32 /dev/urandom | base64 > $it; done")
    it.sh("yes secret-bytes | head -n 9999 > mnt/db/t/secret-name || true")
    it.replicate(key)
    it.sh("mv mnt/db/t/secret-{name,again}")
    it.replicate(key)
    assert not [k for k, data in site.objects().items() if b"secret" in data or "secret" in k]
    for command in ('replicate mnt "$URL"', 'recover "$URL" new'):
        assert "is encrypted; give its key" in it.refusal(command)
        assert "another key" in it.refusal(f"{command} --replica-key-file ../other")
    assert "at least 32 bytes" in it.refusal('recover "$URL" new --replica-key-file /dev/null')
    assert not (it.top / "new").exists()
    it.sh("atomicfs scrub mnt --replica; sed -i 's/$/\\r/' ../key")
    assert contents(site.recovered(key).mnt) == contents(site.follower(*key.split()).mnt) != {}


@on_s3
def test_an_outage_fails_no_write_and_is_caught_up_with(site):
    it = site.writer("--replica", site.url)
    it.await_replica()
    site.link.fault_for = lambda _: Fault(refusal=(503, "SlowDown"))
    it.sh("for n in {1..50}; do echo $n > mnt/db/t/$n; done; sync mnt")
    wait_until(lambda: it.status()["replica"]["lag_seconds"] > 1)
    assert it.status()["replica"]["lag_commits"] == 50
    assert "atomicfs_replica_lag_commits 50\n" in (it.mnt / ".system/metrics").read_text()
    site.link.fault_for = lambda _: None
    it.await_replica()
    assert it.status()["replica"]["problem"] is None
    assert contents(site.recovered().mnt) == contents(it.mnt)


def test_a_replicas_disk_that_is_not_mounted_is_not_taken_for_empty(site):
    it = site.writer("--replica", site.url)
    it.await_replica()
    it.sh('mv "$URL" "$URL.away"; mkdir "$URL"; echo 1 > mnt/db/t/part')
    wait_until(lambda: "mounted" in (it.status()["replica"]["problem"] or ""))
    it.start("--replica", site.url)
    assert os.listdir(site.url) == []
    it.sh('mv -T "$URL.away" "$URL"')
    it.await_replica()
    assert contents(site.recovered().mnt) == contents(it.mnt)


@both_stores
@pytest.mark.parametrize("damage", ["a flipped byte", "a lost end", "a lost file"])
def test_a_damaged_part_is_named_and_mended_from_the_replica(site, damage):
    it, data = site.writer(), noise("part", 3_000_000)
    (it.table / "part").write_bytes(data)
    it.replicate()
    wait_until(lambda: it.status()["unsummed_bytes"] == 0)
    path = it.stored(len(data))
    {
        "a flipped byte": lambda: flip(path, 2_000_000),
        "a lost end": lambda: os.truncate(path, 1000),
        "a lost file": path.unlink,
    }[damage]()
    said = it.refusal("scrub mnt")
    assert "db/t/part" in said and "scrub --repair" in said
    assert (it.status()["health"], it.status()["damaged_files"]) == ("failing", 1)
    assert "repaired: db/t/part" in it.sh("atomicfs scrub mnt --repair")
    assert it.status()["health"] == "ok"

    assert (it.table / "part").read_bytes() == data
    it.sh("atomicfs scrub mnt")


@both_stores
@pytest.mark.parametrize("kind", ["packs", "log"])
def test_a_damaged_replica_is_named_and_mended_from_home(site, kind):
    it = site.writer("--replica", site.url)
    it.await_replica()
    (it.table / "part").write_bytes(noise("part", 3_000_000))
    it.await_replica()
    found = {key: data for key, data in site.objects().items() if key.startswith(kind)}
    key = max(found, key=lambda it: len(found[it]) if kind == "packs" else it)
    site.store.put(key, bytes([found[key][0] ^ 1]) + found[key][1:])
    said = it.refusal("scrub mnt --replica")
    assert key in said and (kind == "log" or "db/t/part" in said)
    assert key in site.machine().refusal('recover "$URL" data --no-takeover')
    it.sh("atomicfs scrub mnt --replica --repair; atomicfs scrub mnt --replica")
    assert contents(site.recovered().mnt) == contents(it.mnt)


def test_damage_at_home_does_not_spread_to_the_replica(site):
    it = site.writer()
    for name, size in [("rotten", 300_000), ("sound", 1000)]:
        (it.table / name).write_bytes(noise(name, size))
    wait_until(lambda: it.status()["unsummed_bytes"] == 0)
    flip(it.stored(300_000), 5)
    assert "damaged" in it.refusal('replicate mnt "$URL"')
    new = site.machine()
    assert "db/t/rotten" in new.refusal('recover "$URL" data')
    assert (new.started().table / "sound").read_bytes() == noise("sound", 1000)
    assert failure((new.table / "rotten").read_bytes) == "EIO"
    assert (new.status()["health"], new.status()["damaged_files"]) == ("failing", 1)


@pytest.mark.parametrize("has_replica", [False, True])
@pytest.mark.parametrize("edit", ["truncate -s 9000 $1", "printf X 1<> $1"])
def test_an_edit_never_copies_damage(site, edit, has_replica):
    it, data = site.writer(*["--replica", site.url] * has_replica), noise("part", 20_000)
    for place in (it.table, it.plain):
        (place / "part").write_bytes(data)
    if has_replica:
        it.await_replica()
    flip(it.stored(len(data)), 5000)
    if has_replica:
        for path in ("mnt/db/t/part", "plain/part"):
            it.sh(edit, path)
        it.sh("cmp plain/part mnt/db/t/part; atomicfs scrub mnt")
    else:
        assert "Input/output error" in it.sh(f"! ({edit}) 2>&1", "mnt/db/t/part")
        assert it.status()["health"] == "failing" and "db/t/part" in it.refusal("scrub mnt")


@pytest.mark.parametrize("loss", ['rm -r "$URL"', 'atomicfs recover "$URL" heir'])
def test_an_idle_mount_does_not_vouch_for_a_replica_that_it_has_lost(site, loss):
    it = site.writer("--replica", site.url)
    it.await_replica()
    it.sh(loss)
    wait_until(lambda: it.status()["replica"]["problem"])
    assert it.status()["health"] != "ok"
    assert site.url in it.refusal('replicate mnt "$URL"')


@pytest.mark.parametrize("size", [1000, 3_000_000])
def test_a_verified_read_is_mended_or_fails(site, size):
    it, data = site.writer("--replica", site.url), noise("part", size)
    (it.table / "part").write_bytes(data)
    it.await_replica()
    wait_until(lambda: it.status()["unsummed_bytes"] == 0)
    it.stop()
    flip(it.stored(size), size - 7)
    it.start("--verify-reads")
    assert failure((it.table / "part").read_bytes) == "EIO"
    it.start("--verify-reads", "--replica", site.url)
    assert (it.table / "part").read_bytes() == data
    # Damage can also come after the first read.
    flip(it.stored(size), 3)
    it.sh("dd if=mnt/db/t/part iflag=nocache count=0 status=none")
    assert (it.table / "part").read_bytes() == data
    assert it.sh("grep -c 'has been mended' mnt/.system/errors.jsonl") == "2\n"
    it.sh("atomicfs scrub mnt")


@both_stores
def test_a_follower_fetches_on_demand_and_follows(site):
    writer = site.writer("--replica", site.url)
    writer.sh(EVERYTHING)
    writer.await_replica()
    follower = site.follower("--cache-size", "1MiB")
    assert follower.sh("ls -lR mnt") and follower.status()["replica"]["transferred_bytes"] == 0
    for view in ("", ".snapshots/early", ".dropped"):
        assert contents(follower.mnt / view) == contents(writer.mnt / view)
    with open(follower.table / "log") as old:
        writer.sh("cd mnt/db; echo brief > t/log; echo new > t/log; echo 2 >> live/file")
        writer.sh("cd mnt/db; mv many few; rm t/large")
        wait_until(lambda: not (follower.table / "large").exists())
        assert contents(follower.mnt) == contents(writer.mnt)
        assert old.read() == "first\nsecond\n"
    assert all(it["database"] for it in follower.json("atomicfs du mnt --json"))
    # A start after a kill writes a new base.
    writer.crash()
    writer.started("--replica", site.url).sh("echo again >> mnt/db/t/log")
    ts = writer.await_replica()
    assert follower.json("atomicfs sync mnt --json") == [{"ts": ts}]
    assert contents(follower.mnt) == contents(writer.mnt)
    assert failure((follower.table / "log").unlink) == "EROFS"
    assert "read-only" in follower.refusal("drop mnt/db/t")
    follower.stop()
    assert "only caches a replica" in follower.refusal("mount data mnt")
    writer.stop()
    assert "holds other files" in writer.refusal('mount data mnt -o ro --replica "$URL"')


def test_a_follower_goes_on_after_a_recovery_but_not_into_another_history(site):
    first, copy = site.writer(), site.machine()
    first.stop()
    copy.sh('cp -a "$1" data', first.data)
    first.started().sh("echo AAAA | tee mnt/db/t/{part,secret}")
    first.replicate()
    follower, other = site.follower(), site.follower()
    assert follower.sh("cat mnt/db/t/*") == "AAAA\n" * 2
    heir = site.recovered("")
    heir.sh("echo BBBB > mnt/db/t/part")
    heir.replicate()
    assert follower.sh("atomicfs sync mnt; cat mnt/db/t/*") == "BBBB\nAAAA\n"
    copy.started().sh("echo CCCC | tee mnt/db/t/{part,other}")
    copy.replicate("--take-over")
    for it in (follower, other):
        assert "mount it again" in it.refusal("sync mnt") and it.status()["health"] == "failing"
        assert contents(it.mnt) == contents(heir.mnt)
    follower.start("--read-only", "--replica", site.url)
    assert contents(follower.mnt) == contents(copy.mnt)


@pytest.mark.parametrize("is_taken_over", [False, True])
def test_a_follower_that_the_retention_has_passed_goes_on_only_with_its_writer(site, is_taken_over):
    first, stranger = site.writer("--retain", "0s"), site.writer("--retain", "0s")
    first.sh("echo AAAA > mnt/db/t/part")
    first.replicate()
    follower, last = site.follower(), max(it for it in site.store.names() if it.startswith("log/"))
    assert follower.sh("cat mnt/db/t/part") == "AAAA\n"
    writer = stranger if is_taken_over else first
    writer.sh("for n in {1..9}; do echo BBBB > mnt/db/t/part; done")
    wait_until(lambda: len(os.listdir(writer.mnt / ".snapshots")) <= 2)
    with follower.paused():
        writer.replicate("--take-over" if is_taken_over else "")
        wait_until(
            lambda: writer.replicate("--replica-retain 0s") and last not in site.store.names()
        )
        writer.replicate("--replica-retain 0s")
    if is_taken_over:
        assert "mount it again" in follower.refusal("sync mnt")
        assert follower.sh("cat mnt/db/t/part") == "AAAA\n"
    else:
        assert follower.sh("atomicfs sync mnt; cat mnt/db/t/part") == "BBBB\n"


def test_each_writers_commits_can_be_recovered_by_number_and_by_pin(site):
    old, stranger = site.writer(), site.writer()
    old.sh("echo old > mnt/db/t/a; echo later > mnt/db/t/b")
    old.replicate()
    new = site.recovered("")
    new.sh("echo precious > mnt/db/t/a; mkdir mnt/.snapshots/keep")
    ts = new.status()["ts"]
    new.replicate()
    old.replicate("--take-over")
    stranger.sh("cd mnt/db; echo stranger > t/a; mkdir late; atomicfs set . protect=on max_bytes=1")
    stranger.replicate("--take-over")
    for when, text in [(ts, "precious\n"), ("keep", "precious\n"), (3, "stranger\n")]:
        it = site.recovered(f"--no-takeover --at {when}")
        assert (it.table / "a").read_text() == text
        assert it.sh("ls mnt/db; atomicfs set mnt/db --json") == "t\n{}\n"


def test_a_follower_sees_a_transaction_whole(site):
    writer = site.writer("--replica", site.url)
    writer.sh("mkdir mnt/db/u; echo 0 | tee mnt/db/{t,u}/n")
    writer.await_replica()
    follower = site.follower()
    for number in range(1, 9):
        writer.sh('atomicfs run mnt -- bash -c "echo $1 | tee mnt/db/{t,u}/n"', number)
        deadline, found = time.monotonic() + 30, None
        while found != str(number):
            found, other = follower.sh("atomicfs at mnt latest -- cat mnt/db/{t,u}/n").split()
            assert found == other and time.monotonic() < deadline


def test_a_read_only_mount_changes_nothing(site):
    it = site.writer()
    it.sh(EVERYTHING)
    expected = contents(it.mnt)
    assert "in use" in site.machine().refusal(f"mount {it.data} mnt --read-only")
    it.stop()
    before = contents(it.data)
    it.start("-o", "ro")
    assert contents(it.mnt) == expected and it.status()["read_only"]
    assert it.sh("atomicfs at mnt early -- cat mnt/db/t/log") == "first\n"
    assert failure((it.mnt / "new").mkdir) == failure((it.table / "log").unlink) == "EROFS"
    for command in ("drop mnt/db/t", "snapshot mnt pin", "run mnt -- true", "undrop mnt/db/gone"):
        assert "read-only" in it.refusal(command)
    it.sh("atomicfs scrub mnt; atomicfs log mnt; atomicfs diff mnt early")
    it.stop()
    assert contents(it.data) == before
