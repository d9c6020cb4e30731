"""`.system`, the metrics, the log and `df`, read by the tools that operators use."""

import http.client
import json
import os
import re
import socket

import duckdb
from conftest import ROOT, wait_until
from prometheus_client.parser import text_string_to_metric_families


def samples(text):
    families = text_string_to_metric_families(text)
    return {
        (it.name, *it.labels.values()): it.value for family in families for it in family.samples
    }


def metrics(mount):
    return samples((mount.mnt / ".system/metrics").read_text())


def test_every_report_has_the_manuals_fields_for_duckdb_and_jq(mount):
    mount.sh("""
        cd mnt; mkdir -p db/{t,gone} .snapshots/pin .txn/open; echo 1 > db/t/part; rmdir db/gone
        ! touch refused 2> /dev/null
    """)
    manual = (ROOT / "docs/commands.md").read_text()
    documented = dict(re.findall(r"^\| `(\w+\.jsonl)` \|.*\| (.*) \|$", manual, re.MULTILINE))
    assert sorted([*documented, "metrics"]) == sorted(os.listdir(mount.mnt / ".system"))
    with open(mount.table / "draft", "w"):
        for name, text in documented.items():
            fields = re.findall(r"`(\w+)`", re.sub(r"\(.*?\)", "", text))
            found = duckdb.sql(f"FROM '{mount.mnt}/.system/{name}'")
            assert found.columns == fields and found.fetchall(), name
            keys = mount.json(f"jq -c keys_unsorted mnt/.system/{name}")
            assert keys and all(it == fields for it in keys), name


def test_a_long_report_is_whole_and_keeps_names_that_are_not_text(mount):
    mount.sh("""
        cd mnt; mkdir -p db/0; for n in {1..200}; do echo 1234 > db/0/$n; done
        for n in {1..3}; do atomicfs clone db/0 db/$n; done
        mkdir db/$'z\\xff'; echo 1234 > db/$'z\\xff'/$'"a\\n\\xfe'
    """)
    parts = f"'{mount.mnt}/.system/parts.jsonl'"
    assert duckdb.sql(f"SELECT count(*), sum(bytes) FROM {parts}").fetchall()[0] == (801, 4005)
    query = f"SELECT unhex(table_hex), unhex(path_hex) FROM {parts} WHERE path_hex IS NOT NULL"
    assert duckdb.sql(query).fetchall() == [(b"z\xff", b'"a\n\xfe')]
    found = mount.json("jq -c 'select(.path_hex) | [.path, .path_hex]' mnt/.system/parts.jsonl")
    assert found == [['"a\n\ufffd', "22610afe"]]


def test_metrics_follow_what_happens(mount):
    mount.start("--sync", "1h")
    mount.sh("""
        cd mnt; mkdir -p db/t; head -c 1M /dev/zero > db/t/part; mkdir .txn/late; sync .
        echo late > .txn/late/db/t/part; echo first > db/t/part; ! echo > .txn/late/.commit
        rmdir .txn/late; mkdir db/u
    """)
    found = metrics(mount)
    assert found["atomicfs_commits_total",] == 5 and found["atomicfs_conflicts_total",] == 1
    assert found["atomicfs_space_bytes", "history"] == 1 << 20
    assert found["atomicfs_durable_lag_commits",] > 0 and found["atomicfs_durable_lag_seconds",] > 0
    assert found["atomicfs_requests_total", "mkdir"] == 4
    assert found["atomicfs_request_duration_seconds_bucket", "mkdir", "+Inf"] == 4
    assert found["atomicfs_request_duration_seconds_sum", "fsync"] > 0

    with open(mount.table / "part"):
        mount.sh("rm mnt/db/t/part; atomicfs expire mnt --before latest; sync mnt")
        wait_until(lambda: metrics(mount)["atomicfs_space_bytes", "history"] == 0)
        wait_until(lambda: metrics(mount)["atomicfs_reclaim_queue_files",] == 1)
    wait_until(lambda: metrics(mount)["atomicfs_reclaim_queue_files",] == 0)
    assert metrics(mount)["atomicfs_durable_lag_seconds",] == 0


def test_metrics_are_served_over_http_only_when_asked(mount):
    assert "socket:" not in mount.sh(f"ls -l /proc/{mount.pid}/fd")
    mount.start("--metrics-listen", "0")
    host, port = mount.json("atomicfs status mnt --json")[0]["metrics_listen"].split(":")
    assert host == "127.0.0.1"

    def ask(method, path):
        connection = http.client.HTTPConnection(host, port, timeout=30)
        connection.request(method, path)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()

    mount.sh("mkdir mnt/db")
    with socket.create_connection((host, port)), socket.create_connection((host, port)) as wrong:
        wrong.sendall(b"\0\1\2\r\n\r\n")
        assert wrong.recv(12) == b"HTTP/1.1 400"
        status, text = ask("GET", "/metrics?a=b")
    assert status == 200 and samples(text)["atomicfs_databases",] == 1
    assert [ask(*it)[0] for it in [("GET", "/"), ("POST", "/metrics")]] == [404, 405]
    said = mount.sh(f"! atomicfs mount other there --metrics-listen {port} 2>&1; test ! -e other")
    assert "cannot serve metrics on" in said
    mount.sh("atomicfs umount mnt; test ! -e data/index.db-wal")
    mount.pid = None


def test_the_log_has_levels_and_can_be_json(mount):
    def log(*flags):
        mount.start(*flags)
        mount.sh(
            r""": > data/atomicfs.log; mkdir mnt/$RANDOM$$; ! touch mnt/$'a"\n\e' 2> /dev/null"""
        )
        return (mount.top / "data/atomicfs.log").read_text().splitlines()

    assert log("--log-level", "error") == []
    assert [line.split()[1] for line in log() if "mounted" not in line] == ["WARN"]
    lines = [json.loads(line) for line in log("--log-level", "debug", "--log-format", "json")]
    commit, refusal = (line for line in lines if line["level"] != "INFO")
    assert (commit["level"], commit["message"], commit["ts"]) == ("DEBUG", "commit", 3)
    assert (commit["action"], refusal["errno"]) == ("create", "EPERM")
    assert (refusal["level"], refusal["path"], refusal["process"]) == ("WARN", 'a"\n\x1b', "touch")
