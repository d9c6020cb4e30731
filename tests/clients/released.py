"""Finds the names that users' scripts rely on, and holds them to the lists in tests/released.

A name is one line of text, such as `flag log --last VALUE` or `json status pid: number`.
"""

import re

from conftest import ROOT
from prometheus_client.parser import text_string_to_metric_families

JSON_TYPES = {bool: "boolean", int: "integer", float: "number", str: "text", list: "list"}
# The fields whose values are words that a script can compare with.
WORDS = {"action", "change", "format", "level", "mode", "problem", "result", "state", "type"}


def assert_still_there(list_name, found):
    """Also prints what has not been released yet, which pytest shows with `-rP`."""
    lines = (ROOT / f"tests/released/{list_name}.txt").read_text().splitlines()
    released, found = {it for it in lines if it and not it.startswith("#")}, set(found)
    # A field with a type or a value says all that the bare field does.
    implied = {it.split(":")[0] for it in found | released if ":" in it}
    print(*sorted(found - released - implied), sep="\n")
    assert released, "the list is empty"
    gone = sorted(released - found)
    assert not gone, "released, and now gone or changed:\n" + "\n".join(gone)


def in_help(command, text):
    """The operands and flags in the output of `-h`."""
    usage = re.search(r"^Usage: (.*)", text, re.MULTILINE)[1]
    usage = re.sub(r"\[OPTIONS\]|--\w\S* <\S+>", "", usage)
    for place, operand in enumerate(re.findall(r"[<\[]\S+", usage), 1):
        need = "required" if operand.startswith("<") else "optional"
        yield f"operand {command} {place} {need}{', repeated' if '...' in operand else ''}"
    # Each entry on one line, however it was wrapped.
    for entry in re.sub(r"\n {8,}", "  ", text).splitlines():
        if not (match := re.match(r" +(-\w\b)?,? ?(--[\w-]+)?( <\S+>|\[=<\S+>\])?(  .*|)$", entry)):
            continue
        short, long, value, rest = match.groups()
        takes = "" if not value else " VALUE" if value.startswith(" ") else "[=VALUE]"
        yield from (f"flag {command} {name}{takes}" for name in (short, long) if name)
        name = long or short or entry.split()[0]
        for choices in re.findall(r"\[possible values: (.*?)\]", " ".join(rest.split())):
            yield from (f"choice {command} {name} {it}" for it in choices.split(", "))


def in_json(source, value, path=""):
    """The fields of a line of JSON, or of several, with the type of each that is not null."""
    if isinstance(value, list):
        for item in value:
            yield from in_json(source, item, path)
    elif isinstance(value, dict):
        for key, item in value.items():
            name = f"json {source} {path}{key}"
            yield name
            if isinstance(item, str) and key in WORDS:
                yield f'{name}: "{item}"'
            elif item is not None:
                yield f"{name}: {JSON_TYPES.get(type(item), 'object')}"
            yield from in_json(source, item, f"{path}{key}.")


def in_metrics(text):
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            yield f"metric {sample.name}: {family.type}"
            yield from (f"metric {family.name}: {k}={v}" for k, v in sample.labels.items())
