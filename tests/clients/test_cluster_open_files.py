"""What one host does to a file that another has open for writing."""

import os

import pytest
from conftest import failure
from sites import flip, noise

both_kinds = pytest.mark.parametrize("writes", ["atomic", "live"])


def hosts_with_a_file(cluster, writes="atomic"):
    a, b = cluster.join(2)
    a.sh("atomicfs set mnt/db/t writes=$1; echo one > mnt/db/t/f", writes)
    cluster.sync()
    return a, b


def appending(host):
    return open(host.table / "f", "a", buffering=1)


@both_kinds
def test_a_close_keeps_the_mode_owner_and_attributes_that_another_host_has_set(cluster, writes):
    a, b = hosts_with_a_file(cluster, writes)
    a.sh("cd mnt/db/t; setfattr -n user.gone -v 1 f; setfattr -n user.changed -v 1 f")
    cluster.sync()
    with appending(b) as log:
        log.write("two\n")
        os.setxattr(log.fileno(), "user.own", b"3")
        a.sh("cd mnt/db/t; chmod 600 f; chgrp 1234 f")
        a.sh("cd mnt/db/t; setfattr -x user.gone f; setfattr -n user.changed -v 2 f")
        cluster.sync()
        assert b.sh("stat -c '%a %g' mnt/db/t/f") == "600 1234\n"
    cluster.assert_equal()
    assert a.sh("cat mnt/db/t/f; stat -c '%a %g' mnt/db/t/f") == "one\ntwo\n600 1234\n"
    found = {it: os.getxattr(a.table / "f", it) for it in os.listxattr(a.table / "f")}
    assert found == {"user.changed": b"2", "user.own": b"3"}


@pytest.mark.parametrize("replace", ["echo new > g; mv g f", "rm f; echo new > f"])
def test_a_live_file_does_not_take_its_name_back(cluster, replace):
    a, b = hosts_with_a_file(cluster, "live")
    with appending(b) as log:
        a.sh(f"cd mnt/db/t; {replace}")
        cluster.sync()
        log.write("late\n")
    cluster.assert_equal()
    assert (a.table / "f").read_text() == "new\n" and b.unfinished() == {"db.t.f": "one\nlate\n"}


def test_appends_to_a_file_and_to_its_successor_are_both_kept(cluster):
    a, b = hosts_with_a_file(cluster)
    with appending(b) as earlier:
        a.sh("cd mnt/db/t; echo new > g; mv g f")
        cluster.sync()
        with appending(b) as later:
            later.write("later\n")
            earlier.write("earlier\n")
            earlier.close()
            cluster.sync()
    cluster.assert_equal()
    assert (a.table / "f").read_text() == "new\nearlier\nlater\n" and b.unfinished() == {}


@pytest.mark.parametrize("has_written", [False, True])
def test_another_open_writer_does_not_hide_a_commit_from_an_editor(cluster, has_written):
    a, b = hosts_with_a_file(cluster)
    with appending(b) as log:
        log.write("own\n" * has_written)
        a.sh("echo two >> mnt/db/t/f")
        cluster.sync()
        with open(b.table / "f", "r+") as file:
            text = file.read()
            file.seek(0)
            file.write(text.upper())
    cluster.assert_equal()
    expected = ("one\ntwo\n", {"db.t.f": "ONE\nOWN\n"}) if has_written else ("ONE\nTWO\n", {})
    assert ((a.table / "f").read_text(), b.unfinished()) == expected


def test_a_change_of_writes_under_another_hosts_writer_loses_no_line(cluster):
    a, b = hosts_with_a_file(cluster)
    with appending(b) as earlier:
        earlier.write("b\n")
        a.sh("atomicfs set mnt/db/t writes=live")
        with appending(a) as log:
            log.write("a\n")
            earlier.close()
            cluster.sync()
            b.sh("atomicfs set mnt/db/t writes=atomic")
            assert failure(lambda: appending(b)) == "EBUSY"
    cluster.assert_equal()
    assert (b.table / "f").read_text() == "one\na\n" and b.unfinished() == {"db.t.f": "one\nb\n"}


def test_an_edit_does_not_spread_damage_from_the_cache(cluster):
    a, b = cluster.join(2)
    data = noise("f", 700_000)
    (a.table / "f").write_bytes(data)
    cluster.sync()
    b.sh("atomicfs warm mnt/db")
    editor = os.open(b.table / "f", os.O_RDWR)
    [cached] = b.cached()
    flip(cached, 200_000)
    assert failure(lambda: os.write(editor, b"X")) == failure(lambda: os.close(editor)) == "EIO"
    cluster.sync()
    assert (a.table / "f").read_bytes() == data
