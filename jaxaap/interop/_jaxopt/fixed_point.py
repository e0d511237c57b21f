"""JAXopt's plain iteration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxaap.interop._jaxopt.base import (
    IterativeSolver,
    OptStep,
    as_inexact,
    error_dtype,
    norm,
)


class FixedPointState(NamedTuple):
    iter_num: Array
    error: Array
    aux: Any
    num_fun_eval: Array


class MapSolver(IterativeSolver):
    """A solver that is given a map."""

    fixed_point_fun: Callable
    has_aux: bool

    _has_map = True

    def optimality_fun(self, params: Any, *args: Any, **kwargs: Any) -> Any:
        """Return `fixed_point_fun(params, ...) - params`."""
        return optax.tree.sub(self._evaluate(params, args, kwargs)[0], params)

    def _evaluate(self, params: Any, args: tuple, kwargs: dict) -> tuple[Any, Any]:
        output = self.fixed_point_fun(params, *args, **kwargs)
        image, aux = output if self.has_aux else (output, None)
        shapes = lambda tree: jax.tree.map(jnp.shape, tree)
        if shapes(image) != shapes(params):
            raise ValueError(
                f"fixed_point_fun returned the shapes {shapes(image)} for params of "
                f"the shapes {shapes(params)}. Extra outputs need has_aux=True."
            )
        return as_inexact(image), aux


@dataclass(eq=False)
class FixedPointIteration(MapSolver):
    """Plain iteration, with the interface of `jaxopt.FixedPointIteration`.

    The state has the fields `iter_num`, `error`, `aux` and `num_fun_eval`. The error
    is the norm of the last residual.

    Attributes:
        fixed_point_fun: The map, called as `fixed_point_fun(params, *args, **kwargs)`.
        maxiter: The most iterations that `run` makes.
        tol: `run` stops when the error is at most this.
        has_aux: Whether the map returns a pair, the image and anything else.
        verbose: Print the error at each iteration.
        implicit_diff: Differentiate the fixed point and not the iterations.
        implicit_diff_solve: A function `(matvec, b)` that solves the derivative's
            linear system. The default is the solve of `jaxaap.Implicit`.
        jit: False runs a Python loop, in which the map need not be traceable.
        unroll: Without `implicit_diff`, False gives up reverse mode for a loop that
            ends early.
    """

    fixed_point_fun: Callable
    maxiter: int = 100
    tol: float = 1e-5
    has_aux: bool = False
    verbose: bool | int = False
    implicit_diff: bool = True
    implicit_diff_solve: Callable | None = None
    jit: bool = True
    unroll: str | bool = "auto"

    def init_state(self, init_params: Any, *args: Any, **kwargs: Any) -> Any:
        """Return the state that `update` starts from."""
        error = jnp.array(jnp.inf, error_dtype(as_inexact(init_params)))
        return FixedPointState(jnp.int32(0), error, None, jnp.int32(0))

    def _update(self, params: Any, state: Any, args: tuple, kwargs: dict) -> OptStep:
        image, aux = self._evaluate(params, args, kwargs)
        error = norm(optax.tree.sub(image, params))
        state = FixedPointState(state.iter_num + 1, error, aux, state.num_fun_eval + 1)
        return OptStep(image, state)
