"""`--history`: what it keeps, who can reach it, and how it gives way."""

import os
import subprocess
import time

import pytest
from conftest import failure, wait_until
from disks import disk_in


def ts(mount):
    return int(os.readlink(mount.mnt / ".snapshots/latest"))


def now(mount):
    return mount.sh("date -u +%FT%T.%NZ").strip()


def kept(mount):
    return [it["ts"] for it in mount.json("cat mnt/.system/commits.jsonl")]


def status(mount):
    return mount.json("atomicfs status mnt --json")[0]


@pytest.fixture
def week(mount):
    # The commit that is the newest at a round minute is kept for that alone, so none may pass.
    wait_until(lambda: time.time() % 60 < 45)
    mount.stop()
    mount.sh("rm -r data")
    mount.start("--retain", "0s", "--history", "7d")
    mount.table.mkdir(parents=True)
    return mount


@pytest.mark.parametrize(
    "flags, days",
    [("", 7), ("--retain 1h", 0), ("--history off", 0), ("--retain 1h --history 30d", 30)],
)
def test_the_default_depends_on_retain_and_on_the_last_mount(mount, flags, days):
    mount.start(*flags.split())
    assert status(mount)["history_seconds"] == days * 86400
    mount.start()
    assert status(mount)["history_seconds"] == max(days, 7) * 86400


def test_drops_and_removals_can_be_undone_after_retain_and_a_restart(week):
    week.sh(
        "cd mnt/db; mkdir gone; echo kept > gone/part; for n in {1..9}; do echo $n > t/$n; done"
    )
    before_removal = ts(week)
    week.sh("cd mnt/db; rm t/[1-8]; echo late > t/late; rm t/late; touch t/9 t/9")
    before_drop = ts(week)
    week.sh("cd mnt/db; rmdir gone; touch t/9 t/9")
    losses = [before_removal, before_removal + 9, before_drop]
    expected = [*(it + step for it in losses for step in (0, 1)), ts(week)]
    wait_until(lambda: kept(week) == expected)
    week.start("--retain", "0s", "--history", "7d")
    week.sh("mkdir mnt/marker; atomicfs drop mnt/marker --sync")
    assert kept(week)[:6] == expected[:6] and status(week)["history_ts"] == before_removal
    assert week.sh(f"cat mnt/.snapshots/{before_removal + 9}/db/t/late") == "late\n"
    assert week.sh("atomicfs undrop mnt/db/gone; cat mnt/db/gone/part") == "kept\n"
    week.sh("atomicfs restore mnt/db/t --to $1", before_removal)
    assert sorted(os.listdir(week.table)) == list("123456789")
    week.sh("atomicfs expire mnt --before latest")
    wait_until(lambda: kept(week) == [ts(week)])


def test_removals_in_one_table_do_not_use_up_the_history_of_another(week):
    week.sh("cd mnt/db; mkdir tmp; for _ in {1..110}; do touch tmp/f; rm tmp/f; done; echo 1 > t/1")
    before = ts(week)
    week.sh("rm mnt/db/t/1; mkdir mnt/marker; atomicfs drop mnt/marker --sync")
    assert len(kept(week)) < 210
    assert week.sh(f"cat mnt/.snapshots/{before}/db/t/1") == "1\n"


def test_a_time_that_is_rounded_is_said_to_be(week):
    week.sh("cd mnt/db/t; echo 1 > a; echo 1 > b")
    last_kept = ts(week) + 1
    week.sh("cd mnt/db/t; rm a; echo 2 > b")
    then = now(week)
    week.sh("echo 3 > mnt/db/t/b")
    wait_until(lambda: last_kept + 1 not in kept(week))
    assert os.readlink(week.mnt / ".snapshots" / then) == str(last_kept)
    assert (week.mnt / ".snapshots" / then / "db/t/b").read_text() == "1\n"
    said = week.sh("! atomicfs restore mnt/db --to $1 2>&1", last_kept + 1)
    assert f"is commit {last_kept} " in said
    for command in ("diff mnt", "log mnt --since", "restore mnt/db --to"):
        said = week.sh(f"atomicfs {command} {then} 2>&1 > /dev/null")
        assert f"rounded down to commit {last_kept} " in said, command
    assert (week.table / "b").read_text() == "1\n"


def test_log_blames_nobody_for_what_has_expired(mount):
    mount.sh("""
        cd mnt; mkdir -p db/t; echo 1 > db/t/a; mkdir .snapshots/yesterday
        rm db/t/a; echo 3 > db/t/c; echo 2 | tee db/t/b; atomicfs expire . --before latest
    """)
    wait_until(lambda: len(kept(mount)) == 2)
    for flags in ("--since yesterday", ""):
        line = mount.json(f"atomicfs log mnt --json {flags}")[-1]
        assert (line["action"], line["process"], line["uid"]) == ("expired", None, None)
        changes = {(it["change"], it["path"]) for it in line["changes"]}
        assert changes == {("removed", "db/t/a"), ("added", "db/t/b"), ("added", "db/t/c")}
    assert "tee" not in mount.sh("atomicfs log mnt")


def test_log_does_not_take_an_overwriter_for_the_creator(mount):
    mount.sh("""
        cd mnt; mkdir -p db/t .snapshots/pin; echo 1 > db/t/a; echo 2 | tee db/t/a
        atomicfs expire . --before latest
    """)
    wait_until(lambda: len(kept(mount)) == 2)
    line = mount.json("atomicfs log mnt --json")[-1]
    assert (line["action"], line["process"]) == ("expired", None)


