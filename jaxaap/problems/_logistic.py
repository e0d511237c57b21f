"""Gradient descent on regularised logistic regression."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxaap.problems._equations import Problem

# Wider pieces of a sparse row would be mostly padding.
_MAX_WIDTH = 32

# Above this fraction of nonzero entries, dense products are the faster ones on a CPU.
_MAX_SPARSE_DENSITY = 0.1


class PackedRows(NamedTuple):
    """Rows cut into zero-padded pieces of one width.

    `BCOO` scatters once per entry, which is slow on a CPU. This scatters once per
    piece, and one long row does not pad all the others.
    """

    values: Array  # (pieces, width)
    columns: Array  # (pieces, width)
    rows: Array  # (pieces,), sorted

    def times(self, vector: Array, num_rows: int) -> Array:
        """The product of the matrix and `vector`."""
        gathered = (
            jnp.asarray(vector)
            .at[self.columns]
            .get(mode="promise_in_bounds", wrap_negative_indices=False)
        )
        sums = jnp.sum(self.values * gathered, axis=1)
        return jax.ops.segment_sum(sums, self.rows, num_rows, indices_are_sorted=True)


def pack_rows(matrix: Any, dtype: DTypeLike) -> PackedRows:
    """Pack a SciPy sparse matrix."""
    matrix = matrix.tocsr()
    lengths = np.diff(matrix.indptr)
    width = int(np.clip(3 * lengths.mean(), 1, _MAX_WIDTH))
    pieces = -(-lengths // width)
    row_starts = (np.cumsum(pieces) - pieces) * width
    slots = np.arange(matrix.nnz) + np.repeat(row_starts - matrix.indptr[:-1], lengths)

    def padded(entries: np.ndarray) -> np.ndarray:
        packed = np.zeros(pieces.sum() * width, entries.dtype)
        packed[slots] = entries
        return packed.reshape(-1, width)

    return PackedRows(
        values=jnp.asarray(padded(matrix.data), dtype),
        columns=jnp.asarray(padded(matrix.indices), jnp.int32),
        rows=jnp.asarray(np.repeat(np.arange(len(pieces)), pieces), jnp.int32),
    )


def logistic_regression(
    features: Any,
    labels: ArrayLike,
    mu: ArrayLike = 0.01,
    step_size: ArrayLike = 1.0,
    *,
    dtype: DTypeLike = float,
) -> Problem:
    r"""Gradient descent, $g(x) = x - \eta \nabla h(x)$, on the logistic loss.

    $$h(x) = \frac1n \sum_i \log(1 + e^{-y_i v_i^T x}) + \frac\mu2 \|x\|^2.$$

    There is no intercept. The map is a contraction if $\mu > 0$ and
    $\eta\,(\mu + \|V\|^2 / 4n) < 2$, where $V$ has the rows $v_i$.

    Args:
        features: The matrix $V$, one sample to a row: a dense array, a SciPy sparse
            matrix, a `BCOO` or a `BCSR`. A SciPy matrix is stored densely if more than
            a tenth of its entries are nonzero.
        labels: $y_i$, each -1 or +1.
        mu: The weight $\mu$ of the regulariser.
        step_size: $\eta$.
        dtype: The floating type. The default is JAX's.

    Returns:
        The problem, with `x0` all zeros and `args = (data, mu, step_size)`, where the
        layout of `data` is private.

    Examples:
        >>> import jaxaap
        >>> from jaxaap.problems import logistic_regression
        >>> problem = logistic_regression([[1.0], [1.0], [1.0]], [1, 1, -1], mu=0.0)
        >>> print(f"{jaxaap.solve(*problem).value[0]:.3f}")  # log 2
        0.693
    """
    # JAX's sparse types are known by their methods, since importing them needs SciPy.
    if not (hasattr(features, "tocsr") or hasattr(features, "todense")):
        features = jnp.asarray(features, dtype)
    _check_samples(features.shape, labels)
    samples = _Samples(_store(features, dtype), jnp.asarray(labels, dtype))
    args = (samples, jnp.asarray(mu, dtype), jnp.asarray(step_size, dtype))
    return Problem(_descend, jnp.zeros(features.shape[1], dtype), args)


def logistic_loss(x: Array, *args: Any) -> Array:
    """The loss $h(x)$ that `logistic_regression` minimises, given its `args`."""
    samples, mu, _ = args
    return jnp.mean(jax.nn.softplus(-samples.margins(x))) + mu / 2 * jnp.vdot(x, x)


def _descend(x: Array, samples: "_Samples", mu: Array, step_size: Array) -> Array:
    errors = jax.nn.sigmoid(-samples.margins(x))
    gradient = mu * x - samples.signed_sum(errors, len(x)) / len(errors)
    return x - step_size * gradient


class _Packed(NamedTuple):
    by_sample: PackedRows
    by_feature: PackedRows


class _Samples(NamedTuple):
    features: Any  # `_Packed`, or an array or `BCOO` with one sample to a column.
    labels: Array

    def margins(self, x: Array) -> Array:
        if isinstance(self.features, _Packed):
            return self.labels * self.features.by_sample.times(x, len(self.labels))
        return self.labels * (x @ self.features)

    def signed_sum(self, weights: Array, num_features: int) -> Array:
        if isinstance(self.features, _Packed):
            return self.features.by_feature.times(self.labels * weights, num_features)
        return self.features @ (self.labels * weights)


def _store(features: Any, dtype: DTypeLike) -> Any:
    if hasattr(features, "to_bcoo"):
        features = features.to_bcoo()
    if not hasattr(features, "tocsr"):
        return features.T.astype(dtype)
    if features.nnz > _MAX_SPARSE_DENSITY * features.shape[0] * features.shape[1]:
        return jnp.asarray(features.T.toarray(order="C"), dtype)
    return _Packed(pack_rows(features, dtype), pack_rows(features.T, dtype))


def _check_samples(shape: tuple[int, ...], labels: ArrayLike) -> None:
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"features must be a matrix with one sample to a row, got shape {shape}."
        )
    if np.shape(labels) != shape[:1]:
        raise ValueError(
            f"labels must have shape {shape[:1]}, one for each row of features, "
            f"got {np.shape(labels)}."
        )
    if not isinstance(labels, jax.core.Tracer):
        others = np.setdiff1d(labels, [-1, 1])
        if others.size:
            raise ValueError(f"labels must be -1 or +1, but one is {others[0]}.")
