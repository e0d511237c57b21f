"""What the Optimistix solvers share."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxaap import Method, Status
from jaxaap._checks import import_extra

if TYPE_CHECKING:
    import optimistix as optx
else:
    optx = import_extra("optimistix", "optimistix")

__all__ = ["Adapter", "optx"]


class Adapter:
    """Optimistix's interface, for a solver with the fields `rtol`, `atol` and `norm`.

    The solver defines `_init` and `_step`, which get `fn` with its arguments bound.
    """

    def __check_init__(self: Any) -> None:
        if isinstance(self.rtol, Method) or isinstance(self.norm, Method):
            name = type(self).__name__
            raise TypeError(f"Pass the method by name: {name}(..., method=...).")
        for name, value in [("rtol", self.rtol), ("atol", self.atol)]:
            if isinstance(value, int | float) and not value >= 0:
                raise ValueError(f"{name} must be at least 0, not {value}.")

    def _over_tolerance(self: Any, residual: Any, y: Any) -> Array:
        def relative(f: Array, y: Array) -> Array:
            tolerance = self.atol + self.rtol * jnp.abs(y)
            return jnp.where(f == 0, 0, jnp.abs(f) / tolerance)

        with jax.numpy_dtype_promotion("standard"):
            return self.norm(jax.tree.map(relative, residual, y))

    def init(
        self: Any,
        fn: Callable,
        y: Any,
        args: Any,
        options: dict[str, Any],
        f_struct: Any,
        aux_struct: Any,
        tags: frozenset[object],
    ) -> Any:
        return self._init(lambda y: fn(y, args), y, options)

    def step(
        self: Any,
        fn: Callable,
        y: Any,
        args: Any,
        options: dict[str, Any],
        state: Any,
        tags: frozenset[object],
    ) -> tuple[Any, Any, Any]:
        return self._step(lambda y: fn(y, args), y, options, state)

    def terminate(
        self,
        fn: Callable,
        y: Any,
        args: Any,
        options: dict[str, Any],
        state: Any,
        tags: frozenset[object],
    ) -> tuple[Array, Any]:
        results: Any = optx.RESULTS
        result = results.nonlinear_divergence
        for status, name in [
            (Status.CONVERGED, results.successful),
            (Status.MAX_EVALS, results.nonlinear_max_steps_reached),
            (Status.NON_FINITE, results.nonfinite),
        ]:
            result = results.where(state.status == status.value, name, result)
        return state.has_ended, results.where(
            state.has_ended, result, results.successful
        )

    def postprocess(
        self,
        fn: Callable,
        y: Any,
        aux: Any,
        args: Any,
        options: dict[str, Any],
        state: Any,
        tags: frozenset[object],
        result: Any,
    ) -> tuple[Any, Any, dict[str, Any]]:
        return y, aux, {}
