"""Mixing on a residual of the caller's own, as Pulay's DIIS does on a commutator."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxaap._aap import Point, measure
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import norm_of
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.aap import AAP
from jaxaap._methods.anderson import Anderson
from jaxaap._methods.base import Method
from jaxaap._methods.textbook import Context, Textbook, damping_at


class OnError(Textbook):
    """`method`, fitting errors like `error`, which need not lie in the space of x."""

    def __init__(self, method: Method, error: Vector) -> None:
        if not isinstance(method, AAP | Anderson):
            raise ValueError(
                f"{type(method).__name__} fits no residuals by least squares, so it "
                "has no use for error. Leave that out, or choose Auto or Anderson."
            )
        self.method, self.error = method, error

    @property
    def _sweep_length(self) -> int:
        return self.method._sweep_length

    @property
    def _is_safeguarded(self) -> bool:
        return self.method._is_safeguarded

    def _init(self, x: Vector) -> Any:
        return self.method._init(x, self.error)

    def _forget(self, memory: Any, condition: Array) -> Any:
        return self.method._forget(memory, condition)

    def _step(
        self, memory: Any, sweep: Point, context: Context
    ) -> tuple[Vector, Any, Array]:
        # The history has no gx - x to damp the mix with, so each image is damped first.
        damping = damping_at(self.method.damping, sweep, context)

        def damped(point: Point) -> Point:
            step = vectors.subtract(point.gx, point.x)
            return point._replace(gx=vectors.add(point.gx, step, damping - 1))

        context = replace(context, previous=damped(context.previous))
        return replace(self.method, damping=1.0)._step(memory, damped(sweep), context)


def measure_error(x: Vector, gx: Vector, error: Vector) -> Point:
    """Like `measure`, with the size of x in the units of the error.

    The methods tell rounding by that size, and so the error's scale does not matter.
    """
    point = measure(x, gx, error=error)
    step = norm_of(vectors.subtract(gx, x))
    size = jnp.where(step > 0, point.size / jnp.where(step > 0, step, 1), 0)
    # An evaluation has failed if its image has, whatever its error.
    norm = jnp.where(jnp.isfinite(step), point.residual_norm, jnp.nan)
    return point._replace(residual_norm=norm, size=size * norm)
