"""Reading a linear map from its actions: as a whole matrix, or by a few probes.

The *response* of row i is sum_j abs(A_ij) s_j, where s holds the sizes of the unknowns.
Divided by that, a residual is a relative change of the unknowns, in any units.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._jax.batching import batch_max
from jaxaap._jax.jaxprs import equations
from jaxaap._jax.meshes import varying_like
from jaxaap._jax.rewrites import with_exact_products
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import dot, hypot, norm_of, sum_of
from jaxaap._linalg.vectors import Operator, Vector, flatten, unflatten

# With fewer directions, the reciprocal of an estimated response has no mean square.
_PROBES = 3
# Sampling alone gives the logarithms of the estimates at most this variance. Up to it,
# rows within the wide factor count as equal, and above it those within the narrow one.
_VARIANCE, _WIDE, _NARROW = 1.0, 256.0, 2.0

# The most entries in any array of a batch of actions.
_MOST_ENTRIES = 2**20


class Probed(NamedTuple):
    sizes: Vector
    responses: Vector
    diagonal: Vector
    """An estimate of the diagonal terms A_ii s_i."""
    num_actions: Array

    @classmethod
    def of(
        cls,
        matrix: Operator,
        sizes: Vector,
        is_due: Array | None = None,
    ) -> "Probed":
        def probe(index: Array, sums: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            direction = _direction(sizes, index)
            image = matrix(vectors.times(direction, sizes))
            responses = list(map(hypot, sums[0], map(jnp.abs, image)))
            diagonal = vectors.add(sums[1], vectors.times(direction, image))
            return varying_like((responses, diagonal), sizes)

        zero = varying_like(list(map(jnp.zeros_like, sizes)), sizes)
        count: Any = np.int32(num_probes(sizes))
        most = count
        if is_due is not None:
            count, most = count * is_due, count * batch_max(is_due)
        responses, diagonal = lax.fori_loop(np.int32(0), most, probe, (zero, zero))
        responses = [jnp.where(u < jnp.inf, u, 0) for u in responses]
        return cls(sizes, responses, diagonal, count)

    @property
    def trace(self) -> Array:
        """An estimate of the trace, once the rows are of one length."""
        rows = zip(self.diagonal, self.responses, strict=True)
        terms = [jnp.where(r > 0, d / jnp.where(r > 0, r, 1), 0) for d, r in rows]
        return sum_of(terms)

    def relaxation(self, rhs: Vector, is_uniform: bool, alike: float = 0) -> Vector:
        """Return the positive diagonal W that gives W A rows of about unit length.

        Rows within a factor of the typical one share its weight. That removes sampling
        error, and keeps a symmetric matrix symmetric. Unless `alike` gives
        the factor, it follows from their scatter.
        """
        known = [u > 0 for u in self.responses]
        logs = [
            jnp.where(k, jnp.log(jnp.where(k, r, 1)) - jnp.log(s), 0)
            for k, r, s in zip(known, self.responses, self.sizes, strict=True)
        ]
        total, count = sum_of(logs), sum_of([k.astype(logs[0].dtype) for k in known])
        fallback = jnp.log(norm_of(rhs)) - jnp.log(norm_of(self.sizes))
        typical = jnp.where(count > 0, total / jnp.maximum(count, 1), fallback)
        limit = -math.log(jnp.finfo(total.dtype).tiny)
        excess = [
            jnp.where(k, u - typical, 0) for k, u in zip(known, logs, strict=True)
        ]
        are_alike = dot(excess, excess) <= _VARIANCE * count
        factor = alike or jnp.where(are_alike, _WIDE, _NARROW)
        band = jnp.log(factor).astype(count.dtype)
        excess = [u - jnp.clip(u, -band, band) for u in excess]
        if is_uniform:
            strongest = jnp.stack([u.max() for u in excess]).max()
            excess = [jnp.zeros_like(u) + strongest for u in excess]
        return [jnp.exp(-jnp.clip(typical + u, -limit, limit)) for u in excess]


def num_probes(x: Vector) -> int:
    return int(min(vectors.count(x), _PROBES))


def row_scaling(responses: Array, rhs: Array, sizes: Array) -> Array:
    """Return each row's weight. A row with no response gets a relative error of one."""
    unit = jnp.where(responses > 0, responses, jnp.where(rhs == 0, sizes, abs(rhs)))
    # The reciprocal of a larger unit would underflow, and hide the row.
    return vectors.ratio(1.0, jnp.minimum(unit, 1 / jnp.finfo(unit.dtype).tiny / 2))


def _direction(like: Vector, index: Array) -> Vector:
    """Return a coordinate axis if there are few, and else a fixed, random direction."""
    directions, offset = [], 0
    for leaf in like:
        at = offset + jnp.arange(leaf.size, dtype=np.int32).reshape(leaf.shape)
        if vectors.count(like) <= _PROBES:
            entries = (at == index).astype(leaf.dtype)
        else:
            entries = _scatter(_PROBES * at + index, leaf.dtype)
        directions.append(jnp.zeros_like(leaf) + entries)
        offset += leaf.size
    return directions


def _scatter(keys: Array, dtype: np.dtype) -> Array:
    """Hash integers to numbers of either sign, whose mean square is near 1 / 3.

    It compiles much sooner than `jax.random`. No number is near zero, so that an
    equation in one unknown always responds.
    """
    bits = keys.astype(np.uint32) + np.uint32(1)
    for _ in range(3):
        bits *= np.uint32(0x9E3779B1)
        bits ^= bits >> 15
    uniform = (bits >> 8).astype(dtype) / 2**24 - 0.5
    return uniform + jnp.where(uniform < 0, -0.3, 0.3).astype(dtype)


def matrix_of(action: Operator, like: Vector, may_batch: bool = False) -> Array:
    """Apply `action` to each coordinate axis: in a loop, unless it `may_batch`."""
    flat, action = flatten(like), with_exact_products(action, overrides=True)

    def column(axis: Array) -> Array:
        return flatten(action(varying_like(unflatten(axis, like), like)))

    size = flat.size
    if size == 1:
        return column(jnp.ones(1, flat.dtype))[None]
    places = np.arange(size, dtype=np.int32)
    at = lambda place: column((lax.iota(np.int32, size) == place).astype(flat.dtype))
    width = _widest_batch(column, flat) if may_batch else 1
    if width == 1:
        return lax.map(at, places).T
    if width >= size:
        return jax.vmap(at, out_axes=1)(lax.iota(np.int32, size))
    groups = np.resize(places, (-(-size // width), width))
    return lax.map(jax.vmap(at), groups).reshape(-1, size)[:size].T


def _widest_batch(column: Callable[[Array], Array], flat: Array) -> int:
    """A batch multiplies the memory that an action needs, and a callback may refuse."""
    sizes = [flat.size]
    for eqn in equations(column, flat):
        if "callback" in eqn.params or eqn.effects:
            return 1
        sizes += [math.prod(getattr(u.aval, "shape", ())) for u in eqn.outvars]
    if any(map(jax.export.is_symbolic_dim, sizes)):
        return 1
    try:
        jax.eval_shape(jax.vmap(column), flat[None])
    except Exception:  # Each primitive has its own way of refusing.
        return 1
    return max(_MOST_ENTRIES // max(sizes), 1)
