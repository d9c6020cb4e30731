"""A view of JSON Lines gives the same rows in both engines, and never drops or rounds a value."""

import gzip
import json

import pytest

FIRST = {"id": 1, "n": 2, "day": "2024-03-15", "tags": ["a"], "at": {"x": 1, "y": [{"z": True}]}}
SECOND = {"id": 2, "n": 0.1 + 0.2, "tags": [], "at": {"y": [], "x": None}, "zip": "007"}
ROWS = [
    [1, 2, "2024-03-15", ["a"], FIRST["at"], None],
    [2, 0.1 + 0.2, None, [], SECOND["at"], "007"],
]


def lines(*rows):
    return "".join(json.dumps(it) + "\n" for it in rows)


def test_each_layout_gives_the_same_rows(engine):
    for name, parts in {
        "lines": {"1.jsonl": lines(FIRST, SECOND)},
        "parts": {"1.jsonl": lines(FIRST), "2.jsonl.gz": gzip.compress(lines(SECOND).encode())},
        "blanks": {"0.json": "", "1.json": lines(FIRST, SECOND).replace("\n", "\r\n\r\n")},
        "one_array": {"1.json": json.dumps([FIRST, SECOND], indent=2)},
        "indented": {"1.json": json.dumps(FIRST, indent=2), "2.json": json.dumps(SECOND)},
    }.items():
        assert engine.view(name, parts)["notes"] == []
        assert list(engine.columns(name)) == [*FIRST, "zip"]
        assert engine.table(name) == ROWS, name
        assert engine.rows(f"SELECT sum(id) FROM db.{name}") == [[3]]


def test_values_without_one_type_stay_text(engine):
    for number, (values, read) in enumerate([
        ([1, "a", True], ["1", "a", "true"]),
        ([2**64 + 1, 1], [str(2**64 + 1), "1"]),
        ([2**53 + 1, 0.5], [str(2**53 + 1), "0.5"]),
        ([[1], 2], ["[1]", "2"]),
    ]):  # fmt: skip
        parts = {f"{at}.jsonl": lines({"id": at, "x": it}) for at, it in enumerate(values)}
        [note] = engine.view(f"t{number}", parts)["notes"]
        assert 'column "x" stays text' in note and ".jsonl" in note
        assert [it[1] for it in engine.table(f"t{number}")] == read
    texts = ["04/01/2024", "12", "", "1.5"]
    engine.view("texts", {"1.jsonl": lines(*({"id": n, "ID": it} for n, it in enumerate(texts)))})
    assert engine.rows("SELECT ID_1 FROM db.texts ORDER BY id") == [[it] for it in texts]


def test_only_null_is_null(engine):
    for number, word in enumerate(["", " ", "NA", "NULL"]):
        days = ["2024-01-01", word, None]
        rows = ({"id": at, "day": it} for at, it in enumerate(days))
        engine.view(f"t{number}", {"1.jsonl": lines(*rows)})
        assert [it[1] for it in engine.table(f"t{number}")] == days
    engine.view("null", {"1.jsonl": lines({"n": 1, "b": True}, {"n": None, "b": None})})
    assert engine.table("null") == [[1, True], [None, None]]
    [note] = engine.view("declared", {"1.jsonl": lines({"n": ""})}, "n Int64")["notes"]
    assert 'a query of column "n" fails' in note
    with pytest.raises(Exception, match="1.jsonl"):
        engine.table("declared")


def test_keys_stay_keys(engine):
    row = {"0": 1, "a/b~": 2, "a.b": 3, "*": 4, "$.x": [5], "it's \"`": {"k'": 6}, "json": 7}
    engine.view("t", {"k=a%20b/1.jsonl": lines(row)})
    assert (list(engine.columns("t")), engine.table("t")) == ([*row, "k"], [[*row.values(), "a b"]])
    engine.view("nested", {"1.jsonl": lines({"a": [1]}, {"a": [None]})})
    assert engine.table("nested") == [[[1]], [[None]]]


