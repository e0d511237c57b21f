"""The README's picture of gains and costs, and one of every ratio to the peers."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

_WIN, _LOSS, _PALE, _GREY = "#1864ab", "#e8590c", "#a5d8ff", "#adb5bd"


def _endings(axes: Axes, by_solver: dict[str, dict[str, int]]) -> None:
    counts = np.array([list(endings.values()) for endings in by_solver.values()])
    shares = 100 * counts / counts.sum(1, keepdims=True)
    labels, colours = next(iter(by_solver.values())), (_WIN, _PALE, _LOSS, _GREY)
    for label, colour, share, end in zip(
        labels, colours, shares.T, shares.cumsum(1).T, strict=True
    ):
        axes.barh(list(by_solver), share, 0.7, end - share, color=colour, label=label)
    axes.xaxis.set_major_formatter("{x:g}%")
    axes.set(xlim=(0, 100), ylim=(len(counts) - 0.5, -0.5))
    axes.set_title(f"The same answer, in {counts[0].sum()} runs")
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.12)}
    axes.legend(**below, ncols=2, frameon=False, fontsize=9)


def _factors(axes: Axes, by_name: dict[str, float]) -> None:
    """Draw bars from 1 on a logarithmic axis, with the fresh cases apart below."""
    is_known = lambda name: not name.endswith("(fresh)")
    names = sorted(by_name, key=lambda name: (is_known(name), by_name[name]))
    factors = np.array([by_name[name] for name in names])
    colours = np.where(factors >= 1, _WIN, _LOSS)
    bars = axes.barh(names, np.maximum(factors, 0.1) - 1, 0.7, 1, color=colours)
    labels = [
        f"{factor:.{1 + (factor < 1.5)}f}" if factor else "fails" for factor in factors
    ]
    axes.bar_label(bars, labels, fontsize=8, padding=2)
    axes.axvline(1, color="black", linewidth=0.8)
    if 0 < (fresh := len(names) - sum(map(is_known, names))) < len(names):
        axes.axhline(fresh - 0.5, color=_GREY, linewidth=0.8, linestyle="--")
    axes.set_xscale("log", base=2)
    axes.xaxis.set(major_formatter="{x:g}", minor_locator=NullLocator())
    axes.set_xlim(min(1, max(factors.min(), 0.1) / 1.5), max(2, 1.6 * factors.max()))
    axes.margins(y=0.01)


def _tidy(*panels: Axes) -> None:
    for axes in panels:
        axes.spines[["top", "right", "left"]].set_visible(False)
        axes.tick_params(left=False, labelsize=9)
        axes.title.set(fontsize=11, fontweight="bold")


def _costs(charts: dict[str, Any]) -> list[str]:
    compiling = charts["compilation"]["over JAXopt"]
    speed_ups = charts["cheap"].values()
    saving = 1 - 1 / charts["evaluations"]["over a tuned peer"]
    return [
        f"Compiling takes {min(compiling):.1f} to {max(compiling):.1f} times as long "
        "as with JAXopt.",
        f"On {sum(u < 1 for u in speed_ups)} of {len(speed_ups)} cheap maps a bare "
        f"loop or a tuned peer runs sooner: at worst, in {min(speed_ups):.0%} of the "
        "time.",
        f"A peer that is tuned for each problem needs {saving:.0%} fewer evaluations.",
    ]


def gains(charts: dict[str, Any]) -> Figure:
    figure = Figure((10, 5), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=(1.1, 1))
    endings, costs = left.subplots(2, height_ratios=(1.3, 1))
    _endings(endings, charts["which-point"])
    savings = right.subplots()
    _factors(savings, charts["evaluations"]["over plain iteration"])
    savings.set(title="Sooner", xlabel="times fewer evaluations than plain iteration")
    lines = [
        textwrap.fill(f"• {u}", 60, subsequent_indent="   ") for u in _costs(charts)
    ]
    costs.set_title("What it costs", color=_LOSS)
    costs.text(0, 0.95, "\n".join(lines), va="top", fontsize=9, linespacing=1.5)
    costs.set_axis_off()
    _tidy(endings, savings, costs)
    return figure


def beside_peers(charts: dict[str, Any]) -> Figure:
    figure = Figure(
        (10, 2 + 0.17 * max(len(charts["cheap"]), 22)), layout="constrained"
    )
    left, right = figure.subplots(1, 2)
    _factors(left, charts["evaluations"]["by family"])
    rivals = " or ".join(dict.fromkeys(charts["evaluations"]["rivals"]))
    left.set(
        title="Evaluations",
        xlabel=f"times fewer than the best single setting\n({rivals})",
    )
    _factors(right, charts["cheap"])
    right.set(
        title="Run time on cheap maps",
        xlabel="times as fast as the fastest peer\n"
        "(tuned for each; Newton aside on Kepler)",
    )
    _tidy(left, right)
    return figure
