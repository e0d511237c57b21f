"""What the default tolerances ask beyond a small residual.

A residual that is small beside norm(x) can still hide a small leaf, a warm start that
has not moved, or the error of a slow map. So once that test is passed, the solve goes
on until each leaf meets a goal of its own, which is never below rounding. If it cannot,
the solve has succeeded all the same.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxaap._jax.scalars import where
from jaxaap._linalg import vectors

# The error may be this many times rtol, relative to a leaf or to how far it had to go.
SLACK = 10.0
# The least goal, in units of eps times the leaf's norm.
ROUNDING = 1.5
# A leaf this much smaller than the state is too faint for a mix of the whole.
_FAINT = 32
# A leaf is growing while its size keeps rising by this factor.
_GROWN = 1.1


class Norms(NamedTuple):
    """The norms of the residual and of x, for each leaf. For one leaf, scalars."""

    residuals: Array
    sizes: Array


class Accuracy(NamedTuple):
    ceilings: Array
    """No goal is above this share of the first residual."""
    floors: Array
    """For a leaf that tends to zero: it vanishes beside its start."""
    mark: Norms
    """Each leaf's norms when its residual last halved."""
    slowness: Array
    """The most that it has had to move for each unit of residual."""
    peaks: Any
    """Each leaf's size when it last grew, if there are several."""
    least_shortfall: Any
    """The least sum of shortfalls since then."""

    @classmethod
    def start(cls, first: Norms, fall: Array, noise: Array, eps: float) -> "Accuracy":
        ceilings = where(jnp.isinf(fall), fall, fall * first.residuals)
        floors = eps**1.5 * jnp.minimum(*first) + noise
        slowness = jnp.full_like(floors, SLACK)
        growth: Any = first.sizes, jnp.zeros_like(floors, shape=())
        growth = growth if floors.ndim else (None, None)
        return cls(ceilings, floors, first, slowness, *growth)

    def follow(self, norms: Norms, shortfalls: Array) -> tuple["Accuracy", Array]:
        """Also return whether an unsolved leaf has grown, or is settling since."""
        has_grown = (norms.sizes > _GROWN * self.peaks) & (shortfalls > 0)
        is_active = has_grown.any() | (shortfalls.sum() < self.least_shortfall)
        least = where(is_active, shortfalls.sum(), self.least_shortfall)
        peaks = where(has_grown, norms.sizes, self.peaks)
        return self._replace(peaks=peaks, least_shortfall=least), is_active

    def observe(self, best: Norms) -> "Accuracy":
        has_halved = best.residuals <= self.mark.residuals / 2
        travel = jnp.abs(best.sizes - self.mark.sizes)
        slowness = jnp.maximum(
            self.slowness, travel * vectors.reciprocal(self.mark.residuals)
        )
        # A leaf may be set moving late, by the others.
        has_grown = best.residuals > 2 * self.mark.residuals
        return self._replace(
            mark=vectors.select(has_halved | has_grown, best, self.mark),
            slowness=where(has_halved, slowness, self.slowness),
        )

    def goals(self, sizes: Array, rtol: Array, eps: float) -> Array:
        wanted = rtol * jnp.minimum(sizes * (SLACK / self.slowness), self.ceilings)
        return jnp.maximum(wanted, ROUNDING * eps * sizes) + self.floors

    def shortfalls(self, norms: Norms, rtol: Array, eps: float) -> Array:
        """Return the logarithm of the factor by which each leaf misses its goal."""
        goals = self.goals(norms.sizes, rtol, eps)
        tiny = jnp.finfo(goals.dtype).tiny
        missed = jnp.log(norms.residuals) - jnp.log(jnp.maximum(goals, tiny))
        return where(norms.residuals <= goals, 0, jnp.maximum(missed, eps))


def balanced_scales(norms: Norms) -> Array:
    """Return powers of two that bring every leaf to a norm near one."""
    sizes = jnp.maximum(*norms)
    return vectors.power_of_two(where(sizes > 0, sizes, sizes.max()))


def hides_a_leaf(norms: Norms, shortfalls: Array, scales: Array) -> Array:
    """Whether a leaf that misses its goal is lost in the others' rounding."""
    sizes = jnp.maximum(*norms) / scales
    return ((shortfalls > 0) & (_FAINT * sizes < sizes.max())).any()
