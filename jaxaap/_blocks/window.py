"""Secant pairs across sweeps: a ring buffer whose Gram matrix is kept up to date."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxaap._blocks.mix import Pairs, extrapolate
from jaxaap._blocks.sweep import Point
from jaxaap._linalg import vectors
from jaxaap._linalg.elimination import solve_definite
from jaxaap._linalg.vectors import Vector

_RIDGE = 8


class Window(NamedTuple):
    pairs: Pairs
    units: Array
    gram: Array
    image: Vector
    residual: Vector
    num_points: Array

    @classmethod
    def empty(cls, x: Vector, length: int, period: int) -> "Window":
        slots = -(-length // period) * period
        pairs = Pairs(vectors.zero_stack(x, slots), vectors.zero_stack(x, slots))
        zeros = lambda: jax.tree.map(jnp.zeros_like, x)
        dtype = x[0].dtype
        units, gram = jnp.ones(slots, dtype), jnp.zeros((slots, slots), dtype)
        return cls(pairs, units, gram, zeros(), zeros(), jnp.int32(0))

    def forget(self, condition: Array) -> "Window":
        return self._replace(num_points=jnp.where(condition, 0, self.num_points))


def mix_window(
    window: Window,
    sweep: Point,
    index: Array,
    length: int,
    damping: ArrayLike,
    eps: float,
) -> tuple[Vector, Window, Array]:
    period, slots = len(sweep.size), len(window.units)
    start = index % (slots // period) * period
    last = vectors.take(sweep, -1)
    unit = vectors.normaliser(sweep.residual_norm[0])
    linked = (window.num_points > 0) | (jnp.arange(period) > 0)

    def differences(before: Array, rows: Array) -> Array:
        change = rows - jnp.concatenate([before[None], rows[:-1]])
        return jnp.where(linked.reshape(-1, *[1] * before.ndim), change, 0)

    new = Pairs(
        jax.tree.map(differences, window.image, sweep.gx),
        vectors.scale(jax.tree.map(differences, window.residual, sweep.residual), unit),
    )
    write = lambda ring, block: lax.dynamic_update_slice_in_dim(ring, block, start, 0)
    pairs = jax.tree.map(write, window.pairs, new)
    units = write(window.units, jnp.full(period, unit))
    residual = vectors.scale(last.residual, unit)
    products = vectors.inner_products(
        vectors.prepend(residual, new.residuals), pairs.residuals
    )
    gram = write(write(window.gram, products[1:]).T, products[1:])

    num_points = jnp.minimum(window.num_points + period, length + 1)
    ages = (start + period - 1 - jnp.arange(slots, dtype=start.dtype)) % slots
    noise = lax.stop_gradient(eps * last.size * units)
    live = (ages < num_points - 1) & (jnp.diag(gram) > noise**2)
    ridge = _RIDGE * jnp.finfo(gram.dtype).eps * jnp.diag(gram)
    matrix = jnp.where(live[:, None] & live[None], gram + jnp.diag(ridge), 0)
    rhs = jnp.where(live, products[0], 0)
    weights = solve_definite(matrix, rhs)
    mixed = vectors.safe_sqrt(
        jnp.square(unit * last.residual_norm) - (weights * rhs).sum()
    )
    x = extrapolate(
        pairs._replace(
            residuals=[
                u / units.reshape(-1, *[1] * (u.ndim - 1)) for u in pairs.residuals
            ]
        ),
        weights * units / unit,
        last,
        damping,
    )
    window = Window(pairs, units, gram, last.gx, last.residual, num_points)
    return x, window, mixed / unit
