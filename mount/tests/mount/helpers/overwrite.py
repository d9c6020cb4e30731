"""Overwrites a partitioned table with 1,000 rows of one value, as the engine's users would.

DuckDB writes four partitions, and Spark the first two of them.

Usage: overwrite.py duckdb|spark-static|spark-dynamic TABLE VALUE [fail|kill]
"""

import os
import signal
import sys

engine, table, value, *ending = sys.argv[1:]
rows = f"SELECT id % {4 if engine == 'duckdb' else 2} AS k, {int(value)} AS value FROM "
if engine == "duckdb":
    import duckdb

    target = table.replace("'", "''")
    options = "FORMAT parquet, PARTITION_BY k, OVERWRITE"
    duckdb.sql(f"COPY ({rows} range(1000) AS t(id)) TO '{target}' ({options})")
else:
    from pyspark.sql import SparkSession

    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    builder = SparkSession.builder.master("local[2]").config("spark.ui.enabled", "false")
    builder = builder.config("spark.driver.extraJavaOptions", "-XX:TieredStopAtLevel=1")
    spark = builder.config("spark.driver.host", "127.0.0.1").getOrCreate()
    writer = spark.sql(f"{rows} range(1000)").write.mode("overwrite").partitionBy("k")
    writer.option("partitionOverwriteMode", engine.removeprefix("spark-")).parquet(table)
if ending == ["kill"]:
    os.killpg(0, signal.SIGKILL)
sys.exit(ending == ["fail"])
