"""Each recipe of the manual, as it is written. `# prints:` gives a line of its output."""

import os
import re

import pytest
from conftest import ROOT, require

SECTIONS = re.split(r"^## ", (ROOT / "docs/recipes.md").read_text(), flags=re.MULTILINE)
SCRIPTS = {
    text.split("\n")[0]: "".join(re.findall(r"^```sh\n(.*?)^```", text, re.MULTILINE | re.DOTALL))
    for text in SECTIONS
}
SET_UP = SCRIPTS.pop("# Recipes")


def stand_in_for_docker(mount):
    """podman takes Docker's commands, and needs no daemon, registry or network."""
    require(os.geteuid() == 0, "root")
    mount.sh(r"""
        mkdir -p bin image/bin; cp "$(command -v busybox)" image/bin
        for file in $(ldd image/bin/busybox | grep -o '/[^ ]*'); do cp --parents $file image; done
        for name in sh cat; do ln -s busybox image/bin/$name; done
        cat > containers.conf <<END
[containers]
netns = "none"
cgroups = "disabled"
default_ulimits = []
[engine]
pull_policy = "never"
runtime = "crun"
cgroup_manager = "cgroupfs"
events_logger = "none"
lock_type = "file"
END
        cat > bin/docker <<END
#!/usr/bin/env -S unshare --mount --propagation slave sh -e
# The container gets no cgroup. crun only has to find a layout that it knows, in this namespace.
mount -t tmpfs none /sys/fs/cgroup; mount -t cgroup2 none /sys/fs/cgroup
CONTAINERS_CONF=$PWD/containers.conf exec podman \
    --storage-driver vfs --root $PWD/images --runroot $PWD/run --tmpdir $PWD/tmp "\$@"
END
        chmod +x bin/docker; tar -C image -c . | bin/docker import -q - busybox
    """)


@pytest.mark.parametrize("title", SCRIPTS)
def test_a_recipe_prints_what_it_says(mount, title):
    if "docker" in SCRIPTS[title]:
        stand_in_for_docker(mount)
    expected = re.findall("# prints: (.*)", SCRIPTS[title])
    path = f"{mount.top}/bin:{os.environ['PATH']}"
    assert mount.sh(SET_UP + SCRIPTS[title], PATH=path).splitlines() == expected != []
