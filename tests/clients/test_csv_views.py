"""A view of CSV gives the rows that were meant, in both engines, or says why it cannot."""

import csv
import gzip
import io
import random

import pandas as pd
import pyarrow as pa
import pytest

CLEAN = 'id,name,price,day\n1,Zoë,1234.5,2024-03-15\n2,"Smith, ""Dan""",-9.25,2024-04-01\n'
ROWS = [[1, "Zoë", 1234.5, "2024-03-15"], [2, 'Smith, "Dan"', -9.25, "2024-04-01"]]
HEADER, FIRST, SECOND = CLEAN.splitlines(keepends=True)
GERMAN = 'id;name;price;day\n1;Zoë;1.234,5;15.03.2024\n2;"Smith, ""Dan""";-9,25;01.04.2024\n'
BOM = "\ufeff"


def rewritten(**options):
    out = io.StringIO()
    csv.writer(out, **options).writerows(csv.reader(io.StringIO(CLEAN)))
    return out.getvalue()


def gz(text):
    return gzip.compress(text.encode())


def one(text):
    return {"1.csv": text}


def other(text):
    return {"1.csv": CLEAN, "2.csv": text}


SAVED = {
    "clean": one(CLEAN),
    "crlf": one(CLEAN.replace("\n", "\r\n")),
    "cr": one(CLEAN.replace("\n", "\r")),
    "no_last_line_end": one(CLEAN.rstrip()),
    "empty_lines": one(f"\n\n{HEADER}{FIRST}\n{SECOND}\n\n"),
    "line_of_spaces": one(f"{HEADER}{FIRST}  \n{SECOND}"),
    "padding": one(CLEAN + ",,,\n,,,\n"),
    "mark": one(BOM + CLEAN),
    "mark_and_quotes": one(BOM + rewritten(quoting=csv.QUOTE_ALL)),
    "cp1252": one(CLEAN.encode("cp1252")),
    "semicolons": one(rewritten(delimiter=";")),
    "bars": one(rewritten(delimiter="|")),
    "tabs": one(rewritten(delimiter="\t")),
    "single_quotes": one(rewritten(quotechar="'", quoting=csv.QUOTE_ALL)),
    "spaced": one(CLEAN.replace(", ", "@").replace(",", ", ").replace("@", ", ")),
    "mostly_spaced": one((HEADER + FIRST).replace(",", ", ") + SECOND),
    "spaced_header": one("id ,name ,price ,day \n" + FIRST + SECOND),
    "last_delimiter": one(CLEAN.replace("\n", ",\n")),
    "last_delimiter_in_rows": one(HEADER + (FIRST + SECOND).replace("\n", ",\n")),
    "german": one(GERMAN),
    "told": one("sep=;\n" + GERMAN),
    "title": one("Sales in March\n\n" + CLEAN),
    "padded_title": one("Sales,,,\nMade on,2024-05-01,,\n,,,\n" + CLEAN),
    "comments": one("# one\n# two\n# three\n# four\n" + CLEAN),
    "grouped": one(CLEAN.replace("1234.5", '"1,234.5"')),
    "month_first": one(CLEAN.replace("2024-03-15", "3/15/2024").replace("2024-04-01", "4/1/2024")),
    "day_first": one(CLEAN.replace("2024-03-15", "15/03/2024").replace("2024-04-01", "1/4/2024")),
    "empty_part": other(""),
    "blank_part": other("\n\n"),
    "only_a_mark": other(BOM),
    "only_spaces": {"0.csv": " \n", "1.csv": CLEAN, "2.csv.gz": b"", "3.csv.gz": gz("")},
    "only_a_header": {"0.csv": HEADER, "1.csv": CLEAN, "2.csv": HEADER.rstrip()},
    "gzip": {"1.csv.gz": gz(HEADER + FIRST), "2.csv.gz": gz(HEADER) + gz(SECOND)},
    "zstd": {"1.csv.zst": pa.compress(CLEAN.encode(), "zstd", asbytes=True)},
    "two_dialects": {"1.csv": HEADER + FIRST, "2.csv": "".join(GERMAN.splitlines(True)[::2])},
    "two_orders": {
        "1.csv": HEADER + FIRST,
        "2.csv": 'DAY,price,name,id\n2024-04-01,-9.25,"Smith, ""Dan""",2\n',
    },
    "two_encodings": {"1.csv": (HEADER + FIRST).encode("cp1252"), "2.csv": BOM + HEADER + SECOND},
    "one_title": {"a/1.csv": "Sales\n" + HEADER + FIRST, "a.b/2.csv": HEADER + SECOND},
}  # fmt: skip


