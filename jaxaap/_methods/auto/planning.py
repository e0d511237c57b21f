"""Choosing how to run `Auto`, from the size of the state and the cost of the map.

Every constant of the cost model is here. They are nanoseconds, measured on a CPU in
float32. On an accelerator each kernel is dearer and each entry cheaper. That also
favours long strides on cheap maps, so the plans stay sensible there.
"""

import math
from collections import Counter
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxaap._linalg.vectors import Vector, count
from jaxaap._methods.base import Budget

# For each entry that an operation of the map handles, and for starting a kernel.
_COSTS = {
    "free": 0.0,
    "arithmetic": 0.06,
    "product": 0.02,
    "reduction": 0.3,
    "special": 0.8,
    "serial": 8.0,
    "indexed": 1.0,
    "factorisation": 0.2,
    "calls": 10.0,
    "library_calls": 200.0,
    "unknown": math.inf,
}
# A turn, less its evaluations: a fixed part, and one for each unknown.
_TURN = (500.0, 12.0)

# A map is costly if a turn is below the first share of it, and dwarfs it at the second.
_COSTLY, _DWARFED = 0.3, 0.1
# Above this share, two steps for each pair save more time than they lose.
_STRIDDEN = 0.5
# Plain steps go first if a turn is above this share, which pays for compiling them.
_LIGHT = 1.4
# Nothing does with so many leaves, since each is a kernel in every copy of the map.
_LEAFY = 32
# The pairs kept for each kind of map: on a small state, and on a large one.
_DEPTHS = {"cheap": (12, 6), "costly": (12, 12), "dwarfs": (24, 12), "any": (64, 40)}
_LARGE = 2**14
# Up to so many unknowns the window spans the space, and so solves any linear map.
_FEW = 24
_SHORT_STRIDE, _LONGEST_STRIDE = 4, 16
# Mixing costs about as much as so many turns, even on an easy map.
_HORIZON, _SHORT_HORIZON = 10, 20
# With this, no stride is made in a budget below 200.
_RESERVE = 168


@dataclass(frozen=True)
class Plan:
    depth: int
    """The pairs in the window."""
    stride: int = 1
    """The evaluations for each pair, while all goes well."""
    horizon: int = 0
    """Open with plain steps, unless they need more than so many."""
    trusts_plain_steps: bool = True
    """Whether the map is the user's own iteration, and no mere guess at one."""

    def stride_within(self, budget: Budget) -> Array:
        """Untested steps leave half of the budget to those that save evaluations."""
        room = budget.total - 2 * budget.spent - _RESERVE
        return jnp.minimum(jnp.maximum((room >> 5) << 1, 1), self.stride)


def blind_plan(x: Vector, goal: str) -> Plan:
    """Plan for a map that is not seen. Stored states have these shapes, for good."""
    return Plan(int(min(40 if goal == "evaluations" else 12, 2 * count(x))))


def plan_solve(x: Vector, goal: str, work: Counter[str]) -> Plan:
    """Plan for a map that does `work`."""
    unknowns = count(x)
    if unknowns == math.inf:
        return blind_plan(x, goal)
    spanning = int(1.25 * unknowns) if unknowns <= _FEW else 0
    fitting = lambda kind: int(min(_DEPTHS[kind][unknowns >= _LARGE], 2 * unknowns))
    if goal == "evaluations":
        return Plan(fitting("any"))
    cost = sum(_COSTS[kind] * size for kind, size in work.items() if size)
    share = (_TURN[0] + _TURN[1] * unknowns) / max(cost, 1.0)
    if share < _COSTLY:
        return Plan(max(fitting("dwarfs" if share < _DWARFED else "costly"), spanning))

    stride = _stride(share)
    horizon = _HORIZON * min(max(share, 2), _LONGEST_STRIDE)
    # A few pairs that span the space converge in a few turns, whatever the stride.
    if unknowns <= 3:
        stride, horizon = min(stride, _SHORT_STRIDE), min(horizon / 4, _SHORT_HORIZON)
    horizon = int(horizon) if share > _LIGHT and len(x) < _LEAFY else 0
    return Plan(max(spanning, fitting("cheap")), stride, horizon)


def _stride(share: float) -> int:
    """Return the plain steps that cost as much as a turn's own work, or rather more.

    With k steps for each pair, a slow map needs at most about sqrt(k) times the
    evaluations, so the time is least where the two costs are equal. An even k also puts
    eigenvalues near -1 on those near 1.
    """
    if share < _STRIDDEN:
        return 1
    return 2 ** math.ceil(math.log2(min(max(share, 2), _LONGEST_STRIDE)))
