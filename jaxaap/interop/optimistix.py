"""Our methods as solvers for `optimistix.fixed_point`. This is an extra."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxaap import Method, NewtonGMRES, iterate, mixer_init, mixer_update
from jaxaap._extras import import_extra

if TYPE_CHECKING:
    import optimistix as optx
else:
    optx = import_extra("optimistix", "optimistix")

__all__ = ["FixedPointSolver"]


class _State(NamedTuple):
    mixer: dict | None
    converged: Array
    milestone: Array
    """The largest entry of the residual when it last halved."""
    trusted_size: Array
    """The largest entry of y then. A y that has run away since is no solution."""
    has_failed: Array


class FixedPointSolver(optx.AbstractFixedPointSolver):
    """One of our methods as an Optimistix solver.

    A step is one evaluation of the map, or one whole step of `NewtonGMRES`. The solve
    ends at a y with norm((fn(y) - y) / (atol + rtol * abs(y))) < 1.

    Attributes:
        rtol: The relative tolerance.
        atol: The absolute tolerance.
        norm: A function from a pytree to a scalar, such as `optimistix.two_norm`.
        method: Any method. None is as in `mixer_init`.

    Examples:
        >>> import optimistix
        >>> from jaxaap.interop.optimistix import FixedPointSolver
        >>> solver = FixedPointSolver(rtol=1e-6, atol=1e-6)
        >>> solution = optimistix.fixed_point(lambda y, _: jnp.cos(y), solver, 1.0)
        >>> round(float(solution.value), 4)
        0.7391
    """

    rtol: float
    atol: float
    norm: Callable[[Any], Array] = optx.max_norm
    method: Method | None = None

    def __check_init__(self) -> None:
        if isinstance(self.rtol, Method) or isinstance(self.norm, Method):
            raise TypeError(
                "Pass the method by name: FixedPointSolver(..., method=...)."
            )
        for name, value in [("rtol", self.rtol), ("atol", self.atol)]:
            if isinstance(value, int | float) and not value >= 0:
                raise ValueError(f"{name} must be at least 0, not {value}.")

    def init(
        self,
        fn: Callable,
        y: Any,
        args: Any,
        options: dict[str, Any],
        f_struct: Any,
        aux_struct: Any,
        tags: frozenset[object],
    ) -> _State:
        is_newton = isinstance(self.method, NewtonGMRES)
        mixer = None if is_newton else mixer_init(self.method, y)
        size, no = _largest(y), jnp.array(False)
        return _State(mixer, no, jnp.full_like(size, jnp.inf), size, no)

    def step(
        self,
        fn: Callable,
        y: Any,
        args: Any,
        options: dict[str, Any],
        state: _State,
        tags: frozenset[object],
    ) -> tuple[Any, _State, Any]:
        image, aux = fn(y, args)
        if state.mixer is None:
            g = lambda y: fn(y, args)[0]
            y_next, mixer = iterate(g, y, method=self.method, num_steps=1).value, None
        else:
            y_next, mixer = mixer_update(self.method, y, image, state.mixer)
        state = self._judge(*jax.lax.stop_gradient((y, image)), state)
        # The answer is the point that passed the test, and that aux belongs to.
        y_next = optax.tree.where(state.converged, y, y_next)
        return y_next, state._replace(mixer=mixer), aux

    def _judge(self, y: Any, image: Any, state: _State) -> _State:
        def relative(f: Array, y: Array) -> Array:
            tolerance = self.atol + self.rtol * jnp.abs(y)
            return jnp.where(f == 0, 0, jnp.abs(f) / tolerance)

        residual, size = optax.tree.sub(image, y), _largest(y)
        with jax.numpy_dtype_promotion("standard"):
            is_small = self.norm(jax.tree.map(relative, residual, y)) < 1
        level = jnp.maximum(_largest(residual), jnp.finfo(size.dtype).eps * size)
        has_halved = level <= state.milestone / 2
        milestone = jnp.where(has_halved, level, state.milestone)
        trusted_size = jnp.where(has_halved, size, state.trusted_size)
        converged = is_small & jnp.isfinite(level) & (size <= 2 * trusted_size)
        has_failed = ~jnp.isfinite(milestone)  # The start itself has no finite image.
        return _State(state.mixer, converged, milestone, trusted_size, has_failed)

    def terminate(
        self,
        fn: Callable,
        y: Any,
        args: Any,
        options: dict[str, Any],
        state: _State,
        tags: frozenset[object],
    ) -> tuple[Array, Any]:
        results: Any = optx.RESULTS
        result = results.where(state.has_failed, results.nonfinite, results.successful)
        return state.converged | state.has_failed, result

    def postprocess(
        self,
        fn: Callable,
        y: Any,
        aux: Any,
        args: Any,
        options: dict[str, Any],
        state: _State,
        tags: frozenset[object],
        result: Any,
    ) -> tuple[Any, Any, dict[str, Any]]:
        return y, aux, {}


def _largest(tree: Any) -> Array:
    with jax.numpy_dtype_promotion("standard"):
        peaks = [jnp.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(tree)]
        return jnp.stack(peaks).max()
