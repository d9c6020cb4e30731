"""The table and the chart."""

from pathlib import Path

from . import jobs
from .measure import Row, Sample, median

BEGIN, END = "<!-- scripts/bench writes from here -->", "<!-- to here -->"
COLOURS = {"missed": "#c0392b", "met": "#2874a6", "both met": "#1e8449"}
HEADLINES = [
    "sequential write, 1 MiB",
    "sequential read, 1 MiB",
    "DuckDB scans it",
    *jobs.TARGETS,
    "rename a table of 100,000 parts with 64 handles",
    "a durable append of a small Parquet part",
    "merge 2,000 small parts",
]


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def amount(value: float, unit: str = "s") -> str:
    if unit == "s" and value < 1:
        value, unit = (value * 1e3, "ms") if value >= 1e-3 else (value * 1e6, "µs")
    return f"{number(value)} {unit}"


def figure(sample: Sample, unit: str) -> str:
    cpu = "" if sample.cpu_secs is None else f" ({amount(sample.cpu_secs)})"
    return amount(sample.value, unit) + cpu


def as_ratio(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.2f}"


def verdict(row: Row) -> str:
    target, ratio = row.target, row.quartiles()[1]
    if target is None:
        return ""
    if not target.holds(ratio, target.must):
        return "missed"
    return "both met" if target.push and target.holds(ratio, target.push) else "met"


def marked_verdict(row: Row, judged: bool) -> str:
    return verdict(row).replace("missed", "**missed**") if judged else ""


def headlines(rows: list[Row], judged: bool) -> str:
    """A short table, in which every ratio is a speed, and the heading of the long one."""
    lines = [
        "| Work | atomicfs | Against | Times as fast | Target |",
        "|---|--:|--:|--:|---|",
    ]
    chosen = [row for work in HEADLINES for row in rows if row.work == work]
    for row in chosen:
        own, base = (it[row.middle_round()].value for it in (row.own, row.base))
        cells = [row.work, amount(own), f"{row.against} {amount(base)}", as_ratio(base / own)]
        lines.append(f"| {' | '.join(cells)} | {marked_verdict(row, judged)} |")
    return "\n".join([*lines, "", "### All rows", "", ""]) if chosen else ""


def table(rows: list[Row], judged: bool) -> str:
    lines = [
        "| Work | atomicfs (CPU) | Against (CPU) | Ratio (quartiles) | Target | Result | Others |",
        "|---|--:|--:|--:|---|---|---|",
    ]
    for row in rows:
        low, ratio, high = map(as_ratio, row.quartiles())
        bounds = ""
        if it := row.target:
            limits = ", ".join(f"{bound:g}" for bound in (it.must, it.push) if bound is not None)
            bounds = f"{'cost ≤' if it.at_most else 'speed ≥'} {limits}"
        others = [
            f"{name} {amount(median(it), row.unit)}" for name, it in sorted(row.others.items())
        ]
        cells = [
            row.work,
            figure(row.own[row.middle_round()], row.unit),
            f"{row.against} {figure(row.base[row.middle_round()], row.unit)}",
            f"{ratio} ({low}–{high})" if len(row.own) > 1 else ratio,
            bounds,
            marked_verdict(row, judged),
            ", ".join(others),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def publish(page: Path, text: str) -> None:
    before, rest = page.read_text().split(BEGIN)
    page.write_text(f"{before}{BEGIN}\n{text}\n{END}{rest.split(END)[1]}")


def draw(rows: list[Row], path: Path) -> None:
    """How far each row is past the bound that it must reach."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    judged = [(row, row.target) for row in rows if row.target and not row.work.startswith("idle")]
    chart = Figure(figsize=(9, 1 + len(judged) / 5.5), layout="constrained")
    axes = chart.subplots()
    for place, (row, target) in enumerate(judged):
        low, middle, high = sorted(target.margin(it) for it in row.quartiles())
        axes.barh(place, middle - 1, left=1, color=COLOURS[verdict(row)], label=verdict(row))
        axes.plot([low, high], [place, place], color="black", linewidth=0.8)
    axes.set_yticks(range(len(judged)), [row.work.replace("`", "") for row, _ in judged], size=8)
    axes.set_ylim(len(judged), -1)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_xlabel("times better than the target that must be reached (median, quartiles)")
    bars, labels = axes.get_legend_handles_labels()
    legend = dict(zip(labels, bars, strict=True))
    axes.legend(legend.values(), legend.keys(), loc="lower right")
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "atomicfs"}):
        chart.savefig(path, metadata={"Date": None, "Creator": None})
