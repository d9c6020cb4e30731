"""`max_bytes`, `protect` and `atomicfs set`."""

import errno
import os
import random
from contextlib import suppress

import pytest
from conftest import both_modes, failure

MIB = 1 << 20


def room(path):
    it = os.statvfs(path)
    return it.f_blocks * it.f_frsize, it.f_bavail * it.f_frsize


def write(path, size):
    path.write_bytes(bytes(size))


@both_modes
@pytest.mark.parametrize("limited", ["db", "db/t"])
def test_a_part_past_max_bytes_is_refused_until_there_is_room(mount, limited):
    table = mount.table
    mount.sh(f"mkdir -p mnt/db/t mnt/free/t; atomicfs set mnt/{limited} max_bytes=4MiB")
    write(table / "a", 3 * MIB)
    assert room(table) == room(mount.mnt / limited) == (4 * MIB, MIB) != room(mount.mnt / "free")
    assert failure(lambda: write(table / "b", MIB + 1)) == "EDQUOT"
    assert failure(lambda: write(table / "a", 4 * MIB + 1)) == "EDQUOT"
    write(mount.mnt / "free/t/large", 2 * MIB)
    for command in [
        "cp free/t/large db/t/b",
        "mv free/t/large db/t/b",
        "ln free/t/large db/t/b",
        "ln db/t/a db/t/b",
        "cat free/t/large >> db/t/a",
        "truncate -s 5M db/t/a",
        "fallocate -l 5M db/t/a",
        "mkdir -p free/t/sub; ln free/t/large free/t/sub; mv free/t/sub db/t",
    ]:
        assert "quota exceeded" in mount.sh(f"cd mnt; ! ({command}) 2>&1"), command
    assert "max_bytes of 4.0 MiB" in mount.sh("! atomicfs clone mnt/free/t/large mnt/db/t/b 2>&1")
    assert [(it.name, it.stat().st_size) for it in table.iterdir()] == [("a", 3 * MIB)]
    write(table / "a", 4 * MIB)
    (table / "a").unlink()
    write(table / "b", 4 * MIB)


def test_drafts_and_transactions_share_the_room(mount):
    mount.sh("mkdir -p mnt/db/t; atomicfs set mnt/db/t max_bytes=1000")
    with open(mount.table / "a", "wb", buffering=0) as draft:
        draft.write(bytes(600))
        # A buffered writer hears of it only when it closes.
        assert failure(lambda: write(mount.table / "b", 600)) == "EDQUOT"
    (view := mount.mnt / ".txn/job").mkdir()
    (view / "db/t/a").unlink()
    write(view / "db/t/c", 900)
    assert failure(lambda: write(view / "db/t/d", 101)) == "EDQUOT"
    mount.sh("rmdir mnt/.txn/job; mkdir mnt/.txn/job")
    write(view / "db/t/c", 400)
    write(mount.table / "late", 1)
    assert failure(lambda: (view / ".commit").write_text("\n")) == "EDQUOT"
    (mount.table / "late").unlink()
    (view / ".commit").write_text("\n")
    assert failure(lambda: write(mount.table / "d", 1)) == "EDQUOT"


@pytest.mark.parametrize("mode", ["any", "live"])
def test_the_count_follows_every_kind_of_change(mount):
    rng, tables = random.Random(3), ["a/t", "a/u", "b/t"]
    mount.sh("mkdir -p mnt/{a/{t,u},b/t}/sub")
    limits = {"a": 2 << 30, "b": 2 << 30, "a/t": 1 << 30}
    for name, limit in limits.items():
        mount.sh(f"atomicfs set mnt/{name} max_bytes={limit}")
    steps = [
        "head -c {size}K /dev/zero > {one}",
        "head -c {size}K /dev/zero > {one}",
        "head -c {size}K /dev/zero >> {one}",
        "truncate -s {size}K {one}",
        "rm {one}",
        "mv {one} {other}",
        "ln {one} {other}",
        "atomicfs exchange {table}/sub {second}/sub",
        "atomicfs exchange a/u b/t",
        "rm -rf {table}; atomicfs undrop {table}",
        "atomicfs run . -- sh -c 'mv {one} {other}; head -c {size}K /dev/zero > {one}'",
        "atomicfs run . -- sh -c 'rm {table}/sub/*; atomicfs exchange {table}/sub {second}/sub'",
        "atomicfs restore {table} --to $(($(readlink .snapshots/latest) - 3))",
    ]
    for _ in range(150):
        names = [f"{rng.choice(tables)}/{rng.choice(['x', 'y', 'sub/z'])}" for _ in range(2)]
        values = {"one": names[0], "other": names[1], "size": 4 * rng.randint(1, 9)}
        step = rng.choice(steps).format(
            table=rng.choice(tables), second=rng.choice(tables), **values
        )
        mount.sh(f"cd mnt; ({step}) 2> /dev/null || true")
        for path, limit in ((mount.mnt / name, limit) for name, limit in limits.items()):
            # A restore can take the setting back.
            with suppress(OSError):
                os.getxattr(path, "user.atomicfs.settings.max_bytes")
                used = sum(it.stat().st_size for it in path.rglob("*") if it.is_file())
                assert room(path) == (limit, limit - used), step


