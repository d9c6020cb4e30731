"""Tables whose bytes are on another disk."""

import os
import subprocess

import pytest
from conftest import failure, wait_until
from sites import contents, noise

STORE = "user.atomicfs.settings.store"


@pytest.fixture
def host(site):
    """It has the store `cold`, in the directory of that name."""
    it = site.machine()
    it.sh("""
        mkdir cold; printf 'data = "data"\\nmnt = "mnt"\\n[stores]\\ncold = "cold"\\n' > lake.toml
    """)
    it.started("--config", "lake.toml").sh("mkdir -p mnt/db/{t,home}; echo here > mnt/db/home/1")
    return it


def in_cold(host, table):
    """The sizes of a table's files in the store."""
    directory = host.top / "cold" / os.getxattr(table, "user.atomicfs.uuid").decode()
    return sorted(it.stat().st_size for it in directory.glob("*"))


def move(host, table, store):
    os.setxattr(table, STORE, store.encode())
    uuid = os.getxattr(table, "user.atomicfs.uuid").decode()
    directory = host.data / "store" / uuid[:3] / uuid
    wait_until(lambda: directory.is_symlink() == (store != "default"))
    wait_until(lambda: not os.path.lexists(directory.with_suffix(".old")))


def test_a_table_moves_while_it_is_read_and_written(host):
    for name, size in [("a", 1000), ("b", 3_000_000)]:
        (host.table / name).write_bytes(noise(name, size))
    host.sh("mkdir mnt/.snapshots/before; rm mnt/db/t/a")
    before = contents(host.mnt / ".snapshots/before")
    with open(host.table / "b", "rb") as reader, open(host.table / "c", "wb", 0) as writer:
        writer.write(b"begun, ")
        os.setxattr(host.table, STORE, b"cold")
        wait_until(lambda: in_cold(host, host.table) == [1000, 3_000_000])
        assert host.status()["moving_tables"] == 1
        writer.write(b"ended")
        assert reader.read() == noise("b", 3_000_000)
    move(host, host.table, "cold")
    host.sh("echo more >> mnt/db/t/c; echo new > mnt/db/t/d")
    assert (host.table / "c").read_text() == "begun, endedmore\n"
    assert sum(in_cold(host, host.table)) == 3_001_000 + 17 + 4
    assert contents(host.mnt / ".snapshots/before") == before
    expected = contents(host.table)
    move(host, host.table, "default")
    assert os.listdir(host.top / "cold") == [".atomicfs-store"]
    assert contents(host.table) == expected
    host.stop()
    host.sh("atomicfs fsck data")


def test_a_database_gives_its_store_to_its_tables_and_a_rename_moves_no_byte(host):
    host.sh(f"mkdir mnt/old; setfattr -n {STORE} -v cold mnt/old; mkdir mnt/old/t")
    host.sh("seq 9999 > mnt/old/t/part")
    wait_until(lambda: in_cold(host, host.mnt / "old/t") == [48888])
    host.sh("mv mnt/old/t/part mnt/db/t; mv mnt/db/home/1 mnt/old/t")
    assert in_cold(host, host.mnt / "old/t") == [48888]
    host.sh("atomicfs drop mnt/old --sync; seq 9999 | cmp - mnt/db/t/part")
    assert os.listdir(host.top / "cold") == [".atomicfs-store"]


def test_a_store_that_is_not_mounted_fails_only_its_tables(host):
    host.sh("mkdir mnt/db/gone; seq 9999 | tee mnt/db/{t,gone}/part > /dev/null")
    for name in ("t", "gone"):
        move(host, host.mnt / "db" / name, "cold")
    host.stop()
    host.sh("mv cold away; mkdir cold")
    host.start("--retain", "0s")
    assert [it["present"] for it in host.status()["stores"]] == [False]
    assert os.listdir(host.table) == ["part"]
    assert failure((host.table / "part").read_bytes) == "EIO"
    assert failure(lambda: (host.table / "new").write_text("1")) == "EIO"
    assert "is its disk mounted?" in (host.mnt / ".system/errors.jsonl").read_text()
    copied = host.sh("! cp mnt/db/t/part mnt/db/home/copy 2>&1")
    assert "Input/output error" in copied and "No space" not in copied
    assert host.sh("rmdir mnt/db/gone; echo more >> mnt/db/home/1; sync mnt; cat mnt/db/home/1")
    assert os.listdir(host.top / "cold") == []
    host.sh("mv -T away cold; seq 9999 | cmp - mnt/db/t/part")
    wait_until(lambda: host.status()["dropped"] == 0)
    host.stop()
    host.sh("atomicfs fsck data")


def test_a_lost_store_is_mended_from_the_replica_and_recovered_with_it(site, host):
    host.sh("seq 9999 > mnt/db/t/part")
    move(host, host.table, "cold")
    host.replicate()
    expected = contents(host.mnt)
    host.stop()
    host.sh("rm -r cold; mkdir cold; cp data/stores/cold.id cold/.atomicfs-store")
    host.started().sh("atomicfs scrub mnt --repair")
    assert contents(host.mnt) == expected and in_cold(host, host.table) == [48888]
    (site.top / "new").mkdir()
    for flags in (f"--store cold={site.top}/new", ""):
        assert contents(site.recovered(f"--no-takeover {flags}").mnt) == expected
    assert [it.stat().st_size for it in site.top.glob("new/*/*")] == [48888]


def test_scrub_takes_an_absent_store_for_that_and_recover_a_wrong_name(site, host):
    move(host, host.table, "cold")
    host.sh('echo 1 > mnt/db/t/1; atomicfs replicate mnt "$URL"; mv cold away; mkdir cold')
    said = host.refusal("scrub mnt --repair")
    assert "mount its disk" in said and "remove" not in said
    assert host.status()["damaged_files"] == 0
    assert 'some are in "cold"' in host.refusal('recover "$URL" new --store cld=cold')
    host.sh('atomicfs recover "$URL" new --store cold=cold')


def test_a_move_goes_on_to_a_disk_that_has_been_replaced(host):
    with open(host.table / "open", "w", buffering=1) as held:
        held.write("held\n")
        os.fsync(held.fileno())
        os.setxattr(host.table, STORE, b"cold")
        wait_until(lambda: list(host.data.glob("store/*/*.old")) and host.status()["moving_tables"])
        wait_until(lambda: not next(host.data.glob("store/*/*.old")).is_symlink())
        host.sh("rmdir cold/*")
    move(host, host.table, "cold")
    assert in_cold(host, host.table) == [5]


def test_what_cannot_be_a_store_is_refused(site, host):
    command = ["setfattr", "-n", STORE, "-v", "clod", host.table]
    assert subprocess.run(command, capture_output=True).returncode == 1
    assert "one of these: cold, default" in (host.mnt / ".system/errors.jsonl").read_text()
    other = site.machine()
    other.sh("mkdir full empty; touch full/photo")
    for store, said in [
        ("a=full", "holds other files"),
        (f"a={host.top}/cold", "holds other files"),
        ("a=missing", "cannot be read"),
        ("a=data/inside", "overlaps"),
        ("default=empty", "cannot be called"),
    ]:
        assert said in other.refusal(f"mount data mnt --store {store}")
    assert other.sh("ls -A full empty").split() == ["empty:", "full:", "photo"]
