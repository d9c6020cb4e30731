"""The cluster that each released format has left must open, whole."""

import os

import cluster_fixture
import pytest
from conftest import ROOT, require, wait_until


def assert_opens_whole(cluster, archive, first):
    member, described = cluster_fixture.unpack(archive, cluster)
    new = cluster.host(*member.own_flags)
    for host in (member, new) if first == "member" else (new, member):
        assert cluster_fixture.describe(host.join()) == described
    wait_until((new.table / "standing").exists)
    cluster.sync()
    found = new.sh("""
        cd mnt/db; atomicfs undrop dropped; echo last >> t/sub/hard
        cat t/{waiting,standing} dropped/part; tail -n 3 t/alone
    """)
    assert found.split() == ["closed", "synced", "1", "9999", "more", "last"]
    cluster.assert_equal()
    cluster.assert_sound()


@pytest.mark.parametrize("first", ["member", "new host"])
@pytest.mark.parametrize("number", [1, 2])
def test_every_format_opens_whole(cluster, number, first):
    require(os.geteuid() == 0, "root")
    assert_opens_whole(cluster, ROOT / f"tests/fixtures/cluster-{number}.tar.gz", first)


def test_a_fixture_that_is_built_now_opens(cluster, tmp_path):
    cluster_fixture.build(cluster.ensemble, tmp_path / "cluster.tar.gz")
    assert_opens_whole(cluster, tmp_path / "cluster.tar.gz", "member")
