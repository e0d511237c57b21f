"""Checking that a fixed point is isolated.

Where the fixed points form a family, the path decides which one is reached, and a mix
changes the path. So step a little back towards the start, and solve again: an isolated
point is found again. The check cannot tell a harmless freedom, such as the shift of
Sinkhorn's potentials, from one that matters. It is made only in two cases:

- g selects by order, and its first plain steps all move one way, as in shortest paths.
- There are few unknowns, and one has died out, as the infected do in an epidemic.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxaap._aap.sweep import Point
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import largest_entry
from jaxaap._linalg.vectors import Vector
from jaxaap._solve.stopping import Outcome

# Among more unknowns, one that vanishes is as a rule a sparse solution's.
FEW_UNKNOWNS = 32
# An unknown has died out if it is below this share of its start, and within so many
# times the residual of zero.
_DECAY, _RESIDUALS = 0.1, 1e4
# An entry is back if it is within these shares of its own step back and of the longest.
_OWN, _LONGEST = 1 / 4, 1 / 128


class Heading(NamedTuple):
    """Whether no entry has fallen, and whether none has risen, in the first steps."""

    rises: Array
    falls: Array

    def after(self, point: Point, number: Array, eps: float) -> "Heading":
        """No mix comes before the ends of the first two sweeps."""
        pairs = list(zip(point.residual, point.x, strict=True))
        is_late = number > 1
        never = lambda sign: _all([~(sign * f < -4 * eps * abs(x)) for f, x in pairs])
        return Heading(
            self.rises & (is_late | never(1)), self.falls & (is_late | never(-1))
        )


def has_died_out(answer: Outcome, start: Vector, eps: float) -> Array:
    """Whether some unknown has, but not all."""
    level = _RESIDUALS * jnp.maximum(answer.residual_norm, eps * answer.size)
    pairs = list(zip(answer.x, start, strict=True))
    is_alive = [abs(u) >= jnp.minimum(level, _DECAY * abs(v)) for u, v in pairs]
    return ~_all(is_alive) & (answer.size > _DECAY * largest_entry(start))


def step_back(answer: Vector, start: Vector, eps: float) -> Vector:
    """Return a short step from the answer towards the start, however far that is."""
    finite = lambda v: [jnp.where(jnp.isfinite(u), u, 0) for u in v]
    way = finite(vectors.subtract(start, answer))
    longest, size = map(largest_entry, (way, finite(answer)))
    share = jnp.where(size > 0, jnp.minimum(vectors.ratio(size, longest), 1), 1)
    return vectors.scale(way, eps ** (1 / 3) * share)


def tolerances(answer: Vector, step: Vector, eps: float) -> Vector:
    """Return how near each entry must come to count as found again."""
    floor = _LONGEST * largest_entry(step)
    pairs = zip(step, answer, strict=True)
    return [_OWN * abs(s) + floor + 4 * eps * abs(u) for s, u in pairs]


def is_within(x: Vector, answer: Vector, tolerances: Vector) -> Array:
    pairs = zip(vectors.change(x, answer), tolerances, strict=True)
    return _all([abs(gap) <= most for gap, most in pairs])


def _all(flags: list[Array]) -> Array:
    return jnp.stack([u.all() for u in flags]).all()
