"""Packs a cluster whose log has every kind of entry: a member, the nodes and the objects."""

import base64
import json
import os
import sys
import tempfile
from pathlib import Path

import servers
from conftest import sh, wait_until
from hosts import SHORT_TIMEOUT, cluster_on

FLAGS = ("--retain", "36500d", *SHORT_TIMEOUT)
VIEWS = (".snapshots/alone", ".snapshots/checkpointed", ".snapshots/last", ".dropped")
REPORTS = {
    "tables": ("database", "table", "uuid", "state", "schema", "settings"),
    "snapshots": ("name", "ts", "time", "expires"),
    "dropped": ("database", "table", "uuid", "ts"),
    "commits": ("ts", "time", "action", "uid"),
}
KINDS_OF_EVENT = 9
# A node's variant, a checksum, a host, and a byte that is 0 if the entry follows.
HEADER = 18


def describe(host):
    """All that every release must find, as JSON would give it back."""
    [last] = [it["ts"] for it in host.report("snapshots") if it["name"] == "last"]
    found = {view: host.contents(view) for view in VIEWS}
    for name, fields in REPORTS.items():
        rows = [it for it in host.report(name) if it.get("ts", 0) <= last]
        found[name] = [[row[it] for it in fields] for row in rows]
    return json.loads(json.dumps(found, default=lambda data: data.hex()))


def nodes_of(keeper, path):
    data, stat = keeper.get(path)
    if not stat.ephemeralOwner:
        yield path, data
        for child in sorted(keeper.get_children(path)):
            yield from nodes_of(keeper, f"{path}/{child}")


def kind_of(entry):
    """The variant of its event, which follows the node's header and a number of varying length."""
    return next(entry[at + 1] for at in range(HEADER, HEADER + 10) if entry[at] < 0x80)


def found_with_a_checkpoint(cluster, host):
    host.start(*FLAGS[:2])
    host.sh("""
        cd mnt; mkdir -p db/t; seq 9999 > db/t/alone
        printf %300000s > db/t/patched; printf edit 1<> db/t/patched; mkdir .snapshots/alone
    """)
    host.join("--checkpoint-every", "10")
    [first] = cluster.objects("checkpoints")
    host.sh("""
        cd mnt; mkdir db/dropped; echo 1 > db/dropped/part; rmdir db/dropped
        echo more >> db/t/alone; mkdir .snapshots/checkpointed
    """)
    while first in cluster.objects("checkpoints"):
        host.sh("for _ in {1..5}; do touch mnt/db/t; done; sleep 0.3")


def make_every_change(cluster, host):
    host.sh("""
        cd mnt; mkdir -p db/t/sub db/{many,hidden,purged}
        atomicfs create db/typed --schema 'id UInt64'; atomicfs detach db/hidden
        setfattr -n user.atomicfs.settings.owner -v finance db/typed
        truncate -s 2M db/t/sparse; ln db/t/alone db/t/sub/hard; ln -s ../alone db/t/sub/soft
        (set -o noclobber; echo claimed > db/t/claimed)
        (set -o noclobber; exec 3> db/t/withdrawn; rm db/t/withdrawn)
        echo synced | dd of=db/t/synced conv=fsync status=none
        seq 200000 > db/t/series
        (exec 3> db/t/grown; seq 200000 >&3; sync /dev/fd/3; echo 1 >&3; sync /dev/fd/3)
        value=$(head -c 60000 /dev/zero | tr '\\0' x)
        atomicfs run . -- setfattr -n user.x -v $value db/t/{sparse,claimed,synced}
        atomicfs run . -- bash -c 'echo 1 > db/many/part; ln -s $(seq -f ../%g 200) db/many'
        atomicfs clone db/t db/copy; atomicfs exchange db/copy db/typed
        echo gone > db/purged/part; atomicfs drop db/purged --sync
        atomicfs snapshot . timed --keep 36500d; mkdir .snapshots/gone; rmdir .snapshots/gone
        mkdir db/live; setfattr -n user.atomicfs.settings.writes -v live db/live
        (exec 3> db/live/log; echo captured >&3; mkdir .snapshots/captured; echo closed >&3)
        atomicfs expire . --before 2; mkdir .snapshots/last
    """)
    wait_until(lambda: host.report("commits")[0]["ts"] == 2)
    assert {"entry", "rows"} <= {it.split("/")[2].split("-")[0] for it in cluster.objects("log")}


def build(ensemble, archive):
    with cluster_on(ensemble) as cluster, cluster.keeper() as keeper:
        member, other = cluster.host(*FLAGS), cluster.host(*FLAGS)
        found_with_a_checkpoint(cluster, member)
        # The member stays behind the log, with a close that waits for it.
        member.join()
        with member.cut_off():
            wait_until(lambda: not member.status()["connected"])
            member.sh("echo closed >> mnt/db/t/waiting; ! atomicfs sync mnt")
            member.crash()
        make_every_change(cluster, other.join())
        described = describe(other)
        # The other host is lost, with a draft that it has synced.
        draft = os.open(other.table / "standing", os.O_WRONLY | os.O_CREAT, 0o644)
        os.write(draft, b"synced\n")
        os.fsync(draft)
        other.crash()

        nodes = {it.removeprefix(cluster.path): data for it, data in nodes_of(keeper, cluster.path)}
        since = f"/log/{json.loads(nodes['/checkpoint'])['position']:012}"
        entries = [
            data for it, data in nodes.items() if since < it < "/log/:" and data[HEADER - 1] == 0
        ]
        assert set(map(kind_of, entries)) == set(range(KINDS_OF_EVENT))
        nodes = {it: base64.b64encode(data).decode() for it, data in nodes.items()}
        (cluster.top / "nodes.json").write_text(json.dumps(nodes, indent=0))
        (cluster.top / "described.json").write_text(json.dumps(described, indent=0))
        pack = """
            tar --exclude 'atomicfs.log*' --exclude data/reserve --numeric-owner --sparse \
                -c objects nodes.json described.json -C "$1" data | gzip -9n > "$2"
        """
        sh(pack, cluster.top, member.top, archive)


def unpack(archive, cluster):
    """Returns the member, which is not mounted yet, and what hosts must show."""
    member = cluster.host(*FLAGS)
    sh('tar -xf "$1"; mv data "$2"', cluster.top, archive, member.top)
    with cluster.keeper() as keeper:
        for path, data in json.loads((cluster.top / "nodes.json").read_text()).items():
            keeper.create(cluster.path + path, base64.b64decode(data), makepath=True)
    return member, json.loads((cluster.top / "described.json").read_text())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as top, servers.zookeeper(Path(top)) as started:
        build(started, Path(sys.argv[1]).resolve())
