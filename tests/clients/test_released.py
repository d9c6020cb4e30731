"""Every released command, flag, setting, attribute, JSON field and metric is still there."""

import json
import os
import re

import pytest
from conftest import ROOT, failure, sh
from merging import fill
from released import assert_still_there, in_help, in_json, in_metrics

SETTINGS = json.loads((ROOT / "tests/released/settings.json").read_text())


def test_commands_and_flags(tmp_path):
    overview = sh("atomicfs -h", tmp_path)
    found = list(in_help("atomicfs", overview))
    for command in re.findall(r"^  (\w+)  ", overview, re.MULTILINE):
        found.append(f"command {command}")
        if command != "help":
            found += in_help(command, sh(f"atomicfs {command} -h", tmp_path))
    assert_still_there("commands", found)


def dry_run(directory, *arguments):
    """The settings that these arguments of `mount` come to, by their dotted names."""
    settings = json.loads(sh('atomicfs mount --dry-run --json "$@"', directory, *arguments))
    return settings | {f"cluster.{k}": v for k, v in (settings["cluster"] or {}).items()}


@pytest.mark.parametrize("name", SETTINGS["settings"])
def test_a_setting_works_as_a_flag_a_config_key_and_an_option(tmp_path, name):
    it = SETTINGS["settings"][name]
    (tmp_path / "auth").write_text("user:password\n")
    others = SETTINGS["in a cluster"] if it["field"].startswith("cluster.") else {}
    others = {key: value for key, value in others.items() if key != name}
    common = ["data", "mnt", *(f"--{key}={value}" for key, value in others.items())]
    if "default" in it:
        assert dry_run(tmp_path, *common)[it["field"]] == it["default"]
    typed = json.dumps(it["given"]).strip('"')
    ways = [[f"--{name}={typed}"]]
    for key in {name, name.replace("-", "_")}:
        (tmp_path / f"{key}.toml").write_text(f"{key} = {json.dumps(it['given'])}\n")
        ways += [["-o", f"{key}={typed}"], ["--config", f"{key}.toml"]]
    for way in ways:
        assert dry_run(tmp_path, *common, *way)[it["field"]] == it["becomes"], way


def test_the_keys_and_options_that_are_not_flags(tmp_path):
    schedule = '[[snapshots]]\nname = "hourly"\nevery = "1h"\nkeep = 24\n'
    (tmp_path / "c.toml").write_text(f'data = "/d"\nmnt = "/m"\n{schedule}')
    found = dry_run(tmp_path, "--config", "c.toml")
    assert (found["data"], found["mount"], found["noexec"]) == ("/d", "/m", False)
    assert found["snapshots"] == [{"name": "hourly", "every_seconds": 3600, "keep": 24}]
    options = ["config=c.toml", "exec", "noexec", "sync", *SETTINGS["options without effect"]]
    changed = {"noexec": True, "sync_seconds": 0}
    assert dry_run(tmp_path, "/d", "/m", "-o", ",".join(options)) == found | changed


def test_extended_attributes(mount):
    fill(mount.table)
    name = "user.atomicfs.{}".format
    assert re.fullmatch(b"[0-9a-f-]{36}", os.getxattr(mount.table, name("uuid")))
    checksum = os.getxattr(mount.table / "0000.parquet", name("checksum"))
    assert re.fullmatch(b"crc64nvme:[0-9a-f]{16}", checksum)
    for key, it in SETTINGS["attributes of a table"].items():
        os.setxattr(mount.table, key, it["takes"].encode())
        assert os.getxattr(mount.table, key).decode() == it["takes"]
        [shown] = mount.json("cat mnt/.system/tables.jsonl")
        for step in key.split(".")[2:]:
            shown = shown[step]
        assert shown == it["takes"]
        # Any name can be a setting. Only one that has a meaning refuses a value.
        if "refuses" in it:
            value = it["refuses"].encode()
            assert failure(lambda k=key, v=value: os.setxattr(mount.table, k, v)) == "EINVAL", key


