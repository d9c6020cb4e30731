"""A view of Parquet parts whose types differ gives their values exactly, or says why it cannot."""

import io
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

NOON, BIG = datetime(2024, 3, 15, 12), 2**53 + 1


def parquet(columns, **options):
    out = io.BytesIO()
    pq.write_table(pa.table(columns), out, **options)
    return out.getvalue()


def parts_of(*columns, **options):
    """Part `n` has one of the columns as `x`, beside the `id` n."""
    return {
        f"{at}.parquet": parquet({"id": [at] * len(it), "x": it}, **options)
        for at, it in enumerate(columns)
    }


def test_types_that_widen_exactly_give_a_view(engine):
    noon = "2024-03-15 12:00:00.000000"
    for number, (columns, read) in enumerate([
        ([pa.array([1], "int32"), [BIG]], [1, BIG]),
        ([pa.array([255], "uint8"), pa.array([-1], "int8")], [255, -1]),
        ([pa.array([2**64 - 1], "uint64"), [-1]], [2**64 - 1, -1]),
        ([[2**53 - 1], [1.5], pa.array([None], "int64")], [2**53 - 1, 1.5, None]),
        ([[5], pa.array([1.5], "float32")], [5, 1.5]),
        ([[0.1], pa.array([0.5], "float32")], [0.1, 0.5]),
        ([[Decimal("1" * 18)], [Decimal("0.125")]], ["1" * 18 + ".000", "0.125"]),
        ([[BIG], [Decimal("1.5")]], [f"{BIG}.0", "1.5"]),
        ([pa.array([NOON], pa.timestamp("ms")), [NOON]], [noon, noon]),
        ([[None], ["a"]], [None, "a"]),
        ([[True], [None]], [True, None]),
        ([[None], [date(2024, 3, 15)]], [None, "2024-03-15"]),
        ([[None], [NOON]], [None, noon]),
        ([[[]], [["a"]]], [[], ["a"]]),
        ([[[1]], [[1.5]]], [[1], [1.5]]),
        ([[{"a": 1}], [{"b": 2}]], [{"a": 1, "b": None}, {"a": None, "b": 2}]),
        ([[{"a": 1, "b": 2}], [{"b": 3, "a": 4}]], [{"a": 1, "b": 2}, {"a": 4, "b": 3}]),
    ]):  # fmt: skip
        said = engine.view(f"t{number}", parts_of(*columns))
        assert (said["skipped"], said["notes"]) == (None, []), columns
        assert [it[1] for it in engine.table(f"t{number}")] == read, columns


def test_types_that_do_not_widen_exactly_give_no_view_and_spare_other_tables(engine):
    tables = [
        parts_of([BIG], [1.0, None]),
        parts_of([1.5], [-BIG]),
        parts_of([1], [1.5], write_statistics=False),
        parts_of(pa.array([2**24 + 1], "int32"), pa.array([1.5], "float32")),
        parts_of([[{"a": BIG}]], [[{"a": 1.5}]]),
        parts_of([1], ["a"]),
        parts_of([1], [[1]]),
        parts_of([Decimal("0.1")], [0.1]),
        parts_of([Decimal("1" * 38)], [Decimal("0.1")]),
        parts_of([NOON], [NOON.replace(tzinfo=UTC)]),
        parts_of([datetime(9999, 1, 1)], pa.array([1], pa.timestamp("ns"))),
    ]
    for number, parts in enumerate(tables):
        engine.put(f"t{number}", parts)
    engine.put("z", parts_of([1]))
    *comments, _, _ = engine.define("mnt").splitlines()
    assert len(comments) == len(tables)
    for it in comments:
        assert all(word in it for word in ["No view", 'column "x', '"0.parquet"', '"1.parquet"'])
    assert engine.table("z") == [[0, 1]]


def test_a_part_that_is_not_parquet_is_named_and_fails_the_queries_that_read_it(engine):
    good = parquet({"x": [BIG]})
    assert "not Parquet" in engine.view("none", {"1.parquet": good[:-1]})["skipped"]
    engine.put("t", {"1.parquet": good, "2.parquet": good[:-1]})
    [said] = engine.mount.json(f"atomicfs views mnt/db/t --for {engine.name} --json")
    assert said["format"] == "parquet" and '"2.parquet" is not Parquet' in said["notes"][0]
    with pytest.raises(Exception, match="2.parquet"):
        engine.session.query(said["sql"])
        engine.rows("SELECT max(x) FROM db.t")


def test_what_an_engine_cannot_read_has_no_view_there(engine):
    both, good = ["duckdb", "clickhouse"], parquet({"x": [BIG]})
    for number, (part, unable, cause) in enumerate([
        (good[:-4] + b"PARE", both, "encrypted"),
        (parquet({"X": [1.5]}), ["duckdb"], 'column "x"'),
        (parquet({"_path": ["p"]}), ["clickhouse"], '"_path"'),
        (parquet({"y": [1], "Y": [2]}), [], None),
    ]):  # fmt: skip
        parts = {"k=1/1.parquet": good, "k=1/2.parquet": part}
        reason = engine.view(f"t{number}", parts)["skipped"]
        if engine.name in unable:
            assert cause in reason and '"k=1/2.parquet"' in reason, number
        else:
            assert engine.rows(f"SELECT max(x) FROM db.t{number} WHERE k = 1") == [[BIG]]
    reason = engine.view("list", parts_of([None], [[1]]))["skipped"]
    if engine.name == "clickhouse":
        assert '"x"' in reason and '"0.parquet"' in reason
    else:
        assert engine.table("list") == [[0, None], [1, [1]]]


def test_only_clickhouse_passes_over_an_empty_part(mount, engine):
    engine.put("t", parts_of([None], [1]))
    mount.sh("mkdir mnt/db/u; touch mnt/db/{t,u}/2.parquet")
    assert engine.view("u", {})["skipped"] == "its parts are empty"
    reason = engine.view("t", {})["skipped"]
    if engine.name == "duckdb":
        assert '"2.parquet", which is empty' in reason
    else:
        assert engine.table("t") == [[0, None], [1, 1]]


def test_a_later_part_never_makes_an_integer_round(engine):
    for number, columns in enumerate([([BIG], [1], [1.5]), ([1], [1.5], [BIG])]):
        engine.view(f"t{number}", parts_of(*columns[:2]))
        engine.put(f"t{number}", parts_of(*columns))
        with pytest.raises(Exception, match="may be rounded|differs from type"):
            print(engine.table(f"t{number}"))


def test_a_later_part_is_never_cut_to_a_widened_type(engine):
    def partitioned(*columns):
        return {f"k=1/{name}": it for name, it in parts_of([None], [1], *columns).items()}

    engine.view("t", partitioned())
    engine.put("t", partitioned([2], [None]))
    assert engine.table("t", "k = 1") == [[0, None, 1], [1, 1, 1], [2, 2, 1], [3, None, 1]]
    engine.put("t", partitioned([1.5]))
    if engine.name == "duckdb":
        assert engine.table("t", "id = 2") == [[2, 1.5, 1]]
    else:
        with pytest.raises(Exception, match="2.parquet.*x DOUBLE"):
            engine.table("t")
