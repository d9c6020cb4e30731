"""Commits transactions that change files which another process is listing for the first time.

The lister has the lowest priority, and shares its core with the committer. So the kernel
takes the daemon's answer into its cache late.
"""

import os
import sys
import time
from pathlib import Path

mnt = Path(sys.argv[1])
root = mnt / ".txn/change"
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
for number in range(40):
    name = f"db/t/{number}"
    root.mkdir()
    (root / name).mkdir()
    for part in "0123":
        (root / name / part).write_text("old\n")
    (root / ".commit").write_text("\n")

    root.mkdir()
    (root / name / "0").write_text("new\n")
    for part in "0123":
        (root / name / part).chmod(0o600)
    commit, (ready, say) = os.open(root / ".commit", os.O_WRONLY), os.pipe()
    if (lister := os.fork()) == 0:
        listing = os.scandir(mnt / name)
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
        os.write(say, b"!")
        list(listing)
        os._exit(0)
    os.read(ready, 1)
    time.sleep(number % 10 * 0.00002)
    os.write(commit, b"\n")
    for descriptor in (commit, ready, say):
        os.close(descriptor)
    os.waitpid(lister, 0)