def test_a_file_as_people_save_it_gives_the_rows_of_a_clean_one(engine):
    for name, parts in SAVED.items():
        assert engine.view(name, parts)["skipped"] is None, name
        assert list(engine.columns(name)) == ["id", "name", "price", "day"], name
        assert engine.table(name) == ROWS, name
        assert engine.table(name, "price < 0 AND day > '2024-03-31'") == ROWS[1:], name
        assert engine.rows(f"SELECT count(*) FROM db.{name}") == [[2]], name


def test_what_one_engine_cannot_read_has_no_view_there(engine):
    euro = [[1, "Zoë’s 5 €", *ROWS[0][2:]], ROWS[1]]
    for name, (text, rows, unable, cause) in {
        "utf16": (CLEAN.encode("utf-16"), ROWS, "clickhouse", "UTF-16"),
        "euro": (CLEAN.replace("ë", "ë’s 5 €").encode("cp1252"), euro, "duckdb", "line 2"),
        "spark": (CLEAN.replace('""Dan""', r"\"Dan\""), ROWS, "clickhouse", "backslash"),
        "ends": (HEADER + FIRST.replace("\n", "\r\n") + SECOND, ROWS, "duckdb", "line end"),
    }.items():
        reason = engine.view(name, {"a.csv": text})["skipped"]
        if engine.name == unable:
            assert cause in reason and '"a.csv"' in reason
        else:
            assert engine.table(name) == rows, name


def test_what_is_ambiguous_or_broken_has_no_view(engine):
    russian = "id,name\n1,Здравствуйте дорогие друзья\n".encode("cp1251")
    for number, (parts, cause) in enumerate([
        (other(russian), "windows-1251"),
        (other(CLEAN.encode() + FIRST.encode("cp1252")), "mixes encodings"),
        (other(CLEAN.encode("utf-32")), "UTF-32"),
        (other(gz(CLEAN)), "compressed"),
        ({"2.csv.gz": gz(CLEAN)[:-9]}, "cannot be read"),
        (other(CLEAN + '3,"Al,1,2024-01-01\n'), "quote on line 4"),
        (other(CLEAN + '3,"Al" Bo,1,2024-01-01\n'), "quote on line 4"),
        (other(FIRST), "no header"),
        ({"1.csv": "1,a\n", "2.csv": CLEAN}, "seems to have a header"),
        ({"1.csv": "1,a\n", "2.csv": "1,a,b\n"}, "3 columns"),
        ({"1.csv": "Al,Rome\nBo,Oslo\n", "2.csv": "Cy,Bern\nDi,Riga\n"}, "either may be no header"),
        ({"2.csv": "Al,Rome\nBo,Rome\n"}, "a header or data"),
        ({"2.csv": "0,1\n1,2.718\n"}, "a header or data"),
        ({"2.csv": "Al,,x\nBo,3,y\n"}, "a header or data"),
        ({"2.csv": "a,b;c\nd,e;f\n"}, "delimiter can be"),
        ({"2.csv": "price\n9,5\n10,5\n"}, "a title or a header"),
        ({"2.csv": ",".join(f"c{it}" for it in range(2001))}, "2000 columns"),
    ]):  # fmt: skip
        reason = engine.view(f"t{number}", parts)["skipped"]
        assert reason and cause in reason and reason.startswith('"2.csv'), (number, reason)


