"""Performance profiles, and the README's headline figure."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks import contest, settings
from benchmarks.parts import evaluations

_DEFAULT = settings.DEFAULT.name
_TEXTBOOK = "jaxaap, fastest textbook method"
_OURS, _GREY = "#c2255c", "#868e96"
_COLOURS = {
    _DEFAULT: _OURS,
    evaluations.PER_CASE: "#74c0fc",
    "JAXopt Anderson": "#1864ab",
    "JAXopt iteration": _GREY,
    "Optimistix iteration": "#343a40",
    "Optimistix Newton": "#7048e8",
    "SciPy anderson": "#2b8a3e",
    "SciPy broyden1": "#94d82d",
    "SciPy newton_krylov": "#0c8599",
    "jaxaap AAP": "#f08c00",
    _TEXTBOOK: "#f08c00",
}
_LARGEST_FACTOR = 16


def profile_ratios(costs: dict[str, list[float | None]]) -> dict[str, np.ndarray]:
    """Divide each cost by the least on its case; a failure, None, becomes infinite."""
    matrix = np.array(list(costs.values()), float)
    ratios = matrix / np.fmin.reduce(matrix)
    return dict(zip(costs, np.where(np.isnan(ratios), np.inf, ratios), strict=True))


def _profile(axes: Axes, costs: dict[str, list[float | None]], measure: str) -> None:
    factors = np.geomspace(1, _LARGEST_FACTOR, 400)
    for name, ratios in profile_ratios(costs).items():
        axes.plot(
            factors,
            100 * (ratios[:, None] <= factors).mean(0),
            label=name,
            color=_COLOURS[name],
            linewidth=2.5 if name == _DEFAULT else 1.2,
            zorder=3 if name == _DEFAULT else 2,
        )
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlim=(1, _LARGEST_FACTOR), ylim=(0, 102), ylabel="Cases solved (%)")
    axes.set_xlabel(f"within this factor of the {measure}")
    axes.grid(alpha=0.25)


def _evaluation_profile(axes: Axes, rows: list[Any], methods: list[str]) -> None:
    best = evaluations.best_settings(rows)
    costs = {
        method: [row["counts"].get(best[method]) for row in rows]
        for method in methods
        if method in best
    }
    _profile(axes, costs, "fewest evaluations")


def _time_profile(axes: Axes, rows: list[Any]) -> None:
    methods = [_DEFAULT, "JAXopt Anderson", "JAXopt iteration"]
    methods += ["Optimistix iteration", "Optimistix Newton"]
    prefixes = {method: method for method in methods} | {_TEXTBOOK: contest.TEXTBOOK}
    least = lambda row, prefix: min(contest.seconds(row, prefix).values(), default=None)
    costs = {
        label: [least(row, prefix) for row in rows]
        for label, prefix in prefixes.items()
    }
    _profile(axes, costs, "least run time")


def _speed_ups(axes: Axes, rows: list[Any]) -> None:
    rivals = {
        "JAXopt's fastest Anderson": "JAXopt Anderson",
        "the fastest of any other library": contest.LIBRARIES,
    }
    for (label, prefix), shift, colour in zip(
        rivals.items(), (-0.2, 0.2), (_COLOURS["JAXopt Anderson"], _GREY), strict=True
    ):
        ratios = np.array([contest.speed_up(row, prefix) for row in rows], float)
        places = np.arange(len(rows)) + shift
        bars = axes.barh(
            places, ratios - 1, 0.4, left=1, color=colour, label=f"over {label}"
        )
        axes.bar_label(
            bars, [f"{ratio:.2g}" for ratio in ratios], fontsize=7, padding=2
        )
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.use_sticky_edges = False
    axes.margins(x=0.12, y=0.02)
    axes.set_yticks(range(len(rows)), [row["name"] for row in rows], fontsize=8)
    axes.invert_yaxis()
    axes.set_xlabel("the default's speed-up (below 1 it is slower)")


def _legend_below(axes: Axes, columns: int = 2) -> None:
    axes.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.17),
        ncols=columns,
        fontsize=8,
        frameon=False,
    )


def draw(results: dict[str, Any], folder: Path) -> None:
    counts, times = results["evaluations"], results["cheap"]
    figures = {
        "headline": Figure((10, 4.2), layout="constrained"),
        "evaluations": Figure((10, 4), layout="constrained"),
        "run-time": Figure((5.5, 3.8), layout="constrained"),
    }

    left, right = figures["headline"].subplots(1, 2)
    methods = [
        _DEFAULT,
        "JAXopt Anderson",
        "SciPy anderson",
        "jaxaap AAP",
        "JAXopt iteration",
    ]
    _evaluation_profile(left, counts, methods)
    left.set_title(
        f"{len(counts)} cases, each peer at its best single setting", size=10
    )
    _speed_ups(right, times)
    right.set_title("Run time on cheap maps, with slow and fast contraction", size=10)
    _legend_below(left)
    _legend_below(right, columns=1)

    groups = evaluations.split(counts)
    panels = figures["evaluations"].subplots(1, 2)
    methods = [method for method in _COLOURS if method != "Optimistix iteration"]
    for axes, (label, rows) in zip(panels, groups.items(), strict=False):
        _evaluation_profile(axes, rows, methods)
        axes.set_title(f"{len(rows)} cases, {label}", size=10)
    figures["evaluations"].legend(
        *panels[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=3,
        fontsize=8,
        frameon=False,
    )

    axes = figures["run-time"].subplots()
    _time_profile(axes, times)
    _legend_below(axes)

    folder.mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=120)
