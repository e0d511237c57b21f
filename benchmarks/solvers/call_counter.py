"""Count the calls of a map that a compiled program really makes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class CallCounter:
    """A map that counts its evaluations and its Jacobian actions.

    The value depends on the callback, so a call that the compiler removes is not
    counted. The callback is too slow to use on a whole grid of settings.
    """

    def __init__(self, g: Callable[..., Any]) -> None:
        self._g = g
        self.count = 0
        self._record = jax.custom_jvp(self._through_host)
        self._record.defjvp(lambda x, v: (self._record(*x), self._through_host(*v)))

    def _through_host(self, value: Any) -> Any:
        def record(_: Any) -> np.bool_:
            self.count += 1
            return np.True_

        # Only booleans cross over: the callback's thread has its own x64 setting.
        probe = jax.tree.leaves(value)[0].ravel()[0] > 0
        true = jax.pure_callback(record, probe, probe, vmap_method="sequential")
        return jax.tree.map(lambda leaf: jnp.where(true, leaf, 0), value)

    def __call__(self, x: Any, *args: Any) -> Any:
        return self._record(self._g(x, *args))