def column_of(values, delimiter="\t"):
    return "".join(f"{at}{delimiter}{it}\n" for at, it in [("id", "x"), *enumerate(values)])


def test_a_column_has_a_type_only_if_that_reads_every_value_exactly(engine):
    noon, most = "2024-03-15 12:05:00.000000", 2**63 - 1
    for number, (written, read) in enumerate([
        ([most, -most - 1, "", " 7 "], [most, -most - 1, None, 7]),
        ([1, "\\N", "NA", "NULL"], [1, None, None, None]),
        ([1, 2.5, "1E3", ".5", "0.30000000000000004"], [1, 2.5, 1000, 0.5, 0.1 + 0.2]),
        (["0.10000000000000001", "1.000000000000000056e-01"], [0.1, 0.1]),
        (["9,5", "1 234,25", 3], [9.5, 1234.25, 3]),
        (["TRUE", "false"], [True, False]),
        (["0001-01-01", "9999-12-31"], ["0001-01-01", "9999-12-31"]),
        (["2024/3/5"], ["2024-03-05"]),
        (["2024-03-15T12:05", "1500-01-01", "2024-03-15 1:02:03.5"],
         [noon, "1500-01-01 00:00:00.000000", "2024-03-15 01:02:03.500000"]),
        (["3/15/2024 12:05"], [noon]),
        (["2024-03-15T12:05:00Z", "2024-03-15 17:35 +05:30", "2024-03-15 04:05:00-08"], [noon] * 3),
        (["23:59:01"], ["23:59:01"]),
        ([" a ", "NULL", "'b"], [" a ", "NULL", "'b"]),
    ]):  # fmt: skip
        engine.view(f"t{number}", one(column_of(written)))
        assert [it[1] for it in engine.table(f"t{number}")] == read, written
    for number, (written, delimiter) in enumerate([
        (["007", "12"], "\t"),
        (["+4930123"], "\t"),
        ([str(most + 2), "1"], "\t"),
        (["9007199254740993", "1.5"], "\t"),
        (["0.1234567890123456789"], "\t"),
        (["1e999"], "\t"),
        (["1,234"], "\t"),
        (["1.234"], ";"),
        (["192.168.100.200"], ";"),
        (["04/01/2024", "04/02/2024"], "\t"),
        (["13/01/2024", "01/13/2024"], "\t"),
        (["2023-02-29"], "\t"),
        (["2024-01-01 00:00:00.123456789"], "\t"),
        (["2024-01-01 00:00", "2024-01-01 00:00Z"], "\t"),
        (["1", "2", "n/a"], "\t"),
    ]):  # fmt: skip
        [note] = engine.view(f"u{number}", one(column_of(written, delimiter)))["notes"]
        assert 'column "x" stays text' in note and '"1.csv"' in note
        assert [it[1] for it in engine.table(f"u{number}")] == written


def test_one_part_settles_how_all_write_a_date(engine):
    parts = {"1.csv": "id,day\n1,04/01/2024\n", "2.csv": "id;day\n2;03/15/2024\n"}
    engine.view("t", parts)
    engine.put("t", {"3.csv": "id;day\n3;05/06/2024\n"})
    assert engine.table("t") == [[1, "2024-04-01"], [2, "2024-03-15"], [3, "2024-05-06"]]


def test_a_dates_order_holds_only_for_its_separator(engine):
    dotted, slashed = "id,day\n1,15.03.2024\n", "id,day\n2,04/01/2024\n"
    for number, second in enumerate([slashed, slashed.replace(",", ";")]):
        [note] = engine.view(f"t{number}", {"1.csv": dotted, "2.csv": second})["notes"]
        assert 'column "day" stays text' in note
        assert engine.table(f"t{number}") == [[1, "15.03.2024"], [2, "04/01/2024"]]
    for number, first in enumerate(["15.03.2024", "15-03-2024", "03-15-2024", "15.03.2024 10:00"]):
        engine.view(f"later{number}", one(f"id,day\n1,{first}\n"))
        assert engine.table(f"later{number}")[0][1].startswith("2024-03-15")
        engine.put(f"later{number}", {"2.csv": slashed})
        with pytest.raises(Exception, match="2.csv.*04/01/2024"):
            engine.table(f"later{number}")


