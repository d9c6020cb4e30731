"""Every writer's parts, as every reader sees them before and after a merge. The rows are seeded."""

import json

import duckdb
import fastparquet
import geopandas
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
from chdb.session import Session
from merging import optimize, setting

SIZES = [700, 400, 2500, 300]
LEVELS = ["low", "mid", "unused", "high"]


def frame_of(part):
    chance, rows = np.random.default_rng(part), SIZES[part]
    gaps = lambda values: pd.Series(values).mask(chance.random(rows) < 0.1)  # noqa: E731
    return pd.DataFrame(
        {
            "id": chance.permutation(rows) * len(SIZES) + part,
            "n": chance.integers(-(2**29), 2**29, rows).astype("int32"),
            "real": gaps(chance.normal(part, 2, rows).round(1) + 0.0),
            "text": gaps([f"é{it}" for it in chance.integers(50 * part, 50 * part + 80, rows)]),
            "flag": chance.random(rows) < 0.3,
            "at": pd.to_datetime(chance.integers(0, 2**31, rows) * 10**6, unit="us", utc=True),
            "level": pd.Categorical(
                chance.choice(["high", "low", "mid"], rows), LEVELS, ordered=True
            ),
        }
    )


def plain_table(part):
    frame = frame_of(part).astype({"level": str})
    return pa.Table.from_pandas(frame).replace_schema_metadata()


def by_pyarrow(path, part, _):
    blooms = {it: {"ndv": 1000} for it in ["id", "text", "real"]}
    options = {"row_group_size": 400, "write_page_index": True, "bloom_filter_options": blooms}
    pq.write_table(plain_table(part), path, **options)


def by_pandas(path, part, _):
    frame = frame_of(part)
    # Each part has another number of these.
    frame.assign(kind=(frame.n % (5 + 30 * part)).astype(str).astype("category")).to_parquet(path)


def by_fastparquet(path, part, _):
    frame = frame_of(part)
    frame["code"] = pd.Categorical(frame.n % 3 * 10, [20, 0, 10])
    frame.to_parquet(path, engine="fastparquet", row_group_offsets=1000)


def by_polars(path, part, _):
    frame = pl.from_arrow(plain_table(part)).cast({"level": pl.Enum(LEVELS)})
    frame.select(pl.struct("flag", "real").alias("pair"), pl.all()).write_parquet(path)


def by_duckdb(path, part, _):
    rows = plain_table(part)  # noqa: F841
    duckdb.sql(f"COPY rows TO '{path}'")


def by_geopandas(path, part, _):
    frame = frame_of(part)
    shapes = shapely.points(frame.id / 100, frame.n % 80)
    located = geopandas.GeoDataFrame(frame, geometry=shapes, crs="EPSG:4326")
    located.to_parquet(path, write_covering_bbox=True)


def by_clickhouse(path, part, tools):
    source = tools.mount.plain / "rows.parquet"
    pq.write_table(plain_table(part), source)
    tools.clickhouse.query(f"INSERT INTO FUNCTION file('{path}') SELECT * FROM file('{source}')")


def by_spark(path, part, tools):
    source = tools.mount.plain / f"{part}.parquet"
    pq.write_table(plain_table(part), source)
    writer = tools.spark.read.parquet(str(source)).write.mode("append")
    writer.option("parquet.bloom.filter.enabled#id", "true").parquet(str(path.parent))


def filters():
    """A column, an operator and a value. Statistics and bloom filters bear on these."""
    chance = np.random.default_rng(0)
    found = [("real", "==", 0.0), ("text", "==", "absent"), ("level", "==", "mid")]
    for _ in range(2):
        row = frame_of(2).dropna().sample(random_state=chance).to_dict("records")[0]
        found += [(it, "==", row[it]) for it in ["id", "n", "text"]]
        found += [("n", "<", row["n"]), ("real", ">", row["real"]), ("text", ">", row["text"])]
    return found


CONDITIONS = [f"{name} {op.replace('==', '=')} {value!r}" for name, op, value in filters()]
COMPARE = {"==": "__eq__", "<": "__lt__", ">": "__gt__"}


def shown(frame):
    kinds = [(it, frame[it].dtype) for it in frame]
    types = [(it, str(kind), getattr(kind, "ordered", None)) for it, kind in kinds]
    orders = [list(kind.categories) for _, kind in kinds if getattr(kind, "ordered", False)]
    return types, orders, frame.sort_values("id").to_csv(index=False)


