"""Uses the installed Python module. Usage: module.py BINARY, which the module should find."""

import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path

import atomicfs


def command(*arguments):
    return subprocess.check_output([sys.executable, "-m", "atomicfs", *arguments], text=True)


assert atomicfs.executable().samefile(sys.argv[1])
assert Path(atomicfs.__file__).with_name("py.typed").is_file()
assert metadata.requires("atomicfs") is None
assert command("--version").split()[:2] == ["atomicfs", metadata.version("atomicfs")]

top = Path(tempfile.mkdtemp(dir="."))
mnt = top / "mnt"
command("mount", top / "data", mnt)
try:
    empty = atomicfs.snapshot(mnt, "empty")
    with atomicfs.transaction(mnt) as root:
        (root / "db/t").mkdir(parents=True)
        (root / "db/t/part").write_text("row")
    assert (mnt / "db/t/part").read_text() == "row"
    assert list(empty.iterdir()) == []
    assert [commit.action for commit in atomicfs.log(mnt / "db")] == ["transaction"]
    assert atomicfs.diff(mnt, "empty")[0].path == "db"
finally:
    command("umount", mnt)
