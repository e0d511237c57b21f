"""Choosing how to run `Auto`, from the size of the state and the cost of the map."""

import math
from collections import Counter
from typing import NamedTuple

from jaxaap._jax.xla import expects_cpu
from jaxaap._linalg.vectors import Vector, count

# Nanoseconds in float32, for each entry that an operation of the map handles, and for
# starting a kernel. Each pair is (CPU, GPU). The first is measured, and the second is
# an estimate: there a kernel takes microseconds at any size.
_COSTS = {
    "free": (0.0, 0.0),
    "arithmetic": (0.06, 1e-3),
    "product": (0.02, 1e-4),
    "reduction": (0.3, 2e-3),
    "special": (0.8, 1e-3),
    "serial": (8.0, 4e-3),
    "indexed": (1.0, 1e-2),
    "factorisation": (0.2, 1e-2),
    "calls": (10.0, 4e3),
    "library_calls": (200.0, 2e4),
    "unknown": (math.inf, math.inf),
}
# Likewise, the solver's own work for each pair: a fixed part, and one for each unknown.
_OVERHEAD = (500.0, 4.0), (1.5e5, 0.05)
# From this many leaves on, skip the plain opening: it would double the compile time.
_MANY_LEAVES = 32
# From this many unknowns on, the deepest window would take too much memory.
_LARGE = 2**14


class Plan(NamedTuple):
    depth: int
    """The pairs in the window."""
    period: int = 3
    """The pairs that a sweep makes. A sweep of two may be cut to one."""
    stride: int = 1
    """The evaluations for each pair, while plain steps contract. It is odd."""
    horizon: int = 0
    """Open with a bare loop, unless that needs more steps than this."""


def blind_plan(x: Vector, goal: str) -> Plan:
    """Plan for a map that is not seen. Stored states have this depth, for good."""
    return Plan(int(min(40 if goal == "evaluations" else 12, 2 * count(x))), 2)


def plan_for(x: Vector, goal: str, work: Counter[str]) -> Plan:
    """Plan for a map that does `work`."""
    unknowns = count(x)
    if unknowns == math.inf:
        return blind_plan(x, goal)
    platform = 0 if expects_cpu() else 1
    cost = sum(_COSTS[kind][platform] * size for kind, size in work.items() if size)
    fixed, per_unknown = _OVERHEAD[platform]
    overhead = (fixed + per_unknown * unknowns) / max(cost, 1.0)
    if goal == "evaluations":
        plan = Plan(64 if unknowns < _LARGE else 40, 2)
    elif overhead < 0.03:
        plan = Plan(12)
    elif overhead < 0.6:
        plan = Plan(6)
    else:
        plan = Plan(6, 3, 3, 20) if overhead < 2 else Plan(6, 3, 5, 40)
    return plan._replace(
        depth=int(min(plan.depth, max(2 * unknowns, plan.period))),
        horizon=plan.horizon * (len(x) < _MANY_LEAVES),
    )
