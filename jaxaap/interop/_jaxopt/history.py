"""JAXopt's ring of iterates and residuals, mixed by `aa_mix`."""

import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxaap import Sweep, aa_mix
from jaxaap.interop._jaxopt.base import error_dtype, is_traced

Result = TypeVar("Result")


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
            "residual_gram": jnp.zeros((size, size), error_dtype(params)),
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