def in_pyarrow(parts, _):
    table = pq.read_table(parts)
    counts = [pq.read_table(parts, filters=[it]).num_rows for it in filters()]
    fields = [(it.name, it.type, it.nullable, it.metadata) for it in table.schema]
    return fields, repr(table.sort_by("id").to_pylist()), counts


def in_pandas(parts, _):
    return shown(pd.read_parquet(parts))


def in_fastparquet(parts, _):
    """It reads each part alone, since it misreads parts whose dictionaries differ."""
    files, counts = [fastparquet.ParquetFile(it) for it in parts], []
    for name, op, value in filters():
        found = pd.concat(it.to_pandas([name], filters=[(name, op, value)]) for it in files)[name]
        counts.append(sum(getattr(it, COMPARE[op])(value) for it in found.dropna().astype(object)))
    frames = [it.to_pandas() for it in files]
    return shown(frames[0])[:2], shown(pd.concat(frames))[2], counts


def in_geopandas(parts, _):
    frame = geopandas.read_parquet(parts)
    inside = len(geopandas.read_parquet(parts, bbox=(3, 10, 40, 30)))
    return shown(frame), frame.crs.to_json(), inside


def in_polars(parts, _):
    frame = pl.scan_parquet(parts)
    tests = [getattr(pl.col(name), COMPARE[op])(value) for name, op, value in filters()]
    counts = [frame.filter(it).select(pl.len()).collect().item() for it in tests]
    # It trusts `sorting_columns`, and then does not sort.
    ends = [frame.select(it).sort(it).drop_nulls().head(3).collect().rows() for it in ["id", "n"]]
    return frame.collect_schema(), repr(frame.sort("id").collect().rows()), counts, ends


def in_duckdb(parts, _):
    queries = ["DESCRIBE FROM {}", "SELECT COLUMNS(*)::VARCHAR FROM {} t ORDER BY t.id"]
    queries += [f"SELECT count(*) FROM {{}} WHERE {it}" for it in CONDITIONS]
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as duck:
        return [duck.sql(it.format(f"read_parquet({parts})")).fetchall() for it in queries]


def in_clickhouse(parts, tools):
    queries = ["SELECT * FROM {} ORDER BY id"]
    queries += [f"SELECT count() FROM {{}} WHERE {it}" for it in CONDITIONS]
    found = (tools.clickhouse.query(it.format(f"file({parts})"), "JSONCompact") for it in queries)
    answers = [json.loads(it.bytes().decode(errors="backslashreplace")) for it in found]
    return [(it["meta"], it["data"]) for it in answers]


def in_spark(parts, tools):
    frame = tools.spark.read.parquet(*parts)
    rows = sorted(frame.selectExpr("to_json(struct(*))").collect())
    return frame.schema.json(), rows, [frame.where(it).count() for it in CONDITIONS[:9]]


READERS = [in_pyarrow, in_pandas, in_fastparquet, in_polars, in_duckdb, in_clickhouse, in_spark]
WRITERS = [
    by_pyarrow,
    by_pandas,
    by_fastparquet,
    by_polars,
    by_duckdb,
    by_geopandas,
    by_clickhouse,
    by_spark,
]


class Tools:
    def __init__(self, mount, spark):
        self.mount, self.spark = mount, spark
        self.clickhouse = Session(str(mount.top / "clickhouse"))


@pytest.fixture
def tools(mount, spark):
    it = Tools(mount, spark)
    yield it
    it.clickhouse.close()


def parts_of(table):
    return sorted(str(it) for it in table.glob("[!._]*.parquet"))


@pytest.mark.parametrize("writer", WRITERS)
def test_rows_types_and_filtered_counts_stay(mount, tools, writer):
    mount.table.mkdir(parents=True)
    for part in range(len(SIZES)):
        writer(mount.table / f"{part}.parquet", part, tools)
    mount.sh("atomicfs clone mnt/db/t mnt/db/sorted")
    setting(mount.mnt / "db/sorted", "order_by", "n desc, id")
    readers = READERS + [in_geopandas] * (writer is by_geopandas)
    before = {it: it(parts_of(mount.table), tools) for it in readers}
    merges = [it for it in optimize(mount, "mnt/db") if it["result"] == "merged"]
    assert [it["parts"] for it in merges] == [len(SIZES)] * 2
    for table in (mount.table, mount.mnt / "db/sorted"):
        changed = [it.__name__ for it in readers if it(parts_of(table), tools) != before[it]]
        assert not changed, table
