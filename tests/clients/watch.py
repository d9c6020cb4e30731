"""Has DuckDB read every Parquet file under a directory, over and over until its input ends.

It prints what it met. Each file is queried by itself, so that it is opened as the glob left it.
"""

import json
import select
import sys

import duckdb

connection = duckdb.connect(config={"threads": 1, "enable_external_file_cache": False})
pattern = f"{sys.argv[1]}/**/*.parquet"
whole, broken = 0, []

print("ready", flush=True)
is_last = False
while not is_last:
    is_last = bool(select.select([sys.stdin], [], [], 0)[0])
    try:
        paths = connection.execute("FROM glob(?)", [pattern]).fetchall()
    except duckdb.IOException:
        continue
    for (path,) in paths:
        try:
            # A descriptor keeps its version, and DuckDB opens a file more than once.
            with open(path, "rb") as file:
                query = "SELECT max(COLUMNS(*)::TEXT) FROM (FROM read_parquet(?) LIMIT 10)"
                connection.execute(query, [f"/proc/self/fd/{file.fileno()}"]).fetchall()
            whole += 1
        except FileNotFoundError:
            pass
        except (OSError, duckdb.Error) as error:
            broken.append(f"{path}: {error}")
print(json.dumps({"whole": whole, "broken": broken[:5]}))
