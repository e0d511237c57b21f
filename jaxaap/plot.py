"""Plots of how an iteration or a solve converges. They need the `plot` extra."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jaxaap._checks import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "gain"]


def convergence(
    traces: Any, *, per_step: bool = False, ax: "Axes | None" = None
) -> "Axes":
    r"""Plot the residual norm $\|g(x_t) - x_t\|$ against the cost of reaching $x_t$.

    Args:
        traces: A trace of `iterate` or a solution with a `history`, or a mapping from
            labels to these. A trace from `vmap` is drawn as its median, with a band
            between the quartiles, and a batch of solutions as a line for each.
        per_step: Whether to count steps. The default counts evaluations, which is
            fair between methods whose steps differ in cost.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> import jaxaap
        >>> from jaxaap import plot, problems
        >>> trace = jaxaap.iterate(*problems.bratu(8), jaxaap.AAP(3), num_steps=10)
        >>> plot.convergence({"AAP(3)": trace}).get_xlabel()
        'evaluations'
    """
    labelled, ax = _labelled(traces, "gain", "history"), _axes(ax)
    for label, trace in labelled.items():
        if hasattr(trace, "history"):
            _draw_history(ax, trace.history, per_step, label)
            continue
        # The residual of step t belongs to the point that the earlier steps made.
        spent = np.median(_batch(trace.num_evals), axis=0)
        cost = np.arange(len(spent)) if per_step else np.append(0, spent[:-1])
        _draw(ax, cost, trace.residual_norm, label)
    ax.set_yscale("log")
    return _finish(ax, "step" if per_step else "evaluations", "residual norm")


def gain(
    traces: Any,
    *,
    references: Mapping[str, ArrayLike] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    r"""Plot the gain $\theta_t$ of each step: 0 is a perfect mix, and 1 a useless one.

    Args:
        traces: Those of `iterate`, as in `convergence`.
        references: Labelled values to draw dashed beside the gain, each a number or
            one value per step; for example the Newton-GMRES gain and its bound.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        The axes.
    """
    labelled, ax = _labelled(traces, "gain"), _axes(ax)
    num_steps = max(np.shape(trace.gain)[-1] for trace in labelled.values())
    for label, trace in labelled.items():
        _draw(ax, np.arange(np.shape(trace.gain)[-1]), trace.gain, label)
    for label, values in (references or {}).items():
        series = np.asarray(values) if np.ndim(values) else np.full(num_steps, values)
        _draw(ax, np.arange(series.shape[-1]), series, label, linestyle="--")
    ax.set_ylim(bottom=0)
    return _finish(ax, "step", "gain")


def _labelled(traces: Any, *fields: str) -> Mapping[Any, Any]:
    labelled = traces if isinstance(traces, Mapping) else {None: traces}
    fits = lambda trace: any(getattr(trace, u, None) is not None for u in fields)
    if not labelled or not all(map(fits, labelled.values())):
        raise TypeError(
            "traces must be a result of jaxaap.iterate, or a mapping from labels to "
            "such results. convergence also draws a solve that was given history=n."
        )
    return labelled


def _draw_history(ax: "Axes", history: Any, per_step: bool, label: Any) -> None:
    style = {"label": label}
    for norms, counts in zip(*map(_batch, history), strict=True):
        cost = np.arange(len(counts)) if per_step else counts
        (line,) = ax.plot(cost[counts > 0], norms[counts > 0], marker=".", **style)
        style = {"color": line.get_color()}


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    return import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _batch(series: ArrayLike) -> np.ndarray:
    return np.asarray(series, float).reshape(-1, np.shape(series)[-1])


def _draw(
    ax: "Axes", x: np.ndarray, series: ArrayLike, label: Any, **style: Any
) -> None:
    members = _batch(series)
    # A diverged member ranks last, and does not blank out the others.
    members = np.where(np.isnan(members), np.inf, members)
    low, median, high = np.quantile(members, [0.25, 0.5, 0.75], 0, method="nearest")
    (line,) = ax.plot(x, median, label=label, **style)
    if len(members) > 1:
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def _finish(ax: "Axes", xlabel: str, ylabel: str) -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax
