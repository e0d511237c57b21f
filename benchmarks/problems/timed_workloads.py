"""Cheap maps, on which a solver's own arithmetic is the cost.

With slow contraction plain iteration needs several hundred evaluations, and with fast
contraction under a hundred. Of the known workloads, all but the small problems are in
float32.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems import (
    evaluation_suite,
    fresh_applications,
    fresh_maps,
    fresh_workloads,
    suite_maps,
)
from benchmarks.problems.case import Batch, Case, TimeSteps
from jaxaap.problems import Problem

_COURANT = {"slow": 25.0, "fast": 2.5}
_RADIUS_AND_INJECTION = {"slow": (0.99, 0.01), "fast": (0.95, 0.2)}
_SMALL = ("em/gaussian-apart", "h-equation/0.99", "relaxation/bratu", "sinkhorn/0.05")


def stencil(side: int, contraction: str) -> Case:
    return Case.of(suite_maps.diffusion(side, _COURANT[contraction]))


def layer(batch: int, width: int, contraction: str, kind: type[Case] = Batch) -> Case:
    """A symmetric tanh layer, as a solve per member or as one state for the batch."""
    radius, injection = _RADIUS_AND_INJECTION[contraction]
    return kind.of(suite_maps.deq("tanh", True, radius, (batch, width), injection))


def stragglers(batch: int, width: int) -> Case:
    """The slow layer, with its weights halved for all but every hundredth member."""

    def g(z: Array, weights: Array, member: tuple[Array, Array]) -> Array:
        gain, injection = member
        return jnp.tanh(gain * (z @ weights) + injection)

    _, z, (weights, injection) = suite_maps.deq(
        "tanh", True, 0.99, (batch, width), 0.01
    )
    gains = np.where(np.arange(batch) % 100, 0.5, 1.0)
    return Batch.of(Problem(g, z, (weights, (gains, injection))))


def kepler(orbits: int) -> Case:
    """Kepler's equation at eccentricities up to 0.9, to 1e-5 radians."""

    def g(anomaly: Array, orbit: tuple[Array, Array]) -> Array:
        mean_anomaly, eccentricity = orbit
        return mean_anomaly + eccentricity * jnp.sin(anomaly)

    means, shapes = (
        np.random.default_rng(14).uniform(0, [2 * np.pi, 0.9], (orbits, 2)).T
    )
    return Batch.of(Problem(g, means, ((means, shapes),)), target=np.full(orbits, 1e-5))


def heated_ring(steps: int) -> Case:
    """Implicit Euler steps of diffusion with cubic cooling and a circling source."""

    def g(u: Array, previous: Array, source: Array) -> Array:
        neighbours = jnp.roll(u, 1) + jnp.roll(u, -1)
        return (previous + 0.01 * (source - u**3) + 0.5 * neighbours) / 2

    phases = 2 * np.pi * np.arange(64) / 64 - 0.01 * np.arange(steps)[:, None]
    sources = np.exp(3 * np.cos(phases) - 2)
    return TimeSteps.of(Problem(g, np.zeros(64), (sources,)), target=2e-5)


class Workload(NamedTuple):
    """A timed case. A large one takes its peers' settings from a `smaller` one.

    The method named as `no_rival` is timed, but no speed-up is taken against it.
    """

    case: Callable[[], Case]
    smaller: Callable[[], Case] | None = None
    gradient: bool = False
    no_rival: str | None = None


def _at_contraction(speed: str) -> dict[str, Workload]:
    small_stencil = partial(stencil, 500, speed)
    workloads = {
        "stencil 2.5e5": Workload(small_stencil),
        "stencil 1e6": Workload(partial(stencil, 1000, speed), small_stencil),
        "vmap 4096 x 16": Workload(partial(layer, 4096, 16, speed)),
        "vmap 256 x 256": Workload(partial(layer, 256, 256, speed)),
        "gradient 128 x 256": Workload(
            partial(layer, 128, 256, speed, Case), None, True
        ),
    }
    return {f"{name}, {speed}": workload for name, workload in workloads.items()}


KNOWN = {
    **dict(sorted((_at_contraction("slow") | _at_contraction("fast")).items())),
    "vmap 4096 x 16, 1% slow": Workload(partial(stragglers, 4096, 16)),
    # With one unknown a derivative is cheap, so Newton's method is find_root's rival.
    "vmap 2e5 x 1, Kepler": Workload(
        partial(kepler, 200_000), no_rival="Optimistix Newton"
    ),
    "vmap 1024 x 12, rankings": Workload(
        lambda: Batch.of(fresh_maps.ranking(4, 12, (1024,)))
    ),
    "graph 1e5, label spreading": Workload(
        lambda: Case.of(fresh_maps.label_spreading(100_000))
    ),
    "scan 5000 x 64, time steps": Workload(partial(heated_ring, 5000)),
    "scan 2000 x 8, pendulums": Workload(
        lambda: TimeSteps.of(fresh_maps.pendulums(2000), target=1e-5)
    ),
    **{
        f"small, {name}": Workload(partial(evaluation_suite.case, name, "float64"))
        for name in _SMALL
    },
}
FRESH = {
    f"{name} (fresh)": Workload(partial(build, size))
    for name, build, size in [
        ("field 1.3e5, inverse warp", fresh_workloads.inverse_warp, 256),
        ("vmap 2048 x 3, medians", fresh_workloads.geometric_medians, 2048),
        ("policy 7 x 500, savings", fresh_workloads.savings, 500),
    ]
} | {
    f"{name} (fresh)": Workload(build, gradient=name in fresh_applications.GRADIENTS)
    for name, build in (
        fresh_applications.SOLVES | fresh_applications.GRADIENTS
    ).items()
}
WORKLOADS = KNOWN | FRESH
