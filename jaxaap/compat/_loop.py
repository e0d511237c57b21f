"""The loop that JAXopt's solvers share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxaap import Picard, find_root, solve
from jaxaap._jax.jaxprs import detached, is_traced
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import dot
from jaxaap._linalg.space import Space, as_floating


class OptStep(NamedTuple):
    """What `run` and `update` return.

    Attributes:
        params: The newest iterate.
        state: The solver's state.
    """

    params: Any
    state: Any


class IterativeSolver(ABC):
    """A dataclass with these fields gets `run` from its `init_state` and `_update`."""

    maxiter: int
    tol: float
    verbose: bool | int
    implicit_diff: bool
    implicit_diff_solve: Callable | None
    jit: bool
    unroll: str | bool

    _has_map = False

    def __post_init__(self) -> None:
        if self.unroll not in ("auto", True, False):
            raise ValueError(f'unroll must be "auto" or a bool, not {self.unroll!r}.')
        self._compiled_update = jax.jit(self._update)
        self._compiled_run = jax.jit(self._traced_run, static_argnums=0)

    @abstractmethod
    def init_state(self, init_params: Any, *args: Any, **kwargs: Any) -> Any:
        """Return the state that `update` starts from."""

    @abstractmethod
    def optimality_fun(self, params: Any, *args: Any, **kwargs: Any) -> Any:
        """Return the residual, which is zero at a solution."""

    @abstractmethod
    def _update(
        self, params: Any, state: Any, args: tuple, kwargs: dict
    ) -> OptStep: ...

    def l2_optimality_error(self, params: Any, *args: Any, **kwargs: Any) -> Array:
        """Return the Euclidean norm of `optimality_fun`."""
        return norm(self.optimality_fun(params, *args, **kwargs))

    def update(self, params: Any, state: Any, *args: Any, **kwargs: Any) -> OptStep:
        """Make one iteration. Further arguments go to the map."""
        update = self._compiled_update if self.jit else self._update
        step = update(as_floating(params, "params"), state, args, kwargs)
        if self.verbose:
            line = f"{type(self).__name__}: iteration {{}}, error {{}}"
            jax.debug.print(line, step.state.iter_num, step.state.error, ordered=True)
        return step

    def run(self, init_params: Any, *args: Any, **kwargs: Any) -> OptStep:
        """Iterate until `state.error <= tol`, it is NaN, or `maxiter` is reached.

        Further arguments go to the map. Only `state.error` tells success from failure.
        """
        params = as_floating(init_params, "params")
        if not self.jit:
            return self._python_run(params, args, kwargs)
        # Reverse mode through the iterations needs a loop of fixed length.
        length = self.maxiter if self.unroll and not self.implicit_diff else None
        return self._compiled_run(length, self.maxiter, self.tol, params, args, kwargs)

    def _python_run(self, params: Any, args: tuple, kwargs: dict) -> OptStep:
        step = OptStep(params, self.init_state(params, *args, **kwargs))
        for _ in range(self.maxiter):
            step = self.update(*step, *args, **kwargs)
            if not step.state.error > self.tol:
                break
        # Where nothing is being differentiated, the map need not be traceable.
        if self.implicit_diff and is_traced(step):
            return self._with_derivatives(lax.stop_gradient(step), args, kwargs)
        return step

    def _traced_run(
        self,
        length: int | None,
        maxiter: Array,
        tol: Array,
        params: Any,
        args: tuple,
        kwargs: dict,
    ) -> OptStep:
        def goes_on(step: OptStep) -> Array:
            return (step.state.error > tol) & (step.state.iter_num < maxiter)

        def update(step: OptStep) -> OptStep:
            return self.update(*step, *args, **kwargs)

        def if_running(_: Array, step: OptStep) -> OptStep:
            return lax.cond(goes_on(step), update, lambda step: step, step)

        def loop() -> OptStep:
            start = OptStep(params, self.init_state(params, *args, **kwargs))
            # The first update is apart because it may change the state's types.
            step = update(start)
            if length is None:
                step = lax.while_loop(goes_on, update, step)
            else:
                step = lax.fori_loop(1, length, if_running, step)
            return optax.tree.where(maxiter > 0, step, fill_gaps(start, step))

        if self.implicit_diff:
            return self._with_derivatives(detached(loop), args, kwargs)
        return loop()

    def _with_derivatives(self, step: OptStep, args: tuple, kwargs: dict) -> OptStep:
        params = differentiable_root(
            lambda params: self.optimality_fun(params, *args, **kwargs),
            step.params,
            self.implicit_diff_solve,
            self._has_map,
        )
        return OptStep(params, step.state)


def fill_gaps(tree: Any, source: Any) -> Any:
    """Put what `source` has wherever `tree` has None, as a new state has for aux."""
    choose = lambda own, other: other if own is None else own
    return jax.tree.map(choose, tree, source, is_leaf=lambda node: node is None)


def norm(tree: Any) -> Array:
    tree = as_floating(tree, "params")
    vector = Space.of(tree, "params").to_vector(tree)
    return vectors.safe_sqrt(dot(vector, vector))


def differentiable_root(
    residual: Callable[[Any], Any],
    root: Any,
    linear_solve: Callable | None,
    is_of_map: bool,
) -> Any:
    """Return `root`, with the derivatives that residual(root) = 0 implies.

    Args:
        residual: Derivatives flow to the values that it closes over.
        root: The point found.
        linear_solve: The user's `linear_solve(matvec, b)`, if any.
        is_of_map: Whether x + residual(x) is an iteration. Otherwise the residual may
            have any sign and units, as a gradient does.
    """
    # Both calls accept their start, and so add nothing but derivatives. As in JAXopt,
    # a run that has not converged has them too.
    if linear_solve is None and is_of_map:
        g = lambda x: optax.tree.add(x, residual(x))
        return solve(g, root, (), Picard(), atol=jnp.inf, max_evals=1).value
    if linear_solve is None:
        return find_root(residual, root, atol=jnp.inf, max_evals=1).value

    def tangent_solve(matvec: Callable, b: Any) -> Any:
        return lax.custom_linear_solve(matvec, b, linear_solve, linear_solve)

    return lax.custom_root(residual, root, lambda _, root: root, tangent_solve)
