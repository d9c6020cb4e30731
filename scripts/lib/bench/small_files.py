"""Small parts, beside the FUSE peers. All clients work in one directory, as a job's tasks do."""

import os
import subprocess
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from .filesystems import OWN, PEERS, atomicfs, backing, peer, touch_memory
from .measure import Row, Run, Samples, Target, check, client, turns

STEPS = {
    "create a 4 KiB part": "create",
    "open, read, close": "open",
    "rename": "rename",
    "unlink": "unlink",
}
CLIENTS = {1: "1 client", 8: "8 clients"}


def list_long(directory: Path, clients: int) -> None:
    words, environment = ["ls", "-l", str(directory)], os.environ | {"LC_ALL": "C"}
    running = [
        subprocess.Popen(words, stdout=subprocess.DEVNULL, env=environment) for _ in range(clients)
    ]
    check(all([it.wait() == 0 for it in running]), "ls failed")


def run(run: Run) -> list[Row]:
    count, listed = run.size((1500, 100_000), (200, 500))
    samples = Samples()
    with ExitStack() as stack:
        contenders = [stack.enter_context(it) for it in (backing(run), atomicfs(run))]
        contenders += [stack.enter_context(peer(run, name)) for name in PEERS]
        for number, it in enumerate(turns(contenders, run.size(9, 1))):
            for clients, label in CLIENTS.items():
                table = it.database / f"t{number}-{clients}"
                table.mkdir()
                touch_memory(run, 16 * count * 4096)
                for name, step in STEPS.items():
                    if step == "open":
                        client(step, table, count, clients)
                    sample = it.sample(count, partial(client, step, table, count, clients))
                    samples[f"{name}, {label}"][it.name].append(sample)
                it.sync()
                os.sync()

    samples.drop_warm_up()

    with ExitStack() as stack:
        # The peers all show this one directory.
        (run.directory / "back/db/listed").mkdir()
        client("create", run.directory / "back/db/listed", listed, 1)
        contenders = [stack.enter_context(peer(run, name)) for name in PEERS]
        contenders.append(stack.enter_context(atomicfs(run)))
        (contenders[-1].database / "listed").mkdir()
        client("create", contenders[-1].database / "listed", listed, 8)
        os.sync()
        for it in contenders:
            it.forget()
            work = partial(list_long, it.database / "listed", 1)
            samples["`ls -l` of 100,000, a part, not cached"][it.name].append(it.time(listed, work))
        for it in turns(contenders, run.size(2, 0)):
            for clients, label in CLIENTS.items():
                work = partial(list_long, it.database / "listed", clients)
                samples[f"`ls -l` of 100,000, a part, {label}"][it.name].append(
                    it.time(listed * clients, work)
                )
    return [samples.row(work, OWN, list(PEERS), Target(1, 2)) for work in samples]
