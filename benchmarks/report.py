"""What a part says about its results, in Markdown."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple


class Target(NamedTuple):
    subject: str
    goal: str
    measured: str
    met: bool


class Report(NamedTuple):
    """The first table is the summary; `losses` are tables too."""

    targets: Sequence[Target]
    tables: Sequence[str]
    losses: Sequence[str] = ()


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2}f}"
    return "-" if value is None else str(value)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    cells = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def target_table(targets: Iterable[Target]) -> str:
    rows = [(*target[:3], "met" if target.met else "**missed**") for target in targets]
    return table(("What", "Target", "Measured", "Result"), rows)
