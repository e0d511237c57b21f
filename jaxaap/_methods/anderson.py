"""Anderson acceleration with a sliding window."""

from jax import Array

from jaxaap._aap.mix import gain, mix
from jaxaap._aap.sweep import Point
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.base import Damping, settings, traced
from jaxaap._methods.history import History
from jaxaap._methods.textbook import Context, Textbook, damping_at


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

    def _init(self, x: Vector, error: Vector | None = None) -> History:
        return History.empty(x, self.m, error)

    def _forget(self, memory: History, condition: Array) -> History:
        return memory.forget(condition)

    def _step(
        self, memory: History, sweep: Point, context: Context
    ) -> tuple[Vector, History, Array]:
        point = vectors.take(sweep, 0)
        history = memory.push(point)
        damping = damping_at(self.damping, sweep, context)
        scale = point.residual_norm
        x, _, mixed_norm = mix(history.pairs, point, damping, scale, context.eps)
        return x, history, gain(mixed_norm, point.residual_norm)
