"""The loop that JAXopt's solvers share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxaap.interop._jaxopt.implicit import detached, differentiable_root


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
        step = update(as_inexact(params), state, args, kwargs)
        if self.verbose:
            line = f"{type(self).__name__}: iteration {{}}, error {{}}"
            jax.debug.print(line, step.state.iter_num, step.state.error, ordered=True)
        return step

    def run(self, init_params: Any, *args: Any, **kwargs: Any) -> OptStep:
        """Iterate until `state.error <= tol`, it is NaN, or `maxiter` is reached.

        Further arguments go to the map. Only `state.error` tells success from failure.
        """
        params = as_inexact(init_params)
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

        def turn(_: Array, step: OptStep) -> OptStep:
            return lax.cond(goes_on(step), update, lambda step: step, step)

        def loop() -> OptStep:
            start = OptStep(params, self.init_state(params, *args, **kwargs))
            # The first update is apart because it may change the state's types.
            step = update(start)
            if length is None:
                step = lax.while_loop(goes_on, update, step)
            else:
                step = lax.fori_loop(1, length, turn, step)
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


def as_inexact(params: Any) -> Any:
    def convert(leaf: Any) -> Array:
        dtype = jnp.asarray(leaf).dtype
        return jnp.asarray(leaf, dtype if jnp.issubdtype(dtype, jnp.inexact) else float)

    return jax.tree.map(convert, params)


def fill_gaps(tree: Any, source: Any) -> Any:
    """Put what `source` has wherever `tree` has None, as a new state has for aux."""
    choose = lambda own, other: other if own is None else own
    return jax.tree.map(choose, tree, source, is_leaf=lambda node: node is None)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def error_dtype(params: Any) -> Any:
    """Return the real dtype that sums over `params` are made in."""
    bits = max(jnp.finfo(leaf.dtype).bits for leaf in jax.tree.leaves(params))
    return jnp.float64 if bits > 32 else jnp.float32


def norm(tree: Any) -> Array:
    tree = as_inexact(tree)
    dtype = error_dtype(tree)
    square = optax.tree.sum(jax.tree.map(lambda u: abs(u).astype(dtype) ** 2, tree))
    # The root's infinite slope at zero would turn unrolled gradients into NaN.
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
