"""Checking that a fixed point is isolated.

Where the fixed points form a family, the path decides which one is reached, and a mix
changes the path. So step a little back towards the start, and solve again: an isolated
point is found again. The check cannot tell a harmless freedom, such as the shift of
Sinkhorn's potentials, from one that matters. It is made only in two cases:

- g selects by order, and its first plain steps all move one way, as in shortest paths.
- There are few unknowns, and one has died out, as the infected do in an epidemic.
  Another is then frozen: it stays wherever it is put, as the susceptible do.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxaap._aap import Point
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import largest_entry
from jaxaap._linalg.rounding import MAP_ROUNDING
from jaxaap._linalg.vectors import Vector, all_true
from jaxaap._solve.stopping import Outcome

# Among more unknowns, one that vanishes is as a rule a sparse solution's.
FEW_UNKNOWNS = 32
# An unknown has died out if it is below this fraction of its start, and within so
# many times the residual of zero.
_DECAY, _RESIDUALS = 0.1, 1e4
# The tolerance of an entry, as fractions of its own step back and of the longest.
_OWN, _LONGEST = 1 / 8, 1 / 128


class Monotonicity(NamedTuple):
    """Whether no entry has fallen, and whether none has risen, in the first steps."""

    rises: Array
    falls: Array

    def after(self, point: Point, number: Array, eps: float) -> "Monotonicity":
        """No mix comes before the ends of the first two sweeps."""
        pairs = list(zip(point.residual, point.x, strict=True))
        is_late = number > 1
        never = lambda sign: all_true(
            [~(sign * f < -MAP_ROUNDING * eps * abs(x)) for f, x in pairs]
        )
        return Monotonicity(
            self.rises & (is_late | never(1)), self.falls & (is_late | never(-1))
        )


class Trial(NamedTuple):
    """A step from the answer, and the distance that counts as none, for each entry."""

    step: Vector
    tolerances: Vector


def trial_by_entry(answer: Vector, start: Vector, eps: float) -> Trial:
    """Move all entries equally far, but none past its start.

    An entry that has left its start by little is then tested as well as the rest.
    """
    way, fraction = _way_back(answer, start, eps)
    longest = fraction * largest_entry(way)
    step = [jnp.clip(u, -longest, longest) for u in way]
    return Trial(step, [_OWN * abs(u) + _LONGEST * longest for u in step])


def trial_in_line(answer: Vector, start: Vector, eps: float) -> Trial:
    """Keep to the line to the start, and so keep every conserved total.

    Only the bend of the path tells the two answers apart, so the tolerance is tight.
    """
    way, fraction = _way_back(answer, start, eps)
    most = eps ** (1 / 3) * fraction * largest_entry(way)
    return Trial(vectors.scale(way, fraction), [jnp.full_like(u, most) for u in way])


def step_of_survivors(
    answer: Outcome, start: Vector, eps: float
) -> tuple[Vector, Array]:
    """Return a step back that spares the dead unknowns, and whether there are any."""
    level = _RESIDUALS * jnp.maximum(answer.residual_norm, eps * answer.size)
    pairs = zip(answer.x, start, strict=True)
    is_alive = [abs(u) >= jnp.minimum(level, _DECAY * abs(v)) for u, v in pairs]
    step = vectors.scale(*_way_back(answer.x, start, eps))
    step = [jnp.where(alive, u, 0) for alive, u in zip(is_alive, step, strict=True)]
    return step, ~all_true(is_alive) & (answer.size > _DECAY * largest_entry(start))


def has_frozen(x: Vector, step: Vector, response: Vector, eps: float) -> Array:
    """Whether an entry has taken a step, and its residual has not responded."""
    entries = zip(x, step, response, strict=True)
    return ~all_true(
        [
            (abs(s) <= 64 * eps * abs(u)) | (abs(r) > eps**0.5 * abs(s) + eps * abs(u))
            for u, s, r in entries
        ]
    )


def revived(
    answer: Vector, residual: Vector, start: Vector, eps: float
) -> tuple[Vector, Array]:
    """Restore the dead unknowns that grow, and return whether there are any.

    A mix can put a weight of EM at zero, whence it grows back too slowly to be seen.
    """
    way, fraction = _way_back(answer, start, eps)
    entries = list(zip(answer, residual, vectors.scale(way, fraction), strict=True))
    grows = lambda u, f: (jnp.sign(u) * f > 0) & (abs(f) < abs(u))
    stays = [~(grows(u, f) & (abs(u) < abs(s))) for u, f, s in entries]
    x = [jnp.where(ok, u, u + s) for ok, (u, _, s) in zip(stays, entries, strict=True)]
    return x, ~all_true(stays)


def _way_back(answer: Vector, start: Vector, eps: float) -> tuple[Vector, Array]:
    """Also return a fraction of it that is short, however far away the start is."""
    finite = lambda v: [jnp.where(jnp.isfinite(u), u, 0) for u in v]
    way = finite(vectors.subtract(start, answer))
    longest, size = map(largest_entry, (way, finite(answer)))
    fraction = jnp.where(size > 0, jnp.minimum(vectors.ratio(size, longest), 1), 1)
    return way, eps ** (1 / 3) * fraction


def is_within(x: Vector, answer: Vector, tolerances: Vector, eps: float) -> Array:
    entries = zip(vectors.change(x, answer), tolerances, answer, strict=True)
    return all_true(
        [abs(gap) <= most + MAP_ROUNDING * eps * abs(u) for gap, most, u in entries]
    )
