"""Choosing how to run `Auto`, from the size of the state and the cost of the map.

Every constant of the cost model is here. They are nanoseconds, measured on a CPU in
float32. On an accelerator each kernel is dearer and each entry cheaper. That also
favours long strides on cheap maps, so the plans stay sensible there.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace

import jax

from jaxaap._linalg.vectors import Vector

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
# A turn of each loop, less its evaluations: a fixed part, and one for each unknown.
_LEAN_TURN = (20.0, 8.0)
_FULL_TURN = (6000.0, 12.0)

_LEAN_DEPTH, _DEPTH, _DEEP = 3, 12, 24
_SHORT_STRIDE, _LONGEST_STRIDE = 4, 16
# From this many unknowns on, passes over memory matter more than a deep window.
_LARGE = 2**15


@dataclass(frozen=True)
class LeanPlan:
    depth: int
    stride: int
    pays_alone: bool
    """Whether it pays without `vmap` too, which makes the map's products cheaper."""

    @property
    def opening(self) -> int:
        """The most plain steps, each one tested, that are quicker than a start."""
        return self.stride if self.stride >= 4 else 0


@dataclass(frozen=True)
class Plan:
    depth: int
    """The pairs in the window."""
    unknowns: float
    stride: int = 1
    """The evaluations for each pair, while all goes well."""
    folds: bool = False
    """Whether long residuals are fitted folded."""
    lean: LeanPlan | None = None
    """A loop with few pairs and no rules, to try first."""
    is_root: bool = False
    """Whether the residual is an f of unknown sign and scale, and not a map's."""


def blind_plan(x: Vector, goal: str, is_root: bool = False) -> Plan:
    """Plan for a map that is not seen. Stored states have these shapes, for good."""
    unknowns = _count(x)
    depth = 40 if goal == "evaluations" else 12
    return Plan(int(min(depth, 2 * unknowns)), unknowns, is_root=is_root)


def plan_solve(x: Vector, goal: str, work: Counter[str], is_whole: bool) -> Plan:
    """Plan for a map that does `work`, on a state that `is_whole` on one device."""
    unknowns = _count(x)
    fitting = lambda depth: int(min(depth, 2 * unknowns))
    if goal == "evaluations" or unknowns == math.inf:
        return blind_plan(x, goal)

    cost = sum(_COSTS[kind] * count for kind, count in work.items() if count)
    share = lambda turn: (turn[0] + turn[1] * unknowns) / max(cost, 1.0)
    # A window that spans the whole space solves a linear map at once, however slow.
    depth = max(_DEPTH, 1.25 * unknowns) if unknowns <= _DEEP else _DEPTH
    plan = Plan(fitting(depth), unknowns)
    if share(_FULL_TURN) < 1:
        if share(_FULL_TURN) < 0.1 and unknowns < _LARGE:
            plan = replace(plan, depth=fitting(max(depth, _DEEP)))
        return replace(plan, folds=is_whole and unknowns >= _LARGE)
    # Pairs that span the whole space converge in a few turns, whatever the stride.
    longest = _SHORT_STRIDE if unknowns <= _LEAN_DEPTH else _LONGEST_STRIDE
    stride = min(_stride(share(_LEAN_TURN)), longest)
    pays_alone = stride > 1 or share(_FULL_TURN) > 4 or unknowns >= _LARGE
    lean = LeanPlan(int(min(_LEAN_DEPTH, unknowns)), stride, pays_alone)
    return replace(plan, stride=min(stride, _SHORT_STRIDE), folds=is_whole, lean=lean)


def _stride(share: float) -> int:
    """Return the plain steps that cost as much as a turn's own work, or rather fewer.

    With k steps for each pair, a slow map needs about sqrt(k) times the evaluations,
    so the time is least where the two costs are equal. An even k also puts eigenvalues
    near -1 on those near 1.
    """
    return 2 ** round(math.log2(min(max(share, 1), _LONGEST_STRIDE)))


def _count(x: Vector) -> float:
    size = sum(leaf.size for leaf in x)
    return math.inf if jax.export.is_symbolic_dim(size) else size