def test_only_the_padding_that_was_seen_is_left_out(engine):
    padded = "a,b\n1,2\n,\n"
    engine.view("t", one(padded))
    engine.put("t", {"2.csv": "a,b\n3,4\n,\n5,6\n"})
    assert engine.table("t") == [[1, 2], [3, 4], [5, 6], [None, None]]
    engine.put("t", one(padded + "7,8\n"))
    with pytest.raises(Exception, match="1.csv.*has changed"):
        engine.rows("SELECT count(*) FROM db.t")


def test_the_numbers_that_pandas_gives_columns_are_a_header(engine):
    frame, series = pd.DataFrame([[1.5, 2.5], [3.5, 4.5]]), pd.Series([1.5, 2.5]).to_csv()
    sizes = pd.DataFrame({"k": list("aab")}).groupby("k").size().to_csv()
    rows = [[0, 1.5, 2.5], [1, 3.5, 4.5]]
    for number, (parts, schema, names, read) in enumerate([
        (one(frame.to_csv()), None, ["column0", "0", "1"], rows),
        (one(frame.to_csv()), "i Int64, a Float64, b Float64", ["i", "a", "b"], rows),
        (one(frame[1:].to_csv()), None, ["column0", "0", "1"], rows[1:]),
        (one(series), None, ["column0", "0"], [[0, 1.5], [1, 2.5]]),
        (one(sizes), "k String, n Int64", ["k", "n"], [["a", 2], ["b", 1]]),
        ({"1.csv": sizes, "2.csv": "k,0\nc,3\n"}, None, ["k", "0"], [["a", 2], ["b", 1], ["c", 3]]),
    ]):  # fmt: skip
        engine.view(f"t{number}", parts, schema)
        assert (list(engine.columns(f"t{number}")), engine.table(f"t{number}")) == (names, read)


def test_a_doubtful_first_row_is_data_with_a_note(engine):
    for number, (parts, schema, rows) in enumerate([
        (one("k,0\na,2\n"), None, 2),
        (one("k,0\na,2\n"), "name String, n Int64", 2),
        (one("0,1\n1.5,2.5\n"), "a Float64, b Float64", 2),
        (one("city,2023,2024\nRome,5,6\n"), "name String, a Int64, b Int64", 2),
        ({"1.csv": "a,0\nb,1\n", "2.csv": "a,0\nb,2\n"}, "k String, n Int64", 4),
        ({"1.csv": "a,10\nb,1\n", "2.csv": "a,10\nb,2\n"}, "k String, n Int64", 4),
        ({"1.csv": "0\n1\n", "2.csv": "0\n2\n"}, None, 4),
        ({"1.csv": "5,6\n", "2.csv": "0,1\n1,2.5\n"}, None, 3),
    ]):  # fmt: skip
        notes = engine.view(f"t{number}", parts, schema)["notes"]
        assert "taken for data, but may be a header" in notes[-1], number
        assert engine.rows(f"SELECT count(*) FROM db.t{number}") == [[rows]], number
    assert engine.view("plain", one("a,5\nb,1\n"), "k String, n Int64")["notes"] == []


def test_a_schema_of_one_column_makes_each_line_a_value(engine):
    names = one("name\nDoe, Jane\nSmith, John\n")
    assert "give the table a schema" in engine.view("t", names)["skipped"]
    assert engine.view("t", names, "name String")["notes"] == []
    assert engine.table("t") == [["Doe, Jane"], ["Smith, John"]]


