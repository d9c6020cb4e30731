"""The replica that each format has left must open, whole."""

import json

import pytest
import replica_fixture
from conftest import ROOT, sh
from sites import contents


@pytest.mark.parametrize("number", [2, "built now"])
def test_every_formats_replica_is_followed_recovered_and_written_again(site, number):
    archive, key = ROOT / f"tests/fixtures/replica-{number}.tar.gz", site.top / "key"
    if number == "built now":
        replica_fixture.build(archive := site.top / "new.tar.gz")
    sh('tar -xf "$1"', site.top, archive)
    described = json.loads((site.top / "described.json").read_text())
    assert replica_fixture.describe(site.follower("--replica-key-file", key)) == described
    flags = f"--replica-key-file {key}"
    host = site.recovered(flags)
    assert replica_fixture.describe(host) == described
    host.sh("atomicfs undrop mnt/late/gone; echo last >> mnt/early/t/part")
    assert host.replicate(flags)["sent_bytes"] == 5
    host.sh("atomicfs scrub mnt --replica")
    assert contents(site.recovered(flags).mnt) == contents(host.mnt)
