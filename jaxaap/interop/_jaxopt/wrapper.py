"""JAXopt's Anderson acceleration of another solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxaap.interop._jaxopt.base import IterativeSolver, OptStep, as_inexact, fill_gaps
from jaxaap.interop._jaxopt.history import Mixing


class AndersonWrapperState(NamedTuple):
    iter_num: Array
    solver_state: Any
    error: Array
    params_history: Any
    residuals_history: Any
    residual_gram: Array


@dataclass(eq=False)
class AndersonWrapper(Mixing, IterativeSolver):
    """Accelerate another solver, with the interface of `jaxopt.AndersonWrapper`.

    The inner solver's state is started afresh after each mix. The state has the fields
    `iter_num`, `solver_state`, `error`, `params_history`, `residuals_history` and
    `residual_gram`. The arguments not listed are as in `AndersonAcceleration`.

    Attributes:
        solver: A JAXopt solver, or any object with `init_state`, `update`, `maxiter`,
            `tol`, an `error` in its state and, for `implicit_diff`, `optimality_fun`.
        mixing_frequency: The default is `history_size`.
    """

    solver: Any
    history_size: int = 5
    mixing_frequency: int | None = None
    beta: float = 1.0
    ridge: float = 0.0
    verbose: bool | int = False
    implicit_diff: bool = True
    implicit_diff_solve: Callable | None = None
    jit: bool = True
    unroll: str | bool = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.maxiter, self.tol = self.solver.maxiter, self.solver.tol
        if self.mixing_frequency is None:
            self.mixing_frequency = self.history_size
        self._check_mixing(least_history=1)

    def init_state(self, init_params: Any, *args: Any, **kwargs: Any) -> Any:
        """Return the state that `update` starts from."""
        params = as_inexact(init_params)
        inner = self.solver.init_state(params, *args, **kwargs)
        history = self._empty_history(params)
        return AndersonWrapperState(jnp.int32(0), inner, inner.error, **history)

    def optimality_fun(self, params: Any, *args: Any, **kwargs: Any) -> Any:
        """Return the inner solver's residual."""
        return self.solver.optimality_fun(params, *args, **kwargs)

    def _update(self, params: Any, state: Any, args: tuple, kwargs: dict) -> OptStep:
        def restart() -> tuple[Any, Any]:
            point = self._mixed(state, params)
            inner = self.solver.init_state(point, *args, **kwargs)
            return point, fill_gaps(inner, state.solver_state)

        point, inner = self._when_due(
            state, restart, lambda: (params, state.solver_state)
        )
        image, inner = self.solver.update(point, inner, *args, **kwargs)
        history = self._extended_history(state, point, image)
        state = AndersonWrapperState(state.iter_num + 1, inner, inner.error, **history)
        return OptStep(image, state)