@pytest.mark.parametrize("protected", ["db", "db/t"])
def test_protect_refuses_every_drop(mount, protected):
    mount.sh("cd mnt; mkdir -p db/other .snapshots/before db/t")
    mount.sh(f"atomicfs set mnt/{protected} protect=on")
    for command in [
        "rmdir db/t",
        "rmdir db",
        "rm -rf db/t",
        "mv -T db/other db/t",
        "atomicfs drop db/t --force --sync",
        "atomicfs drop db",
        "atomicfs run . -- rmdir db/t",
        "atomicfs restore db --to before",
    ]:
        said = mount.sh(f"cd mnt; ! {command} 2>&1")
        assert "protect=on" in said or "not permitted" in said, command
        assert mount.table.is_dir()
    mount.sh(f"atomicfs set mnt/{protected} protect=off; rmdir mnt/db")


def test_a_restore_lifts_no_limit(mount):
    mount.sh("cd mnt; mkdir -p db/t; echo 1 > db/t/a; mkdir .snapshots/before; rm db/t/a")
    mount.sh("atomicfs set mnt/db/t protect=on max_bytes=1GB merge=off")
    mount.sh("atomicfs restore mnt --to before")
    assert mount.sh("cat mnt/db/t/a; atomicfs set mnt/db/t") == "1\nmax_bytes=1GB\nprotect=on\n"


def test_a_transaction_does_not_drop_what_has_become_protected(mount):
    for protected in ("db", "db/t"):
        mount.sh("cd mnt; mkdir -p db/t .txn/job; rmdir .txn/job/db/t")
        mount.sh(f"atomicfs set mnt/{protected} protect=on")
        with pytest.raises(OSError) as raised:
            (mount.mnt / ".txn/job/.commit").write_text("\n")
        assert raised.value.errno == errno.ECANCELED
        mount.sh(f"rmdir mnt/.txn/job; atomicfs set mnt/{protected} protect=")


def test_set_checks_everything_before_it_changes_anything(mount):
    mount.sh("mkdir -p mnt/db/t; atomicfs set mnt/db writes=live")
    mount.sh("atomicfs set mnt/db/t Max-Bytes='2 GB' order_by='a, b desc' comment=a=b")
    expected = {"max_bytes": "2 GB", "order_by": "a, b desc", "comment": "a=b"}
    for pair, said in [
        ("max_byte=1", "the nearest known one is `max_bytes`"),
        ("protected=on", "`protect`"),
        ("max_bytes=lots", "must be a size"),
        ("protect=maybe", "`on` or `off`"),
        ("store=cold", "one of these: default"),
        ("merge", "expected KEY=VALUE"),
    ]:
        assert said in mount.sh(f"! atomicfs set mnt/db/t merge=auto {pair} 2>&1")
    assert "only a table" in mount.sh("! atomicfs set mnt/db merge=auto 2>&1")
    assert "not a database or a table" in mount.sh("! atomicfs set mnt 2>&1")
    assert mount.json("atomicfs set mnt/db/t --json") == [expected]
    mount.sh("atomicfs set mnt/db/t --custom team=sales comment= order_by= merge=")
    shown = ["max_bytes=2 GB", "team=sales", "writes=live  (of its database)"]
    assert mount.sh("atomicfs set mnt/db/t").splitlines() == shown
    name = "user.atomicfs.settings.max_bytes"
    assert failure(lambda: os.setxattr(mount.table, name, b"lots")) == "EINVAL"
