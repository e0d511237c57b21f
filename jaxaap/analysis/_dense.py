"""Pytrees as flat vectors, and linear algebra on those and on thin matrices."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxaap import Sweep
from jaxaap._checks import check_map
from jaxaap._jax.rewrites import with_exact_products
from jaxaap._linalg.reductions import norm_of
from jaxaap._linalg.space import PyTree, Space, as_floating
from jaxaap._linalg.vectors import normaliser

Map = Callable[..., PyTree]

# The steps of the QR algorithm for each eigenvalue. It converges quadratically.
_QR_STEPS = 12

# GPUs and TPUs multiply in reduced precision unless asked.
matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def space_of(tree: PyTree) -> Space:
    return Space.of(as_floating(tree, "x"), "x")


def flatten(tree: PyTree, like: PyTree = None, name: str = "x") -> Array:
    """One real vector, in float32 at least. The tree must have the shapes of `like`."""
    space = space_of(tree if like is None else like)
    return space.to_flat(space.conform(tree, name))


def start_of(sweep: Sweep) -> PyTree:
    """The point from which a sweep set out."""
    return jax.tree.map(lambda leaf: leaf[0], sweep.iterates)


class Linearization(NamedTuple):
    """The residual of a map at a point, and the action of the map's Jacobian."""

    residual: Array
    map_jacobian: Callable[[Array], Array]

    def residual_jacobian(self, vector: Array) -> Array:
        return self.map_jacobian(vector) - vector

    def residual_jacobian_times(self, matrix: Array) -> Array:
        return lax.map(self.residual_jacobian, matrix.T).T


def linearize(g: Map, x: PyTree, args: tuple[Any, ...]) -> Linearization:
    """Evaluate `g` once, and keep what its Jacobian actions need."""
    check_map(g, args)

    def flat_map(vector: Array) -> Array:
        return flatten(g(space_of(x).from_flat(vector), *args), x, "g(x)")

    point = flatten(x)
    image, map_jacobian = jax.linearize(with_exact_products(flat_map), point)
    return Linearization(image - point, map_jacobian)


def ratio(numerator: Array, denominator: Array) -> Array:
    """A quotient in which zero over zero is zero, and all else over zero infinite."""
    both_zero = (numerator == 0) & (denominator == 0)
    return numerator / jnp.where(both_zero, 1, denominator)


def norm(vector: Array) -> Array:
    return norm_of([vector])


def singular_values(matrix: Array) -> Array:
    """One for each column, largest first; a wide matrix ends in zeros."""
    unit = normaliser(abs(matrix).max())  # A GPU's routines do not scale their input.
    values = jnp.linalg.svdvals(unit * matrix) / unit
    return jnp.pad(values, (0, matrix.shape[1] - len(values)))


def spectral_norm(matrix: Array) -> Array:
    return singular_values(matrix)[0]


def condition(matrix: Array) -> Array:
    """The condition number, which is infinite without full column rank."""
    values = singular_values(matrix)
    return jnp.where(values[-1] == 0, jnp.inf, values[0] / values[-1])


def pseudoinverse(matrix: Array) -> Array:
    """A left inverse that ignores directions which are dependent up to rounding.

    Columns are scaled first, so that a short column does not count as dependent.
    """
    norms = jax.vmap(norm, in_axes=1)(matrix)
    norms = jnp.where(norms > 0, norms, 1)
    cutoff = matrix.shape[1] * jnp.finfo(matrix.dtype).eps
    return jnp.linalg.pinv(matrix / norms[None, :], rtol=cutoff) / norms[:, None]


def norm_of_quotient(left: Array, right: Array) -> Array:
    """The norm of `left @ pseudoinverse(right)`, without that square matrix."""
    unit = normaliser(abs(left).max())
    triangle = jnp.linalg.qr(unit * left, mode="r") / unit
    return spectral_norm(matmul(triangle, pseudoinverse(right)))


def arnoldi(
    operator: Callable[[Array], Array],
    start: Array,
    steps: int,
    key: Array | None = None,
) -> tuple[Array, Array]:
    """Orthonormal rows `V` and a Hessenberg `H` with `A @ V[:-1].T = V.T @ H`.

    Once the Krylov space is exhausted the rows are zero. With a `key`, they go on in
    random directions instead.
    """
    rounding = 10 * jnp.finfo(start.dtype).eps

    def split(vector: Array, basis: Array) -> tuple[Array, Array]:
        # The second pass restores the orthogonality that cancellation takes.
        first = matmul(basis, vector)
        vector = vector - matmul(first, basis)
        second = matmul(basis, vector)
        return first + second, vector - matmul(second, basis)

    def extend(basis: Array, k: Array) -> tuple[Array, Array]:
        image = operator(basis[k])
        column, rest = split(image, basis)
        exhausted = norm(rest) <= rounding * norm(image)
        rest = jnp.where(exhausted, 0, rest)
        column = column.at[k + 1].set(norm(rest))
        if key is not None:
            fresh = jax.random.normal(
                jax.random.fold_in(key, k), rest.shape, "float32"
            ).astype(rest.dtype)
            rest = jnp.where(exhausted, split(fresh, basis)[1], rest)
        return basis.at[k + 1].set(ratio(rest, norm(rest))), column

    basis = jnp.zeros((steps + 1, len(start)), start.dtype)
    basis = basis.at[0].set(ratio(start, norm(start)))
    basis, columns = lax.scan(extend, basis, jnp.arange(steps))
    return basis, columns.T


def eigenvalues_by_qr(hessenberg: Array) -> Array:
    """Run the shifted QR algorithm, for a TPU, which has no `eig`.

    It works in complex64, since a TPU has no complex128 either.
    """
    size, places = len(hessenberg), jnp.arange(len(hessenberg))

    def qr_step(count: Array, matrix: Array) -> Array:
        last = size - 1 - count // _QR_STEPS
        is_live = (places[:, None] <= last) & (places[None] <= last)
        (a, b), (c, d) = lax.dynamic_slice(matrix, (last - 1, last - 1), (2, 2))
        # Wilkinson's shift is the eigenvalue of that corner which is nearer to d.
        half = (a - d) / 2
        root = jnp.sqrt(half * half + b * c)
        shift = d + half + jnp.where(abs(half + root) < abs(half - root), root, -root)
        # Once in a while another shift breaks a symmetry, such as a rotation's.
        shift += jnp.where(count % _QR_STEPS == 3, (0.3 + 0.7j) * abs(c), 0)
        shifts = shift * jnp.eye(size, dtype=matrix.dtype)
        q, r = jnp.linalg.qr(jnp.where(is_live, matrix, 0) - shifts)
        return jnp.where(is_live, matmul(r, q) + shifts, matrix)

    matrix = lax.stop_gradient(hessenberg).astype(jnp.complex64)
    if size > 1:
        matrix = lax.fori_loop(0, (size - 1) * _QR_STEPS, qr_step, matrix)
    return jnp.diagonal(matrix).astype(jnp.promote_types(hessenberg.dtype, "complex64"))
