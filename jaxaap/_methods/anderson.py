"""Anderson acceleration, with a sliding window or with restarts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxaap._aap import Pairs, Point, gain, mix
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.base import Damping, settings, traced
from jaxaap._methods.textbook import Context, Textbook, damping_at


class Secants(NamedTuple):
    """The pairs, newest first, and the evaluation that starts the next.

    A missing pair is zero. Stored states have this order, so it is not a `Window`.
    """

    pairs: Pairs
    image: Vector
    residual: Vector
    has_previous: Array

    @classmethod
    def empty(cls, x: Vector, length: int, error: Vector | None = None) -> "Secants":
        """Return no pairs. Residuals are shaped as `error`, or else as x."""
        rows = x, error or x
        pairs = Pairs(*(vectors.zero_stack(row, length) for row in rows))
        image, residual = jax.tree.map(jnp.zeros_like, rows)
        return cls(pairs, image, residual, jnp.array(False))

    def forget(self, condition: Array) -> "Secants":
        return self._replace(has_previous=self.has_previous & ~condition)

    def push(self, point: Point) -> "Secants":
        """Add the pair that ends at `point`, in place of the oldest."""
        newest = Pairs(
            vectors.change(point.gx, self.image),
            vectors.subtract(point.residual, self.residual),
        )
        pairs = vectors.prepend(newest, vectors.take(self.pairs, slice(-1)))
        pairs = jax.tree.map(lambda u: jnp.where(self.has_previous, u, 0), pairs)
        return Secants(pairs, point.gx, point.residual, jnp.array(True))


@settings
class Anderson(Textbook):
    """Anderson acceleration, AA(m): every evaluation is mixed with the m before it.

    A step is one evaluation. The mix is that of `aa_mix`.

    Args:
        m: The number of secant pairs kept.
        damping: A number, or a schedule that maps the step number to one.
        safeguard: As in `AAP`.

    References:
        Anderson, "Iterative procedures for nonlinear integral equations", 1965.
    """

    m: int = 5
    damping: Damping = traced(1.0)
    safeguard: bool = False

    def _init(self, x: Vector, error: Vector | None = None) -> Secants:
        return Secants.empty(x, self.m, error)

    def _forget(self, memory: Secants, condition: Array) -> Secants:
        return memory.forget(condition)

    def _step(
        self, memory: Secants, sweep: Point, context: Context
    ) -> tuple[Vector, Secants, Array]:
        point = vectors.take(sweep, 0)
        history = memory.push(point)
        damping = damping_at(self.damping, sweep, context)
        scale = point.residual_norm
        x, _, mixed_norm = mix(history.pairs, point, damping, scale, context.eps)
        return x, history, gain(mixed_norm, point.residual_norm)


@settings
class RestartedAnderson(Anderson):
    """resAA(m): `Anderson` that empties its history every m + 1 evaluations.

    A step is one evaluation. Two steps of resAA(1) are one step of AAP(1).

    Args:
        m: The most secant pairs kept.
        damping: A number, or a schedule that maps the step number to one.
        safeguard: As in `AAP`.
    """

    def _step(
        self, memory: Secants, sweep: Point, context: Context
    ) -> tuple[Vector, Secants, Array]:
        restarts = context.index % (self.m + 1) == 0
        return super()._step(memory.forget(restarts), sweep, context)
