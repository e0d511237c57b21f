"""Cheap maps in float32, on which a solver's own arithmetic is the cost.

Each comes with slow contraction, where plain iteration needs several hundred
evaluations, and with fast contraction, where it needs under a hundred.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from benchmarks import families
from benchmarks.cases import Case, make_case

BUDGET = 2000
COURANT = {"slow": 25.0, "fast": 2.5}
RADIUS_AND_INJECTION = {"slow": (0.99, 0.01), "fast": (0.95, 0.2)}


def stencil(side: int, contraction: str) -> Case:
    problem = families.diffusion(side, COURANT[contraction])
    return make_case("stencil", problem, "float32", BUDGET)


def layer(batch: int, width: int, contraction: str, batched: bool = True) -> Case:
    """A symmetric tanh layer, as a solve per member or as one state for the batch."""
    radius, injection = RADIUS_AND_INJECTION[contraction]
    problem = families.deq("tanh", True, radius, (batch, width), injection)
    return make_case("layer", problem, "float32", BUDGET, batched=batched)


class Workload(NamedTuple):
    """A timed case. A large one takes its peers' settings from a `smaller` one."""

    label: str
    contraction: str
    build: Callable[[str], Case]
    smaller: Callable[[str], Case] | None = None
    gradient: bool = False

    @property
    def name(self) -> str:
        return f"{self.label}, {self.contraction}"

    def case(self) -> Case:
        return self.build(self.contraction)


_SMALL_STENCIL = partial(stencil, 500)
_DEQ = partial(layer, 128, 256, batched=False)

WORKLOADS = [
    workload
    for contraction in COURANT
    for workload in (
        Workload("stencil 2.5e5", contraction, _SMALL_STENCIL),
        Workload("stencil 1e6", contraction, partial(stencil, 1000), _SMALL_STENCIL),
        Workload("stencil 4e6", contraction, partial(stencil, 2000), _SMALL_STENCIL),
        Workload("vmap 4096 x 16", contraction, partial(layer, 4096, 16)),
        Workload("vmap 256 x 256", contraction, partial(layer, 256, 256)),
        Workload("gradient 128 x 256", contraction, _DEQ, gradient=True),
    )
]