def test_a_note_on_text_names_the_value_that_no_type_reads(engine):
    [note] = engine.view("t", one("p\n5%\n"))["notes"]
    assert note.endswith('no one type reads all of its values exactly, including "5%" in "1.csv"')


def test_a_time_may_have_zeros_after_its_microseconds(engine):
    assert engine.view("t", one("at\n00:00:01.500000000\n"))["notes"] == []
    assert engine.table("t")[0][0].rstrip("0") == "00:00:01.5"
    assert engine.columns("t")["at"] == ("TIME" if engine.name == "duckdb" else "Nullable(String)")


def test_headers_are_told_from_data(engine):
    first, second = ["column0", "column1"] if engine.name == "duckdb" else ["c1", "c2"]
    for number, (text, names, rows) in enumerate([
        ('"1","Al"\n"2","Bo"\n', [first, second], [[1, "Al"], [2, "Bo"]]),
        ("Al,\\N\nBo,3\n", [first, second], [["Al", None], ["Bo", 3]]),
        ("1;9,5\n2;7,5\n", [first, second], [[1, 9.5], [2, 7.5]]),
        ("city,2023,2024\nRome,5,6\n", ["city", "2023", "2024"], [["Rome", 5, 6]]),
        (",a\n0,x\n", ["column0", "a"], [[0, "x"]]),
        ("0,1\n5,x\n", ["0", "1"], [[5, "x"]]),
        ("a\xa0,b\n1,2\n", ["a\xa0", "b"], [[1, 2]]),
        ("a,A,a\n1,2,3\n", ["a", "A_1", "a_2"], [[1, 2, 3]]),
        ("a,b\n1,x\n,\n2,y\n", ["a", "b"], [[1, "x"], [2, "y"], [None, None]]),
        ("n\n1\n\n2\n", ["n"], [[1], [2], [None]]),
        ("note\nnote\nx;y\nz\nw\n", ["note"], [["note"], ["w"], ["x;y"], ["z"]]),
        ('"a\'); --","b`""\\\nc"\n1,"x\n"\n', ["a'); --", 'b`"\\\nc'], [[1, "x\n"]]),
    ]):  # fmt: skip
        engine.view(f"t{number}", one(text))
        assert (list(engine.columns(f"t{number}")), engine.table(f"t{number}")) == (names, rows)
    engine.view("stray", {"1.tsv": 'id\tsize\n1\t"5" disk\n2\t"\n'})
    assert engine.table("stray") == [[1, '"5" disk'], [2, '"']]


MISFITS = {
    "stray_comma": HEADER + "3,Smith, Dan,1.5,2024-01-01\n",
    "last_comma": HEADER + "3,Al,1.5,2024-01-01,\n",
    "short": HEADER + "3,Al,1.5\n",
    "one_value": HEADER + "3\n",
    "repeated_header": HEADER + FIRST + HEADER,
}
LATER_MISFITS = {
    "no_header": FIRST,
    "other_delimiter": GERMAN,
    "new_column": "id,name,price,day,more\n3,Al,1.5,2024-01-01,x\n",
    "cp1252": CLEAN.encode("cp1252"),
    "utf16": CLEAN.encode("utf-16"),
    "open_quote": HEADER + '3,Al,1.5,"2024-01-01\n',
    "fraction": HEADER + "3.5,Al,1.5,2024-01-01\n",
    "overflow": HEADER + f"{2**64 + 3},Al,1.5,2024-01-01\n",
    "word": HEADER + "NA,Al,1.5,2024-01-01\n",
    "zeros": HEADER + "007,Al,1.5,2024-01-01\n",
    "digits": HEADER + "3,Al,0.1234567890123456789,2024-01-01\n",
    "comma": HEADER + '3,Al,"1,500",2024-01-01\n',
    "time": HEADER + "3,Al,1.5,2024-01-01 10:00\n",
    "no_such_day": HEADER + "3,Al,1.5,2024-02-30\n",
}