@pytest.mark.parametrize("when", ["yesterday", "2 hours ago", "an hour ago", "3d", "2001-02-03"])
def test_since_begins_with_the_oldest_commit_if_it_has_to(mount, when):
    mount.table.mkdir(parents=True)
    assert "begins with the oldest" in mount.sh('atomicfs log mnt --since "$1" 2>&1', when)
    assert [it["ts"] for it in mount.json(f"atomicfs log mnt/db --json --since '{when}'")] == [1, 2]
    assert "is not kept" in mount.sh('! atomicfs restore mnt --to "$1" 2>&1', when)
    assert "is not a commit" in mount.sh("! atomicfs log mnt --since someday 2>&1")


def test_history_gives_way_oldest_first_before_the_disk_is_full(site):
    host = site.machine()
    with disk_in(host.top, "200M") as disk:
        (disk.path / "data").mkdir()
        host.data.symlink_to("disk/data")
        host.started("--retain", "0s", "--history", "7d").sh("mkdir mnt/db")
        for number in range(30):
            host.sh("cd mnt/db; mkdir $1; head -c 10M /dev/zero > $1/part; rmdir $1", number)
            assert not status(host)["disk_full"]
        wait_until(lambda: status(host)["free_bytes"] > 30 << 20)
        left = sorted(int(it.split(".")[1]) for it in os.listdir(host.mnt / ".dropped"))
        assert left == list(range(30 - len(left), 30)) and len(left) >= 5
        # One large file gets all of the room that history has.
        host.sh("mkdir mnt/db/large; head -c 110M /dev/zero > mnt/db/large/part")
        assert not status(host)["history_lacks_room"]
        host.sh("fallocate -l $1 disk/other", status(host)["free_bytes"] - (10 << 20))
        wait_until(lambda: status(host)["history_lacks_room"])
        assert "nothing older than --retain" in host.sh("atomicfs status mnt")
        host.sh("rm disk/other")
        wait_until(lambda: not status(host)["history_lacks_room"])
        host.stop()


def test_a_users_purge_does_not_wipe_what_all_share(week):
    week.start("--retain", "0s", "--history", "7d", "--allow-other")
    week.sh('chmod 777 mnt/db; cp "$(command -v atomicfs)" .')
    said = week.sh("""
        setpriv --reuid 1000 --regid 1000 --clear-groups sh -ec '
            mkdir mnt/db/own; echo 1 > mnt/db/own/part; ! ./atomicfs drop mnt/db/own --sync 2>&1'
    """)
    assert "root can free them" in said
    week.sh("atomicfs expire mnt --before latest")
    wait_until(lambda: status(week)["dropped"] == 0)


def test_the_audit_trail_outlasts_history_and_a_kill(mount):
    mount.start("--retain", "0s")
    mount.sh(r"""
        cd mnt; mkdir -p db/t; printf 12345 > db/t/a; mkdir .snapshots/pin; printf 123 > db/t/b
        atomicfs set db/t merge=off; mv db/t db/$'u\xff'; mv db/u* db/t; atomicfs clone db/t db/copy
        atomicfs restore db/t --to pin; atomicfs detach db/t; atomicfs attach db/t
        atomicfs drop db/copy --sync; touch db/t; atomicfs expire . --before latest
    """)
    with subprocess.Popen(["rmdir", mount.table]) as dropper:
        assert dropper.wait() == 0
    mount.kill()
    mount.pid = None
    mount.start("--retain", "0s")
    wait_until(lambda: not list(mount.mnt.glob(".dropped/*")))
    rows = mount.json("atomicfs audit mnt --json")
    assert [(it["action"], it["path"], it["bytes"]) for it in rows] == [
        ("create", "db", None),
        ("create", "db/t", None),
        ("alter", "db/t", None),
        ("rename", "db/u\ufffd", None),
        ("rename", "db/t", None),
        ("create", "db/copy", 8),
        ("alter", "db/t", None),
        ("restore", "db/t", 5),
        ("detach", "db/t", None),
        ("attach", "db/t", None),
        ("drop", "db/copy", 8),
        ("purge", "db/copy", 8),
        ("expire", "", None),
        ("drop", "db/t", 5),
    ]
    assert (rows[-1]["process"], rows[-1]["pid"], rows[-1]["uid"]) == ("rmdir", dropper.pid, 0)
    assert rows[3]["path_hex"] == b"db/u\xff".hex() and rows[3]["from"] == "db/t"
    assert "purge" in mount.sh("atomicfs audit mnt/db/copy -n 2")
    assert failure(lambda: (mount.mnt / ".system/audit.jsonl").write_text("")) == "EPERM"


def test_the_audit_trail_is_bounded(mount):
    trail = mount.top / "data/audit.jsonl"
    for name in ("first", "second"):
        trail.write_text("a line that was cut short" * 400_000)
        mount.start()
        mount.sh(f"mkdir mnt/{name} mnt/after-{name}")
    paths = [it["path"] for it in mount.json("atomicfs audit mnt --json")]
    assert paths == ["second", "after-second"]
    assert len(list(mount.top.glob("data/audit*"))) == 2