def test_a_later_row_that_does_not_fit_is_an_error(engine):
    engine.view("t", {"1.jsonl": lines(FIRST, SECOND)})
    for row in [
        '{"id": 1.5}',
        '{"id": "x"}',
        '{"id": "2"}',
        '{"id": ""}',
        '{"id": 3, "n": "1.5"}',
        '{"id": 3, "day": ""}',
        '{"id": 3, "at": {"x": "2"}}',
        '{"id": 3, "at": {"y": [{"z": "TRUE"}]}}',
        '{"id": 3, "at": {"y": [{"z": ""}]}}',
        '{"id": 18446744073709551619}',
        '{"id": 3, "new": 1}',
        '{"id": 3, "n": 9007199254740993}',
        '{"id": 3, "n": 0.1234567890123456789}',
        '{"id": 3, "day": "2024-03-15 10:00"}',
        '{"id": 3, "tags": "a"}',
        '{"id": 3, "at": {"new": 1}}',
        '{"id": 3, "at": {"y": [{"z": 2}]}}',
        '{"id": 3, "id": 4}',
        '{"id": 3',
        "3",
    ]:
        engine.put("t", {"2.jsonl": row + "\n"})
        with pytest.raises(Exception, match="Error|Exception"):
            print(row, engine.table("t"))
    engine.put("t", {"2.jsonl": lines({"id": 3, "n": 2**60 * 1.0, "zip": "1." + "1" * 30})})
    assert engine.rows("SELECT count(*), count(n) FROM db.t") == [[3, 3]]


def test_what_cannot_be_read_has_no_view(engine):
    both = ["duckdb", "clickhouse"]
    for number, (text, unable, cause) in enumerate([
        ('{"a": 1}\nnonsense\n', both, "line 2"),
        ('{"a": 1}\n{"a": }\n', both, "line 2"),
        ('{"a": 1}\n{"a": 2', both, "line 2"),
        ('{"a": 1}\n{"a": 1, "a": 2}', both, 'line 2: the key "a" is twice'),
        ('{"a": [{"b": 1, "b": 2}]}', both, 'the key "b" is twice'),
        ('[{"a": 1}]\n[{"a": 2}]', both, "line 2 has more after the array"),
        ('[{"a": 1}', both, "no end"),
        ('[{"a": 1} {"a": 2}]', both, "lacks a comma"),
        ('[{"a": 1},]', both, "stray comma"),
        ('[[{"a": 1}]]', both, "not a JSON object"),
        ('{"a": "é"}'.encode("cp1252"), both, "not UTF-8"),
        ('{"a": 1}'.encode("utf-16"), both, "UTF-16"),
        ('\ufeff{"a": 1}', ["duckdb"], "byte-order mark"),
        ('{"a": 0.1234567890123456789}', ["duckdb"], "would round"),
        ('{"a": "\\ud83d"}', both, "half of a character"),
        ('{"a": 0.10000000000000000555}', [], None),
        ('{"a": NaN}', ["clickhouse"], "NaN"),
    ]):  # fmt: skip
        reason = engine.view(f"t{number}", {"1.jsonl": text})["skipped"]
        if engine.name in unable:
            assert cause in reason and '"1.jsonl"' in reason, number
        else:
            assert engine.rows(f"SELECT count(a) FROM db.t{number}") == [[1]]


def test_a_schema_wins(engine):
    rows = lines({"price": 1.5, "id": "7", "zip": 123}, {"id": 8, "price": "2"})
    engine.view("t", {"k=1/1.jsonl": rows}, "id Int32, zip String, price Decimal(9, 2), day Date")
    assert engine.table("t") == [[7, "123", "1.50", None, 1], [8, None, "2.00", None, 1]]
    engine.view("long", {"1.jsonl": '{"a": 0.1234567890123456789}'}, "a DOUBLE")
    assert engine.table("long") == [[0.12345678901234568]]
