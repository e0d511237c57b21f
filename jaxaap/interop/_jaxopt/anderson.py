"""JAXopt's Anderson acceleration of a map."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxaap.interop._jaxopt.base import OptStep, as_inexact, error_dtype, norm
from jaxaap.interop._jaxopt.fixed_point import MapSolver
from jaxaap.interop._jaxopt.history import Mixing


class AndersonState(NamedTuple):
    iter_num: Array
    error: Array
    params_history: Any
    residuals_history: Any
    residual_gram: Array
    aux: Any
    num_fun_eval: Array


@dataclass(eq=False)
class AndersonAcceleration(Mixing, MapSolver):
    """Anderson acceleration, with the interface of `jaxopt.AndersonAcceleration`.

    The state has the fields of `FixedPointIteration`, and `params_history`,
    `residuals_history` and `residual_gram`. The arguments not listed are as there.

    Attributes:
        history_size: The number of iterates that are mixed, at least two.
        mixing_frequency: Once the history is full, mix at every so many iterations.
        beta: The damping of the mix.
        ridge: An absolute penalty on the squared mixing weights. JAXopt's default of
            1e-5 stalls at small residuals, and the mix here is stable without one.
    """

    fixed_point_fun: Callable
    history_size: int = 5
    mixing_frequency: int = 1
    beta: float = 1.0
    maxiter: int = 100
    tol: float = 1e-5
    ridge: float = 0.0
    has_aux: bool = False
    verbose: bool | int = False
    implicit_diff: bool = True
    implicit_diff_solve: Callable | None = None
    jit: bool = True
    unroll: str | bool = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_mixing(least_history=2)

    def init_state(self, init_params: Any, *args: Any, **kwargs: Any) -> Any:
        """Return the state that `update` starts from. This evaluates the map once."""
        params = as_inexact(init_params)
        return AndersonState(
            iter_num=jnp.int32(0),
            error=jnp.array(jnp.inf, error_dtype(params)),
            aux=self._evaluate(params, args, kwargs)[1],
            num_fun_eval=jnp.int32(1),
            **self._empty_history(params),
        )

    def _update(self, params: Any, state: Any, args: tuple, kwargs: dict) -> OptStep:
        point = self._when_due(
            state, lambda: self._mixed(state, params), lambda: params
        )
        image, aux = self._evaluate(point, args, kwargs)
        next_state = AndersonState(
            iter_num=state.iter_num + 1,
            error=norm(optax.tree.sub(image, point)),
            aux=aux,
            num_fun_eval=state.num_fun_eval + 1,
            **self._extended_history(state, point, image),
        )
        return OptStep(image, next_state)
