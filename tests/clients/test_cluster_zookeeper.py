"""A ZooKeeper that is restored from a backup, that speaks TLS, or that has an older cluster."""

import json
import os
import shutil

import cluster_fixture
import hosts
import pytest
import servers
from conftest import ROOT, failure, require, sh, wait_until
from hosts import SHORT_TIMEOUT


@pytest.mark.parametrize("commits_since", [0, 30])
def test_a_host_that_is_ahead_of_a_restored_log_stops_and_can_refound(tmp_path, commits_since):
    hosts.require_servers()
    with servers.zookeeper(tmp_path / "live") as ensemble, hosts.cluster_on(ensemble) as cluster:

        def with_server_stopped(work, *paths):
            ensemble.kill(0)
            work(*paths)
            ensemble.start(0)
            ensemble.leader()

        def restore():
            shutil.rmtree(tmp_path / "live")
            shutil.copytree(tmp_path / "backup", tmp_path / "live")

        a, b = cluster.join(2, *SHORT_TIMEOUT)
        b.leave()
        with_server_stopped(shutil.copytree, tmp_path / "live", tmp_path / "backup")
        a.sync()
        a.sh("for n in 1 2 3; do echo $n > mnt/db/t/lost$n; done; atomicfs sync mnt")
        with a.cut_off():
            with_server_stopped(restore)
            b.join().sh("for n in $(seq $1); do mkdir mnt/db/t/other$n; done", commits_since)
        wait_until(lambda: "--refound" in str(a.status()["problem"]))
        assert "restored from a backup" in a.sh("! atomicfs sync mnt 2>&1")
        assert failure((a.mnt / "db/new").mkdir) == "EIO"
        assert sorted(os.listdir(a.table)) == ["lost1", "lost2", "lost3"]
        b.sh("mkdir mnt/db/goes-on")
        a.leave()
        assert "--refound" in a.refusal(*a.cluster_flags())
        a.path += "-new"
        assert a.join("--refound").sh("cat mnt/db/t/lost*; mkdir mnt/db/new") == "1\n2\n3\n"


def test_join_never_founds_a_cluster(cluster):
    host = cluster.host("--join")
    assert "no catalog" in host.refusal(*host.cluster_flags())
    with cluster.keeper() as keeper:
        assert not keeper.exists(cluster.path) and cluster.store.names() == []
    cluster.join(1)
    assert host.join().table.is_dir()


def test_an_older_cluster_is_upgraded_only_when_its_hosts_have_gone(cluster):
    require(os.geteuid() == 0, "root")
    member, _ = cluster_fixture.unpack(ROOT / "tests/fixtures/cluster-1.tar.gz", cluster)
    index = (member.data / "index.db").read_bytes()
    with cluster.keeper() as keeper:
        older = keeper.create(f"{cluster.path}/members/{1:016x}-{1:016x}", ephemeral=True)
        assert "unmount all of them" in member.refusal(*member.cluster_flags())
        assert json.loads(keeper.get(f"{cluster.path}/catalog")[0])["format"] == 1
        assert (member.data / "index.db").read_bytes() == index
        keeper.delete(older)
        member.join()
        assert json.loads(keeper.get(f"{cluster.path}/catalog")[0])["format"] == 2


def test_zookeeper_is_reached_over_tls_with_a_certificate_on_each_side(tmp_path):
    hosts.require_servers()
    make_certificates = """
        new="openssl req -x509 -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
        for it in ca other; do $new -subj /CN=$it -keyout $it.key -out $it.pem; done
        for it in server host; do
            $new -subj /CN=$it -keyout $it.key -out $it.pem -CA ca.pem -CAkey ca.key \
                -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:false
        done
        cat server.key server.pem > both.pem
    """
    sh(make_certificates, tmp_path)
    [port] = servers.free_ports(1)
    settings = (
        f"secureClientPort={port} secureClientPortAddress={servers.LOOPBACK} "
        "serverCnxnFactory=org.apache.zookeeper.server.NettyServerCnxnFactory "
        f"ssl.keyStore.location={tmp_path}/both.pem ssl.trustStore.location={tmp_path}/ca.pem"
    )
    with (
        servers.zookeeper(tmp_path / "zookeeper", more=settings) as ensemble,
        hosts.cluster_on(ensemble) as cluster,
    ):
        host = cluster.host(*SHORT_TIMEOUT)
        host.hosts = f"{servers.LOOPBACK}:{port}"
        trust, distrust = (f"--zookeeper-ca-file={tmp_path}/{it}.pem" for it in ("ca", "other"))
        own = [
            f"--zookeeper-cert-file={tmp_path}/host.pem",
            f"--zookeeper-key-file={tmp_path}/host.key",
        ]
        for flags in ([], [trust], [distrust, *own]):
            assert "ZooKeeper" in host.refusal(*host.cluster_flags(), *flags), flags
        assert "host.key" in host.refusal(*host.cluster_flags(), own[1].replace("key-", "ca-"))
        host.join(trust, *own).sh("mkdir -p mnt/db/t; echo 1 > mnt/db/t/part; atomicfs sync mnt")
        assert (cluster.host().join().table / "part").read_text() == "1\n"
