"""Anderson acceleration with periodic restarts."""

from jax import Array

from jaxaap._aap.sweep import Point
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.anderson import Anderson
from jaxaap._methods.base import settings
from jaxaap._methods.history import History
from jaxaap._methods.textbook import Context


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
        self, memory: History, sweep: Point, context: Context
    ) -> tuple[Vector, History, Array]:
        restarts = context.index % (self.m + 1) == 0
        return super()._step(memory.forget(restarts), sweep, context)
