"""Queries db/t in the newest snapshot until standard input ends, and prints each new answer."""

import json
import os
import select
import sys

import duckdb

answers = []
query = "SELECT count(*), min(value), max(value) FROM read_parquet(?)"
while True:
    is_last = select.select([sys.stdin], [], [], 0.02)[0]
    snapshot = os.path.realpath(f"{sys.argv[1]}/.snapshots/latest")
    answer = duckdb.execute(query, [f"{snapshot}/db/t/**/*.parquet"]).fetchone()
    if not answers:
        print("ready", flush=True)
    if answer not in answers:
        answers.append(answer)
    if is_last:
        break
print(json.dumps(answers))