@pytest.mark.parametrize("title", ["", "Sales\n"])
def test_a_row_that_does_not_fit_is_an_error(engine, title):
    def titled(text):
        return title + text if isinstance(text, str) else title.encode() + text

    for name, text in MISFITS.items():
        notes = engine.view(f"now_{name}", {"1.csv": titled(CLEAN), "2.csv": titled(text)})["notes"]
        assert any(it.startswith("queries fail") and 'of "2.csv"' in it for it in notes), name
        with pytest.raises(Exception, match="2.csv"):
            engine.rows(f"SELECT count(*) FROM db.now_{name}")
    for name, text in (MISFITS | LATER_MISFITS).items():
        engine.view(name, one(titled(CLEAN)))
        engine.put(name, {"2.csv": titled(CLEAN), "3.csv": ""})
        assert engine.table(name) == sorted(ROWS * 2)
        engine.put(name, {"2.csv": titled(text)})
        with pytest.raises(Exception, match="2.csv|another header"):
            print(name, engine.table(name))


def test_a_later_part_is_never_read_by_the_wrong_header(engine):
    engine.view("t", one("Report\n\na,b\nx,y\n"))
    for text in ["Report\n\nb,a\ny,x\n", "a,b\nx,y\n", "b,a\n"]:
        engine.put("t", {"2.csv": text})
        with pytest.raises(Exception, match="2.csv"):
            engine.table("t")
    engine.view("blank", other(" \n"))
    engine.put("blank", other(CLEAN))
    with pytest.raises(Exception, match="2.csv.*was blank"):
        engine.table("blank")


def test_a_schema_wins(engine):
    schema = 'id UInt64, "zip code" Nullable(String), price DECIMAL(20, 2), ok Bool, at Map(a, b)'
    parts = {
        "1.csv": f"ID,zip code,price,ok,at\n{2**64 - 1},123,123456789012345678.91,1,5\n",
        "2.csv": "007,456,2,no,6\n",
        "3.csv": "price;id;more\n1,5;8;x\n",
    }
    engine.view("t", parts, schema)
    assert list(engine.columns("t")) == ["id", "zip code", "price", "ok", "at", "more"]
    assert engine.table("t") == [
        [7, "456", "2.00", False, 6, None],
        [8, None, "1.50", None, None, "x"],
        [2**64 - 1, "123", "123456789012345678.91", True, 5, None],
    ]
    for row in ["-1,a,1,1,1", "1.5,a,1,1,1", "1,a,1.005,1,1", "1,a,1e30,1,1", "1,a,1,2,1"]:
        engine.put("t", {"2b.csv": row})
        with pytest.raises(Exception, match="2b.csv"):
            print(row, engine.table("t"))
    engine.view("text", one("Al,Rome\nBo,Rome\n"), "name text, city varchar(20) not null")
    assert engine.table("text", "city = 'Rome'") == [["Al", "Rome"], ["Bo", "Rome"]]
    engine.view("alike", one("1,name\n2,Bo\n"), "id String, name String")
    assert engine.table("alike") == [["1", "name"], ["2", "Bo"]]
    [note] = engine.view("prose", one(CLEAN), "see the wiki")["notes"]
    assert "not a list of columns" in note and engine.table("prose") == ROWS


def test_stray_quotes_in_tsv_never_join_rows(engine):
    joined = {"2.tsv": 'id\ta\n2\t"open\n3\ty\n4\tis 5"\n'}
    assert 'line 2 of "2.tsv"' in engine.view("now", joined)["skipped"]
    engine.view("later", {"1.tsv": 'id\ta\n1\t"x\ny"\n'})
    assert engine.table("later") == [[1, "x\ny"]]
    engine.put("later", joined)
    with pytest.raises(Exception, match="2.tsv.*stray quote"):
        engine.rows("SELECT count(*) FROM db.later")


