"""What differs between a CPU, a GPU and a TPU."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax


def expects_cpu() -> bool:
    """Whether programs run on a CPU by default. It may decide speed, but no answer.

    A program is traced before JAX knows which platform it will be lowered for.
    """
    settings: Any = jax.config
    device = settings.jax_default_device or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def may_skip(is_due: Array) -> Array:
    """Return `is_due` on a CPU, and elsewhere a constant True, which XLA folds.

    On a GPU a branch, like each trip of a loop of unknown length, waits for the host.
    That costs more than a little needless work.
    """
    return is_due | lax.platform_dependent(
        cpu=lambda: np.False_, default=lambda: np.True_
    )


def unless_emulated(usual: Callable, on_tpu: Callable, *arrays: Array) -> Any:
    """Apply `usual`, except to float64 on a TPU.

    That is emulated by two float32 numbers. It has their range, and neither bits to
    cast nor an LU factorisation.
    """
    if arrays[0].dtype != np.float64:
        return usual(*arrays)
    return lax.platform_dependent(*arrays, tpu=on_tpu, default=usual)


def by_bits(function: Callable[..., Array], *arrays: Array) -> Array:
    """Apply a function that reads the bits of floats, if need be to their float32."""

    def rounded(*arrays: Array) -> Array:
        return function(*(u.astype(np.float32) for u in arrays)).astype(np.float64)

    return unless_emulated(function, rounded, *arrays)
