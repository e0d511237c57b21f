"""The Alternating Anderson-Picard method."""

import math
from itertools import pairwise
from operator import attrgetter
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxaap._aap import Point, gain, is_undamped, mix_sweep, noise_level
from jaxaap._checks import check_size
from jaxaap._linalg import vectors
from jaxaap._linalg.rounding import SUM_ROUNDING
from jaxaap._linalg.vectors import Stack, Vector
from jaxaap._methods.base import Damping, settings, traced
from jaxaap._methods.textbook import Context, Textbook, damping_at
from jaxaap._methods.window import (
    Window,
    by_age,
    by_slot,
    fit,
    ring_ages,
    ring_push,
    scaled_difference,
)

# The ridge that a pair gains with each sweep of its age, at a model error of one.
_AGEING = 0.01
# A sweep expands if its residual grows by more than this.
_EXPANSION = 4


class _Memory(NamedTuple):
    """A `Window` between two sweeps, under the names that stored states have."""

    residuals: Stack
    images: Stack
    """Without those of the sweep that is next to leave."""
    gram: Array
    """Not read. It keeps its place in the stored form."""
    scales: Array
    predicted: Array
    """The norm of the last mixed residual."""
    expands: Array
    """Whether the last sweep expanded. Testing this one would cost a reduction."""


@settings
class AAP(Textbook):
    """Alternating Anderson-Picard: m plain iterations, then one Anderson mix.

    A step is m + 1 evaluations. With the default arguments it is `aap_step`.

    Args:
        m: The number of plain iterations between mixes.
        damping: The paper's beta: a number, or a schedule that maps the step number
            to one. It acts in the mix alone.
        window: Mix over the last `window` secant pairs, across sweeps and including
            the pair that each mix makes. None mixes over the current sweep only.
        safeguard: Reject a mixed point whose residual is not finite or has grown too
            much, and go on from the last plain iterate.
        adaptive: Lean less on the older sweeps in the window when a mix has done worse
            than its linear model predicted. Needs a window.

    Examples:
        >>> method = jaxaap.AAP(m=3, window=8, safeguard=True)
        >>> round(float(jaxaap.solve(jnp.cos, 1.0, method=method).value), 4)
        0.7391

    References:
        Feng, Laiu and Strohmer, "Convergence analysis of the Alternating
        Anderson-Picard method for nonlinear fixed-point problems".
    """

    m: int = 5
    damping: Damping = traced(1.0)
    window: int | None = None
    safeguard: bool = False
    adaptive: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.window is not None:
            check_size(self.window, "window")
        elif self.adaptive:
            raise ValueError("adaptive=True weighs a window's pairs: set window too.")

    @property
    def _sweep_length(self) -> int:
        return self.m + 1

    def _init(self, x: Vector, error: Vector | None = None) -> Any:
        if self.window is None:
            return ()
        period = self._sweep_length
        size = max(math.ceil(self.window / period), 2) * period
        residuals, images, units = Window.empty(x, error, size)
        gram, zero = jnp.zeros((size, size), units.dtype), jnp.zeros((), units.dtype)
        images = vectors.take(images, slice(period, None))
        return _Memory(residuals, images, gram, units, zero, jnp.array(False))

    def _forget(self, memory: Any, condition: Array) -> Any:
        if self.window is None:
            return memory
        return memory._replace(scales=jnp.where(condition, 0, memory.scales))

    def _step(
        self, memory: Any, sweep: Point, context: Context
    ) -> tuple[Vector, Any, Array]:
        damping = damping_at(self.damping, sweep, context)
        if self.window is None:
            x, _, theta = mix_sweep(sweep, sweep.residual, damping, context.eps)
            return x, memory, theta
        x, memory = self._mix_window(self.window, memory, sweep, damping, context)
        return x, memory, gain(memory.predicted, sweep.residual_norm[0])

    def _mix_window(
        self,
        length: int,
        memory: _Memory,
        sweep: Point,
        damping: ArrayLike,
        context: Context,
    ) -> tuple[Vector, _Memory]:
        period = self._sweep_length
        before, now = context.index * period, (context.index + 1) * period
        points = [vectors.take(sweep, i) for i in reversed(range(period))]
        last, first = points[0], points[-1]
        # Either point will do to start from, but rounding grows with its residual.
        base = vectors.select(memory.expands, first, last)
        unit = vectors.normaliser(first.residual_norm)
        pairs = list(pairwise([*points, context.previous]))
        residuals, images = (
            vectors.stack([scaled_difference(part(u), part(v), unit) for u, v in pairs])
            for part in (attrgetter("residual"), attrgetter("gx"))
        )
        ages = ring_ages(len(memory.scales), now)
        window = Window(
            ring_push(memory.residuals, before, residuals),
            memory.images,
            jnp.where(ages < period, unit, memory.scales),
        )

        gram, overlaps = window.products(vectors.scale(base.residual, unit))
        noise = noise_level(base.residual_norm, base.size, context.eps)
        is_used = window.resolved(gram, jnp.where(ages < period, noise, 0))
        # The first sweep has none before it to make its oldest pair with.
        is_used &= ages < jnp.minimum(now - 1, length)
        ridge = SUM_ROUNDING * jnp.finfo(unit.dtype).eps + jnp.zeros_like(window.units)
        if self.adaptive:
            error = first.residual_norm - memory.predicted
            error = jnp.clip(gain(error, context.previous.residual_norm), 0, 1)
            ridge += _AGEING * jnp.square(error) * (ages // period).astype(unit.dtype)
        z, explained = fit(gram, overlaps, is_used, ridge)

        weights = by_age(z / unit, now)
        x = vectors.subtract(base.gx, vectors.combine(weights[:period], images))
        older = by_slot(weights[period:], before)
        x = vectors.subtract(x, vectors.combine(older, window.images))
        if not is_undamped(damping):
            fitted = vectors.combine(z / unit, window.residuals)
            x = vectors.add(x, vectors.subtract(base.residual, fitted), damping - 1)
        return x, _Memory(
            window.residuals,
            ring_push(window.images, before, images),
            memory.gram,
            jnp.where(is_used, window.units, 0),
            vectors.safe_sqrt(jnp.square(unit * base.residual_norm) - explained) / unit,
            last.residual_norm > _EXPANSION * first.residual_norm,
        )