def test_what_may_surprise_has_a_note(engine):
    for number, (parts, schema, words) in enumerate([
        (one("Sales\n" + CLEAN), None, 'is left out: "Sales"'),
        (one(CLEAN + ",,,\n"), None, "bare delimiters, as on line 4"),
        (one("a,b\nx,y\n"), None, "taken for a header"),
        (one("1,x\n"), None, "taken for data"),
        (one("Name,Town\nAl,Rome\n"), "person String, city String", "taken for data"),
        (one("n\n1\nNA\n"), None, 'NA in column "n" is null'),
        (one("at\n2024-01-01 10:00\n"), "at DateTime('Europe/Oslo')", "time zone"),
        ({"y=1/1.csv": "id,Y\n1,5\n"}, None, 'column "Y" of the parts is left out'),
        ({"1.tsv": "id\ta\n1\tx\\ty\n"}, None, "backslash, as on line 2"),
        ({"1.csv": CLEAN, "2.csv.bz2": ""}, None, '"2.csv.bz2" is left out'),
    ]):  # fmt: skip
        [note] = engine.view(f"t{number}", parts, schema)["notes"]
        assert words in note and f"-- db/t{number}: " in engine.define(f"mnt/db/t{number}")


def test_partitions_are_columns_and_spare_the_other_parts(engine):
    parts = {"y=2025/c=New%20York/1.csv": "id\n1\n", "y=NULL/c=é+/1.csv": "id\n2\n"}
    engine.view("t", parts | {"_tmp/y=1/1.csv": "x,y\n", "y=2025/c=a/_1.csv": "x,y\n"})
    assert engine.table("t") == [[1, 2025, "New York"], [2, None, "é+"]]
    engine.put("t", {"y=2026/c=a/1.csv": "id\nbad\n"})
    assert engine.table("t", "y = 2025") == [[1, 2025, "New York"]]
    assert engine.table("t", "c = 'New York'") == [[1, 2025, "New York"]]
    engine.put("t", {"y=soon/c=a/1.csv": "id\n3\n"})
    with pytest.raises(Exception, match="soon"):
        engine.rows("SELECT sum(y) FROM db.t")


def test_types_go_by_all_rows_up_to_a_limit(engine):
    line = "1," + "x" * 8000 + "\n"
    full = gz("n,text\n") + gz(line * 1000) * 34
    said = engine.view("t", {"1.csv.gz": full, "2.csv": "n,text\n" + line * 20 + "2.5,y\n"})
    assert "--read-all" in said["notes"][-1]
    with pytest.raises(Exception, match='2.csv.*"2.5"'):
        engine.rows("SELECT sum(n) FROM db.t")
    assert engine.view("t", {}, flags="--read-all")["notes"] == []
    assert engine.rows("SELECT sum(n) FROM db.t") == [[34_022.5]]


def test_random_tables_come_back_as_they_were_written(engine):
    pieces = ["a", "é", " ", ",", ";", "|", "\t", '"', "'", "\n", "\\", "1", "#"]
    for seed in range(25):
        chance, parts, rows = random.Random(seed), {}, []
        for part in range(3):
            names, out = chance.sample(["id", "text", "real"], 3), io.StringIO()
            writer = csv.DictWriter(
                out,
                names,
                delimiter=chance.choice(",;|\t"),
                quoting=chance.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
                lineterminator=chance.choice(["\n", "\r\n"]),
            )
            writer.writeheader()
            for _ in range(chance.choice([1, 5, 3000])):
                text = "".join(["x", *chance.choices(pieces, k=chance.randrange(6))])
                rows.append([len(rows), chance.random() * 10 ** chance.randrange(-9, 22), text])
                writer.writerow(dict(zip(["id", "real", "text"], rows[-1], strict=True)))
            parts[f"{part}.csv"] = chance.choice(["", BOM]) + out.getvalue()
        assert engine.view(f"t{seed}", parts)["notes"] == []
        found = engine.rows(f"SELECT id, real, text FROM db.t{seed} ORDER BY id")
        assert [[at, float(real), text] for at, real, text in found] == rows, seed