# Run in the mount, in this order, each with `--json`. Between them they fill in every field.
COMMANDS = """
create db/new --schema 'id Int8'
rename db/new db/renamed
exchange db/renamed db/other
detach db/other
attach db/other
drop db/other
undrop db/other
drop db/other
snapshot . pin --keep 1h
clone db/text db/copy
detach db/copy
import ../plain db/imported
optimize db/t --dry-run
optimize db
run . -- sh -c 'mv db/text/a.csv db/text/b.csv; rm db/text/gone.csv; echo 2 >> db/text/c.csv'
diff . pin
restore db/text --to pin
at . latest -- true
log .
views . --for duckdb --at latest
views db/t --for chdb
ls .
ls db
ls db/odd
sync .
status .
completions bash
"""


def test_json_fields_system_files_and_metrics(mount):
    def run(command, arguments, may_fail=False):
        script = f"atomicfs {command} --json {arguments}{' || true' if may_fail else ''}"
        source = f"ls({arguments[4:]})" if arguments.startswith("mnt/.") else command
        found.extend(in_json(source, mount.json(script)))

    found = []
    mount.start("--log-format", "json", "--log-level", "debug", "--metrics-listen", "127.0.0.1:0")
    fill(mount.table)
    mount.sh(r"""
        echo 1 > plain/part; cd mnt/db; mkdir other text odd odd/directory
        for name in a c gone; do printf 'id\n1\n' > text/$name.csv; done
        setfattr -n user.atomicfs.comment -v said . t; echo not Parquet > t/bad.parquet
        cd odd; echo 1 > part; ln part hard; ln -s part soft; mkfifo fifo; chmod 600 part; rm hard
        echo 2 >> part; echo 1 > $'\xff'
        ! bash -c 'exec > killed; echo 1; kill -9 $$' 2> /dev/null
        cd ../..; mkdir .txn/{open,lost}; echo 1 | tee {.txn/lost/,}db/odd/both
        ! echo 2> /dev/null > .txn/lost/.commit; ! touch refused 2> /dev/null
    """)
    for line in COMMANDS.strip().splitlines():
        command, arguments = line.split(" ", 1)
        rows = mount.json(f"cd mnt; atomicfs {command} --json {arguments}")
        found += in_json(command, rows)

    with open(mount.table / "draft", "w"), open(mount.table / "bad.parquet"):
        for name in ("snapshots", "txn", "dropped", "unfinished"):
            run("ls", f"mnt/.{name}")
        for path in (mount.mnt / ".system").iterdir():
            found.append(f"file .system/{path.name}")
            if path.suffix == ".jsonl":
                found += in_json(path.name, [*map(json.loads, path.read_text().splitlines())])
    found += in_metrics((mount.mnt / ".system/metrics").read_text())

    run("expire", "mnt --before latest")
    mount.sh("for blob in data/data/db/imported/*; do echo 2 > $blob; done")
    run("scrub", "mnt", may_fail=True)
    run("umount", "mnt")
    mount.pid = None
    found += in_json("atomicfs.log", mount.json("grep '^{' data/atomicfs.log"))
    mount.sh("echo stray > data/data/db/t/00000000deadbeef")
    run("fsck", "data", may_fail=True)
    [started] = mount.json("atomicfs mount data mnt --json")
    mount.pid = started["pid"]
    assert_still_there("output", [*found, *in_json("mount", started)])


def test_cluster_fields_and_metrics(cluster):
    [host] = cluster.join(1)
    found = [
        *in_json("status", host.status(), "cluster."),
        *in_json("commits.jsonl", [{"host": it["host"]} for it in host.report("commits")]),
        *(it for it in in_metrics((host.mnt / ".system/metrics").read_text()) if "cluster" in it),
    ]
    assert_still_there("cluster", found)
