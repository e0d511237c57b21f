"""Nonnegative matrix factorisation by alternating nonnegative least squares."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxaap.problems._equations import Problem

_Factors = tuple[Array, Array]


def nmf(matrix: ArrayLike, w0: ArrayLike, *, dtype: DTypeLike = float) -> Problem:
    r"""Factorise $A \approx W H$ with $W, H \ge 0$, by ANNLS.

    One evaluation scales the columns of $W$ to unit length, then solves exactly

    $$H \leftarrow \arg\min_{H \ge 0} \|A - W H\|_F, \qquad
    W \leftarrow \arg\min_{W \ge 0} \|A - W H\|_F.$$

    An extrapolated point can have negative entries: pass `project=nonnegative`. The
    problem is not convex, so a fixed point need not be a best factorisation.

    Args:
        matrix: $A$.
        w0: The starting $W$. Its number of columns is the rank.
        dtype: The floating type. The default is JAX's.

    Returns:
        The problem, with the state `(W, H)`, `H` zero at first, and `args = (matrix,)`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxaap
        >>> from jaxaap.problems import nmf, nonnegative
        >>> matrix = jnp.array([[1.0, 0.0, 1.0], [0.0, 2.0, 2.0], [1.0, 2.0, 3.0]])
        >>> problem = nmf(matrix, w0=[[0.9, 0.2], [0.1, 0.7], [0.5, 0.5]])
        >>> w, h = jaxaap.solve(*problem, project=nonnegative).value
        >>> bool(jnp.allclose(w @ h, matrix, atol=1e-3))
        True
    """
    matrix, w0 = jnp.asarray(matrix, dtype), jnp.asarray(w0, dtype)
    if matrix.ndim != 2 or w0.ndim != 2 or len(w0) != len(matrix) or not w0.size:
        raise ValueError(
            "matrix and w0 must be matrices with equally many rows, "
            f"got shapes {matrix.shape} and {w0.shape}."
        )
    h0 = jnp.zeros((w0.shape[1], matrix.shape[1]), dtype)
    return Problem(_alternate, (w0, h0), (matrix,))


def nonnegative(factors: _Factors) -> _Factors:
    """Set negative entries to zero: the paper's truncation, to pass as `project`."""
    return jax.tree.map(lambda factor: jnp.maximum(factor, 0), factors)


def _alternate(factors: _Factors, matrix: Array) -> _Factors:
    w, _ = factors
    squares = jnp.sum(w**2, axis=0, keepdims=True)
    h = nnls(w / jnp.sqrt(jnp.where(squares > 0, squares, 1)), matrix)
    return nnls(h.T, matrix.T).T, h


class _State(NamedTuple):
    x: Array
    free: Array  # Lawson and Hanson's passive set; the other entries of x are zero.
    done: Array
    step: Array


def nnls(matrix: Array, targets: Array) -> Array:
    """Minimise `norm(matrix @ x - targets)` over `x >= 0`, for all columns at once.

    This is Lawson and Hanson's active-set method on the normal equations. It ends at
    the exact minimiser, so the accuracy is about `cond(matrix)**2` roundings. Columns
    that are zero or depend on those in use get the coefficient zero.
    """
    with jax.default_matmul_precision("highest"):
        norms = jnp.linalg.norm(lax.stop_gradient(matrix), axis=0)
        norms = jnp.where(norms > 0, norms, 1)
        unit = matrix / norms[None, :]
        gram, moments = unit.T @ unit, unit.T @ targets

        def solve(moment: Array) -> Array:
            # The search is piecewise constant: derivatives need only the last solve.
            free = _find_support(*lax.stop_gradient((gram, moment)))
            x = _eliminate(free, gram, moment)[:, -1]
            return jnp.where(free & (x > 0), x, 0) / norms

        return jax.vmap(solve, in_axes=1, out_axes=1)(moments)


def _find_support(gram: Array, moment: Array) -> Array:
    """Which entries of the minimiser are positive."""
    size = len(moment)
    rounding = 2 * size * jnp.finfo(moment.dtype).eps

    def step(state: _State) -> _State:
        x, free = state.x, state.free
        system = _eliminate(free, gram, moment)
        target = jnp.where(free, system[:, -1], 0)

        # Walk to the target. An entry that meets zero on the way is bound there.
        blocks = free & (target <= 0)
        reach = jnp.where(blocks, x / jnp.where(x > target, x - target, 1), jnp.inf)
        blocked = blocks.any()
        x = jnp.where(blocked, x + reach.min() * (target - x), target)
        free &= ~blocks | (reach > reach.min())

        # At the target, free the bound entry along which the loss falls fastest.
        # Slopes and distances within their rounding error count as zero.
        spread = 1 + jnp.sum(abs(system[:, :-1]), axis=0, where=free[:, None])
        independent = jnp.diagonal(system) > rounding * spread**2
        noise = rounding * (abs(moment) + abs(gram) @ abs(x))
        descent = jnp.where(~free & independent, system[:, -1] - noise, 0)
        improves = ~blocked & (descent.max() > 0)
        free |= improves & (jnp.arange(size) == descent.argmax())
        return _State(jnp.where(free, x, 0), free, ~blocked & ~improves, state.step + 1)

    def unfinished(state: _State) -> Array:
        # Only rounding can make the method cycle, and then it is at the minimiser.
        return ~state.done & (state.step < 10 * size)

    nothing = jnp.zeros(size, bool)
    start = _State(jnp.zeros_like(moment), nothing, jnp.array(False), jnp.array(0))
    return lax.while_loop(unfinished, step, start).free


def _eliminate(free: Array, gram: Array, moment: Array) -> Array:
    """Gauss-Jordan elimination of the `free` unknowns from `[gram, moment]`.

    A free row then ends in its least-squares coefficient. Any other row ends in the
    rate at which its unknown lowers the loss, and has on the diagonal its column's
    squared distance from the free columns.

    Array operations are used because under `vmap` LAPACK would loop over the batch.
    """

    def pivot_on(k: Array, system: Array) -> Array:
        row = system[k] / jnp.where(free[k], system[k, k], 1)
        reduced = (system - jnp.outer(system[:, k], row)).at[k].set(row)
        return jnp.where(free[k], reduced, system)

    system = jnp.column_stack([gram, moment])
    return lax.fori_loop(0, len(moment), pivot_on, system, unroll=4)
