"""The processes of the isolation tests. Usage: tokens.py MNT move|sum|follow SEED"""

import errno
import json
import os
import random
import select
import sys
from pathlib import Path

mnt, role, seed = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
rng = random.Random(seed)


def is_over():
    return select.select([sys.stdin], [], [], 0)[0]


def move():
    """Commits 40 transfers between tables, of a balance's tokens or of a whole file."""
    root, done, conflicts = mnt / f".txn/mover{seed}", 0, 0
    while done < 40:
        root.mkdir()
        source, target = (root / f"bank/{n}" for n in rng.sample(range(4), 2))
        coins = sorted(source.glob("coin*"))
        if coins and rng.random() < 0.3:
            coins[0].rename(target / coins[0].name)
        else:
            for table, amount in [(source, -7), (target, 7)]:
                account = table / f"account{rng.randrange(3)}"
                account.write_text(str(int(account.read_text()) + amount))
        try:
            (root / ".commit").write_text("\n")
            done += 1
        except OSError as error:
            if error.errno != errno.ECANCELED:
                raise
            root.rmdir()
            conflicts += 1
    return {"conflicts": conflicts}


def add_up():
    totals, commits = set(), set()
    while not is_over():
        descriptor = os.open(mnt / ".snapshots/latest", os.O_RDONLY)
        view = Path(f"/proc/self/fd/{descriptor}")
        commits.add(os.fstat(descriptor).st_ino)
        totals.add(sum(int(file.read_text()) for file in view.glob("bank/*/*")))
        os.close(descriptor)
    return {"totals": sorted(totals), "commits": len(commits)}


def follow():
    """Reads a counter through several paths of the live tree. It must never go back."""
    highest, backwards, commits = 0, [], set()
    probes = {name: lambda name=name: int((mnt / f"db/{name}/n").read_text()) for name in "abc"}
    probes["size"] = lambda: (mnt / "db/b/size").stat().st_size - 1
    probes["old name"] = lambda: highest - (mnt / f"db/a/{highest - 1}").exists()
    probes["name"] = lambda: highest + (mnt / f"db/a/{highest + 1}").exists()
    while not is_over():
        name = rng.choice(list(probes))
        value = probes[name]()
        if value < highest:
            backwards.append(f"{name}: {value} after {highest}")
        highest = max(highest, value)
        commits.add(highest)
    return {"backwards": backwards[:5], "commits": len(commits)}


print("ready", flush=True)
print(json.dumps({"move": move, "sum": add_up, "follow": follow}[role]()))
