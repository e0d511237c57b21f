"""The Alternating Anderson-Picard method."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxaap._aap.mix import gain, mix_sweep
from jaxaap._aap.sweep import Point
from jaxaap._checks import check_size
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.base import Context, Damping, Method, damping_at, settings, traced
from jaxaap._methods.window import WindowMix

_DISTRUST = 0.01


@settings
class AAP(Method):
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

    def _window_mix(self, length: int) -> WindowMix:
        return WindowMix(length, self._sweep_length)

    def _init(self, x: Vector, error: Vector | None = None) -> Any:
        if self.window is None:
            return ()
        return self._window_mix(self.window).init(x, error)

    def _forget(self, memory: Any, condition: Array) -> Any:
        return memory if self.window is None else memory.forget(condition)

    def _step(
        self, memory: Any, sweep: Point, context: Context
    ) -> tuple[Vector, Any, Array]:
        damping = damping_at(self.damping, sweep, context)
        if self.window is None:
            x, _, theta = mix_sweep(sweep, sweep.residual, damping, context.eps)
            return x, memory, theta
        points = [context.previous]
        points += [vectors.take(sweep, i) for i in range(self.m + 1)]
        distrust = _distrust(memory.predicted, *points[:2]) if self.adaptive else 0.0
        x, memory = self._window_mix(self.window).step(
            memory, points, context.index, damping, distrust, context.eps
        )
        return x, memory, gain(memory.predicted, points[1].residual_norm)


def _distrust(predicted: Array, before: Point, after: Point) -> Array:
    """Return the ridge for each sweep of age, from how far the last mix missed."""
    miss = gain(after.residual_norm - predicted, before.residual_norm)
    return _DISTRUST * jnp.square(jnp.clip(miss, 0, 1))
