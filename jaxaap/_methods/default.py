"""The method that `method=None` stands for."""

from dataclasses import replace
from typing import Any

import jax

from jaxaap._blocks.window import WindowMix
from jaxaap._linalg.folding import fold
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.aap import AAP
from jaxaap._methods.base import Method, settings

DEFAULT = AAP(m=2, window=12, safeguard=True, adaptive=True)


@settings
class FoldedAAP(AAP):
    """AAP that fits folded residuals, which halves the cost of a long state's history.

    It cannot damp, because it does not keep the residuals whole.
    """

    def _window_mix(self, length: int) -> WindowMix:
        return WindowMix(length, self._sweep_length, fold)


def check_method(method: Any) -> None:
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            f"method must be None or an instance such as jaxaap.AAP(), not {method!r}."
        )


def or_default(method: Method | None) -> Method:
    return DEFAULT if method is None else method


def or_fastest(method: Method | None, x: Vector) -> Method:
    """Like `or_default`, but fitted to the size of x: a solve shows no iterates."""
    size = sum(leaf.size for leaf in x)
    if method is not None or jax.export.is_symbolic_dim(size):
        return or_default(method)
    if size <= 2 * DEFAULT._sweep_length:
        # More pairs than unknowns are dependent, and only enlarge the small system.
        return replace(DEFAULT, window=2 * DEFAULT._sweep_length)
    # Folding would move a sharded state between devices.
    return FoldedAAP(**vars(DEFAULT)) if jax.device_count() == 1 else DEFAULT
