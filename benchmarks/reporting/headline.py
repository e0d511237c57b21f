"""The README's picture: the default beside its strongest peers, wins and losses."""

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
    axes.set_title(
        f"Where {counts[0].sum()} runs end, on maps with several fixed points"
    )
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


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
    axes.set_xlim(min(0.5, max(factors[0], 0.1) / 1.5), max(2, 1.5 * factors[-1]))
    axes.margins(y=0.01)


def draw(endings: Any, evaluations: Any, speed_ups: dict[str, float]) -> Figure:
    figure = Figure((10, 7.8), layout="constrained")
    upper, lower = figure.subfigures(2, height_ratios=(1, 2.8))
    top, (left, right) = upper.subplots(), lower.subplots(1, 2)
    _endings(top, endings)

    _factors(left, evaluations["by family"])
    rivals = " or ".join(dict.fromkeys(evaluations["rivals"]))
    left.set(
        title="Evaluations",
        xlabel=f"times fewer than the best single setting\n({rivals})",
    )
    _factors(right, speed_ups)
    right.set(
        title="Run time on cheap maps",
        xlabel="times as fast as the fastest peer\n"
        "(tuned for each; Newton aside on Kepler)",
    )
    for axes in (top, left, right):
        axes.spines[["top", "right", "left"]].set_visible(False)
        axes.tick_params(left=False, labelsize=9)
        axes.title.set(fontsize=11, fontweight="bold")
    return figure
