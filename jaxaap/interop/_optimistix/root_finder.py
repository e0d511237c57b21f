"""`find_root` as a solver for `optimistix.root_find`, and so for diffrax."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxaap import Method, Solution, Status, find_root
from jaxaap.interop._optimistix.base import check_settings, is_within_tolerance, optx

# Each further step asks for this share of the last one's tolerance.
_TIGHTER = 1e-3
# Nothing tighter is asked than this, in units of eps.
_ROUNDING = 8


class _State(NamedTuple):
    tightening: Array
    has_passed: Array
    """Whether a step has found a root, which later steps only refine."""
    has_moved: Array
    has_ended: Array
    status: Array


class RootFinder(optx.AbstractRootFinder):
    """`jaxaap.find_root` as an Optimistix solver. It forms no Jacobian.

    A step is a whole `find_root`, to `rtol`, whatever the sign and units of fn. Further
    steps tighten that, as far as rounding allows, until y has moved and
    norm(fn(y) / (atol + rtol * abs(y))) < 1. fn returns the structure and shapes of y.
    The options `lower` and `upper` bound y, as for `optimistix.Newton`.

    Attributes:
        rtol: The relative tolerance.
        atol: The absolute tolerance, in the units of y.
        norm: A function from a pytree to a scalar, such as `optimistix.two_norm`.
        method: As in `find_root`.
        max_evals: The most evaluations and Jacobian actions in one step.

    Examples:
        >>> import optimistix
        >>> from jaxaap.interop.optimistix import RootFinder
        >>> solver = RootFinder(rtol=1e-6, atol=1e-6)
        >>> solution = optimistix.root_find(lambda y, _: jnp.cos(y) - y, solver, 1.0)
        >>> round(float(solution.value), 4)
        0.7391
    """

    rtol: float
    atol: float
    norm: Callable[[Any], Array] = optx.max_norm
    method: Method | None = None
    max_evals: int = 2000

    def __check_init__(self) -> None:
        check_settings(self)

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
        no = jnp.array(False)
        return _State(jnp.float32(1), no, no, no, jnp.int32(Status.CONVERGED.value))

    def step(
        self,
        fn: Callable,
        y: Any,
        args: Any,
        options: dict[str, Any],
        state: _State,
        tags: frozenset[object],
    ) -> tuple[Any, _State, Any]:
        def f(y: Any) -> tuple[Any, Any]:
            residual, aux = fn(y, args)
            return residual, (residual, aux)

        least = _ROUNDING * max(float(jnp.finfo(u).eps) for u in jax.tree.leaves(y))
        first = jnp.maximum(jnp.where(self.rtol > 0, self.rtol, self.atol), least)
        rtol = jnp.maximum(first * state.tightening.astype(first.dtype), least)
        is_bounded = "lower" in options or "upper" in options
        solution = find_root(
            f,
            y,
            method=self.method,
            rtol=rtol,
            max_evals=self.max_evals,
            has_aux=True,
            project=partial(_clip, options) if is_bounded else None,
            # Below this size, atol takes over from rtol.
            scale=jnp.where(self.atol > 0, self.atol / first, 1),
        )
        state = self._judge(jax.lax.stop_gradient(solution), state, rtol <= least)
        return solution.value, state, solution.aux[1]

    def _judge(self, solution: Solution, state: _State, is_tightest: Array) -> _State:
        has_moved = state.has_moved | (solution.num_steps > 0)
        is_close = has_moved & is_within_tolerance(
            self, solution.aux[0], solution.value
        )
        is_at_noise = solution.status == Status.STALLED.value
        is_refined = state.has_passed & (is_close | is_at_noise)
        return _State(
            state.tightening * _TIGHTER,
            solution.success,
            has_moved,
            ~solution.success | is_close | is_tightest,
            jnp.where(is_refined, Status.CONVERGED.value, solution.status),
        )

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
        result = results.nonlinear_divergence
        for status, name in [
            (Status.CONVERGED, results.successful),
            (Status.MAX_EVALS, results.nonlinear_max_steps_reached),
            (Status.NON_FINITE, results.nonfinite),
        ]:
            result = results.where(state.status == status.value, name, result)
        return state.has_ended, result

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


def _clip(options: dict[str, Any], y: Any) -> Any:
    for name, limit in [("lower", jnp.maximum), ("upper", jnp.minimum)]:
        if options.get(name) is not None:
            bounds = jax.tree.broadcast(options[name], y)
            bounds = jax.tree.map(lambda b, u: jnp.asarray(b, u.dtype), bounds, y)
            y = jax.tree.map(limit, y, bounds)
    return y
