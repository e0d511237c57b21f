"""JAXopt's three fixed-point solvers."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxaap import Sweep, aa_mix
from jaxaap._jax.jaxprs import is_traced
from jaxaap._linalg.space import Space, as_floating
from jaxaap.compat._loop import IterativeSolver, OptStep, fill_gaps, norm

Result = TypeVar("Result")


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
        return as_floating(image, "params"), aux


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
        error = jnp.array(
            jnp.inf, Space.of(as_floating(init_params, "params"), "params").dtype
        )
        return FixedPointState(jnp.int32(0), error, None, jnp.int32(0))

    def _update(self, params: Any, state: Any, args: tuple, kwargs: dict) -> OptStep:
        image, aux = self._evaluate(params, args, kwargs)
        error = norm(optax.tree.sub(image, params))
        state = FixedPointState(state.iter_num + 1, error, aux, state.num_fun_eval + 1)
        return OptStep(image, state)


class Mixing:
    """What the two Anderson solvers share. Their states have the same three fields."""

    history_size: int
    mixing_frequency: Any
    beta: float
    ridge: float

    def _check_mixing(self, least_history: int) -> None:
        for name, least in [
            ("history_size", least_history),
            ("mixing_frequency", 1),
            ("beta", 0),
            ("ridge", 0),
        ]:
            value = getattr(self, name)
            if isinstance(value, numbers.Real) and not float(value) >= least:
                raise ValueError(f"{name} must be at least {least}, not {value}.")

    def _empty_history(self, params: Any) -> dict[str, Any]:
        size = self.history_size
        rows = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], size, 0), params)
        return {
            "params_history": rows,
            "residuals_history": optax.tree.zeros_like(rows),
            "residual_gram": jnp.zeros((size, size), Space.of(params, "params").dtype),
        }

    def _extended_history(self, state: Any, params: Any, image: Any) -> dict[str, Any]:
        slot = state.iter_num % self.history_size
        write = lambda rows, row: rows.at[slot].set(row.astype(rows.dtype))
        residual = optax.tree.sub(image, params)
        residuals = jax.tree.map(write, state.residuals_history, residual)
        products = jax.vmap(lambda row: optax.tree.vdot(row, residual).real)(residuals)
        return {
            "params_history": jax.tree.map(write, state.params_history, params),
            "residuals_history": residuals,
            "residual_gram": write(write(state.residual_gram, products).T, products),
        }

    def _when_due(
        self, state: Any, mix: Callable[[], Result], skip: Callable[[], Result]
    ) -> Result:
        is_full = state.iter_num >= self.history_size
        is_due = is_full & (state.iter_num % self.mixing_frequency == 0)
        if is_traced(is_due):
            return lax.cond(is_due, mix, skip)
        return mix() if is_due else skip()

    def _mixed(self, state: Any, like: Any) -> Any:
        def oldest_first(rows: Array) -> Array:
            return rows[(state.iter_num + jnp.arange(len(rows))) % len(rows)]

        iterates = [jax.tree.map(oldest_first, state.params_history)]
        residuals = [jax.tree.map(oldest_first, state.residuals_history)]
        if self.history_size == 1:
            mixed = optax.tree.add_scale(iterates[0], self.beta, residuals[0])
            return optax.tree.cast_like(jax.tree.map(lambda u: u[0], mixed), like)
        if is_traced(self.ridge) or self.ridge:
            # These further residuals add ridge * norm(alpha)^2 to what is minimised.
            identity = jnp.eye(self.history_size, dtype=state.residual_gram.dtype)
            iterates.append(0 * identity)
            residuals.append((self.ridge**0.5 * identity).astype(identity.dtype))
        mixed, _ = aa_mix(Sweep(iterates, residuals), self.beta)
        return optax.tree.cast_like(mixed[0], like)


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
        params = as_floating(init_params, "params")
        return AndersonState(
            iter_num=jnp.int32(0),
            error=jnp.array(jnp.inf, Space.of(params, "params").dtype),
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
        params = as_floating(init_params, "params")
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
