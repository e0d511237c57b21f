"""What a measurement says about its results, in Markdown."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

Figure = tuple[str, float, float]  # What, its value and its limit.


class Target(NamedTuple):
    subject: str
    goal: str
    measured: str
    met: bool


class Standing(NamedTuple):
    """A row of the opening table, where higher is better. Ours may be a range."""

    measure: str
    ours: Sequence[float]
    theirs: float
    peer: str


class Report(NamedTuple):
    """A measurement's results, in the form that each of its readers needs.

    Attributes:
        summary: Its block on the benchmark page, if it has one.
        details: Its tables in the appendix.
        targets: For the benchmark's own output.
        chart: Its numbers in the pictures, by label.
        standings: Its rows in the table that opens that page and the README.
    """

    summary: str
    details: Sequence[str] = ()
    targets: Sequence[Target] = ()
    chart: dict[str, Any] | None = None
    standings: Sequence[Standing] = ()


def cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2}f}"
    return "-" if value is None else str(value)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    cells = [list(header), *([cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def span(values: Sequence[float]) -> str:
    low, high = cell(min(values)), cell(max(values))
    return low if low == high else f"{low} to {high}"


def at_most(subject: str, values: Sequence[float], limit: float) -> list[Target]:
    """A target that every value must meet, or none if the run left them all out."""
    if not values:
        return []
    return [Target(subject, f"At most {limit:g}", span(values), max(values) <= limit)]


def standing_table(standings: Iterable[Standing]) -> str:
    """A side is bold if it is ahead over the whole range, as the figures are shown."""

    def line(measure: str, ours: Sequence[float], theirs: float, peer: str) -> str:
        mark = lambda text, is_ahead: f"**{text}**" if is_ahead else text
        left = mark(span(ours), round(min(ours), 2) > theirs)
        right = mark(cell(theirs), round(max(ours), 2) < theirs)
        return f"| {measure} | {left} | {right} | {peer} |"

    header = "| On a CPU | jaxaap | Strongest peer | Which peer |\n|---|---|---|---|"
    return "\n".join([header, *(line(*standing) for standing in standings)])


def target_table(targets: Iterable[Target]) -> str:
    rows = [(*target[:3], "met" if target.met else "MISSED") for target in targets]
    return table(("What", "Target", "Measured", "Result"), rows)
